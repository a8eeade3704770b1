from dataclasses import replace

import numpy as np
import pytest

from functree.core.errors import InputError
from functree.core.model import Reference
from functree.diagnostics import bootstrap
from functree.diagnostics.bootstrap import run_bootstrap
from functree.fitting import fit_trees
from functree.fitting.problem import Constraints
from functree.preprocessing.columns import Column
from functree.preprocessing.outcomes import Outcome
from functree.preprocessing.training_data import prepare_training_data


def build_training_data(x, y):
    columns = [Column(f"x{j}", "numeric", values) for j, values in enumerate(x.T)]
    return prepare_training_data(columns, Outcome("y", (Column("y", "numeric", y),)))


@pytest.fixture(scope="module")
def training():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (600, 3))
    return build_training_data(x, x[:, 0] + x[:, 1] + 2 * x[:, 0] * x[:, 1] + rng.normal(0, 0.1, 600))


def run_replicates(training, variants=None, **options):
    reference = Reference(training.x, np.ones(len(training.x)))
    return run_bootstrap(training, "y", reference, variants or [Constraints()], **{"replicates": 2} | options)


def test_allowing_a_real_interaction_lowers_the_error_in_every_replicate(training):
    unconstrained, additive = run_replicates(
        training, [Constraints(), Constraints(max_order=1)], replicates=3, threads=2
    )
    assert all(0.07 < replicate.relative_rmse < 0.15 for replicate in unconstrained)
    assert all(replicate.relative_rmse > 0.5 for replicate in additive)
    assert all(replicate.strengths[0, 1] > 0.5 for replicate in unconstrained)


def test_replicates_depend_on_the_seed_and_not_on_the_threads(training):
    (baseline,) = run_replicates(training)
    assert baseline[0] != baseline[1]
    assert run_replicates(training, threads=2) == [baseline]
    assert run_replicates(training, seed=1) != [baseline]


def test_a_row_and_its_splices_are_drawn_together_and_only_real_rows_are_tested(training, monkeypatch):
    fitted_samples, tested_outcomes = [], []

    def record_fit(samples, *args, **options):
        fitted_samples.extend(samples)
        return fit_trees(samples, *args, **options)

    monkeypatch.setattr(bootstrap, "fit_trees", record_fit)
    monkeypatch.setattr(
        bootstrap, "compute_relative_error", lambda test_sample, rows, _: tested_outcomes.append(test_sample.y[rows])
    )
    groups, y = np.arange(600) % 300, training.build_sample("y").y
    run_replicates(replace(training, real_row_count=300, groups=groups), replicates=1)
    (sample,), (out_of_bag_y,) = fitted_samples, tested_outcomes
    is_drawn = np.isin(y, sample.y)
    assert (is_drawn[:300] == is_drawn[300:]).all()
    assert 0.55 < is_drawn.mean() < 0.7
    assert sample.groups.tolist() == groups[is_drawn].tolist()
    assert (sample.weights / sample.weights.min()).sum() == pytest.approx(600)
    assert out_of_bag_y.tolist() == y[:300][~is_drawn[:300]].tolist()


def test_progress_increases_to_one_and_callback_can_cancel(training):
    fractions = []
    run_replicates(training, progress=fractions.append)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert 0.5 in fractions

    def cancel_early(fraction):
        fractions.append(fraction)
        if fraction > 0.05:
            raise TimeoutError

    fractions.clear()
    with pytest.raises(TimeoutError):
        run_replicates(training, replicates=20, threads=2, progress=cancel_early)
    assert max(fractions) < 0.3


def test_the_smallest_table_can_be_resampled():
    x = np.random.default_rng(0).random((10, 1))
    (replicates,) = run_replicates(build_training_data(x, x[:, 0] ** 2), replicates=30)
    assert len(replicates) == 30


def test_too_few_independent_groups_are_rejected(training):
    with pytest.raises(InputError, match="only 3 independent groups"):
        run_replicates(replace(training, groups=np.arange(600) % 3))
