"""Rebin the features whose functions have more detail than the initial bins resolve.

Smoothing time is proportional to the bin count, so every feature starts with a few hundred bins.
"""

from dataclasses import replace

import numpy as np

from functree.core.arrays import Floats
from functree.fitting.binned_rows import BinnedRows
from functree.fitting.binned_tree import COEFFICIENT, BinFunction, BinnedTree
from functree.fitting.binning import bin_numeric_column

MIN_BINNING_ERROR_SHARE = 0.05
"""A feature is rebinned if its bin width adds this share to the noise variance."""
MAX_FINE_BINS = 2048
ROWS_PER_FINE_BIN = 6


def refine_bins(tree: BinnedTree, rows: BinnedRows, noise: float, x: Floats) -> tuple[BinnedTree, BinnedRows]:
    """Return ``tree`` and ``rows`` on finer bins where needed. ``x`` holds the whole sample's values."""
    bin_count = min(len(rows) // ROWS_PER_FINE_BIN, MAX_FINE_BINS)
    old_columns = rows.binning.columns
    coarse_features = np.flatnonzero(_estimate_binning_error(tree, rows) > MIN_BINNING_ERROR_SHARE * noise).tolist()
    selected_features = [
        j for j in coarse_features if old_columns[j].pooled and 2 * len(old_columns[j].mass) <= bin_count
    ]
    if not selected_features:
        return tree, rows
    codes, columns = rows.codes.copy(), list(old_columns)
    for j in selected_features:
        columns[j] = bin_numeric_column(x[rows.indices, j], codes[j, : len(rows)], bin_count)
    factors = {}
    for node, (j, values) in enumerate(tree.factors):
        if j in selected_features and (knots := columns[j].knots) is not None:
            fine_values = np.interp(knots, np.asarray(old_columns[j].knots), values[:-1])
            factors[node] = BinFunction(j, np.append(fine_values, values[-1]))
    return tree.replace_functions(factors), replace(rows, binning=rows.binning.with_columns(columns), codes=codes)


def _estimate_binning_error(tree: BinnedTree, rows: BinnedRows) -> Floats:
    """Return, per feature, the variance lost by holding its functions constant within each bin."""
    errors = np.zeros(len(rows.codes))
    for node, coefficient in enumerate(tree.state[COEFFICIENT].tolist()):
        for j, values in tree.get_path_functions(node):
            steps = np.diff(values[:-1])
            errors[j] += coefficient**2 * (rows.binning.columns[j].mass[1:-1] @ steps**2) / 12
    return errors
