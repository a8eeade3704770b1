"""Represent rounded or clipped probabilities as intervals of logits.

A probability of 0.000 means only that the logit is below that of 0.0005. Fitting such values as
points flattens the tails, which gives an additive function spurious interactions.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from functree.core.arrays import Floats, Ints

MAX_OVERSHOOT = 0.005
"""How far outside [0, 1] a prediction may lie and still count as a probability."""
_MAX_IMPRECISE_SHARE = 0.001
_IMPRECISE_STEPS = 5
"""Within this many steps of 0 or 1, rounding changes a logit by 0.1 or more."""
_TAIL_VALUE_COUNT = 8
"""How many distinct values in each tail are examined for rounding or clipping."""
_MAX_CLIP_MARGIN = 0.1
_FLOAT32_SPACING = 2.0**-24
"""The spacing of single-precision numbers just below 1."""


class Rounding(NamedTuple):
    """The precision of each tail, in terms of a value's *margin*: its distance from 0 or 1.

    A margin is accurate to within ``error``. A margin of ``floor`` or less is censored, and may
    represent any smaller one. A negative floor means no censoring.
    """

    low_floor: float
    low_error: float
    high_floor: float
    high_error: float

    def to_logits(self, probabilities: Floats) -> Floats:
        """Return a finite logit in each value's interval; for an unbounded one, its finite end."""
        low, high = self._get_censoring_logits()
        y: Floats = logit(np.clip(probabilities, 0, 1))
        y[probabilities <= self.low_floor] = low
        y[1 - probabilities <= self.high_floor] = high
        return y

    def compute_bounds(self, y: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of ``y``, the result of ``to_logits``."""
        margins, errors = expit(-np.abs(y)), np.where(y > 0, self.high_error, self.low_error)
        outer, inner = (logit(np.clip(margins + sign * errors, 0, 1)) for sign in (-1, 1))
        low = np.minimum(y, np.where(y > 0, -inner, outer))
        high = np.maximum(y, np.where(y > 0, -outer, inner))
        is_low_censored, is_high_censored = (y == edge for edge in self._get_censoring_logits())
        low[is_low_censored], high[is_low_censored] = -np.inf, y[is_low_censored]
        low[is_high_censored], high[is_high_censored] = y[is_high_censored], np.inf
        return low, high

    def _get_censoring_logits(self) -> tuple[float, float]:
        return (float(logit(self.low_floor + self.low_error)), -float(logit(self.high_floor + self.high_error)))


def detect_rounding(probabilities: Floats) -> Rounding | None:
    """Return the rounding of ``probabilities``, or None if nearly all are exact or too few differ."""
    values = np.unique(probabilities)
    # The error is at least the observed overshoot, and is assumed to be at most twice that.
    overshoot = 2 * float(max(-values[0], values[-1] - 1, 0.0))
    if len(values) < _TAIL_VALUE_COUNT and not _is_rounded_rare_event(values):
        return None
    tail_margins = probabilities, 1 - probabilities
    tails = [_estimate_tail_rounding(margins, overshoot) for margins in tail_margins]
    imprecise_share = sum(
        np.mean(margins <= max(floor, 2 * _IMPRECISE_STEPS * error))
        for margins, (floor, error) in zip(tail_margins, tails, strict=True)
    )
    return Rounding(*tails[0], *tails[1]) if imprecise_share > _MAX_IMPRECISE_SHARE else None


def _is_rounded_rare_event(values: Floats) -> bool:
    """Return True if ``values`` are a few decimal steps from 0 or 1, such as 0, 0.01 and 0.02."""
    step = _detect_step_size(values) if len(values) > 2 and (values[0] == 0 or values[-1] == 1) else 0
    return bool(0 < step < 0.011 and abs(np.log10(step) - np.round(np.log10(step))) < 0.01)


def _estimate_tail_rounding(margins: Floats, overshoot: float) -> tuple[float, float]:
    """Return the floor and error of one tail. The ``overshoot`` of either tail applies to both."""
    values, counts = np.unique(margins, return_counts=True)
    values, counts = values[:_TAIL_VALUE_COUNT], counts[:_TAIL_VALUE_COUNT]
    if len(values) < 3:  # All values are within rounding error of the other tail.
        return -1.0, 0.0
    step = _detect_step_size(values)
    error, min_margin = max(step / 2, overshoot), float(values[0])
    if min_margin > overshoot:
        return min_margin if min_margin < 1.5 * step or _is_clipped(min_margin, counts) else -1.0, error
    if error == 0:  # Values below some threshold were set to zero.
        return float(min(values[1], _MAX_CLIP_MARGIN)) * (1 - 1e-9), 0.0
    return overshoot, error


def _detect_step_size(values: Floats) -> float:
    """Return the step of a dense grid that contains the sorted ``values``, or 0 if there is none."""
    offsets, min_spacing = values - values[0], np.diff(values).min()
    if offsets[-1] > 4 * len(values) * min_spacing:
        return 0.0
    multiples = np.round(offsets / min_spacing)
    step = float(offsets[-1] / multiples[-1])
    tolerance = min(0.1 * step, 1e-3 * step + 2 * _FLOAT32_SPACING)
    return step if np.abs(offsets - multiples * step).max() <= tolerance else 0.0


def _is_clipped(margin: float, counts: Ints) -> bool:
    """Return True if values are concentrated at a ``margin`` that is a plausible clipping bound.

    A model may be constant over a region, but rarely at a round or very small probability.
    """
    is_round = abs(margin - float(f"{margin:.2g}")) <= min(1e-3 * margin, _FLOAT32_SPACING)
    is_plausible_bound = margin <= _MAX_CLIP_MARGIN + _FLOAT32_SPACING and (is_round or margin < 1e-3)
    return bool(is_plausible_bound and counts[0] > 2 * counts[1:].max())
