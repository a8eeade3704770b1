"""Helpers that build samples and inspect fitted trees."""

import numpy as np

from functree.core.model import Reference
from functree.effects import Terms, compute_strengths
from functree.fitting.problem import Sample


def make_numeric_sample(x, y, loss="squared", **fields):
    return Sample(x, y.astype(float), (0,) * x.shape[1], loss, **fields)


def compute_tree_strengths(tree, x):
    return compute_strengths(Terms.from_tree(tree, Reference(np.asfortranarray(x), np.ones(len(x)))))


def list_feature_sets(tree):
    return [{node.feature for node in tree.get_path(k)} for k in range(len(tree.nodes))]
