"""Isotonic calibration: the inner score is explained exactly, and the calibrator is its link."""

import copy
import json
import pickle
import sqlite3
from contextlib import closing
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, GradientBoostingClassifier, RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC

import functree
from functree.core.links import IsotonicLink, apply_inverse_link, compute_inverse_link_gradient
from tests.unit.model_io.fitted_models import load_matched_model, make_lightgbm, make_xgboost
from tests.unit.model_io.model_bytes import explain_model

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(2400, 3)), columns=["a", "b", "c"])
SCORE = (1.5 * TABLE.a + TABLE.b * TABLE.c + RNG.logistic(size=len(TABLE))).to_numpy()
LABELS = (SCORE > 0).astype(int)
ROWS, HELD_OUT = TABLE[:300], TABLE[1200:].assign(y=LABELS[1200:])
SMALL_FIT = {"probe_rows": 1000, "options": {"max_nodes": 4, "trees": 1}}
INNER_MODELS = {
    "xgboost": make_xgboost("XGBClassifier", learning_rate=1.5, max_depth=3, monotone_constraints={"a": 1}),
    "forest": RandomForestClassifier(8, max_depth=4, random_state=0),
    "lightgbm": make_lightgbm("LGBMClassifier", sigmoid=0.7),
    "pipeline": make_pipeline(StandardScaler(), GradientBoostingClassifier(n_estimators=6, random_state=0)),
}


def calibrate_model(inner_model, rows=slice(600, 1200), method="isotonic"):
    return CalibratedClassifierCV(FrozenEstimator(inner_model), method=method).fit(TABLE[rows], LABELS[rows])


@cache
def fit_model(name):
    return calibrate_model(INNER_MODELS[name].fit(TABLE[:600], LABELS[:600]))


@cache
def explain_calibrated(name):
    return explain_model(ROWS, pickle.dumps(fit_model(name)), **SMALL_FIT)


def predict_probabilities(model, rows=ROWS):
    return model.predict_proba(rows[list(TABLE)])[:, 1]


def get_warning_codes(reply):
    return [warning["code"] for warning in reply["warnings"]]


@pytest.mark.parametrize("name", INNER_MODELS)
def test_object_file_and_export_give_the_calibrated_probability(name, tmp_path):
    model = fit_model(name)
    functree.export_model(model, ROWS, tmp_path / "model.json")
    for source in (model, pickle.dumps(model), tmp_path / "model.json"):
        matched = load_matched_model(source, ROWS, predictions=predict_probabilities(model))
        assert matched.scoring is None
        probabilities = apply_inverse_link(matched.predict_margins(matched.x), matched.model.calibration)
        np.testing.assert_allclose(probabilities[:, 0], predict_probabilities(model), atol=1e-4)


def test_calibrator_of_an_earlier_release_takes_the_decision_function(monkeypatch):
    monkeypatch.setattr("sklearn.calibration._CLASSIFIER_RESPONSE_METHODS", ("decision_function", "predict_proba"))
    monkeypatch.setattr("sklearn.base.__version__", "1.9.0")
    model = CalibratedClassifierCV(INNER_MODELS["lightgbm"], method="isotonic", ensemble=False, cv=2).fit(TABLE, LABELS)
    matched = load_matched_model(pickle.dumps(model), ROWS)
    assert matched.model.calibration.input == "score"
    probabilities = apply_inverse_link(matched.predict_margins(matched.x), matched.model.calibration)
    np.testing.assert_allclose(probabilities[:, 0], predict_probabilities(model), atol=1e-9)


@pytest.mark.parametrize(
    ("classifier", "options", "is_exact"),
    [
        (LogisticRegression(), {"method": "isotonic", "ensemble": False}, True),
        (LinearSVC(), {"method": "isotonic", "ensemble": False}, True),
        (LinearSVC(), {"method": "sigmoid", "ensemble": False}, True),
        (LinearSVC(), {"method": "sigmoid"}, False),
        (LogisticRegression(), {"method": "sigmoid"}, False),
    ],
)
def test_calibrated_linear_model_gives_its_probabilities(classifier, options, is_exact):
    pipeline = make_pipeline(StandardScaler(), PolynomialFeatures(), classifier)
    model = CalibratedClassifierCV(pipeline, cv=2, **options).fit(TABLE, LABELS)
    for source in (pickle.dumps(model), model)[: 1 + is_exact]:
        matched = load_matched_model(source, ROWS)
        assert (matched.scoring is None) == is_exact
        probabilities = apply_inverse_link(matched.predict_margins(matched.x), matched.source.link)
        np.testing.assert_allclose(probabilities[:, 0], predict_probabilities(model), atol=1e-7)


def test_average_of_classifiers_without_probabilities_is_rejected():
    model = BaggingClassifier(LinearSVC(), 2, random_state=0).fit(TABLE, LABELS)
    with pytest.raises(functree.InputError, match="has no probabilities"):
        load_matched_model(pickle.dumps(model), ROWS)


def test_predictions_of_another_calibrator_are_rejected():
    other_model = calibrate_model(fit_model("xgboost").estimator.estimator, slice(1200, 1500))
    with pytest.raises(functree.InputError, match="are not the model's"):
        load_matched_model(pickle.dumps(fit_model("xgboost")), ROWS, predictions=predict_probabilities(other_model))


@pytest.mark.parametrize("name", ["xgboost", "forest"])
def test_outcome_units_are_calibrated_probabilities(name):
    model, explanation = fit_model(name), explain_calibrated(name)
    expected = predict_probabilities(model)
    np.testing.assert_allclose(explanation.predict(ROWS, units="outcome"), expected, atol=1e-4)
    ice = explanation.ice("a", data=ROWS, points=4, units="outcome")
    curves = np.column_stack([predict_probabilities(model, ROWS.assign(a=value)) for value in ice["axis"]["values"]])
    np.testing.assert_allclose(ice["curves"], curves, atol=1e-4)
    grid = explanation.partial_dependence("a", points=4, units="outcome")
    np.testing.assert_allclose(grid["base"] + np.array(grid["slices"][0]["values"]), curves.mean(axis=0), atol=1e-4)
    (output,) = explanation.drift(HELD_OUT[:300], units="outcome").result["groups"][0]["outputs"]
    assert output["mean"] == pytest.approx(predict_probabilities(model, HELD_OUT[:300]).mean(), abs=1e-5)


@pytest.mark.parametrize("name", ["xgboost", "forest"])
def test_attributions_add_up_and_keep_their_signs_on_flat_segments(name):
    explanation, expected = explain_calibrated(name), predict_probabilities(fit_model(name))
    reply, score_values = explanation.attributions(ROWS, units="outcome"), explanation.attributions(ROWS)["values"]
    values = np.array(reply["values"])
    np.testing.assert_allclose(reply["base"] + values.sum(axis=1), expected, atol=1e-4)
    assert (values * score_values >= -1e-12).all()
    assert np.abs(values).max() <= 1
    assert np.abs(values[np.isclose(expected, reply["base"])]).max() > 0.01
    with pytest.raises(functree.InputError, match="only on the report's scale"):
        explanation.attributions(ROWS, units="outcome", interactions=1)


def test_replies_on_the_scale_name_the_uncalibrated_score():
    explanation = explain_calibrated("xgboost")
    with pytest.warns(UserWarning, match="uncalibrated score"):
        scores = explanation.predict(ROWS)
    np.testing.assert_allclose(expit(scores), predict_probabilities(INNER_MODELS["xgboost"]), atol=1e-5)
    replies = explanation.ice("a"), explanation.partial_dependence("a"), explanation.attributions(ROWS[:2])
    replies += (explanation.attributions(ROWS[:2], basis="surrogate"),)
    assert {reply["quantity"] for reply in replies} == {"uncalibrated score of class 1"}
    for reply in (explanation.report(), (drift := explanation.drift(ROWS)).result):
        assert "uncalibrated_score" in get_warning_codes(reply)
    assert "mean uncalibrated score" in drift.html()
    assert "Uncalibrated score" in explanation.html()
    with pytest.raises(functree.InputError, match="does not have the model's link"):
        explanation.drift(ROWS, basis="surrogate")


def test_saved_explanation_keeps_the_link_under_a_new_format_version(tmp_path):
    explanation = explain_calibrated("xgboost")
    explanation.save(path := tmp_path / "explanation.json")
    expected = explanation.predict(ROWS, units="outcome")
    for restored in (functree.load(path), pickle.loads(pickle.dumps(explanation))):
        np.testing.assert_array_equal(restored.predict(ROWS, units="outcome"), expected)
    record = json.loads(path.read_text())
    assert (record["tree"]["format_version"], record["model"]["link"]) == (2, "isotonic")
    record["tree"]["calibration"]["thresholds"].reverse()
    path.write_text(json.dumps(record))
    with pytest.raises(functree.InputError, match="damaged"):
        functree.load(path)


@pytest.mark.parametrize("changes", [{"thresholds": []}, {"probabilities": None}, {"input": "odds"}, {"scale": []}])
def test_export_with_an_invalid_calibration_is_rejected(changes, tmp_path):
    functree.export_model(fit_model("forest"), ROWS, path := tmp_path / "model.json")
    record = json.loads(path.read_text())
    record["calibration"] |= changes
    with pytest.raises(functree.InputError, match="its calibration is not valid"):
        load_matched_model(json.dumps(record).encode(), ROWS)


@pytest.mark.parametrize("name", ["xgboost", "forest"])
def test_evaluation_uses_the_calibrated_probability(name):
    result = explain_calibrated(name).evaluate(HELD_OUT, target="y").result
    expected = log_loss(HELD_OUT.y, predict_probabilities(fit_model(name), HELD_OUT))
    assert result["metrics"]["loss"] == pytest.approx(expected, rel=1e-4)
    leading_effect = result["outputs"][0]["effects"][0]
    assert leading_effect["slope"] == pytest.approx(1, abs=0.4)
    assert not leading_effect["overstated"]


def test_gate_detects_a_new_calibrator_over_the_same_trees():
    base_model, base = fit_model("xgboost"), explain_calibrated("xgboost")
    candidate_model = copy.deepcopy(base_model)
    candidate_model.calibrated_classifiers_[0].calibrators[0].y_thresholds_ /= 2
    candidate = explain_model(ROWS, pickle.dumps(candidate_model))
    rules = {"monotone": {"a": "increasing"}, "max_difference": 0.1, "max_new_interaction": 0.01}
    comparison = functree.compare(base, candidate, data=HELD_OUT, target="y", rules=rules)
    result, probabilities = comparison.result, predict_probabilities(base_model, HELD_OUT)
    assert {violation["rule"] for violation in result["violations"]} - {"max_loss_increase"} == {"max_difference"}
    assert result["outputs"][0]["difference"] == pytest.approx(0.5)
    assert result["metrics"]["candidate"]["loss"] == pytest.approx(log_loss(HELD_OUT.y, probabilities / 2), rel=1e-4)
    grid = comparison.partial_dependence("a", units="outcome")
    assert grid["base"] == pytest.approx(-probabilities.mean() / 2, abs=1e-5)
    assert "uncalibrated_score" in get_warning_codes(result)


def test_explicit_scale_explains_the_calibrated_probability_through_probes():
    explanation = explain_model(ROWS, pickle.dumps(model := fit_model("forest")), scale="identity", **SMALL_FIT)
    np.testing.assert_allclose(explanation.predict(ROWS), predict_probabilities(model), atol=1e-9)
    with pytest.raises(functree.InputError, match="Explain the candidate with `scale` set to identity"):
        functree.compare(explanation, explain_calibrated("forest"))


@pytest.mark.parametrize("name", ["xgboost", "forest"])
def test_sql_and_tree_have_the_calibrator(name):
    explanation = explain_calibrated(name)
    with closing(sqlite3.connect(":memory:")) as connection:
        ROWS.to_sql("rows", connection)
        scored = pd.read_sql(explanation.sql("rows"), connection)
    expected = explanation.predict(ROWS, units="outcome", basis="surrogate")
    np.testing.assert_allclose(scored.probability, expected, atol=1e-4)
    link = IsotonicLink.from_dict(explanation.tree()["calibration"])
    np.testing.assert_allclose(link.calibrate_margins(scored.prediction.to_numpy()), expected, atol=1e-9)


@pytest.mark.parametrize("case", ["folds", "classes", "large margins"])
def test_calibration_without_one_inner_score_is_scored_by_the_model(case, tmp_path):
    if case == "large margins":
        booster = make_xgboost("XGBClassifier", n_estimators=60, learning_rate=1, reg_lambda=0, min_child_weight=0)
        model = calibrate_model(booster.fit(TABLE[:600], LABELS[:600]), method="sigmoid")
        assert booster.predict_proba(ROWS).min() < 1e-9
    else:
        model = CalibratedClassifierCV(INNER_MODELS["xgboost"], method="isotonic", cv=2, ensemble=case == "folds")
        model.fit(TABLE, LABELS if case == "folds" else np.digitize(SCORE, [-1, 1]))
    joblib.dump(model, path := tmp_path / "model.joblib")
    with pytest.warns(UserWarning, match="not a sum of trees"):
        explanation = explain_model(ROWS, path, **SMALL_FIT)
    probabilities = np.reshape(explanation.predict(ROWS, units="outcome"), (len(ROWS), -1))
    np.testing.assert_allclose(probabilities, model.predict_proba(ROWS)[:, -probabilities.shape[1] :], atol=1e-4)


@pytest.mark.parametrize("link", ["identity", "logit", "log", "log1p", "softmax"])
def test_inverse_link_gradient_matches_finite_differences(link):
    margins, steps = ROWS[:5].to_numpy(), 1e-6 * np.eye(3)
    differences = [
        apply_inverse_link(margins + step, link) - apply_inverse_link(margins - step, link) for step in steps
    ]
    expected = np.array(differences)[:, :, 1].T / 2e-6
    np.testing.assert_allclose(compute_inverse_link_gradient(margins, link, 1), expected, atol=1e-7)
