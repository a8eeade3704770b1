"""Random binned rows and trees, and reference implementations that evaluate them."""

import numba
import numpy as np

from functree.fitting.binned_rows import BinnedRows
from functree.fitting.binned_tree import COEFFICIENT, BinFunction, BinnedTree
from functree.fitting.binning import bin_sample
from functree.fitting.problem import Constraints, Sample

LEVELS = (0, 0, 5, 0, 3)


def make_random_matrix(rng, row_count):
    x = rng.normal(size=(row_count, len(LEVELS)))
    x[:, 1] = x[:, 1].round()
    for j in np.flatnonzero(LEVELS):
        x[:, j] = rng.integers(LEVELS[j], size=row_count)
    x[rng.random(x.shape) < 0.1] = np.nan
    return x


def make_binned_rows(sample, constraints=None):
    rows = BinnedRows.from_sample(sample, *bin_sample(sample, constraints or Constraints(), map))
    return rows.take(np.arange(len(rows)))


def make_random_rows(rng, x, constraints=None):
    y, weights = rng.normal(size=len(x)), rng.uniform(0.5, 1.5, len(x))
    return make_binned_rows(Sample(x, y, LEVELS, weights=weights), constraints)


def compile_for_python(subroutine):
    return numba.njit(subroutine.py_func, error_model="numpy")


def make_random_factor(rng, rows, feature):
    return BinFunction(int(feature), rng.normal(size=len(rows.binning.columns[feature].mass)))


def make_random_tree(rng, rows, branch_count=5):
    tree = BinnedTree.from_chain()
    for _ in range(branch_count):
        features = rng.choice(len(LEVELS), rng.integers(1, 3), replace=False)
        chain = BinnedTree.from_chain([make_random_factor(rng, rows, j) for j in features])
        chain.state[COEFFICIENT] = rng.normal(size=chain.node_count + 1)
        eligible_anchors = [k for k in range(tree.node_count + 1) if not has_any_feature(tree, k, features)]
        tree = tree.add_branches([(int(rng.choice(eligible_anchors)), chain)])
    return tree


def has_any_feature(tree, node, features):
    return any(factor.feature in features for factor in tree.get_path_functions(node))


def multiply_reference(factors, rows):
    return np.prod([np.ones(len(rows.y))] + [values[rows.codes[j]] for j, values in factors], axis=0)


def predict_reference(tree, rows):
    coefficients = enumerate(tree.state[COEFFICIENT])
    return sum(
        coefficient * multiply_reference(tree.get_path_functions(node), rows) for node, coefficient in coefficients
    )
