"""Scoring of LightGBM trees that have a linear model in each leaf."""

from collections.abc import Sequence

import numpy as np

from functree.core.arrays import Floats
from functree.model_io.fields import Fields
from functree.model_io.source_model import Scoring, require_valid
from functree.model_io.tree_assembly import SourceTree, assemble_ensembles

_NOT_EXACT_REASON = "The LightGBM model has linear models in its leaves (`linear_tree`)."


class LinearTree:
    """A tree with linear leaves. A row that lacks an input of its leaf gets the leaf's constant value."""

    def __init__(self, record: Fields, tree: SourceTree, factor: float, input_count: int):
        self.output, self._factor, self._leaf_values = tree.output, factor, record.get_floats("leaf_value")
        leaf_count = len(self._leaf_values)
        leaf_indices = np.arange(len(tree.left), dtype=float)[:, None] - (leaf_count - 1)
        index_tree = tree._replace(values=leaf_indices, output=0)
        (self._leaf_index_tree,) = assemble_ensembles([index_tree], np.zeros(1), input_count)
        self._constants = record.get_floats("leaf_const", self._leaf_values)
        self._term_counts = record.get_integers("num_features", np.zeros(leaf_count))
        self.features = record.get_integers("leaf_features", [])
        self._slopes = record.get_floats("leaf_coeff", [])
        has_all_leaves = len(self._term_counts) == len(self._constants) == leaf_count and self._term_counts.min() >= 0
        has_all_terms = self._term_counts.sum() == len(self.features) == len(self._slopes)
        has_valid_features = ((self.features >= 0) & (self.features < input_count)).all()
        is_valid = has_all_leaves and has_all_terms and has_valid_features
        require_valid(is_valid, "the arrays of its linear leaves are inconsistent")

    def predict(self, x: Floats) -> Floats:
        """Evaluate each row's linear leaf model. A row with a missing input gets the leaf's constant value."""
        leaf_indices = self._leaf_index_tree.predict(x).astype(np.intp)
        sums, term_counts = self._constants[leaf_indices], self._term_counts[leaf_indices]
        starts = (np.cumsum(self._term_counts) - self._term_counts)[leaf_indices]
        for term in range(term_counts.max(initial=0)):
            term_indices = starts[rows := np.flatnonzero(term_counts > term)] + term
            sums[rows] += self._slopes[term_indices] * x[rows, self.features[term_indices]]
        return self._factor * np.where(np.isnan(sums), self._leaf_values[leaf_indices], sums)


def build_linear_scoring(trees: Sequence[LinearTree], output_count: int) -> Scoring:
    """Return a ``Scoring`` that sums the predictions of ``trees`` for each output."""

    def predict_margins(x: Floats) -> Floats:
        sums = np.zeros((len(x), output_count))
        for tree in trees:
            sums[:, tree.output] += tree.predict(x)
        return sums

    return Scoring(_NOT_EXACT_REASON, predict_margins)
