import numpy as np
import pytest

from functree.core.errors import InputError
from functree.preprocessing.pooling import pool_adjacent_values
from functree.probing.splicing import compute_probe_counts, plan_probes
from tests.support.explanations import make_uniform_columns


def build_plan(row_count, feature_count, probe_count):
    return plan_probes(list(make_uniform_columns(row_count, feature_count).values()), probe_count)


@pytest.mark.parametrize(("row_count", "probe_count"), [(10, 500), (101, 5000), (3000, 6000), (3000, 1001)])
def test_a_splice_has_two_real_parents_from_its_own_validation_group(row_count, probe_count):
    plan = build_plan(row_count, 6, probe_count)
    real_count, groups = plan.splices.real_rows, plan.splices.groups
    group_of = dict(zip(plan.bases[:real_count], groups[:real_count], strict=True))
    assert (len(group_of), len(groups)) == (real_count, probe_count)
    assert (plan.bases[real_count:] != plan.donors[real_count:]).all()
    for parents in (plan.bases, plan.donors):
        assert [group_of[row] for row in parents] == groups.tolist()
    assert len(set(groups)) >= min(7, real_count // 2)


def test_duplicate_rows_are_in_one_group():
    plan = plan_probes([np.tile(values, 2) for values in make_uniform_columns(300, 4).values()], 2000)
    assert np.array_equal(plan.splices.groups[:300], plan.splices.groups[300:600])


def test_splices_sample_features_uniformly_from_one_up_to_half():
    from_donor = build_plan(1000, 30, 21_000).from_donor
    sizes = from_donor[:, 1000:].sum(axis=0)
    assert not from_donor[:, :1000].any()
    assert (sizes.min(), sizes.max()) == (1, 15)
    assert from_donor.sum(axis=1) == pytest.approx(np.full(30, sizes.sum() / 30), rel=0.08)


def test_splice_weight_is_the_product_of_parent_weights():
    plan, weights = build_plan(100, 3, 400), np.linspace(0.1, 1, 100)
    actual, products = plan.compute_weights(weights), weights[plan.bases] * weights[plan.donors]
    assert np.array_equal(actual[:100], weights)
    assert actual[100:] == pytest.approx(products[100:] * weights.mean() / products[100:].mean())


def test_only_adjacent_unique_values_are_pooled():
    real_values = [0, 1, 2, 6, 7, 8, 8, 9, 10, 50, np.nan]
    expected = [0, 3, 3, 3, 7, 8, 8, 9.5, 9.5, 50, np.nan]
    assert np.array_equal(
        pool_adjacent_values(np.array(real_values * 2), len(real_values)), expected * 2, equal_nan=True
    )


def test_the_default_budget_augments_small_tables_and_samples_large_ones():
    assert compute_probe_counts(50, None) == (50, 3000)
    assert compute_probe_counts(500, None) == (500, 20_000)
    assert compute_probe_counts(30_000, None) == (30_000, 60_000)
    assert compute_probe_counts(10**7, None) == (100_000, 100_000)
    with pytest.raises(InputError, match="Too few rows"):
        compute_probe_counts(5, None)


@pytest.mark.parametrize(("entity_count", "is_within_group"), [(12, False), (300, True)])
def test_entities_stay_in_one_group_and_are_cross_spliced_if_few(entity_count, is_within_group):
    entity_indexes = np.arange(1200) % entity_count
    plan = plan_probes(list(make_uniform_columns(1200, 4).values()), 4000, entities=entity_indexes)
    groups = plan.splices.groups
    assert len(set(zip(entity_indexes[plan.bases], groups, strict=True))) == entity_count
    assert (groups[plan.donors] == groups).all() == is_within_group
