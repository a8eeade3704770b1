"""ICE curves and grids from calls to the model, on a bounded sample of the reference rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.effects.base import Codes
from functree.effects.blocks import split_into_blocks
from functree.effects.explainer import Explainer
from functree.effects.outcome_effects import OutcomeEffects
from functree.scoring.scorer import ModelFunction
from functree_common.progress import iter_with_progress

DEFAULT_MODEL_ROWS = 200_000
"""The rows that the model scores for one grid, unless the request sets `rows`."""
MAX_MODEL_ROWS = 5_000_000
"""The limit on the rows that the model scores for one grid or one set of ICE curves."""
_MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS = 20, 2000
"""The range of the default number of reference rows over which a grid is averaged."""
_BLOCK_CELLS = 2**22


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelEffects(OutcomeEffects):
    """The effects of ``function``, in outcome units or, if ``on_scale``, on the report's scale.

    The function tree of ``explainer`` only stratifies the sample of rows. Every cell averages the same rows, so the
    partial dependence of a monotone model is monotone. ``notices`` collects the warnings of the calls made so far.
    """

    basis = "model"

    function: ModelFunction
    on_scale: bool
    notices: list[Notice] = field(default_factory=list)

    @classmethod
    def from_function(
        cls, function: ModelFunction, explainer: Explainer, output: str | None, units: str, max_rows: int | None = None
    ) -> Self:
        name = explainer.resolve_output(output)
        function = function.select_output(name)
        return cls(explainer, name, [name], np.asarray, max_rows, function=function, on_scale=units == "scale")

    def limit_rows(self, cell_count: int) -> Self:
        default_rows = int(np.clip(DEFAULT_MODEL_ROWS // cell_count, _MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS))
        effects = replace(self, max_rows=self.max_rows or default_rows)
        _check_model_rows(len(effects.shares), cell_count)
        return effects

    @cached_property
    def mean(self) -> float:
        return float(self.shares @ self.predict(self.reference.x))

    def predict(self, x: Floats) -> Floats:
        outcomes = self.function.predict_outcomes(x)
        if not self.on_scale:
            return outcomes[:, 0]
        self.notices[:] = self.notices or self.function.build_bound_notices(outcomes)
        return self.function.to_margins(outcomes)[:, 0]

    def compute_ice_curves(self, x: Floats, column: int, codes: Floats) -> Floats:
        _check_model_rows(len(x), len(codes))
        return self._score_cells(x, {column: codes})

    def _compute_dependence(self, axes: Codes) -> Floats:
        return np.tensordot(self.shares, self._score_cells(self.reference.x, axes), 1)

    def _score_cells(self, x: Floats, axes: Codes) -> Floats:
        """Return the prediction for each row of ``x`` at every combination of the values in ``axes``."""
        shape = len(x), *map(len, axes.values())
        predictions = np.empty(prod(shape))
        for block in iter_with_progress(split_into_blocks(len(predictions), max(_BLOCK_CELLS // x.shape[1], 1))):
            row_indices, *cell_indices = np.unravel_index(np.arange(*block.indices(len(predictions))), shape)
            rows = x[row_indices]
            for (column, codes), indices in zip(axes.items(), cell_indices, strict=True):
                rows[:, column] = codes[indices]
            predictions[block] = self.predict(rows)
        return predictions.reshape(shape)


def _check_model_rows(row_count: int, cell_count: int) -> None:
    if row_count * cell_count > MAX_MODEL_ROWS:
        raise InputError(
            f"The model would score {row_count:,} rows at each of {cell_count:,} cells, and the limit is "
            f"{MAX_MODEL_ROWS:,} in all. Lower `points` or the number of rows, or set `basis` to 'surrogate'."
        )
