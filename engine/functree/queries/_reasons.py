"""Shapley values, reasons and interaction terms, shared by the attribution and batch queries."""

from dataclasses import replace
from typing import Any, Literal

import polars as pl
from pydantic import Field, model_validator

from functree.analysis.analysis import Analysis
from functree.analysis.new_rows import NewRows
from functree.analysis.outcome_units import convert_to_outcome_units, get_mean_outcome
from functree.analysis.roles import find_optional_weights, read_reference
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.effects import Explainer
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, choose_reference
from functree.queries._model_reasons import RowValues, add_baseline_levels, convert_estimate, resolve_model_rows
from functree.queries.query import Query, QueryContext, TableField
from functree.schemas.base import ReplyModel
from functree.schemas.effects import BasisChoice, OutputName, QueryBasis, Units
from functree.schemas.grids import Quantity, Value
from functree.scoring.scorer import ModelFunction
from functree.scoring.shapley import (
    MAX_MODEL_ROWS,
    estimate_shapley_values,
    get_default_model_rows,
    get_reference_outcomes,
)
from functree.tables import Table
from functree_common.progress import enter_progress_span
from functree_common.tabular import find_top_reasons, to_polars_frame

_MODEL_ROW_SECONDS = 1e-5
"""The approximate time to splice one row, and to score it with the function tree and a fast model."""


class InteractionTerm(ReplyModel):
    """The joint contribution of some features to one row's prediction, beyond that of their subsets."""

    features: list[str]
    value: float


class Reason(ReplyModel):
    """The contribution of one feature or group to one row's prediction."""

    feature: str
    value: float = Field(description="Its Shapley value.")
    inputs: dict[str, Value] = Field(description="The row's value of the feature, or its members.")
    standard_error: float | None = Field(
        None, exclude_if=lambda value: value is None, description="Present if `basis` is `model`."
    )


class AttributionMetadata(ReplyModel):
    """The fields that are common to all rows."""

    output: str
    scale: str
    units: Units
    quantity: Quantity = ""
    basis: QueryBasis = Field(description="`surrogate` values add up to the function tree's prediction.")
    base: float = Field(
        description="The mean on the report's scale over the baseline or the reference rows, put into `units`."
    )
    baseline_mean: float = Field(
        description="The mean of those rows' predictions in `units`. In outcome units it differs "
        "from `base`, as the mean of probabilities does from the probability of the mean."
    )
    features: list[str]


class ReasonsRequest(Query):
    example, seconds_per_mb = {"top": 2}, 1.0
    tables = {
        "data": TableField("The rows to explain.", required=True, is_scored=True),
        "baseline": TableField("The rows to compare with, in place of the reference rows."),
    }

    output: OutputName = None
    basis: BasisChoice = None
    interactions: int = Field(0, ge=0, le=100, description="List this many leading interaction terms for each row.")
    top: int | None = Field(None, ge=1, le=100, description="Name this many reasons for each row.")
    direction: Literal["up", "down"] | None = Field(None, description="With `top`: list only reasons of this sign.")
    keep: list[str] = Field([], max_length=1000, description="Columns, such as an id, to copy to the result.")
    units: Units = Field("scale", description="`outcome` gives probabilities or amounts, not the report's scale.")
    by: Literal["feature", "group"] = Field(
        "feature", description="`group` counts each of the report's `feature_groups` as one."
    )
    max_model_rows: int | None = Field(
        None,
        ge=1,
        le=MAX_MODEL_ROWS,
        description="If the model is called, the most rows that it may score for each explained row. By default "
        "2,000, or 60 for each feature if that is more, and four times as many with `top`.",
    )

    @model_validator(mode="after")
    def _check_direction_has_top(self) -> ReasonsRequest:
        if self.direction and not self.top:
            raise ValueError("`direction` chooses among the reasons that `top` lists. Give `top`.")
        return self

    def get_copied_columns(self) -> list[str]:
        return self.keep

    def estimate_seconds(self) -> float:
        """Add the model rows of one explained row and of the reference, if the fields show that the model is called."""
        if self.basis == "model" or (self.basis is None and self.max_model_rows):
            return _MODEL_ROW_SECONDS * (
                (self.max_model_rows or get_default_model_rows(1, self.top)) + MAX_REFERENCE_ROWS
            )
        return super().estimate_seconds()


class Attributor:
    """Computes the attributions of one request for any number of rows."""

    def __init__(self, analysis: Analysis, request: ReasonsRequest, context: QueryContext):
        on_scale = request.units == "scale" or (analysis.model.scale == "identity" and not analysis.model.calibration)
        if request.interactions and not on_scale:
            raise InputError("Interaction terms exist only on the report's scale. Omit `units`.")
        self._link_analysis, analysis = analysis, analysis.select_basis(request.basis)
        self._analysis, self._request, self._threads = analysis, request, context.threads
        self._explainer, encoding_analysis, notices = _read_baseline(analysis, context.tables.get("baseline"))
        self.row_encoder = analysis.row_encoder
        """Reads the rows to explain. The model's encoding of them is compatible with that of the baseline."""
        self._output = self._explainer.resolve_output(request.output)
        self._players = analysis.explainer.get_cached(request.by, lambda: _build_players(analysis, request))
        self._groups = tuple(columns for columns in self._players.values() if len(columns) > 1)
        if analysis.model_function:
            self._max_model_rows = resolve_model_rows(request.max_model_rows, len(self._players), request.top)
            if encoding_analysis is not analysis:
                self.row_encoder = replace(self.row_encoder, model_function=encoding_analysis.model_function)
        self.notices = [*notices, *_build_surrogate_notices(analysis, self._output, request)]

    def compute_values(self, rows: NewRows) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the ``AttributionMetadata`` fields, and the ``values``, ``predictions`` and ``standard_errors``."""
        units = self._request.units
        with enter_progress_span(0.0, 0.5 if self._request.interactions else 1.0, "attributing"):
            result = self._estimate_values(*rows.model_rows) if rows.model_rows else self._compute_exact_values(rows.x)
        return {
            "output": self._output,
            "scale": self._analysis.model.scale,
            "quantity": self._link_analysis.report.describe_quantity(self._output, units),
            "units": units,
            "basis": self._analysis.basis,
            "base": result.base,
            "baseline_mean": result.baseline_mean,
            "features": list(self._players),
        }, {"values": result.values, "predictions": result.predictions, "standard_errors": result.standard_errors}

    def _compute_exact_values(self, x: Floats) -> RowValues:
        """Return the values of the model's own trees, or of the function tree."""

        def compute_shapley(output_name: str) -> tuple[float, Floats]:
            effects = self._explainer.get_grouped_effects(output_name, self._groups)
            values = effects.compute_shapley_values(x, threads=self._threads)
            first_columns = [columns[0] for columns in self._players.values()]
            return effects.mean, values[:, first_columns] if self._groups else values

        if self._request.units == "scale":
            base, values = compute_shapley(self._output)
            mean = base
        else:
            base, values = convert_to_outcome_units(self._link_analysis, self._output, compute_shapley)
            mean = get_mean_outcome(self._link_analysis, self._explainer, self._output)
        return RowValues(base, mean, values, base + values.sum(axis=1))

    def _estimate_values(self, function: ModelFunction, x: Floats) -> RowValues:
        """Return the sampled values of the model that ``function`` calls."""
        request, explainer, players = self._request, self._explainer, list(self._players.values())
        estimate = estimate_shapley_values(
            function,
            x,
            explainer,
            self._output,
            players,
            self._max_model_rows,
            top=request.top,
            direction=request.direction,
        )
        if not any(notice.code == "probability_bounded" for notice in self.notices):
            self.notices += function.select_output(self._output).build_bound_notices(estimate.outcomes[:, None])
        if request.units == "scale" or function.scale == "identity":
            base = estimate.base
            return RowValues(base, base, estimate.values, estimate.predictions, estimate.standard_errors)
        outcomes = get_reference_outcomes(function, explainer)[:, list(function.signature.outputs).index(self._output)]
        return convert_estimate(estimate, function.scale, outcomes, explainer.shares)

    def select_reasons(self, rows: NewRows, values: Floats, errors: Floats | None) -> list[list[Reason]] | None:
        """Return the ``top`` reasons of each of ``rows``, or None if none are requested."""
        if not self._request.top:
            return None
        encoding, x = rows.model_rows or (self._analysis, rows.x)
        names, features = list(self._players), encoding.features

        def build_reason(row: int, player: int) -> Reason:
            members = self._players[names[player]]
            inputs = {features[j].name: features[j].decode([x[row, j]])[0] for j in members}
            error = None if errors is None else errors[row, player]
            return Reason(feature=names[player], value=values[row, player], inputs=inputs, standard_error=error)

        top_players = find_top_reasons(values, self._request.top, self._request.direction).tolist()
        return [[build_reason(row, j) for j in players if j >= 0] for row, players in enumerate(top_players)]

    def compute_interactions(self, x: Floats) -> list[list[dict[str, Any]]] | None:
        """Return the leading interaction terms of each row of ``x``, or None if none are requested."""
        if not self._request.interactions:
            return None
        names = {columns[0]: name for name, columns in self._players.items()}
        effects = self._explainer.get_grouped_effects(self._output, self._groups)
        return [
            [{"features": [names[j] for j in feature_set], "value": value} for feature_set, value in row.items()]
            for row in effects.find_leading_interactions(x, self._request.interactions)
        ]

    def build_table(self, rows: NewRows) -> tuple[dict[str, Any], pl.DataFrame]:
        """Return the ``AttributionMetadata`` fields, and a data frame with the attributions of ``rows``."""
        metadata, row_fields = self.compute_values(rows)
        row_fields |= {"kept": rows.copied_columns, "interactions": self.compute_interactions(rows.x)}
        frame: pl.DataFrame = to_polars_frame(metadata | row_fields, dict(self._request))
        return metadata, frame.cast({pl.Null: pl.String})


def _read_baseline(analysis: Analysis, baseline: Table | None) -> tuple[Explainer, Analysis, list[Notice]]:
    """Return an explainer on ``baseline``, or on the reference rows, the analysis that encoded them, and notices."""
    if baseline is None:
        return analysis.explainer, analysis, []
    encoding_analysis = add_baseline_levels(analysis, baseline) if analysis.model_function else analysis
    if baseline.frame.height > 1:
        weights, weight_notices = find_optional_weights(baseline, analysis.report)
        reference, notices = read_reference(encoding_analysis, baseline, weights)
        notices += weight_notices
    else:
        x, notices = encoding_analysis.encode_table(baseline)
        reference = choose_reference(x, None, seed=0)
    notices = [Notice(notice.code, f"In the baseline: {notice.message}", notice.features) for notice in notices]
    return Explainer(analysis.model, reference), encoding_analysis, notices


def _build_players(analysis: Analysis, request: ReasonsRequest) -> dict[str, tuple[int, ...]]:
    """Map each feature or group that gets a Shapley value to its column indices."""
    explainer, features = analysis.explainer, analysis.model.features
    groups = analysis.report.feature_groups if request.by == "group" else {}
    players = {name: tuple(sorted(map(explainer.get_column_index, members))) for name, members in groups.items()}
    grouped_columns = {column for columns in players.values() for column in columns}
    players |= {feature.name: (j,) for j, feature in enumerate(features) if j not in grouped_columns}
    return dict(sorted(players.items(), key=lambda item: item[1]))


def _build_surrogate_notices(analysis: Analysis, output: str, request: ReasonsRequest) -> list[Notice]:
    """Return a notice if the values or the interaction terms come from a surrogate.

    Reasons are forwarded to end users, who need to know their source. A function tree fitted to a target is the model.
    """
    if analysis.basis == "model" and request.interactions:
        message = "The interaction terms come from the surrogate. The Shapley values are the model's own."
        return [Notice("surrogate_interactions", message)]
    if analysis.basis != "surrogate" or analysis.report.source == "target":
        return []
    relative_rmse = analysis.report.get_output(output).fidelity.relative_rmse
    message = "These reasons come from the surrogate, and add up to its prediction."
    if relative_rmse is not None:
        message += (
            f" That differs from the model's by about {relative_rmse:.2f} of the model's standard "
            "deviation, and on single rows by more."
        )
    return [Notice("surrogate_reasons", message)]
