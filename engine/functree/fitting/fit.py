"""Fit function trees to a sample: a single tree, or an average of several."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from functree.fitting.averaging import MAX_AVERAGE_NODES, fit_average
from functree.fitting.binned_rows import BinnedRows
from functree.fitting.binning import bin_sample
from functree.fitting.growth import MAX_NODES
from functree.fitting.members import Members
from functree.fitting.problem import Constraints, Fit, Progress, Sample
from functree.fitting.progress import make_thread_safe_progress
from functree.fitting.single_tree import GrownTree
from functree.fitting.validation import iter_folds
from functree.runtime.threads import MapFunction, open_thread_map

MAX_PROBE_NODES = 480
"""The node limit for probes. A rough model justifies any number of nodes, and its effects are measured directly."""
GROWTH_PROGRESS_SHARE = 0.9
"""The share of the reported progress that growth takes."""


def fit_tree(
    sample: Sample, constraints: Constraints | None = None, *, threads: int = 1, progress: Progress | None = None
) -> Fit:
    """Fit a function tree to ``sample``. The result does not depend on ``threads``."""
    return fit_trees([sample], constraints, threads=threads, progress=progress)[0]


def fit_trees(
    samples: Sequence[Sample],
    constraints: Constraints | None = None,
    *,
    threads: int = 1,
    progress: Progress | None = None,
) -> list[Fit]:
    """Return a fit for each of ``samples``, which differ only in their outcome.

    The classes of one label are fitted jointly. Each tree is its class's log-odds against the rest.
    """
    constraints = constraints or Constraints()
    report_progress = make_thread_safe_progress(progress or _ignore_progress)
    constraints = _resolve_constraints(constraints, samples[0])
    fits: list[Fit] = []
    with open_thread_map(threads) as map_function:
        binned = bin_sample(samples[0], constraints, map_function)
        outputs = [BinnedRows.from_sample(sample, *binned) for sample in samples]
        is_joint = constraints.trees != 1 and _is_one_hot(outputs)
        parts = [outputs] if is_joint else [[rows] for rows in outputs]
        for part_index, part in enumerate(parts):
            part_progress = partial(_report_part_progress, report_progress, part_index, len(parts))
            fits += _fit_outputs(samples[0], part, constraints, map_function, part_progress)
    report_progress(1.0)
    return fits


def _resolve_constraints(constraints: Constraints, sample: Sample) -> Constraints:
    """Return ``constraints`` with the defaults for probes, and ``trees`` limited to ``max_nodes``."""
    tree_count, max_nodes = constraints.trees, constraints.max_nodes
    if sample.probes and tree_count in (None, 1):
        tree_count, max_nodes = 1, max_nodes or MAX_PROBE_NODES
    return replace(constraints, trees=tree_count and min(tree_count, max_nodes or tree_count), max_nodes=max_nodes)


def _fit_outputs(
    sample: Sample, outputs: list[BinnedRows], constraints: Constraints, map_function: MapFunction, progress: Progress
) -> list[Fit]:
    """Fit ``outputs`` on shared folds: one tree if ``constraints.trees`` is 1, else an average."""
    folds = iter_folds(sample, constraints.seed)
    if constraints.trees == 1:
        grown = GrownTree.grow(outputs[0], next(folds), constraints, map_function, progress)
        progress(1.0)
        validation_rows, tree = np.sort(grown.fold.validation), grown.finalize_on_all_rows(sample.x, map_function)
        return [Fit(tree, validation_rows, grown.export_unrevised().predict(sample.x[validation_rows]), (tree,))]
    member_constraints = constraints
    if constraints.trees:
        total_nodes = constraints.max_nodes or min(MAX_AVERAGE_NODES, MAX_NODES * constraints.trees)
        member_constraints = replace(constraints, max_nodes=max(total_nodes // constraints.trees, 1))
    return fit_average(Members(sample.x, outputs, member_constraints, folds, map_function, progress), constraints)


def _is_one_hot(outputs: list[BinnedRows]) -> bool:
    """Return True if ``outputs`` are the class indicators of one label."""
    return all(rows.is_binary for rows in outputs) and bool(np.all(sum(rows.y for rows in outputs) == 1))


def _report_part_progress(progress: Progress, part_index: int, part_count: int, fraction: float) -> None:
    progress((part_index + GROWTH_PROGRESS_SHARE * fraction) / part_count)


def _ignore_progress(fraction: float) -> None:
    pass


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, without starting a thread."""
    x = np.random.default_rng(0).uniform(-1, 1, (60, 3))
    y = x[:, 0] + x[:, 1] * x[:, 2]
    fit_tree(Sample(x, y, (0, 0, 0)), Constraints(trees=2))
    fit_tree(Sample(x, y, (0, 0, 0), groups=np.arange(len(x)), dependent=True), Constraints(trees=1))
