"""The gate on a non-smooth model, whose surrogates differ by more than the limits."""

import numpy as np
import pandas as pd
import pytest
from xgboost import XGBRegressor

import functree

RULES = {"max_change": 0.1, "max_new_interaction": 0.05}
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (300, 5)), columns=list("abcde"))
Y = X["a"] + X["b"] + RNG.normal(size=300)
MODEL = XGBRegressor(n_estimators=15, max_depth=4, n_jobs=1).fit(X, Y)


def predict_by_column_name(x):
    return MODEL.predict(x[X.columns])


def predict_with_interaction(x):
    pair = x["d"] * x["e"]
    return MODEL.predict(x) + 0.25 * MODEL.predict(X).std() / (X["d"] * X["e"]).std() * pair


def explain_black_box(seed, predict=predict_by_column_name, rows=X, **options):
    rows, options = (rows.sample(frac=1, random_state=seed), {"seed": seed, "max_nodes": 40} | options)
    return functree.explain(rows, predict=predict, options=options, probe_rows=60_000, n_jobs=1)


def run_comparison(base, candidate, rules=RULES):
    return functree.compare(base, candidate, rules=rules, n_jobs=1).result


def get_violated_features(entries):
    return {"".join(entry["features"]) for entry in entries}


@pytest.fixture(scope="module")
def measured():
    return explain_black_box(0)


@pytest.fixture(scope="module")
def exact():
    return functree.explain(X, model=MODEL, n_jobs=1)


def test_model_passes_against_itself_despite_different_surrogates(measured, exact):
    for other_explanation in (explain_black_box(1, rows=X[5:], max_order=1), exact):
        result = run_comparison(other_explanation, measured, {"max_change": 0.04, "max_new_interaction": 0.04})
        assert result["passed"]
        assert result["undecided"]
        assert all("`probe_rows`" in entry["message"] for entry in result["undecided"])
    assert (result["base_basis"], result["candidate_basis"]) == ("exact", "measured")


def test_a_measured_explanation_meets_limits_of_zero_against_itself(measured):
    result = run_comparison(measured, measured, {"max_change": 0, "max_new_interaction": 0})
    assert (result["passed"], result["undecided"]) == (True, [])


def test_measured_scores_are_paired_on_the_same_rows_in_any_order(measured):
    result = run_comparison(
        measured, explain_black_box(1, rows=X[list("edcba")], predict=predict_by_column_name, max_order=1)
    )
    top_effects = sorted(result["effects"], key=lambda effect: -effect["base"])[:10]
    assert any(effect["order"] > 1 for effect in top_effects)
    assert max(effect["difference"] for effect in top_effects) < 0.001


@pytest.mark.parametrize("rows", [X, X[5:]], ids=["same rows", "other rows"])
def test_added_interaction_fails_and_its_uncertainty_covers_the_true_change(measured, rows):
    result = run_comparison(measured, explain_black_box(2, predict_with_interaction, rows))
    assert get_violated_features(result["violations"]) == {"de"}
    pair = next(effect for effect in result["effects"] if effect["features"] == ["d", "e"])
    assert 0.15 < pair["difference"] - pair["uncertainty"] < 0.25


def test_comparison_of_exact_models_has_no_uncertainty(exact):
    shuffled_explanation = functree.explain(X.sample(frac=1, random_state=1), model=MODEL, n_jobs=1)
    unchanged_result = run_comparison(exact, shuffled_explanation, {"max_change": 0, "max_new_interaction": 0})
    assert (unchanged_result["passed"], unchanged_result["undecided"], unchanged_result["warnings"]) == (True, [], [])
    assert {effect["difference"] for effect in unchanged_result["effects"]} == {0}


def test_new_interaction_of_a_retrained_model_is_reported_exactly():
    settings = {"n_estimators": 30, "max_depth": 2, "n_jobs": 1}
    base, candidate = (
        functree.explain(X, model=XGBRegressor(**settings).fit(X, y), n_jobs=1)
        for y in (X["a"], X["a"] + (X["a"] > 0) * X["d"])
    )
    result = run_comparison(base, candidate, {"max_new_interaction": 0.1})
    assert (get_violated_features(result["violations"]), result["undecided"]) == ({"ad"}, [])
    assert {effect["uncertainty"] for effect in result["effects"]} == {0}


def test_the_same_model_on_a_shifted_population_passes(measured):
    shifted = X.assign(c=X["c"].abs())
    shifted_explanation = functree.explain(
        shifted, predict=predict_by_column_name, probe_rows=30_000, options={"max_nodes": 40}
    )
    assert run_comparison(measured, shifted_explanation)["passed"]


def test_sampling_noise_is_within_refit_uncertainty_but_a_new_interaction_is_not():
    def explain_sample(seed, interaction_size=0.0):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.uniform(-1, 1, (600, 3)), columns=list("abc"))
        y = np.sin(3 * x["a"]) + x["b"] + interaction_size * x["b"] * x["c"] + rng.normal(size=600)
        return functree.explain(x, target=y, options={"trees": 6}, n_jobs=1)

    base = explain_sample(0)
    unchanged_result = run_comparison(base, explain_sample(1), {"max_change": 0.03})
    assert unchanged_result["passed"]
    assert "fit more rows" in unchanged_result["undecided"][0]["message"]
    assert get_violated_features(run_comparison(base, explain_sample(2, interaction_size=3))["violations"]) == {"bc"}


def test_interaction_too_rare_to_measure_fails_when_the_surrogate_is_accurate():
    x = X.assign(rare=np.arange(300) < 3)

    def predict(rows, size):
        return rows["a"] + rows["b"] + size * rows["rare"] * rows["c"]

    base, candidate = (
        functree.explain(x, predict=lambda rows, size=size: predict(rows, size), probe_rows=6000) for size in (0, 5)
    )
    pair = next(effect for effect in candidate.strengths() if effect["features"] == ["c", "rare"])
    assert pair["basis"] == "surrogate"
    assert "crare" in get_violated_features(run_comparison(base, candidate)["violations"])
