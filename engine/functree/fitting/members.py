"""The members of a fit: for each fold, a grown tree per output and optional ridge fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.tree import FunctionTree
from functree.fitting.binned_rows import BinnedRows
from functree.fitting.blending import Blend, OutOfFold
from functree.fitting.merging import build_tree_from_terms, merge_trees
from functree.fitting.problem import FOLD_COUNT, Constraints, Progress
from functree.fitting.products import Product
from functree.fitting.ramp_basis import RampBasis
from functree.fitting.ridge import RidgePath, fit_ridge_path
from functree.fitting.single_tree import GrownTree
from functree.fitting.validation import Fold
from functree.runtime.threads import MapFunction

DEFAULT_MEMBER_COUNT = 4
"""The default number of members, unless the first two agree."""


class Member(NamedTuple):
    """A tree fitted without its fold's held-out rows, and its predictions for those rows."""

    grown: GrownTree
    tree: FunctionTree
    predictions: Floats


@dataclass(eq=False)
class Members:
    """The members fitted so far. ``by_output[k][i]`` and ``paths[order][i]`` hold out ``folds[i]``."""

    x: Floats
    outputs: Sequence[BinnedRows]
    constraints: Constraints
    fold_iterator: Iterator[Fold]
    map_function: MapFunction
    progress: Progress
    folds: list[Fold] = field(default_factory=list)
    paths: dict[int, list[RidgePath]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.by_output: list[list[Member]] = [[] for _ in self.outputs]

    def grow_members(self, member_count: int) -> None:
        """Fit members until each output has ``member_count``."""
        existing_count, output_count = len(self.folds), len(self.outputs)
        self.folds += islice(self.fold_iterator, member_count - existing_count)

        def fit_member(task: tuple[int, int]) -> Member:
            fold, task_index = self.folds[task[0]], task[0] * output_count + task[1]

            def report_progress(fraction: float) -> None:
                self.progress((task_index + fraction) / (max(member_count, DEFAULT_MEMBER_COUNT) * output_count))

            report_progress(0.0)
            grown = GrownTree.grow(self.outputs[task[1]], fold, self.constraints, map, report_progress)
            tree = grown.finalize_on_training_rows(self.x)
            return Member(grown, tree, tree.predict(self.x[fold.validation]))

        tasks = list(product(range(existing_count, member_count), range(output_count)))
        for (_, output), member in zip(tasks, self.map_function(fit_member, tasks), strict=True):
            self.by_output[output].append(member)

    def fit_ridges(self, orders: Sequence[int], max_terms: int) -> None:
        """Fit a ridge path of each of ``orders`` for every fold, and discard the paths of other orders."""
        self.paths = {order: self.paths.get(order, []) for order in orders}

        def fit_path(task: tuple[int, Fold]) -> RidgePath:
            self.progress(0.0)
            constraints = replace(self.constraints, max_order=task[0], max_nodes=max_terms)
            return fit_ridge_path(self.outputs, self._ramps, task[1], constraints)

        tasks = [(order, fold) for order, order_paths in self.paths.items() for fold in self.folds[len(order_paths) :]]
        for (order, _), path in zip(tasks, self.map_function(fit_path, tasks), strict=True):
            self.paths[order].append(path)

    @property
    def validation_rows(self) -> Ints:
        """The validation rows of the first ``FOLD_COUNT`` members. Later members repeat the same rows."""
        return np.concatenate([fold.validation for fold in self.folds[:FOLD_COUNT]])

    def unscale_validation_scores(self, output: int, scores: Floats) -> tuple[Ints, Floats]:
        """Return the sorted validation row indices, and their ``scores`` on the outcome's scale."""
        row_indices, first_indices = np.unique(self.validation_rows, return_index=True)
        rows = self.outputs[output]
        return row_indices, rows.center + rows.scale * scores[first_indices]

    def collect_out_of_fold(self) -> OutOfFold:
        scores = [
            (np.concatenate([member.predictions for member in output_members[:FOLD_COUNT]]) - rows.center) / rows.scale
            for rows, output_members in zip(self.outputs, self.by_output, strict=True)
        ]
        return OutOfFold([rows.take(self.validation_rows) for rows in self.outputs], np.array(scores))

    def average_trees(self, output: int, member_indices: Sequence[int], blend: Blend) -> FunctionTree:
        """Return the average of the members at ``member_indices``, each blended with its ridge fit."""
        weight, rows = (1 - blend.share) / len(member_indices), self.outputs[output]
        parts = [(weight, self.by_output[output][i].tree) for i in member_indices]
        if blend.share:
            terms: dict[Product, float] = {}
            for path in (self.paths[blend.order][i] for i in member_indices):
                coefficients = path.get_step(blend.step)[0][output].tolist()
                for term, coefficient in zip(path.terms, coefficients, strict=False):
                    terms[term] = terms.get(term, 0.0) + coefficient / len(member_indices)
            parts.append((blend.share, build_tree_from_terms(terms, self._ramps, rows.center, rows.scale)))
        return merge_trees(parts)

    @cached_property
    def _ramps(self) -> RampBasis:
        return RampBasis.from_binning(self.outputs[0].binning)
