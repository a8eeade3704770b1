"""Bootstrap refits, which test the stability of effects and the cost of constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from joblib import Parallel, delayed

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.model import Reference
from functree.diagnostics.fidelity import compute_relative_error
from functree.effects import FeatureSet, Terms, compute_strengths
from functree.fitting import fit_trees
from functree.fitting.problem import Constraints, Progress, Sample
from functree.preprocessing.row_groups import MIN_GROUPS
from functree.preprocessing.training_data import TrainingData


@dataclass(frozen=True)
class Replicate:
    """The result of one refit: its relative RMSE on the out-of-bag real rows, and its strengths."""

    relative_rmse: float | None
    strengths: dict[FeatureSet, float]


def run_bootstrap(
    training: TrainingData,
    output: str,
    reference: Reference,
    variants: Sequence[Constraints],
    *,
    replicates: int,
    seed: int = 0,
    threads: int = 1,
    progress: Progress = lambda fraction: None,
) -> list[list[Replicate]]:
    """Return ``replicates`` bootstrap refits for each of ``variants``.

    Strengths are computed only for the first variant. All variants use the same resamples, so their
    errors can be compared pairwise. A replicate is a single tree unless its variant sets more, in
    which case classes are fitted jointly. ``progress`` is called from several threads, and may
    raise to stop them.
    """
    samples, groups = [training.build_sample(name) for name in training.outputs], _get_group_indexes(training)
    sample = samples[list(training.outputs).index(output)]
    weights = np.ones(len(groups)) if sample.weights is None else sample.weights
    task_progress = np.zeros((replicates, len(variants)))

    def fit_replicate(replicate: int, variant: int) -> Replicate:
        def report_progress(fraction: float) -> None:
            task_progress[replicate, variant] = fraction
            progress(float(task_progress.mean()))

        report_progress(0.0)
        draw_counts = _draw_row_counts(groups, np.random.default_rng([seed, replicate]))
        constraints = replace(variants[variant], trees=variants[variant].trees or 1)
        required_samples = [sample] if constraints.trees == 1 else samples
        resamples = _resample_by_weights(required_samples, draw_counts * weights)
        fits = fit_trees(resamples, constraints, progress=report_progress)
        tree = fits[required_samples.index(sample)].tree
        out_of_bag_rows = np.flatnonzero(draw_counts[: training.real_row_count] == 0)
        error = compute_relative_error(sample, out_of_bag_rows, tree.predict(sample.x[out_of_bag_rows]))
        strengths = {} if variant else compute_strengths(Terms.from_tree(tree, reference))
        report_progress(1.0)
        return Replicate(error, strengths)

    parallel = Parallel(n_jobs=threads, backend="threading", batch_size=1)
    results = parallel(delayed(fit_replicate)(*task) for task in np.ndindex(task_progress.shape))
    return [results[variant :: len(variants)] for variant in range(len(variants))]


def _get_group_indexes(training: TrainingData) -> Ints:
    """Return each row's resampling group, numbered from 0.

    A group is a row with its splices, an entity or a time block.
    """
    labels = np.arange(len(training.x)) if training.groups is None else training.groups
    unique_labels, groups = np.unique(labels, return_inverse=True)
    if len(unique_labels) < MIN_GROUPS:
        raise InputError(
            f"The rows fall into only {len(unique_labels)} independent groups, and a bootstrap "
            f"needs {MIN_GROUPS} or more. Fit the surrogate on more rows."
        )
    return groups


def _draw_row_counts(groups: Ints, rng: np.random.Generator) -> Ints:
    """Return each row's draw count. Whole ``groups`` are drawn, until at least one is out of bag."""
    group_count = int(groups.max()) + 1
    while True:
        draw_counts = np.bincount(rng.integers(group_count, size=group_count), minlength=group_count)
        if not draw_counts.all():
            return draw_counts[groups]


def _resample_by_weights(samples: Sequence[Sample], weights: Floats) -> list[Sample]:
    """Restrict ``samples`` to the rows with nonzero ``weights``.

    A row drawn twice gets twice the weight, because a duplicate would count as independent
    evidence.
    """
    rows, first_sample = np.flatnonzero(weights), samples[0]
    template = replace(
        first_sample,
        x=np.asfortranarray(first_sample.x[rows]),
        weights=weights[rows] / weights[rows].mean(),
        groups=None if first_sample.groups is None else first_sample.groups[rows],
        offset=None if first_sample.offset is None else first_sample.offset[rows],
    )
    return [
        replace(
            template,
            y=sample.y[rows],
            loss=sample.loss,
            bounds=sample.bounds and (sample.bounds[0][rows], sample.bounds[1][rows]),
        )
        for sample in samples
    ]
