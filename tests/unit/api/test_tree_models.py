"""``model=`` with tree models, in the library, the client and the command line."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder
from xgboost import XGBClassifier, XGBRegressor

import functree
from functree_client import Client, _models
from tests.support.harness import FUNCTREE_EXECUTABLE

RNG = np.random.default_rng(0)
X = pd.DataFrame({"a": RNG.normal(size=400), "b": RNG.normal(size=400)})
X["plan"] = pd.Categorical(RNG.choice(["x", "y", "z"], 400))
Y = X["a"] * (X["plan"] == "y") + X["b"]
SMALL_MODEL_OPTIONS = {"n_estimators": 8, "max_depth": 3, "n_jobs": 1}
FAST_FIT = {"options": {"trees": 1, "max_nodes": 4}}


def fit_forest():
    encoder = make_column_transformer((OneHotEncoder(), ["plan"]), remainder="passthrough")
    return make_pipeline(encoder, RandomForestRegressor(**SMALL_MODEL_OPTIONS, random_state=0)).fit(X, Y)


def fit_booster():
    return XGBRegressor(**SMALL_MODEL_OPTIONS, enable_categorical=True).fit(X, Y)


def fit_classifier():
    return LGBMClassifier(**SMALL_MODEL_OPTIONS, verbose=-1).fit(X, np.where(Y > 0, "up", "down"))


@pytest.mark.parametrize(
    ("fit_model", "has_library"), [(fit_forest, True), (fit_booster, False), (fit_classifier, False)]
)
def test_tree_model_is_exact_with_and_without_a_service(service, monkeypatch, fit_model, has_library):
    monkeypatch.setattr(_models, "find_spec", lambda name: has_library)
    model, rows = fit_model(), X.assign(note=Y)
    local = functree.explain(rows, model=model, ignore="note", **FAST_FIT)
    assert {effect["basis"] for effect in local.strengths()} == {"exact"}
    with Client(service.url) as client:
        remote = client.explain(rows, model=model, ignore="note", **FAST_FIT)
        for run_query in (
            lambda result: result.report()["outputs"],
            lambda result: result.ice("a", rows=3),
            lambda result: result.regions("a"),
            lambda result: result.attributions(X[:3], baseline=X[3:5], top=2, units="outcome"),
            lambda result: result.partial_dependence("a", basis="surrogate"),
            lambda result: result.sql("rows", keep="b"),
        ):
            assert run_query(remote) == run_query(local)


def test_ensemble_curves_and_reasons_match_the_model_predictions():
    model = fit_booster()
    explanation = functree.explain(X, model=model)
    ice = explanation.ice("a", rows=400, points=4)
    expected = [model.predict(X.assign(a=value)) for value in ice["axis"]["values"]]
    np.testing.assert_allclose(np.transpose(ice["curves"]), expected, atol=1e-5)
    assert {region["conditions"][0]["feature"] for region in explanation.regions("a")["regions"]} == {"plan"}
    modified_row = X[:1].assign(b=2.0)
    reasons = explanation.attributions(modified_row, baseline=X[:1], top=3)
    (reason,) = reasons["reasons"][0]
    prediction_change = model.predict(modified_row)[0] - model.predict(X[:1])[0]
    assert (reason["feature"], reason["value"]) == ("b", pytest.approx(prediction_change, abs=1e-5))
    assert (reasons["basis"], reasons["warnings"]) == ("exact", [])


@pytest.mark.parametrize(
    "model",
    [XGBClassifier(**SMALL_MODEL_OPTIONS, enable_categorical=True), LGBMClassifier(**SMALL_MODEL_OPTIONS, verbose=-1)],
)
def test_numeric_categories_may_be_passed_as_integers(model):
    rows = X.assign(plan=X["plan"].cat.rename_categories([30, 10, 20]))
    model.fit(rows, Y > 0)
    margins = functree.explain(rows.astype({"plan": int}), model=model).predict(rows)
    np.testing.assert_allclose(1 / (1 + np.exp(-margins)), model.predict_proba(rows)[:, 1], atol=1e-6)


def test_export_warns_when_its_rows_may_not_cover_a_pipeline_step(service, tmp_path):
    def list_warning_codes(explanation):
        return [warning["code"] for warning in explanation.report()["warnings"]]

    rows, path = X.astype({"plan": str}), tmp_path / "model.json"
    flag_transformer = FunctionTransformer(lambda plans: (plans == "y") * 1.0)
    steps = make_column_transformer((flag_transformer, ["plan"]), remainder="passthrough")
    model = make_pipeline(steps, RandomForestRegressor(**SMALL_MODEL_OPTIONS, random_state=0))
    model.fit(rows, Y + 3 * (rows["plan"] == "y"))
    functree.export_model(model, rows[rows["plan"] != "y"], path)
    assert "export_unchecked" in list_warning_codes(functree.explain(rows, model=path, **FAST_FIT))
    with pytest.raises(ValueError, match="exported again"):
        functree.explain(rows, model=path, predictions=model.predict(rows))
    with Client(service.url) as client:
        assert "export_unchecked" not in list_warning_codes(client.explain(rows, model=model, **FAST_FIT))
    functree.export_model(standard_model := fit_forest(), X[X["plan"] != "y"], path)
    explanation = functree.explain(X, model=path, **FAST_FIT)
    np.testing.assert_allclose(explanation.predict(X), standard_model.predict(X))
    assert "export_unchecked" not in list_warning_codes(explanation)


def test_multiclass_attributions_sum_to_the_model_probability():
    model = XGBClassifier(**SMALL_MODEL_OPTIONS, enable_categorical=True).fit(X, np.digitize(Y, [-0.5, 0.5]))
    attributions = functree.explain(X, model=model).attributions(X[:20], units="outcome", output="1")
    total = attributions["base"] + np.sum(attributions["values"], axis=1)
    np.testing.assert_allclose(total, model.predict_proba(X[:20])[:, 1], atol=1e-5)


@pytest.mark.integration
def test_model_file_and_object_give_the_same_report_in_python_and_the_cli(tmp_path):
    model = fit_booster()
    model.save_model(model_path := tmp_path / "model.ubj")
    X.to_parquet(rows_path := tmp_path / "rows.parquet")
    expected = functree.explain(X, model=model).strengths()
    assert functree.explain(X, model=model_path).strengths() == expected
    command = [FUNCTREE_EXECUTABLE, "explain", rows_path, "--model", model_path, "--trees", "1"]
    (output,) = json.loads(subprocess.check_output(command))["outputs"]
    assert output["effects"] == expected
    assert output["fidelity"]["r2"] > 0.5


def test_softmax_scores_are_not_compared_with_log_odds():
    model = XGBClassifier(**SMALL_MODEL_OPTIONS, enable_categorical=True).fit(X, np.digitize(Y, [-0.5, 0.5]))
    exact = functree.explain(X, model=model, **FAST_FIT)
    surrogate = functree.explain(X, predictions=model.predict_proba(X), **FAST_FIT)
    with pytest.raises(ValueError, match="candidate explains each class's score before"):
        functree.compare(surrogate, exact)
    assert functree.compare(exact, exact, rules={"max_change": 0.01}).passed
    assert "the score of class 0 before the softmax" in exact.html()


@pytest.mark.parametrize("has_library", [True, False])
def test_client_passes_a_tree_model_only_its_named_columns(service, monkeypatch, has_library):
    monkeypatch.setattr(_models, "find_spec", lambda name: has_library)
    rows, model = X.assign(outcome=Y)[["outcome", "plan", "b", "a"]], fit_classifier()
    with Client(service.url) as client:
        remote = client.explain(rows, model=model, time_order="b", **FAST_FIT)
        np.testing.assert_allclose(remote.predict(X), model.predict(X, raw_score=True), atol=1e-6)


def test_probed_model_receives_only_its_training_columns(service):
    model = KNeighborsRegressor().fit(X[["a", "b"]], Y)
    rows = X.assign(outcome=Y, person=np.arange(400) // 2)
    with Client(service.url) as client:
        for explain in (functree.explain, client.explain):
            explanation = explain(rows, model=model, group_by="person", probe_rows=3000, **FAST_FIT)
            assert [feature["name"] for feature in explanation.report()["features"]] == ["a", "b"]


def test_absent_model_column_is_named_in_the_error():
    model = LGBMClassifier(**SMALL_MODEL_OPTIONS, verbose=-1).fit(X[["a", "b"]], Y > 0)
    with pytest.raises(Exception, match="reads the column 'b'"):
        functree.explain(X[["a"]], model=model)
