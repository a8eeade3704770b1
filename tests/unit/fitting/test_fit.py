"""Invariants that hold for every fit."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pytest

from functree.fitting import binning, fit_tree
from functree.fitting.losses import VARIANCE_POWERS
from functree.fitting.problem import Constraints, Loss, Sample
from functree.fitting.validation import iter_folds
from tests.unit.fitting.helpers import list_feature_sets
from tests.unit.fitting.random_trees import LEVELS, make_random_matrix


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    x = make_random_matrix(rng, 3000)
    a, b, c, d, _ = np.nan_to_num(x, nan=1.0).T
    return Sample(x, a * b * d + np.sin(2 * a) + c * b + rng.normal(0, 0.3, 3000), LEVELS)


@pytest.mark.parametrize("trees", [None, 1, 3])
def test_tree_does_not_depend_on_thread_count(sample, trees):
    serial_tree, parallel_tree = (
        fit_tree(sample, Constraints(trees=trees), threads=threads).tree for threads in (1, 3)
    )
    assert list_feature_sets(serial_tree) == list_feature_sets(parallel_tree)
    np.testing.assert_array_equal(serial_tree.predict(sample.x), parallel_tree.predict(sample.x))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_max_order_is_reached_and_not_exceeded(sample, order):
    assert max(map(len, list_feature_sets(fit_tree(sample, Constraints(max_order=order)).tree))) == order


@pytest.mark.parametrize("max_nodes", [1, 2, 5])
@pytest.mark.parametrize("trees", [None, 1, 3])
def test_max_nodes_is_not_exceeded(sample, max_nodes, trees):
    tree = fit_tree(sample, Constraints(max_nodes=max_nodes, trees=trees)).tree
    assert 1 <= len(tree.nodes) <= max_nodes


def test_forbidden_set_never_shares_a_path_but_its_subsets_may(sample):
    sets = list_feature_sets(fit_tree(sample, Constraints(forbid=(frozenset({0, 1, 3}),))).tree)
    assert not any(features >= {0, 1, 3} for features in sets)
    assert any(features >= {1, 2} for features in sets)


@pytest.mark.parametrize("smoother", ["level_means", "local_average", "local_linear"])
def test_each_of_the_papers_smoothers_fits_a_curve(smoother):
    rng = np.random.default_rng(0)
    x = rng.integers(40, size=(2000, 1)).astype(float)
    truth = np.sin(x[:, 0] / 6)
    y = truth + rng.normal(0, 0.3, 2000)
    tree = fit_tree(Sample(x, y, (0,)), Constraints(smoothers={0: smoother})).tree
    means = np.array([y[x[:, 0] == value].mean() for value in x[:, 0]])
    assert np.std(tree.predict(x) - truth) < 0.06
    assert (np.std(tree.predict(x) - means) < 0.01) == (smoother == "level_means")


def test_fit_follows_sample_weights():
    rng = np.random.default_rng(0)
    x, has_high_weight = rng.uniform(-1, 1, (4000, 1)), rng.random(4000) < 0.5
    weights = np.where(has_high_weight, 9.0, 1.0)
    tree = fit_tree(Sample(x, np.where(has_high_weight, x[:, 0], -x[:, 0]), (0,), weights=weights)).tree
    assert tree.predict(np.array([[0.5]]))[0] == pytest.approx(0.4, abs=0.02)


def test_groups_are_not_split_and_validation_rows_are_not_trained_on(sample):
    groups = np.arange(3000) // 10
    fit = fit_tree(replace(sample, groups=groups), Constraints(trees=1))
    assert set(np.bincount(groups[fit.validation_rows])) == {0, 10}
    y = sample.y.copy()
    y[fit.validation_rows[0]] += 50
    shifted = fit_tree(replace(sample, y=y, groups=groups), Constraints(trees=1))
    assert abs(shifted.validation_predictions[0] - fit.validation_predictions[0]) < 1


def test_held_out_values_are_interpolated_when_every_value_belongs_to_one_group():
    values = np.random.default_rng(0).uniform(-1, 1, 200)
    groups = np.arange(10_000) % 200
    fit = fit_tree(Sample(values[groups, None], values[groups], (0,), groups=groups))
    assert np.std(fit.validation_predictions - values[groups][fit.validation_rows]) < 0.01


def test_progress_increases_to_one_and_can_abort_the_fit(sample):
    fractions = []
    fit_tree(sample, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert len(fractions) > 2
    assert fractions[-1] == 1
    with pytest.raises(ZeroDivisionError):
        fit_tree(sample, threads=2, progress=lambda _: 1 / 0)


def test_levels_beyond_the_limit_share_a_bin(monkeypatch):
    monkeypatch.setattr(binning, "MAX_LEVEL_BINS", 2)
    x = np.repeat([0.0, 1, 2, 3], [50, 400, 50, 300])[:, None]
    tree = fit_tree(Sample(x, x[:, 0] * 10, (4,))).tree
    np.testing.assert_allclose(tree.predict(np.arange(4.0)[:, None]), [10, 10, 10, 30], atol=0.5)


def make_degenerate_sample(rng):
    """Return a small sample whose columns are constant, missing, duplicated, huge, tiny or sparse."""
    row_count = int(rng.choice([5, 10, 30, 200, 1500]))
    normal_values = rng.normal(size=row_count)
    column_choices = [
        (normal_values, 0),
        (normal_values * 1e150, 0),
        (1e9 + normal_values * 1e-6, 0),
        (rng.normal(size=row_count) * 1e-200, 0),
        (np.full(row_count, 3.0), 0),
        (np.full(row_count, np.nan), 0),
        (np.where(rng.random(row_count) < 0.97, 0, rng.lognormal(0, 4, row_count)), 0),
        (rng.choice([np.nan, np.inf, -np.inf, 0, 1], row_count), 0),
        (rng.standard_cauchy(row_count), 0),
        (rng.integers(2, size=row_count), 2),
        (rng.integers(row_count, size=row_count), row_count),
        (rng.choice([np.nan, 0], row_count), 1),
    ]
    columns, levels = zip(*(column_choices[k] for k in rng.integers(12, size=rng.integers(1, 7))), strict=True)
    ranks = np.argsort(np.argsort(columns)) / row_count
    y = ranks[0] * ranks[-1] + rng.choice([0, 0.1]) * rng.standard_t(2, row_count)
    loss, scale = rng.choice(get_args(Loss)), rng.choice([1e-30, 1, 1e30])
    is_high, offset = y > np.quantile(y, 0.8), rng.normal(0, rng.choice([0, 1, 5]), row_count)
    outcomes = {"squared": y * scale, "logistic": 1.0 * is_high, "gamma": abs(y) * scale + 1e-99}
    y, offset = outcomes.get(loss, is_high * abs(y) * scale), offset if loss in VARIANCE_POWERS else None
    weights = rng.lognormal(0, rng.choice([0, 1, 5]), row_count)
    groups = rng.integers(rng.choice([1, 2, 30]), size=row_count) if rng.random() < 0.3 else None
    x = np.array(columns, dtype=float).T
    return Sample(x, y, levels, loss, weights, groups, groups is not None, offset)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(60))
def test_degenerate_columns_give_a_finite_tree(seed):
    rng = np.random.default_rng(seed)
    sample = make_degenerate_sample(rng)
    smoothers = dict(enumerate(rng.choice(binning.SMOOTHERS, seed % 2 * len(sample.levels))))
    fit = fit_tree(sample, Constraints(smoothers=smoothers))
    assert np.isfinite(fit.validation_predictions).all()
    assert np.isfinite(fit.tree.predict(rng.permuted(sample.x, axis=0))).all()


def test_validation_does_not_stop_a_large_probe_tree():
    """The held-out rows follow a 60-node tree, so any further node raises their loss."""
    x = np.random.default_rng(0).uniform(-1, 1, (6000, 6))
    y = np.abs(x[:, :, None] - x[:, None, :]).sum(axis=(1, 2))

    def fit_limited_tree(max_nodes, probes):
        sample = Sample(x, y, (0,) * 6, probes=probes)
        return fit_tree(sample, Constraints(trees=1, max_nodes=max_nodes)).tree

    held_out = next(iter_folds(Sample(x, y, (0,) * 6), 0)).held_out
    y[held_out] = fit_limited_tree(60, False).predict(x[held_out])
    assert len(fit_limited_tree(200, False).nodes) < 100 < len(fit_limited_tree(200, True).nodes)
