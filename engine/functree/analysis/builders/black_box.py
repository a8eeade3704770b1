"""The builder for black-box models: fit a surrogate to probes, then measure it on further probes."""

from dataclasses import replace

import numpy as np
import polars as pl

from functree.analysis.analysis import Analysis
from functree.analysis.builders import measurement
from functree.analysis.builders.measured_report import build_measured_report
from functree.analysis.builders.surrogate import fit_surrogate
from functree.analysis.findings import get_model_options
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.preprocessing.column_selection import clip_infinities
from functree.preprocessing.predictions import Scores
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.table_preparation import prepare_table
from functree.probing.probes import ProbeScorer, Sources, get_or_build_probes
from functree.schemas.measurement import MeasuringRequest
from functree.schemas.requests import ExplainRequest
from functree.scoring.scorer import BlackBox, ModelFunction, find_changed_rows
from functree.scoring.signature import build_signature
from functree.tables.limits import Limits
from functree.tables.table import Table
from functree_common.progress import enter_progress_span, get_progress_callback

_SCORING_PROGRESS, _FIT_PROGRESS = 0.15, 0.6
"""The progress fractions after scoring and after fitting."""
_KNOWN_ROW_COUNT = 200
"""The reference rows whose predictions are stored, to verify a model that is attached later."""


def build_probe_analysis(
    table: Table, request: ExplainRequest, black_box: BlackBox, limits: Limits | None, threads: int
) -> Analysis:
    """Fit a surrogate to the predictions of ``black_box`` on probes of ``table``, and measure its
    effects.

    If ``table`` already holds probes, further ones are scored only if `probe_rows` is set.
    """
    with enter_progress_span(0.0, _SCORING_PROGRESS, "scoring"):
        probes, sources = get_or_build_probes(table, request, limits)
        scores = black_box.score_probes(sources, get_progress_callback())
        training = prepare_table(probes, request, scores)
    with enter_progress_span(_SCORING_PROGRESS, _FIT_PROGRESS):
        analysis = fit_surrogate(training, request, table.read_options, threads)
    analysis = _attach_scorer(analysis, black_box, probes, sources, scores, request)
    try:
        measurement.prepare_measurement(analysis, request.probe_rows)
        if probes is table and request.probe_rows is None:
            return analysis
        reference_table, row_indices = measurement.select_raw_reference_rows(analysis, probes, request)
        new_probes, new_sources = measurement.build_measurement_probes(
            analysis, reference_table, MeasuringRequest(), max_probe_rows=request.probe_rows, limits=limits
        )
        sources = {name: sources[name][row_indices[source_rows]] for name, source_rows in new_sources.items()}
        with enter_progress_span(_FIT_PROGRESS, 1.0):
            return measure_effects(
                analysis, new_probes, sources, ExplainRequest(classes=request.classes), black_box.score_probes
            )
    except InputError as error:
        return measurement.add_not_measured_notice(analysis, error)


def measure_effects(
    analysis: Analysis, probes: Table, sources: Sources, request: ExplainRequest, scorer: ProbeScorer | None
) -> Analysis:
    """Return ``analysis`` with the effects measured on ``probes``.

    The predictions come from ``scorer``, or from ``request`` if it is None.
    """
    if probes.splices is None or probes.splices.design is None:
        raise ValueError("The table was not made to measure a surrogate.")
    with enter_progress_span(0.0, 0.95, "measuring"):
        scores = None if scorer is None else scorer(sources, get_progress_callback())
    measurements = measurement.add_round(analysis, probes.splices.design, request, scores)
    return replace(analysis, report=build_measured_report(analysis, measurements), measurements=measurements)


def _attach_scorer(
    analysis: Analysis, black_box: BlackBox, probes: Table, sources: Sources, scores: Scores, request: ExplainRequest
) -> Analysis:
    """Return ``analysis`` with the scorer of ``black_box``, if that reproduces the ``scores`` of the real rows.

    Otherwise add a warning. With `exposure`, the surrogate is of a rate, which the model does not return.
    """
    if black_box.scorer is None or analysis.report.exposure is not None:
        return analysis
    real_rows, outputs = probes.drop_spliced_rows(), list(analysis.model.trees)
    real_sources = {name: rows[: real_rows.frame.height] for name, rows in sources.items()}
    try:
        signature = build_signature(probes, scores, analysis.features, outputs, request.classes)
        signature = black_box.complete_signature(signature, real_sources)
        function = ModelFunction.from_signature(black_box.scorer, signature, analysis.features, analysis.model.scale)
        function, x = function.encode_table(real_rows)
        expected = signature.extract_outcomes(scores.to_columns(probes.frame.height))[: len(x)]
        is_scored = np.isfinite(expected).all(axis=1)
        has_equal_inputs = black_box.has_equal_inputs(function.decode_rows(x), signature, real_sources)
        x, expected = x[is_scored], expected[is_scored]
        signature.known_rows, signature.known_outcomes = _select_known_rows(analysis, x, expected)
        if not has_equal_inputs and find_changed_rows(function.predict_outcomes(x), expected).any():
            raise InputError("Its predictions changed when the same rows were parsed and passed to it again.")
        _check_clipped_infinities(function, x, expected)
    except (InputError, TypeError, ValueError) as error:
        message = f"Queries use the function tree, because the model cannot be called on new rows. {error}"
        analysis.report.warnings.append(Notice("model_not_callable", message))
        return analysis
    findings = analysis.findings.model_copy(
        update={"signature": signature, "model_options": get_model_options(request)}
    )
    return replace(analysis, findings=findings, scorer=black_box.scorer)


def _check_clipped_infinities(function: ModelFunction, x: Floats, expected: Floats) -> None:
    """Raise ``InputError`` if clipping the infinities in ``x``, as in the reference rows, changes a prediction."""
    if (has_infinity := np.isinf(x).any(axis=1)).any():
        clipped = np.column_stack([clip_infinities(values) for values in x.T])[has_infinity]
        if find_changed_rows(function.predict_outcomes(clipped), expected[has_infinity]).any():
            raise InputError("It distinguishes infinite inputs, which the reference rows hold as finite extremes.")


def _select_known_rows(analysis: Analysis, x: Floats, outcomes: Floats) -> tuple[list[int], list[list[float]]]:
    """Return some reference rows that occur in ``x``, and their ``outcomes``."""
    reference = analysis.reference.x
    rows = sample_rows(len(reference), _KNOWN_ROW_COUNT)
    known_hashes, hashes = (
        pl.DataFrame(matrix, orient="row").hash_rows() for matrix in (reference[rows], x[:, : reference.shape[1]])
    )
    indices = dict(zip(hashes, range(len(x)), strict=True))
    matches = {row: indices[key] for row, key in zip(rows.tolist(), known_hashes, strict=True) if key in indices}
    return list(matches), outcomes[list(matches.values())].tolist()
