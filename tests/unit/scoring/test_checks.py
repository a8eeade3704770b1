"""Evaluations, drifts and the gate, for a model that is called and for one that is only approximated."""

from itertools import combinations, permutations

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import log_loss
from xgboost import XGBClassifier

import functree
from functree_common.mlflow_logging import build_comparison_metrics, build_drift_metrics
from functree_service.cli.explanations import create_local_explanation

NAMES = ["debt", "income", "age"]


def make_rows(seed, row_count=300):
    return pd.DataFrame(np.random.default_rng(seed).uniform(0.5, 2, (row_count, 3)), columns=NAMES)


def predict_margins(x):
    return 2 * x["debt"] / x["income"] + x["age"] - 3.5


def predict(x):
    return expit(predict_margins(x))


def draw_labels(x, seed):
    return (np.random.default_rng(seed).random(len(x)) < predict(x)).astype(int)


def explain_coarsely(x, **source):
    probe_rows = {} if "predictions" in source else {"probe_rows": 4000}
    return functree.explain(x, **source, **probe_rows, options={"max_nodes": 3}, n_jobs=1)


def get_output(drift):
    return drift.result["groups"][0]["outputs"][0]


def get_warning_codes(result):
    return {warning["code"] for warning in result["warnings"]}


X, LATER = make_rows(0), make_rows(1, 1500)
SHIFTED = LATER.assign(debt=LATER["debt"] + 1)
LABELS = draw_labels(LATER, 2)


@pytest.fixture(scope="module")
def called():
    return explain_coarsely(X, predict=predict)


@pytest.fixture(scope="module")
def detached(called):
    """The same explanation without its model, as after ``load``."""
    return create_local_explanation(called._analysis.surrogate)


def test_evaluation_uses_the_models_predictions_unless_the_surrogate_is_requested(called):
    target = LABELS.where(LATER.index >= 10)
    result, surrogate = (called.evaluate(SHIFTED, target=target, basis=basis).result for basis in (None, "surrogate"))
    assert (result["basis"], surrogate["basis"]) == ("model", "surrogate")
    assert result["metrics"]["loss"] == pytest.approx(log_loss(LABELS[10:], predict(SHIFTED)[10:]))
    assert surrogate["metrics"]["loss"] != pytest.approx(result["metrics"]["loss"], rel=0.01)
    assert "surrogate_judged" in get_warning_codes(surrogate) - get_warning_codes(result)
    with pytest.raises(ValueError, match="`basis` or `prediction_column`"):
        called.evaluate(LATER, target=LABELS, predictions=predict(LATER), basis="model")


@pytest.mark.parametrize(("units", "function"), [("scale", predict_margins), ("outcome", predict)])
def test_drift_by_feature_sums_to_the_change_of_the_model(called, units, function):
    drift = called.drift(SHIFTED, units=units, rules={"max_change": 0.1})
    output = get_output(drift)
    assert (drift.result["basis"], drift.passed) == ("model", False)
    assert output["change"] == pytest.approx(function(SHIFTED).mean() - function(X).mean())
    assert sum(feature["change"] for feature in output["features"]) == pytest.approx(output["change"])


def test_drift_matches_enumerated_shapley_values_and_effects_of_the_model(called):
    def compute_mean_change(names):
        background = X.iloc[np.tile(np.arange(len(X)), len(LATER))]
        spliced = (background.assign(**{n: x[n].to_numpy().repeat(len(X)) for n in names}) for x in (SHIFTED, LATER))
        return np.subtract(*(predict_margins(rows).mean() for rows in spliced))

    changes = {frozenset(names): compute_mean_change(names) for size in range(4) for names in combinations(NAMES, size)}
    output = get_output(called.drift(SHIFTED, baseline=LATER))
    for item in output["features"]:
        predecessors = [frozenset(order[: order.index(item["feature"])]) for order in permutations(NAMES)]
        expected = np.mean([changes[names | {item["feature"]}] - changes[names] for names in predecessors])
        assert item["change"] == pytest.approx(expected, abs=0.04)
    for item in output["effects"]:
        names = frozenset(item["features"])
        expected = sum((-1) ** len(names - subset) * change for subset, change in changes.items() if subset <= names)
        assert (item["basis"], item["change"]) == ("model", pytest.approx(expected, abs=0.04))
    surrogate_output = get_output(called.drift(SHIFTED, baseline=LATER, basis="surrogate"))
    assert abs(surrogate_output["features"][0]["change"] - output["features"][0]["change"]) > 0.3


def test_drift_of_a_surrogate_is_undecided_but_its_input_rules_are_decided(detached):
    drift = detached.drift(SHIFTED, rules={"max_change": 0.1})
    assert (drift.passed, drift.result["violations"]) == (None, [])
    assert "Undecided: only the function tree" in drift.html()
    metrics = build_drift_metrics(drift.result)
    assert (metrics["drift/passed"], metrics["drift/checked"], metrics["drift/undecided"]) == (0, 1, 2)
    assert detached.drift(SHIFTED, rules={"max_change": 0.1, "max_distance": 0.2}).passed is False


def test_gate_decides_the_loss_only_from_the_models_predictions(called, detached):
    def predict_worse(x):
        return expit(predict_margins(x) + 2)

    worse = explain_coarsely(X, predict=predict_worse)
    result = functree.compare(called, worse, data=LATER, target=LABELS).result
    assert (result["basis"], result["passed"]) == ("model", False)
    expected = log_loss(LABELS, predict_worse(LATER)) / log_loss(LABELS, predict(LATER)) - 1
    assert result["loss"]["increase"] == pytest.approx(expected)
    comparison = functree.compare(detached, worse, data=LATER, target=LABELS)
    result = comparison.result
    assert (result["basis"], result["passed"], result["loss"]["verdict"]) == ("surrogate", None, "undecided")
    assert "No verdict" in comparison.html()
    assert build_comparison_metrics(result).items() >= {"passed": 0, "checked": 1, "undecided": 1}.items()
    assert functree.compare(detached, worse, rules={"max_change": 0.1}).passed is False  # The mean was measured.


def test_gate_finds_a_narrow_decrease_of_the_model_at_a_level_that_neither_side_saw():
    def predict_with_dip(x):
        return x["debt"] + x["age"] - 0.2 * (x["debt"].between(1.2, 1.21) & (x["town"] == "new"))

    explanation = explain_coarsely(X.assign(town=np.resize(["a", "b"], len(X))), predict=predict_with_dip)
    rules, data = {"monotone": {"debt": "increasing"}}, LATER.assign(town=np.resize(["a", "new"], len(LATER)))
    assert functree.compare(explanation, explanation, rules=rules).passed
    comparison = functree.compare(explanation, explanation, rules=rules, data=data)
    (violation,) = comparison.result["violations"]
    example = violation["example"]
    rows = pd.DataFrame([{"debt": value} | example["row"] for value in example["values"]])
    assert predict_with_dip(rows).tolist() == pytest.approx(example["predictions"])
    assert example["predictions"][0] > example["predictions"][1]
    assert "own curve for the worst row" in comparison.html()


def test_noise_of_a_monotone_model_is_not_a_violation():
    rng = np.random.default_rng(0)
    explanation = explain_coarsely(X, predict=lambda x: predict_margins(x) + rng.normal(0, 0.05, len(x)))
    assert explanation._analysis.basis == "model"
    assert functree.compare(explanation, explanation, rules={"monotone": {"debt": "increasing"}}).passed


def test_calibrated_monotone_booster_from_joblib_passes_against_its_retrain(tmp_path):
    def explain_retrain(seed):
        x = make_rows(seed, 1000)
        booster = XGBClassifier(n_estimators=10, max_depth=1, monotone_constraints={"debt": 1}, n_jobs=1)
        model = CalibratedClassifierCV(booster, method="isotonic").fit(x, draw_labels(x, seed + 10))
        joblib.dump(model, path := tmp_path / f"{seed}.joblib")
        return model, functree.explain(X, model=path, probe_rows=6000, options={"max_nodes": 8}, n_jobs=1)

    (_, base), (model, candidate) = explain_retrain(3), explain_retrain(4)
    rules = {"monotone": {"debt": "increasing"}, "max_new_interaction": 0.05, "max_loss_increase": 1}
    result = functree.compare(base, candidate, rules=rules, data=LATER, target=LABELS).result
    assert (result["basis"], result["passed"], result["violations"]) == ("model", True, [])
    assert "monotone" not in {finding["rule"] for finding in result["undecided"]}
    brier = np.mean((model.predict_proba(LATER)[:, 1] - LABELS) ** 2)
    assert result["metrics"]["candidate"]["brier"] == pytest.approx(brier, rel=1e-4)
