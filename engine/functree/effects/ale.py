"""Accumulated local effects (Apley and Zhu, 2020) of one feature.

Each step along the axis is the mean change of F over that interval among the rows in it, so unlike
PD it never extrapolates far from a row. A level or a missing value has no adjacent value: its
effect is the mean of F on its rows minus the mean with the feature drawn from the other rows.
"""

import numpy as np

from functree.core.arrays import Floats
from functree.effects.base import Effects
from functree.effects.outcome_effects import OutcomeEffects


def compute_ale(effects: Effects | OutcomeEffects, column: int, axis: Floats, *, categorical: bool) -> Floats:
    """Return the centered ALE at ``axis``, whose values increase.

    ``axis`` may end with NaN, and must if ``column`` has missing values. This function assigns the
    reference rows to cells, and accumulates and centers the means per cell that ``effects`` computes.
    """
    values, shares = effects.reference.x[:, column], effects.shares
    is_missing = np.isnan(values)
    if categorical or np.isnan(axis[0]) or is_missing.all():
        levels, cells = np.unique(np.append(values, axis), return_inverse=True)
        row_cells, axis_cells = np.split(cells, [len(values)])
        level_effects = effects.compute_level_effects(column, levels, row_cells)
        return np.asarray(level_effects[axis_cells] - shares @ level_effects[row_cells])
    knots = axis[~np.isnan(axis)]
    cells = np.where(is_missing, len(knots), knots.searchsorted(values).clip(1, len(knots) - 1))
    steps, missing_effect = np.split(effects.compute_local_effects(column, axis, cells), [len(knots)])
    curve = np.cumsum(steps)
    present_shares = shares[~is_missing] / shares[~is_missing].sum()
    curve -= present_shares @ np.interp(values[~is_missing], knots, curve)
    return np.asarray(np.append(curve, missing_effect) - missing_effect.sum() * shares[is_missing].sum())
