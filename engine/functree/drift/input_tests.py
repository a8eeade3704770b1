"""Decide which inputs moved between a group of new rows and the baseline."""

from collections.abc import Container, Sequence

import numpy as np
from scipy.special import ndtr

from functree.analysis.analysis import Analysis
from functree.core.features import Feature
from functree.core.model import Reference
from functree.drift.decomposition import Decomposition
from functree.drift.dependence import Dependence
from functree.drift.input_changes import WeightedValues, measure_input_change
from functree.drift.results import OutputDrift
from functree.drift.significance import compute_statistics, get_false_alarm_rate
from functree.preprocessing.reference import sample_rows
from functree.runtime.threads import parallel_map
from functree.schemas.inputs import InputChange

_UNCHANGED_SCORE, _UNCHANGED_P_VALUE = 3.0, 0.003
"""Less evidence than `moved` requires is enough to rule out reporting a column as unchanged."""
_MAX_ROWS, _MAX_LEVELS = 30_000, 10
_QUANTILES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)


class InputTests:
    """Cached tests of each input for one group. The false alarm rate is divided by ``group_count``.

    ``faults`` names the broken inputs.
    """

    def __init__(
        self,
        analysis: Analysis,
        new: Reference,
        old: Reference,
        dependence: Dependence,
        group_count: int,
        faults: Container[str],
    ) -> None:
        self._analysis, self._sides, self._dependence = analysis, (new, old), dependence
        self._test_count = len(analysis.features) * group_count
        self._faults = faults
        self._changes: dict[int, InputChange] = {}
        self._p_values: dict[int, float] = {}

    def is_unchanged(self, column: int, main_effect_score: float) -> bool:
        """Return True if neither the column's distribution nor its main effect shows a change."""
        return (
            main_effect_score < _UNCHANGED_SCORE
            and not self._get_change(column).moved
            and self._get_p_value(column) > _UNCHANGED_P_VALUE
        )

    def describe_inputs(self, outputs: Sequence[OutputDrift], threads: int) -> list[InputChange]:
        """Return the change of each input.

        An input also counts as moved if it is broken or its main effect in
        ``outputs`` changed significantly.
        """
        effects = (effect for output in outputs for effect in output.effects if effect.significant)
        moved_names = {effect.features[0] for effect in effects if len(effect.features) == 1}
        changes = list(parallel_map(self._get_change, range(len(self._analysis.features)), threads))
        for change in changes:
            if change.feature in self._faults or change.feature in moved_names:
                change.moved = True
        return changes

    def _get_change(self, column: int) -> InputChange:
        """Return the cached change of the input ``column``. For dependent rows, ``moved`` needs a second test."""
        if column not in self._changes:
            feature, reference = self._analysis.features[column], self._analysis.reference.x
            new, old = self._get_values(column)
            is_benign = feature.name not in self._faults
            change = measure_input_change(feature, new, old, reference[:, column], self._test_count, is_benign)
            if change.moved and self._dependence.description:
                change.moved = self._get_p_value(column) < get_false_alarm_rate(self._dependence) / self._test_count
            self._changes[column] = change
        return self._changes[column]

    def _get_p_value(self, column: int) -> float:
        if column not in self._p_values:
            feature, (new, old) = self._analysis.features[column], self._get_values(column)
            self._p_values[column] = _compute_p_value(feature, new, old, self._dependence)
        return self._p_values[column]

    def _get_values(self, column: int) -> list[WeightedValues]:
        return [WeightedValues(side.x[:, column], side.weights) for side in self._sides]


def _compute_p_value(feature: Feature, new: WeightedValues, old: WeightedValues, dependence: Dependence) -> float:
    """Return the p-value for a change of ``feature`` from ``old`` to ``new``.

    The test covers the mean and the shares that are missing, have a level or lie between quantiles.
    All are means, so it can account for ``dependence``.
    """
    samples = [sample_rows(len(side.codes), _MAX_ROWS) for side in (new, old)]
    codes = np.append(new.codes[samples[0]], old.codes[samples[1]])
    weights = new.weights[samples[0]], old.weights[samples[1]]
    is_present, indicators, test_count = ~np.isnan(codes), [np.isnan(codes)], 1
    if feature.type == "categorical":
        levels, index = np.unique(codes[is_present], return_inverse=True)
        signed_weights = np.append(weights[0] / weights[0].sum(), -weights[1] / weights[1].sum())
        differences = np.abs(np.bincount(index, signed_weights[is_present]))
        indicators += [codes == level for level in levels[np.argsort(-differences)[:_MAX_LEVELS]]]
        test_count = len(levels)
    elif (is_finite := np.isfinite(codes)).any():
        edges = np.unique(np.quantile(codes[is_finite], _QUANTILES, method="lower"))
        indicators += [codes <= edge for edge in edges] + [codes < edges[-1]]
        indicators += [(codes < edges[k]) | (codes > edges[-1 - k]) for k in range(len(edges) // 2)]
        # A shift of a seasonal series shows best in its mean, as the seasons then cancel.
        indicators.append((np.nan_to_num(codes, nan=edges[0]).clip(*edges[[0, -1]]) - edges[0]) / (np.ptp(edges) or 1))
        test_count = len(edges)
    sides = np.split(np.array(indicators, dtype=float), [len(samples[0])], axis=1)
    new_parts, old_parts = (
        Decomposition(values[0], weight, np.arange(len(weight)), values[1:])
        for values, weight in zip(sides, weights, strict=True)
    )
    scores = compute_statistics(new_parts, old_parts, dependence.select_rows(*samples), None).scores
    return float(2 * ndtr(-scores.max()) * max(test_count, 1))
