"""Compile the tree ensemble kernels before the first model is loaded."""

import numpy as np

from functree.core.model import Reference
from functree.effects.ensemble_effects import EnsembleEffects
from functree.effects.ice import compute_ice_curves
from functree.ensembles.conditions import Condition, Conditions
from functree.ensembles.ensemble import Ensemble, list_preorder
from functree.ensembles.shapley import ShapleyValues


def warm_up() -> None:
    """Compile every kernel, or load it from the cache. It starts no thread, so forking is safe."""
    list_preorder(np.array([1, -1, -1]), np.array([2, -1, -1]), np.array([0]))
    conditions = Conditions.from_iterable(Condition(column, np.array([0.5]), True) for column in (0, 1))
    ensemble = Ensemble(0.0, np.array([0, -1, 1, -1, -1], np.int32), np.arange(3.0), conditions)
    x = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
    effects = EnsembleEffects(ensemble, Reference(x, np.ones(len(x))))
    effects.compute_strengths()
    for weights, budget in ((np.ones(3), 0), (np.ones(3), 2**20), (np.arange(1.0, 4), 2**20)):
        shapley = ShapleyValues(ensemble, x, weights, np.arange(2), budget)
        for row_count in (1, 2, 30):
            shapley(np.resize(x, (row_count, 2)))
    compute_ice_curves(effects, x, 0, np.arange(2.0))
    ensemble.predict(x)
