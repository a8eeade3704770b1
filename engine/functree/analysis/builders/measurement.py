"""Measurement of a surrogate's effects on the model in two steps: build probes, then add scores.

The steps are the same for a function that is called directly and a caller that posts predictions.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from functree.analysis.analysis import Analysis
from functree.analysis.evidence.error_bounds import get_lowest_r2
from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError, Notice
from functree.effects import Effects, FeatureSet
from functree.preprocessing.predictions import Scores
from functree.preprocessing.roles import ROLES, resolve_feature_names, resolve_prediction_columns
from functree.preprocessing.training_data import TrainingData
from functree.probing.budget import MIN_MEASURABLE_BUDGET, allocate_measurement_rows
from functree.probing.design_planning import Shares, choose_block_shares, estimate_prior_strengths, plan_design
from functree.probing.layout import build_layout
from functree.probing.measured_effects import MeasuredEffects, predict_probes
from functree.probing.measurements import Float32Array, Measurements, Round
from functree.probing.probes import Sources, gather_probe_frame
from functree.probing.residual_attribution import attribute_residual_to_features
from functree.probing.sampling import RowSampler
from functree.probing.score_scaling import (
    NOT_MEASURABLE,
    convert_probe_scores,
    get_training_scores,
    impute_rounded_scores,
)
from functree.schemas.measurement import MIN_MEASUREMENT_ROWS, MeasuringRequest
from functree.schemas.reports import Fidelity
from functree.schemas.requests import ExplainRequest
from functree.tables.limits import Limits
from functree.tables.splices import MeasurementDesign, SpliceMetadata
from functree.tables.table import Table

_MAX_DISAGREEMENT = 0.5
"""The limit on the RMS difference of two scorings of the real rows, in standard deviations.
Shuffled scores give 1.4.
"""


def check_measurable(analysis: Analysis) -> None:
    """Raise ``InputError`` if probes cannot measure the effects of ``analysis``."""
    if analysis.model.exact:
        message = "The effects were read from the model itself, so they are exact already."
        raise InputError(message, NOT_MEASURABLE)
    if analysis.report.source == "target":
        message = "The surrogate was fitted to a target, so there is no model to score probes."
        raise InputError(message, NOT_MEASURABLE)
    if analysis.report.exposure is not None:
        message = "With `exposure`, the surrogate is of a rate, which the model does not return."
        raise InputError(message, NOT_MEASURABLE)
    get_training_scores(_require_training(analysis))


def prepare_measurement(analysis: Analysis, max_probe_rows: int | None) -> None:
    """Set ``scored_rows`` in the report of a new surrogate, and raise if it cannot be measured."""
    training = _require_training(analysis)
    analysis.report.scored_rows = len(training.x) + training.dropped_row_count
    check_measurable(analysis)
    compute_probe_budget(analysis, max_probe_rows)


def compute_probe_budget(analysis: Analysis, max_probe_rows: int | None) -> int:
    """Return the default row count of the next measurement probes.

    The rows scored for the fit count against ``max_probe_rows`` only in the first round.
    """
    unexplained_share = max(_compute_unexplained_share(output.fidelity) for output in analysis.report.outputs)
    scored_row_count = 0 if analysis.measurements else analysis.report.scored_rows or 0
    row_count = allocate_measurement_rows(unexplained_share, scored_row_count, max_probe_rows)
    if row_count < MIN_MEASUREMENT_ROWS:
        min_probe_rows = max(MIN_MEASURABLE_BUDGET, scored_row_count + MIN_MEASUREMENT_ROWS)
        message = f"`probe_rows` leaves too few rows after the fit. Set it to {min_probe_rows:,} or more."
        raise InputError(message, NOT_MEASURABLE)
    return row_count


def select_raw_reference_rows(analysis: Analysis, table: Table, request: ExplainRequest) -> tuple[Table, Ints]:
    """Return the reference rows as unencoded model inputs, and their indices in ``table``."""
    real_table, input_names = table.drop_spliced_rows(), table.frame.columns
    if table.splices is None:
        input_names = resolve_feature_names(table, request, resolve_prediction_columns(table, request))
    x, training_x = analysis.encode_table(real_table)[0], _require_training(analysis).x
    for column in np.flatnonzero(np.isinf(x).any(axis=0)):
        x[:, column] = x[:, column].clip(np.nanmin(training_x[:, column]), np.nanmax(training_x[:, column]))
    row_indices = _find_row_indices(analysis.reference.x, x)
    return Table(gather_probe_frame(real_table, dict.fromkeys(input_names, row_indices))), row_indices


def build_measurement_probes(
    analysis: Analysis,
    reference_table: Table,
    request: MeasuringRequest,
    *,
    max_probe_rows: int | None = None,
    limits: Limits | None = None,
) -> tuple[Table, Sources]:
    """Build measurement probes from ``reference_table``, and return them with their source rows.

    ``max_probe_rows`` is the `probe_rows` of the fit.
    """
    check_measurable(analysis)
    limits = limits or Limits()
    max_rows = min(limits.max_rows, limits.max_cells // reference_table.frame.width)
    row_count = min(request.rows or compute_probe_budget(analysis, max_probe_rows), max_rows)
    design = _build_design(analysis, request, row_count)
    layout, features = build_layout(design, analysis.reference.x), analysis.features
    feature_indices = {name: j for j, feature in enumerate(features) for name in feature.indicators or (feature.name,)}
    sources = {name: layout.get_source_rows(feature_indices.get(name)) for name in reference_table.frame.columns}
    splices = SpliceMetadata(len(layout.real_rows), np.empty(0, np.intp), design=design)
    return Table(gather_probe_frame(reference_table, sources), splices=splices), sources


def add_round(
    analysis: Analysis, design: MeasurementDesign, request: ExplainRequest, scores: Scores | None = None
) -> Measurements:
    """Return the measurements of ``analysis`` extended by one round for ``design``.

    ``scores`` are the model's predictions, and default to ``request.predictions``.
    """
    _check_same_fit(analysis, request)
    scores, training = scores or Scores(request.predictions or []), _require_training(analysis)
    layout, surrogates = build_layout(design, analysis.reference.x), _get_output_effects(analysis)
    values = convert_probe_scores(scores, len(layout.bases), training, scores.classes or request.classes)
    new_round = Round(design, _center_scores(values, surrogates))
    if any(output.rounding for output in training.outputs.values()):
        fitted = np.array([predict_probes(surrogate, layout) for surrogate in surrogates])
        imputed = impute_rounded_scores(values, fitted, training)
        new_round = Round(design, _center_scores(imputed, surrogates), new_round.scores)
    measurements = analysis.measurements or _build_initial_measurements(analysis)
    _check_same_model(measurements.reference_scores, layout.real_rows, new_round.scores)
    return replace(measurements, rounds=(*measurements.rounds, new_round))


def add_not_measured_notice(analysis: Analysis, error: InputError) -> Analysis:
    """Return ``analysis`` with a warning that quotes ``error``. Raise it unless its code is ``NOT_MEASURABLE``."""
    if error.code != NOT_MEASURABLE:
        raise error
    notice = Notice("not_measured", f"The effects were not measured on the model. {error}")
    report = analysis.report.model_copy(update={"warnings": [*analysis.report.warnings, notice]})
    return replace(analysis, report=report)


def _build_design(analysis: Analysis, request: MeasuringRequest, row_count: int) -> MeasurementDesign:
    """Plan up to ``row_count`` probes for the requested effects, or else the likely strongest ones."""
    round_index = len(analysis.measurements.rounds) if analysis.measurements else 0
    shares = _get_requested_shares(analysis, request.effects) if request.effects else _estimate_probe_shares(analysis)
    draws = RowSampler(analysis.reference, analysis.model.features, (request.seed, round_index))
    design = plan_design(shares, draws, row_count)
    if design is None or (request.effects and not shares.keys() <= design.blocks.keys()):
        raise InputError(f"{row_count:,} rows are too few to measure these effects.", NOT_MEASURABLE)
    return design


def _get_requested_shares(analysis: Analysis, effects: list[list[str]]) -> Shares:
    """Give each of the named ``effects`` an equal share of the probes."""
    columns = (set(map(analysis.explainer.get_column_index, names)) for names in effects)
    return {tuple(sorted(features)): 1.0 for features in columns}


def _estimate_probe_shares(analysis: Analysis) -> Shares:
    """Allocate probes to effects by their expected strength, in one design for all outputs.

    Strengths measured in earlier rounds replace the heuristic estimates.
    """
    max_strengths: dict[FeatureSet, float] = {}
    for output_index, output in enumerate(analysis.report.outputs):
        surrogate = analysis.explainer.get_effects(output.name)
        feature_residuals = attribute_residual_to_features(_require_training(analysis), output.name, surrogate)
        strengths = estimate_prior_strengths(surrogate, _compute_unexplained_share(output.fidelity), feature_residuals)
        if analysis.measurements is not None:
            estimates = MeasuredEffects(surrogate, analysis.measurements, output_index).estimates
            strengths |= {features: estimate.strength for features, estimate in estimates.items()}
        for features, strength in strengths.items():
            max_strengths[features] = max(strength, max_strengths.get(features, 0.0))
    return choose_block_shares(max_strengths)


def _compute_unexplained_share(fidelity: Fidelity) -> float:
    """Return 1 minus the lowest R² in ``fidelity``, clipped to [0, 1]."""
    return float(np.clip(1 - get_lowest_r2(fidelity), 0.0, 1.0))


def _require_training(analysis: Analysis) -> TrainingData:
    """Return the training rows of ``analysis``, or raise ``InputError`` if it has none."""
    if analysis.training is None:
        raise InputError("A saved file does not hold the rows that were fitted.", NOT_MEASURABLE)
    return analysis.training


def _get_output_effects(analysis: Analysis) -> list[Effects]:
    return [analysis.explainer.get_effects(name) for name in analysis.model.trees]


def _center_scores(scores: Floats, surrogates: list[Effects]) -> Float32Array:
    """Subtract each surrogate's mean from its row of ``scores``, and convert to float32."""
    return np.asarray(scores - [[surrogate.mean] for surrogate in surrogates], np.float32)


def _build_initial_measurements(analysis: Analysis) -> Measurements:
    """Return measurements that hold only the model's centered scores of the reference rows."""
    training, surrogates, x = _require_training(analysis), _get_output_effects(analysis), analysis.reference.x
    scores = get_training_scores(training)[:, _find_row_indices(x, training.x[: training.real_row_count])]
    fitted = np.array([surrogate.predict(x) for surrogate in surrogates])
    return Measurements(_center_scores(impute_rounded_scores(scores, fitted, training), surrogates))


def _find_row_indices(target_rows: Floats, x: Floats) -> Ints:
    """Return the index of an equal row of ``x`` for each of ``target_rows``."""
    if np.array_equal(target_rows, x, equal_nan=True):
        return np.arange(len(x))
    target_hashes, row_hashes = (pl.DataFrame(rows, orient="row").hash_rows().to_numpy() for rows in (target_rows, x))
    distinct_hashes, first_indices = np.unique(row_hashes, return_index=True)
    rows: Ints = first_indices[distinct_hashes.searchsorted(target_hashes).clip(max=len(distinct_hashes) - 1)]
    if not np.array_equal(target_rows, x[rows], equal_nan=True):
        raise InputError("The table lacks rows that the surrogate was fitted to.", NOT_MEASURABLE)
    return rows


def _check_same_fit(analysis: Analysis, request: ExplainRequest) -> None:
    """Raise ``InputError`` if ``request`` has an outcome or changes a setting of the fit."""
    if request.target is not None or request.prediction_column is not None:
        raise InputError("This dataset holds probes, which have no outcome. Send `predictions`.")
    report, default_request = analysis.report, ExplainRequest()
    for field in ("scale", "options", *ROLES):
        if getattr(request, field) not in (getattr(default_request, field), getattr(report, field)):
            raise InputError(
                f"These probes measure a surrogate that is fitted already, with another `{field}`. "
                "Omit it, or fit a new surrogate."
            )


def _check_same_model(real_scores: Float32Array, row_indices: Ints, scores: Float32Array) -> None:
    """Raise ``InputError`` if the leading ``scores`` disagree with ``real_scores`` at
    ``row_indices``.

    The first probes are real rows, which the model has already scored.
    """
    differences = np.nan_to_num(scores[:, : len(row_indices)] - real_scores[:, row_indices])
    if ((differences**2).mean(axis=1) > _MAX_DISAGREEMENT**2 * real_scores.var(axis=1, dtype=float)).any():
        raise InputError(
            f"The first {len(row_indices):,} probes are real rows, and their predictions are "
            "unlike those that the surrogate was fitted to. They must come from the same model, "
            "with the same `classes`, in the order of the rows.",
            NOT_MEASURABLE,
        )
