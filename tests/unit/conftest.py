import numpy as np
import pytest

from tests.unit.analysis.fitted_surrogates import compute_target, fit_analysis, make_rows
from tests.unit.plots.synthetic_analyses import PRICE, make_analysis, make_random_tree


@pytest.fixture(scope="session")
def base_analysis():
    return fit_analysis(make_rows())


@pytest.fixture(scope="session")
def three_class_analysis():
    frame = make_rows(row_count=400)
    noisy_outcome = compute_target(frame) + np.random.default_rng(0).normal(0, 0.3, 400)
    return fit_analysis(frame, np.array(["low", "mid", "top"])[np.digitize(noisy_outcome, [0, 0.8])])


@pytest.fixture(scope="session")
def markup_analysis():
    return make_analysis({"<i>y</i>": make_random_tree(12)}, entangled=[PRICE], name="</title><b>run</b>")
