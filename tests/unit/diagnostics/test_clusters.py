import numpy as np
import pytest
from scipy.signal import lfilter

from functree.core.features import Feature
from functree.diagnostics.clusters import detect_clusters

RNG_SEED = 0


def detect_numeric_clusters(x, values=None):
    return detect_clusters(x, [Feature(f"x{j}", "numeric") for j in range(x.shape[1])], values)


def draw_entities(rng, entity_values, entity_size, is_shuffled=True, other_count=3):
    entity = np.repeat(np.arange(len(entity_values)), entity_size)
    entity = rng.permutation(entity) if is_shuffled else entity
    return entity, np.column_stack([rng.normal(size=(len(entity), other_count)), entity_values[entity]])


def count_pairs(*indexes):
    return len(np.unique(np.column_stack(indexes), axis=0))


@pytest.mark.parametrize(
    ("entity_count", "entity_size", "fixed_count", "other_count", "is_shuffled"),
    [
        (100, 20, 1, 3, True),
        (100, 20, 2, 3, False),
        (20, 50, 2, 3, True),
        (500, 2, 2, 3, True),
        (30_000, 3, 2, 1, True),
        (100, 10, 2, 400, True),
    ],
)
def test_entities_are_recovered_exactly(entity_count, entity_size, fixed_count, other_count, is_shuffled):
    rng = np.random.default_rng(RNG_SEED)
    entity_values = rng.normal(size=(entity_count, fixed_count))
    entity, x = draw_entities(rng, entity_values, entity_size, is_shuffled, other_count)
    clusters = detect_numeric_clusters(x)
    assert clusters.index.max() + 1 == count_pairs(entity, clusters.index) == entity_count


def test_entities_are_detected_by_a_composite_key():
    rng = np.random.default_rng(RNG_SEED)
    entity, x = draw_entities(rng, rng.integers(0, [5, 4, 2, 8, 3, 6], (300, 6)), 8)
    clusters = detect_numeric_clusters(x)
    assert count_pairs(entity, clusters.index) == 300
    assert clusters.index.max() > 250


def test_values_must_be_correlated_within_the_clusters():
    rng = np.random.default_rng(RNG_SEED)
    entity, x = draw_entities(rng, rng.normal(size=(100, 2)), 20)
    noise = rng.normal(size=2000)
    assert detect_numeric_clusters(x, noise) is None
    assert detect_numeric_clusters(x, noise + rng.normal(size=100)[entity]).index.max() == 99


@pytest.mark.parametrize("correlation", [0.3, 0.9, 1.0])
@pytest.mark.parametrize("row_count", [1000, 50_000])
def test_a_series_is_split_into_consecutive_blocks(correlation, row_count):
    noise = np.random.default_rng(RNG_SEED).normal(size=(row_count, 3))
    clusters = detect_numeric_clusters(lfilter([1], [1, -correlation], noise, axis=0))
    assert clusters.is_series
    assert np.array_equal(clusters.index, np.arange(row_count) * 24 // row_count)


@pytest.mark.parametrize("keys", [[], [0], [2], [3], [3, 0], [4], [4, 3, 0]])
def test_independent_rows_have_no_clusters_even_if_sorted(keys):
    rng = np.random.default_rng(RNG_SEED)
    a, b, c = rng.normal(size=(3, 3000))
    shop, kind = rng.integers(0, [25, 5], (3000, 2)).T
    x = np.column_stack([a, a + 0.1 * b, np.round(5 * a), shop, kind, c + kind])
    assert detect_numeric_clusters(x[np.lexsort(x.T[keys[::-1]])] if keys else x) is None


def test_correlated_discrete_columns_are_not_entities():
    rng = np.random.default_rng(RNG_SEED)
    latent = rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 5))
    assert detect_numeric_clusters(np.round(latent).clip(-2, 2)) is None
