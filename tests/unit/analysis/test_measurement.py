"""Measured effects of black-box functions, compared with brute-force strengths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit, softmax

import functree
from functree.core.model import Reference
from tests.unit.effects import oracles

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.uniform(-1, 1, (150, 4)), columns=list("abcd"))
ADDITIVE = {"max_order": 1}
"""An additive tree cannot represent the pair, so only the measurement can detect it."""


def compute_margin(x):
    x = np.asarray(x, dtype=float)
    return x[:, 0] + x[:, 1] ** 2 + 1.5 * x[:, 0] * x[:, 2]


def explain_function(x=X, predict=compute_margin, **arguments):
    arguments = {"probe_rows": 50_000, "options": ADDITIVE} | arguments
    return functree.explain(x, predict=predict, n_jobs=1, **arguments)


def get_effects(report, output=0):
    return {"".join(effect["features"]): effect for effect in report["outputs"][output]["effects"]}


def get_not_measured_message(report):
    return " ".join(warning["message"] for warning in report["warnings"] if warning["code"] == "not_measured")


def assert_strengths_match(report, function, weights=None, output=0):
    """Compare with brute force, within twice the interval's half-width so that chance failures are negligible."""
    reference = Reference(X.to_numpy(), np.ones(len(X)) if weights is None else weights)
    expected, actual = (oracles.compute_strengths(function, reference, 2), get_effects(report, output))
    for name, columns in {"a": (0,), "b": (1,), "ac": (0, 2)}.items():
        (low, high), strength = actual[name]["interval"], actual[name]["strength"]
        assert actual[name]["basis"] == "measured"
        assert abs(strength - expected[columns]) <= max(high - low, 0.002) < 0.2


@pytest.fixture(scope="module")
def explanation():
    return explain_function()


def test_pair_missing_from_the_tree_is_measured_with_its_shape_error(explanation):
    report = explanation.report()
    assert_strengths_match(report, compute_margin)
    measured_effects = get_effects(report)
    assert [name for name in measured_effects if len(name) > 1] == ["ac"]
    assert measured_effects["ac"]["shape_error"] == pytest.approx(measured_effects["ac"]["strength"])
    assert measured_effects["b"]["shape_error"] < 0.1
    assert report["outputs"][0]["unexplained"] < 0.3 < report["outputs"][0]["fidelity"]["relative_rmse"]


def test_a_saved_explanation_keeps_its_measurements(explanation, tmp_path):
    explanation.save(tmp_path / "saved.json")
    loaded = functree.load(tmp_path / "saved.json")
    expected = functree.compare(explanation, explanation).result | {"basis": "surrogate"}
    assert functree.compare(loaded, loaded).result == expected


@pytest.mark.parametrize("probe_rows", [600, 2500, 7001])
def test_probe_rows_limits_the_total_rows_scored(probe_rows):
    calls = []
    report = explain_function(
        predict=lambda x: calls.append(len(x)) or compute_margin(x), probe_rows=probe_rows
    ).report()
    assert 0.8 * probe_rows < sum(calls) == report["scored_rows"] <= probe_rows
    assert ("Set it to 2,500 or more" in get_not_measured_message(report)) == (len(calls) == 1) == (probe_rows == 600)


def test_a_good_fit_needs_fewer_rows_than_a_poor_one():
    good, poor = (
        explain_function(X[:40], probe_rows=None, options=options).report()["scored_rows"] for options in ({}, ADDITIVE)
    )
    assert 3 * good < poor <= 300_000


def test_weights_count_in_the_measurement():
    weights = np.where(X["c"] > 0.3, 9.0, 1.0) * (np.arange(len(X)) > 9)
    assert_strengths_match(explain_function(weights=weights).report(), compute_margin, weights)


def test_each_class_is_measured_on_its_own_logit():
    def predict_probabilities(x):
        return softmax(np.outer(compute_margin(x), [1, 0, -1]), axis=1)

    report = explain_function(predict=predict_probabilities, classes=["up", "flat", "down"]).report()
    assert [output["name"] for output in report["outputs"]] == ["up", "flat", "down"]
    assert_strengths_match(report, lambda x: logit(predict_probabilities(x)[:, 2]), output=2)


def test_indicators_are_spliced_together_and_non_feature_columns_reach_the_model():
    level, received_frames = np.arange(len(X)) % 3, []
    x = X.assign(k_x=level == 0, k_y=level == 1, k_z=level == 2, same=1.0)

    def record_and_predict(rows):
        received_frames.append(rows)
        return rows["same"] * (rows["a"] + rows["b"] * rows["k_y"])

    report = explain_function(x, record_and_predict, one_hot={"k": ["k_x", "k_y", "k_z"]}).report()
    assert (received_frames[1][["k_x", "k_y", "k_z"]].sum(axis=1) == 1).all()
    assert get_effects(report)["bk"]["basis"] == "measured"


def test_rounding_is_not_measured_as_an_interaction():
    def predict_additive(x):
        return expit(2 * x["a"] + 2 * x["b"] + x["c"]).round(2)

    report = explain_function(predict=predict_additive).report()
    assert get_effects(report)["a"]["basis"] == "measured"
    assert max((effect["strength"] for name, effect in get_effects(report).items() if len(name) > 1), default=0) < 0.01
    assert_strengths_match(
        explain_function(predict=lambda x: expit(compute_margin(x)).round(2)).report(), compute_margin
    )


@pytest.mark.parametrize(
    ("predict", "reason"),
    [
        (lambda x: compute_margin(x) > 0.3, "no finite logit"),
        (lambda x: expit(9 * compute_margin(x)).round(2), "logits are unbounded"),
        (lambda x: np.where(x["a"] * x["b"] > 0.5, np.nan, compute_margin(x)), "have no prediction"),
        (lambda x: compute_margin(x) + np.random.default_rng(len(x)).normal(size=len(x)), "unlike those"),
    ],
    ids=["labels", "saturated", "rejected", "random"],
)
def test_unmeasurable_model_gets_a_warning_with_the_reason(predict, reason):
    report = explain_function(predict=predict, probe_rows=5000).report()
    assert reason in get_not_measured_message(report)
    assert get_effects(report)["a"]["basis"] == "surrogate"


def test_labels_are_measured_on_the_identity_scale():
    def predict_labels(x):
        return compute_margin(x) > 0.3

    assert_strengths_match(
        explain_function(predict=predict_labels, scale="identity").report(), lambda x: 1.0 * predict_labels(x)
    )


def test_a_table_larger_than_the_reference_is_measured_on_its_own_rows(monkeypatch):
    monkeypatch.setattr("functree.preprocessing.reference.MAX_REFERENCE_ROWS", 100)
    report = explain_function(X.assign(d=X["d"].where(X["d"] < 0.9, np.inf))).report()
    assert (report["reference_rows"], get_not_measured_message(report)) == (100, "")
    assert get_effects(report)["ac"]["strength"] > 0.4
