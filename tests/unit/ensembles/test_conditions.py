import numpy as np
import pytest

from functree.ensembles.conditions import Condition, Conditions


@pytest.mark.parametrize("seed", range(40))
def test_conditions_mapped_to_levels_match_conditions_on_level_values(seed):
    rng = np.random.default_rng(seed)
    choices = [-np.inf, *np.arange(-1.5, 12), np.inf]
    conditions = Conditions.from_iterable(
        Condition(0, np.sort(rng.choice(choices, size, replace=False)), rng.random() < 0.5)
        for size in rng.integers(1, 8, 20)
    )
    values = rng.choice([np.nan, *range(12)], rng.integers(2, 30))
    values[2:] = np.sort(values[2:]) if seed % 2 else values[2:]
    codes = np.array([np.nan, *range(-1, len(values) - 2)])
    mapped = conditions.map_to_levels(3, values, "shop")
    np.testing.assert_array_equal(mapped.evaluate_left(codes), conditions.evaluate_left(values))
    assert set(mapped.features) == {3}
