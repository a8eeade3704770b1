import numpy as np
import pytest
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance

from functree.diagnostics.fidelity import measure_fidelity
from functree.fitting.problem import Fit
from functree.queries.bootstraps import BootstrapRequest
from functree.serialization.analyses import load_analysis, serialize_analysis
from tests.support.explanations import (
    explain_columns,
    get_effects,
    get_feature_names,
    make_uniform_columns,
    run_query_on_tables,
)

ROW_COUNT = 12_000
X = make_uniform_columns(ROW_COUNT, 5)
LOG_RATE = -1 + 0.8 * X["x0"] - 0.6 * X["x1"] + X["x0"] * X["x2"]
YEARS = np.exp(X["x3"])
"""The exposure depends on x3, which would show a false effect if the exposure were ignored."""
POWERS = {"poisson": 1, "tweedie": 1.5, "gamma": 2}


def simulate_claims(loss):
    rng, mean = np.random.default_rng(1), YEARS * np.exp(LOG_RATE)
    if loss == "gamma":
        return rng.gamma(2, mean / 2)
    counts = rng.poisson(mean)
    return counts if loss == "poisson" else rng.gamma(2 * counts, 0.5)


@pytest.fixture(scope="module", params=list(POWERS))
def analysis(request):
    columns = X | {"years": YEARS, "y": simulate_claims(request.param)}
    return explain_columns(columns, target="y", exposure="years", options={"loss": request.param})


def test_claims_with_exposure_give_the_true_effects_and_no_others(analysis):
    strong_effects = {name for name, effect in get_effects(analysis).items() if effect.strength > 0.03}
    stable_effects = {name for name, effect in get_effects(analysis).items() if not effect.unstable}
    assert strong_effects == {("x0",), ("x1",), ("x0", "x2")}
    assert strong_effects <= stable_effects <= strong_effects | {("x2",)}
    assert (analysis.report.scale, analysis.report.exposure) == ("log", "years")
    assert "years" not in get_feature_names(analysis)


def test_the_tree_gives_the_log_of_the_rate_for_one_unit_of_exposure(analysis):
    errors = analysis.model.trees["y"].predict(analysis.training.x) - LOG_RATE
    assert np.sqrt(np.mean(errors**2)) < 0.1


def test_fidelity_is_the_explained_share_of_deviance(analysis):
    training, rows = analysis.training, np.arange(0, ROW_COUNT, 3)
    output = training.outputs["y"]
    fidelity = measure_fidelity(training, output, Fit(None, rows, LOG_RATE[rows]))
    power, rate = POWERS[output.loss], np.exp(LOG_RATE[rows])
    y, years = output.y[rows], YEARS[rows]
    assert fidelity.deviance == pytest.approx(mean_tweedie_deviance(y, rate * years, power=power))
    assert fidelity.r2 == pytest.approx(
        d2_tweedie_score(y / years, rate, sample_weight=years ** (2 - power), power=power)
    )
    assert analysis.report.outputs[0].fidelity.r2 == pytest.approx(fidelity.r2, abs=0.03)


def test_a_bootstrap_of_a_stored_surrogate_keeps_the_loss_and_the_exposure(analysis):
    stored = load_analysis(serialize_analysis(analysis).get, training=True)
    result = run_query_on_tables(stored, BootstrapRequest(replicates=2, variants=[{"name": "same"}]))
    error = analysis.report.outputs[0].fidelity.relative_rmse
    assert result.variants[0].relative_rmse == pytest.approx([error] * 2, abs=0.03)
    assert all(effect.interval[1] < 0.15 for effect in result.effects if "x3" in effect.features)
    assert all(effect.frequency == 1 for effect in result.effects[:3])
