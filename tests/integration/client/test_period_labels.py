"""Release 0.1 encoded pandas periods as categories, and its surrogates must still accept them."""

import numpy as np
import pandas as pd
import pytest

import functree


@pytest.mark.parametrize("frequency", ["Y", "Q", "Q-MAR", "M", "W", "D", "h"])
def test_period_matches_the_level_with_its_label(frequency):
    codes = np.arange(120) % 4
    periods = pd.DataFrame({"p": pd.period_range("2024-01-01", periods=4, freq=frequency)[codes]})
    labels = periods.astype(str)
    explanation = functree.explain(labels, predictions=codes**2.0, options={"trees": 1})
    np.testing.assert_array_equal(explanation.predict(periods), explanation.predict(labels))
    grid = explanation.partial_dependence("p", grid={"p": [periods.p[2]]})
    assert grid["axes"][0]["values"] == [labels.p[2]]
