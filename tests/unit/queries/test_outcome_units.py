"""Grids, curves and predictions in outcome units, against the model's own probabilities."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy.special import expit

import functree
from functree.analysis.outcome_units import build_outcome_effects
from functree.effects.ale import compute_ale

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "a": np.where(RNG.random(300) < 0.1, np.nan, RNG.normal(size=300)),
        "b": RNG.normal(size=300),
        "kind": pd.Categorical(RNG.choice(list("pqr"), 300)),
    }
)
SCORE = 2 * ROWS.a.fillna(1) * (ROWS.kind == "q") + 2 * ROWS.b + RNG.normal(size=300)
GRID = {"a": [1.0, None, -1.0, 1.0], "kind": ["r", "q"]}


@cache
def explain_model(name):
    """Return the explanation of model ``name``, its last output, and that output's prediction function."""
    if name == "function tree":
        explanation = functree.explain(ROWS, target=SCORE > 0)
        return explanation, None, lambda rows: expit(explanation.predict(rows))
    options = {"n_estimators": 15, "max_depth": 3, "n_jobs": 1, "enable_categorical": True}
    if name == "counts":
        model = xgboost.XGBRegressor(objective="count:poisson", **options).fit(ROWS, np.exp(SCORE / 4))
        return functree.explain(ROWS, model=model), None, model.predict
    thresholds = [0] if name == "binary" else [-1, 1]
    model = xgboost.XGBClassifier(**options).fit(ROWS, np.digitize(SCORE, thresholds))
    output = None if name == "binary" else "2"
    return (functree.explain(ROWS, model=model), output, lambda rows: model.predict_proba(rows)[:, -1])


def fix_columns(rows=ROWS, **values):
    values = {name: np.nan if value is None else value for name, value in values.items()}
    return rows.assign(**values).astype(ROWS.dtypes)


parametrize_models = pytest.mark.parametrize("name", ["binary", "classes", "counts", "function tree"])


@parametrize_models
def test_values_plus_base_is_the_mean_prediction_in_either_units(name):
    explanation, output, outcome = explain_model(name)
    for units, predict in (("outcome", outcome), ("scale", lambda rows: explanation.predict(rows, output=output))):
        grid = explanation.partial_dependence(list(GRID), grid=GRID, given={"b": [0.5, -2]}, units=units, output=output)
        cells = product([0.5, -2], *GRID.values())
        expected = [predict(fix_columns(b=b, a=a, kind=kind)).mean() for b, a, kind in cells]
        values = np.ravel([grid_slice["values"] for grid_slice in grid["slices"]])
        np.testing.assert_allclose(values + grid["base"], expected, atol=1e-5)


@parametrize_models
def test_a_pure_effect_is_the_alternating_sum_of_mean_outcomes(name):
    explanation, output, outcome = explain_model(name)
    grid = explanation.interaction(list(GRID), grid=GRID, given={"b": 1}, units="outcome", output=output)
    signed_terms = [
        ((1, {"a": a, "kind": k}), (-1, {"a": a}), (-1, {"kind": k}), (1, {})) for a, k in product(*GRID.values())
    ]
    expected = [
        sum(sign * outcome(fix_columns(b=1, **fixed_values)).mean() for sign, fixed_values in cell)
        for cell in signed_terms
    ]
    np.testing.assert_allclose(np.ravel(grid["slices"][0]["values"]), expected, atol=1e-5)


def test_additive_model_interaction_in_outcome_units_gets_a_warning():
    model = xgboost.XGBClassifier(n_estimators=30, max_depth=1, n_jobs=1, enable_categorical=True)
    explanation = functree.explain(ROWS, model=model.fit(ROWS, ROWS.a.fillna(0) + ROWS.b > 0))
    for fields in ({"features": ["a", "b"]}, {"features": "a", "given": {"b": [-1, 1]}}):
        assert explanation.interaction(**fields)["warnings"] == []
        grid = explanation.interaction(**fields, units="outcome")
        assert [item["code"] for item in grid["warnings"]] == ["interaction_in_outcome_units"]
    assert np.ptp([item["values"] for item in grid["slices"]], axis=0).max() > 0.1
    assert explanation.interaction("a", units="outcome")["warnings"] == []
    assert explanation.partial_dependence(["a", "b"], units="outcome")["warnings"] == []


@parametrize_models
def test_predictions_and_ice_curves_of_new_rows_match_the_model(name):
    (explanation, output, outcome), rows = (explain_model(name), ROWS[:7].assign(b=lambda frame: -frame.b))
    np.testing.assert_allclose(explanation.predict(rows, units="outcome", output=output), outcome(rows), atol=1e-5)
    ice = explanation.ice("a", data=rows, units="outcome", output=output)
    expected = [outcome(fix_columns(rows, a=value)) for value in ice["axis"]["values"]]
    np.testing.assert_allclose(ice["curves"], np.transpose(expected), atol=1e-5)
    ax = explanation.plot("a", kind="ice", data=rows, units="outcome", output=output)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ice["curves"][0][:-1])


@pytest.mark.parametrize("column", [1, 2])
def test_ale_scales_with_a_linear_inverse_link(column):
    explainer = explain_model("binary")[0]._analysis.explainer
    outcome = build_outcome_effects(explainer, "logit", None)
    scaled = type(outcome)(explainer, outcome.output, outcome.joint_outputs, lambda scores: 3 * scores)
    axis, categorical = explainer.get_marginal(column).select_axis_values(9), column == 2
    np.testing.assert_allclose(
        compute_ale(scaled, column, axis, categorical=categorical),
        3 * compute_ale(explainer.get_effects(), column, axis, categorical=categorical),
        atol=1e-9,
    )


def test_ale_of_missing_value_is_its_mean_difference_from_other_values():
    explanation, _, outcome = explain_model("binary")
    (grid_slice,), missing_rows = (explanation.ale("a", units="outcome", points=300)["slices"], ROWS[ROWS.a.isna()])
    mean_difference = outcome(missing_rows).mean() - np.mean(
        [outcome(fix_columns(missing_rows, a=a)) for a in ROWS.a.dropna()]
    )
    assert grid_slice["values"][-1] == pytest.approx(mean_difference * ROWS.a.notna().mean(), abs=1e-5)


def test_row_sample_approximates_the_grid_and_requires_outcome_units():
    explanation = explain_model("binary")[0]
    full_grid, sampled_grid = (explanation.partial_dependence("b", units="outcome", rows=rows) for rows in (None, 100))
    max_difference = np.abs(np.subtract(full_grid["slices"][0]["values"], sampled_grid["slices"][0]["values"])).max()
    assert 0 < max_difference < 0.05
    for fields in ({"rows": 100}, {"units": "outcome", "method": "pa"}):
        with pytest.raises(functree.InputError, match="needs"):
            explanation.partial_dependence("b", **fields)


def test_comparison_grid_is_the_difference_of_mean_outcomes():
    model = xgboost.XGBClassifier(n_estimators=3, n_jobs=1, enable_categorical=True).fit(ROWS, SCORE > 1)
    base, _, outcome = explain_model("binary")
    comparison = functree.compare(base, functree.explain(ROWS, model=model))
    grid = comparison.partial_dependence("b", grid={"b": [0.3]}, units="outcome")
    expected = model.predict_proba(fix_columns(b=0.3))[:, 1].mean() - outcome(fix_columns(b=0.3)).mean()
    assert grid["base"] + grid["slices"][0]["values"][0] == pytest.approx(expected, abs=1e-5)


def test_the_summary_tree_of_a_softmax_model_gives_probabilities_that_add_up_to_one():
    explanation, fields = explain_model("classes")[0], {"units": "outcome", "basis": "surrogate"}
    probabilities = explanation.predict(ROWS[:3], **fields)
    attributions = explanation.attributions(ROWS[:3], output="1", **fields)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(attributions["base"] + np.sum(attributions["values"], axis=1), probabilities[:, 1])
