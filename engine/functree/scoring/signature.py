"""The stored description of a model's inputs and outputs, with which a later process can call it again."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.features import Feature, Level, format_level
from functree.preprocessing.columns import Column, to_columns
from functree.preprocessing.outcomes import Outcome, build_outputs
from functree.preprocessing.predictions import DEFAULT_OUTCOME_NAME, Scores
from functree.probing.score_scaling import match_outputs
from functree.schemas.base import ReplyModel
from functree.tables.table import Table
from functree_common.fields import Json

_HARD_LABEL_MARGIN = 1e-3
"""Replaces a probability of 0 in a logit if the model returned only 0 and 1."""


class ColumnFormat(ReplyModel):
    """How one column was typed and spelled in the frame that the model was explained on."""

    label: str | int = Field(description="The column's label in the frame.")
    dtype: str
    categories: list[Level] | None = None
    ordered: bool = False
    closed: str | None = Field(None, description="The closed side, if the categories are pandas intervals, as text.")
    time_zone: str | None = None
    is_text: bool = Field(
        False, description="Whether the cells were text, also if they were parsed as numbers or dates."
    )
    date_format: str | None = Field(None, description="The `strftime` format of dates that were text.")
    spellings: dict[str, Level] = Field({}, description="The original cell of each value that parsing changed.")
    missing: Level | None = Field(None, description="The cell that represented a missing value, unless it was null.")
    is_missing_nan: bool = False


class FrameFormat(ReplyModel):
    """The type of frame or array that a model takes, with its columns by table name."""

    library: Literal["pandas", "polars", "numpy", "onnx"]
    columns: dict[str, ColumnFormat]


class OutputMapping(ReplyModel):
    """Where one explained output is in the model's predictions."""

    column: int = 0
    label: str | None = Field(None, description="For class labels, the label whose indicator is the output.")
    is_logarithm: bool = False
    bounds: tuple[float, float] = Field(
        (_HARD_LABEL_MARGIN, 1 - _HARD_LABEL_MARGIN), description="Replace probabilities of 0 and 1 in a logit."
    )
    is_saturated: tuple[bool, bool] = Field((False, False), description="Whether the model returned 0, and 1.")

    def bound_probabilities(self, values: Floats) -> Floats:
        """Replace 0 and 1 by ``bounds``. At a saturated end, clip to the bound, which preserves the order."""
        low, high = self.bounds
        is_low = values < low if self.is_saturated[0] else values <= 0
        is_high = values > high if self.is_saturated[1] else values >= 1
        return np.where(is_low, low, np.where(is_high, high, values))

    def extract_values(self, columns: Sequence[Column]) -> Floats:
        """Return this output's values in outcome units, from the prediction ``columns``."""
        column = columns[self.column]
        if self.label is None:
            return np.exp(column.values) if self.is_logarithm else column.values
        column = column.to_categorical()
        codes = [code for code, level in enumerate(column.levels) if format_level(level) == self.label]
        return np.where(np.isnan(column.values), np.nan, np.isin(column.values, codes))


class ModelSignature(ReplyModel):
    """What is needed, besides the model, to score rows as they were scored for the explanation."""

    inputs: list[str] = Field(description="The table columns that the model receives.")
    fixed_inputs: list[Json] = Field([], description="The inputs that are not features, such as constant columns.")
    fixed_codes: list[float | None] = Field([], description="The code of each fixed input in the reference rows.")
    outputs: dict[str, OutputMapping]
    prediction_width: int = Field(description="The number of values that the model returns for each row.")
    classes: list[Level] | None = Field(None, description="The `classes` of the request.")
    model_columns: list[str] = Field([], description="The `model_columns` of the request, as the table spells them.")
    frame: FrameFormat | None = None
    known_rows: list[int] = Field([], description="The reference rows with which a model is verified.")
    known_outcomes: list[list[float]] = Field([], description="The explained outputs for each of `known_rows`.")

    def extract_outcomes(self, columns: Sequence[Column]) -> Floats:
        """Return the explained outputs in the prediction ``columns``, with one column for each."""
        return np.column_stack([mapping.extract_values(columns) for mapping in self.outputs.values()])


def build_signature(
    probes: Table, scores: Scores, features: Sequence[Feature], output_names: Sequence[str], classes: list[Level] | None
) -> ModelSignature:
    """Derive the signature of a model from its ``scores`` of ``probes``, which hold only its inputs."""
    feature_inputs = {name for feature in features for name in feature.indicators or (feature.name,)}
    fixed_names = [name for name in probes.frame.columns if name not in feature_inputs]
    fixed_columns = [column.take(slice(1)) for column in to_columns(probes, fixed_names)]
    fixed_columns = [column.to_categorical() if column.levels else column for column in fixed_columns]
    columns = scores.to_columns(probes.frame.height)
    outcome = Outcome(DEFAULT_OUTCOME_NAME, columns, "probes", "identity", scores.classes or classes)
    outcome = outcome.take(outcome.get_finite_mask())
    outputs = match_outputs(build_outputs(outcome)[0], output_names)
    return ModelSignature(
        inputs=probes.frame.columns,
        fixed_inputs=[column.to_feature().to_dict() for column in fixed_columns],
        fixed_codes=[float(c.values[0]) if np.isfinite(c.values[0]) else None for c in fixed_columns],
        outputs={
            name: _find_output_mapping(outcome.columns, output.y, output.positive_class)
            for name, output in zip(output_names, outputs, strict=True)
        },
        prediction_width=len(columns),
        classes=classes,
    )


def _find_output_mapping(columns: Sequence[Column], values: Floats, positive_class: str | None) -> OutputMapping:
    """Return the mapping that extracts ``values`` from the prediction ``columns``."""
    numeric_indices = [index for index, column in enumerate(columns) if column.type == "numeric"]
    candidates = [OutputMapping(column=index) for index in numeric_indices]
    candidates += [OutputMapping(column=index, is_logarithm=True) for index in numeric_indices]
    for mapping in (*candidates, OutputMapping(label=positive_class)):
        with np.errstate(over="ignore"):
            if np.array_equal(mapping.extract_values(columns), values):
                break
    else:
        raise InputError("The explained outputs are not columns or labels of the model's predictions.")
    mapping.is_saturated = bool((values <= 0).any()), bool((values >= 1).any())
    if len(interior := values[(values > 0) & (values < 1)]):
        mapping.bounds = float(interior.min() / 2), float(min((1 + interior.max()) / 2, np.nextafter(1, 0)))
    return mapping
