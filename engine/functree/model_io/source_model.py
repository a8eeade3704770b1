"""A parsed model before it is bound to a table's columns, and the errors that readers raise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Level
from functree.core.links import IsotonicLink, Link, apply_inverse_link
from functree.core.model import Scale
from functree.core.tree import FunctionTree
from functree.ensembles.conditions import Conditions
from functree.ensembles.ensemble import Ensemble
from functree.model_io.polynomial import Polynomial
from functree.preprocessing.columns import Column

Levels = tuple[Level, ...]

MAX_INPUTS = 100_000
MAX_READ_OUTPUTS = 1000
"""More outputs than can be explained at once, since a caller may select among them."""

_SCALES: dict[Link, Scale] = {
    "logit": "logit",
    "softmax": "logit",
    "one_vs_rest": "logit",
    "log": "log",
    "log1p": "log",
}
_MAX_BATCH_CELLS = 2**22


class NotExactError(InputError):
    """Raised if a valid model is not a sum of trees over single columns. The message says why."""

    def __init__(self, reason: str):
        super().__init__(reason, "not_exact")


@dataclass(frozen=True)
class ModelInput:
    """One column of the trees' input matrix.

    The level ``levels[k]`` is encoded as k, and any other level as ``unseen``. A ``categorical``
    input without ``levels`` takes such codes, but the model does not store the level names. If a
    scaler precedes a linear model, ``scaling`` holds the center and the scale that it learned.
    """

    name: str | None = None
    categorical: bool = False
    levels: Levels | None = None
    unseen: float = -1.0
    scaling: tuple[float, float] | None = None


FindLevels = Callable[[Sequence[Column | None], Sequence[Column | None]], Sequence[Levels | None]]
"""Maps the parsed and the raw column of each input to that input's levels, or None."""
BuildForLevels = Callable[[Sequence[Levels | None], Sequence[str | None]], "SourceModel"]
"""Builds the model from each input's levels and column name."""


class Scoring(NamedTuple):
    """The margin function of a model that is not a sum of trees, and the ``reason`` why it is not.

    ``bound_rounding_error`` is set if the model is a sum of trees except for rounding and clipping.
    It maps those sums to a bound on their distance from the margins. ``polynomial`` is set if the
    margins are one, so that they may be converted to function trees.
    """

    reason: str
    predict_margins: Callable[[Floats], Floats]
    bound_rounding_error: Callable[[Floats], Floats] | None = None
    polynomial: Polynomial | None = None

    @classmethod
    def from_polynomial(cls, polynomial: Polynomial) -> Self:
        reason = "The linear model has too many product terms, or steps that are not piecewise linear."
        return cls(reason, polynomial.predict, polynomial=polynomial)

    def compose_input(self, build_inputs: Callable[[Floats], Floats], input_count: int) -> Self:
        """Return a scoring that first applies ``build_inputs``, which gives ``input_count`` columns."""

        def predict_in_batches(x: Floats) -> Floats:
            batches = np.array_split(x, min(len(x) * input_count // _MAX_BATCH_CELLS + 1, len(x)))
            return np.vstack([self.predict_margins(build_inputs(batch)) for batch in batches])

        return self._replace(predict_margins=predict_in_batches, polynomial=None)


@dataclass(frozen=True, eq=False)
class SourceModel:
    """A parsed model. ``link`` converts the sums of ``outputs`` to predictions.

    With two ``classes``, the only output is for the second. ``find_levels`` assigns level names to
    inputs, for files that do not record the assignment. ``opaque_steps`` names an exported
    pipeline's steps that were evaluated only on the export's rows. ``unknown_fields`` lists those
    that the reader does not know, and ``writer`` is the library and version that wrote them.
    ``newer_release`` names an untested writer. ``base_scores`` is the part of each intercept that
    XGBoost omits when it is given a `base_margin`.

    With a ``scoring``, or until ``build_for_levels`` is called, ``outputs`` may have no trees, and
    ``required_inputs`` holds the inputs that affect predictions. An object's `decision_function`,
    if it has one, equals its margins times ``decision_factor``.

    A linear model has no trees in ``outputs``. It is read with a ``scoring``, which is replaced by
    ``function_trees``, one for each output, once its inputs are the table's columns.
    """

    kind: str
    objective: str
    link: Link | IsotonicLink
    inputs: tuple[ModelInput, ...]
    outputs: tuple[Ensemble, ...]
    classes: Levels | None = None
    notices: tuple[Notice, ...] = ()
    find_levels: FindLevels | None = None
    opaque_steps: tuple[str, ...] = ()
    unknown_fields: tuple[str, ...] = ()
    writer: str = "an unknown release"
    newer_release: str | None = None
    scoring: Scoring | None = None
    base_scores: tuple[float, ...] = ()
    required_inputs: frozenset[int] = frozenset()
    build_for_levels: BuildForLevels | None = None
    decision_factor: float | None = None
    function_trees: tuple[FunctionTree, ...] = ()

    @property
    def polynomial(self) -> Polynomial | None:
        return self.scoring.polynomial if self.scoring else None

    def apply_polynomial(self, polynomial: Polynomial) -> Self:
        """Return the model with ``polynomial`` as its margins."""
        return replace(self, scoring=Scoring.from_polynomial(polynomial), required_inputs=polynomial.columns)

    @property
    def scale(self) -> Scale:
        return self.link.scale if isinstance(self.link, IsotonicLink) else _SCALES.get(self.link, "identity")

    @property
    def calibration(self) -> IsotonicLink | None:
        return self.link if isinstance(self.link, IsotonicLink) else None

    @cached_property
    def used_inputs(self) -> set[int]:
        """The indices of the inputs that affect predictions."""
        return {column for ensemble in self.outputs for column in ensemble.columns} | self.required_inputs

    def concatenate_conditions(self) -> Conditions:
        return Conditions.concatenate([ensemble.conditions for ensemble in self.outputs])

    def predict_margins(self, x: Floats) -> Floats:
        """Return the margins for ``x``, with one column per output."""
        return (
            self.scoring.predict_margins(x)
            if self.scoring
            else predict_ensembles(self.function_trees or self.outputs, x)
        )

    def predict_responses(self, x: Floats) -> Floats:
        return apply_inverse_link(self.predict_margins(x), self.link)

    def apply_input_names(self, columns: Sequence[str]) -> Self:
        """Return the model with ``columns`` as input names, if it has none and the counts match."""
        if len(columns) != len(self.inputs) or any(model_input.name for model_input in self.inputs):
            return self
        pairs = zip(self.inputs, columns, strict=True)
        return replace(self, inputs=tuple(replace(model_input, name=name) for model_input, name in pairs))

    def apply_levels(self, levels: Sequence[Levels | None], names: Sequence[str | None]) -> SourceModel:
        """Return the model with its trees built for ``levels``, if it has ``build_for_levels``."""
        if self.build_for_levels is None:
            return self
        built_model = self.build_for_levels(levels, names)
        notices = (*self.notices, *built_model.notices)
        outputs, scoring = built_model.outputs, built_model.scoring
        return replace(self, outputs=outputs, scoring=scoring, notices=notices, build_for_levels=None)


def predict_ensembles(ensembles: Sequence[Ensemble | FunctionTree], x: Floats) -> Floats:
    """Return the sum of the trees for each row of ``x``, with one column per ensemble."""
    return np.column_stack([ensemble.predict(x) for ensemble in ensembles])


def make_damaged_error(description: str) -> InputError:
    return InputError(f"The model file is damaged: {description}.", "damaged_model")


def make_mismatch_error(message: str) -> InputError:
    return InputError(message, "model_mismatch")


def require_valid(condition: object, description: str) -> None:
    """Raise a `damaged_model` error with ``description`` unless ``condition`` is true."""
    if not condition:
        raise make_damaged_error(description)
