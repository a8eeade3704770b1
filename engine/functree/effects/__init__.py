"""Exact effects of function trees, tree ensembles and their differences."""

from functree.effects.base import Effects
from functree.effects.explainer import Explainer
from functree.effects.grids import compute_ale_grid, compute_grid
from functree.effects.search import compute_strengths
from functree.effects.shapley import compute_shapley_values
from functree.effects.terms import FeatureSet, Terms
from functree.effects.tree_warm_up import warm_up
from functree.effects.variance_statistics import compute_feature_statistics, compute_node_influences

__all__ = [
    "Effects",
    "Explainer",
    "FeatureSet",
    "Terms",
    "compute_ale_grid",
    "compute_feature_statistics",
    "compute_grid",
    "compute_node_influences",
    "compute_shapley_values",
    "compute_strengths",
    "warm_up",
]
