"""The description of one feature's distribution change."""

import numpy as np
import pytest

from functree.core.features import Feature
from functree.drift.input_changes import WeightedValues, measure_input_change


@pytest.mark.parametrize(("is_benign", "expected_verb"), [(False, "is now always"), (True, "has only the value")])
def test_wording_of_a_constant_input_depends_on_whether_it_is_a_fault(is_benign, expected_verb):
    current, baseline = (WeightedValues(codes, np.ones(100)) for codes in (np.full(100, 7.0), np.arange(100.0)))
    change = measure_input_change(Feature("x", "numeric"), current, baseline, baseline.codes, 1, is_benign)
    assert change.text == f"'x' {expected_verb} 7, and was 0 to 99"
