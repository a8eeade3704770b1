from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from xgboost import XGBRegressor

import functree
from functree.comparison.curve_decreases import find_largest_decreases
from functree.effects.explainer import build_effects
from functree.effects.ice import compute_ice_curves
from tests.unit.effects import oracles
from tests.unit.ensembles.random_ensembles import make_random_ensemble

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (400, 3)), columns=["dose", "age", "other"])
IS_REVERSED = X["age"] > X["age"].quantile(0.9)
NOISY_TARGET = X["dose"] * (1 + X["age"]) + RNG.normal(0, 0.5, 400)


def predict_with_reversal(x):
    """Increase with the dose on average, but decrease for the oldest 10% of the rows."""
    return x["dose"] * np.where(x["age"] >= X["age"][IS_REVERSED].min(), -1, 1) + x["other"]


def fit_booster(y, **settings):
    return XGBRegressor(n_estimators=20, max_depth=4, n_jobs=1, **settings).fit(X, y)


def explain_model(model, source):
    if source == "exact":
        return functree.explain(X, model=model, n_jobs=1)
    if source == "predictions":
        return functree.explain(X, predictions=model.predict(X), n_jobs=1)
    return functree.explain(X, predict=lambda x: model.predict(x), probe_rows=30_000, n_jobs=1)


def check_monotone(explanation, data=None, **directions):
    rules = {"monotone": directions}
    return functree.compare(explanation, explanation, rules=rules, data=data, n_jobs=1).result


@pytest.mark.parametrize("seed", range(4))
def test_each_rows_curve_equals_predictions_with_the_column_overwritten(seed):
    tree, reference = oracles.build_random_case(seed, node_count=15)
    for function in (tree, make_random_ensemble(np.random.default_rng(seed))):
        effects = build_effects(function, reference)
        for column in range(reference.x.shape[1]):
            # Unsorted, and including the missing value.
            codes = np.unique(reference.x[:, column])[::-1]
            curves = compute_ice_curves(effects, reference.x, column, codes)
            for code, values in zip(codes, curves.T, strict=True):
                x = reference.x.copy()
                x[:, column] = code
                np.testing.assert_allclose(values, effects.predict(x), atol=1e-10)


def test_largest_decrease_equals_the_maximum_over_all_point_pairs():
    curves = np.where(RNG.random((50, 6)) < 0.2, np.nan, RNG.normal(size=(50, 6)))
    for curve, size, start, end in zip(curves, *find_largest_decreases(curves), strict=True):
        assert size == np.nanmax([0, *(a - b for a, b in combinations(curve, 2))])
        assert size == 0 or curve[start] - curve[end] == size


@pytest.mark.parametrize("source", ["exact", "function", "predictions"])
def test_a_model_trained_with_the_constraint_passes(source):
    explanation = explain_model(fit_booster(NOISY_TARGET, monotone_constraints={"dose": 1}), source)
    result = check_monotone(explanation, dose="increasing")
    assert result["violations"] == []
    assert source == "predictions" or (result["passed"], result["undecided"]) == (True, [])
    assert "no_rules" not in [warning["code"] for warning in result["warnings"]]
    assert not check_monotone(explanation, dose="decreasing")["passed"]


@pytest.mark.parametrize("source", ["exact", "function"])
def test_unconstrained_model_fails_with_a_reproducible_counterexample(source):
    model = fit_booster(NOISY_TARGET)
    (violation,) = check_monotone(explain_model(model, source), dose="increasing")["violations"]
    example = violation["example"]
    rows = pd.DataFrame([{"dose": dose} | example["row"] for dose in example["values"]])
    assert example["values"][0] < example["values"][1]
    assert model.predict(rows) == pytest.approx(example["predictions"], abs=1e-5)
    assert example["predictions"][0] > example["predictions"][1]


@pytest.mark.parametrize("source", ["predict", "predictions"])
def test_decrease_in_a_tenth_of_the_rows_is_found_although_the_average_increases(source):
    source_arguments = (
        {"predict": predict_with_reversal, "probe_rows": 12_000}
        if source == "predict"
        else {source: predict_with_reversal(X)}
    )
    explanation = functree.explain(X, **source_arguments, n_jobs=1)
    average = explanation.partial_dependence("dose")["slices"][0]["values"]
    assert average[-1] > average[0] + 1
    result = check_monotone(explanation, dose="increasing", other="increasing")
    assert result["passed"] is (False if source == "predict" else None)
    (violation,) = result["violations" if source == "predict" else "undecided"]
    assert (violation["rule"], violation["features"]) == ("monotone", ["dose"])
    assert violation["value"] == pytest.approx(0.1, abs=0.025)
    assert violation["example"]["row"]["age"] > X["age"][~IS_REVERSED].max()
    assert check_monotone(explanation, X[X["age"] < 0.5], dose="increasing")["passed"]


def test_surrogate_decreases_do_not_fail_monotone_rounded_probabilities():
    def predict(x):
        return expit(np.sign(x["dose"]) * (1 + x["age"]) + x["other"]).round(2)

    result = check_monotone(functree.explain(X, predict=predict, probe_rows=12_000), dose="increasing")
    assert (result["candidate_basis"], result["passed"]) == ("measured", True)


def test_ordered_categories_use_their_order_and_unordered_ones_are_rejected():
    sizes = pd.Categorical(RNG.choice(["S", "M", "L"], 400), ["S", "M", "L"], ordered=True)
    x = X.assign(size=sizes, town=sizes.astype(str)[::-1], member=X["age"] > 0)
    explanation = functree.explain(x, target=sizes.codes - 2.0 * x["member"] + x["dose"])
    assert check_monotone(explanation, size="increasing", member="decreasing")["passed"]
    (violation,) = check_monotone(explanation, size="decreasing")["violations"]
    assert (violation["value"], violation["example"]["values"]) == (pytest.approx(1), ["S", "L"])
    with pytest.raises(ValueError, match="'town' have no order"):
        check_monotone(explanation, town="increasing")
    with pytest.raises(ValueError, match=r"rules\.monotone.*Did you mean 'dose'"):
        check_monotone(explanation, doze="increasing")
