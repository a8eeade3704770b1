"""Realistic outcome formats of models and surveys, each tested from a table to a report."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier

import functree
from functree_common.predictions import build_prediction_fields

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(3000, 3)), columns=list("abc"))
LABELS = np.column_stack([X.a > 0, X.b > 0.5, X.c > -0.5])


def explain_rows(rows=X, **arguments):
    if "predict" in arguments or "model" in arguments:
        arguments["probe_rows"] = 2400 if "model" in arguments else 8000
    return functree.explain(rows, options={"trees": 1}, progress=False, n_jobs=1, **arguments)


def get_warnings(explanation):
    return {warning["code"]: warning["message"] for warning in explanation.report()["warnings"]}


def get_max_interaction_strength(explanation):
    return max((effect["strength"] for effect in explanation.strengths(min_order=2)), default=0)


@pytest.mark.parametrize(
    ("predict", "expected_increase"),
    [
        (lambda x: expit(-6 + x.a + x.b / 2 + x.c / 2).round(3), 4),
        (lambda x: expit(6 - x.a - x.b / 2 - x.c / 2).round(3).astype("float32"), -4),
        (lambda x: expit(4 * x.a + 3 * x.b) + 1e-5, 16),
        (lambda x: expit(2 * x.a + 2 * x.b).clip(0.01, 0.99), 8),
    ],
)
def test_rounded_or_clipped_probabilities_of_additive_model_have_no_interaction(predict, expected_increase):
    explanation = explain_rows(predict=predict)
    low, high = explanation.partial_dependence("a", grid={"a": [-2, 2]})["slices"][0]["values"]
    assert explanation.report()["scale"] == "logit"
    assert get_max_interaction_strength(explanation) < 0.05
    assert high - low == pytest.approx(expected_increase, rel=0.1)


def test_rounded_probabilities_still_show_a_true_interaction():
    explanation = explain_rows(predictions=expit(-5 + X.a + X.b * X.c).round(3))
    (pair,) = explanation.strengths(min_order=2, min_strength=0.1)
    assert (pair["features"], pair["strength"]) == (["b", "c"], pytest.approx(0.71, abs=0.1))


def test_a_rare_flag_whose_rows_are_all_positive_is_no_leak():
    flag = np.arange(len(X)) % 33 == 0
    rows = X.assign(flag=flag.astype(int))
    explanation = explain_rows(rows, target=flag | (RNG.random(len(X)) < expit(X.a - 2)))
    assert ["flag"] in [effect["features"] for effect in explanation.strengths()]
    assert "likely_leak" not in get_warnings(explanation)


def test_remedy_in_sentinel_warning_removes_the_warning():
    rows = X[:1500].assign(y=np.r_[-999, -999, X.a[2:1500] + RNG.normal(size=1498)])
    assert "-999" in get_warnings(explain_rows(rows, target="y"))["sentinel_values"]
    corrected = explain_rows(rows, target="y", read={"missing": ["-999"]})
    assert "sentinel_values" not in get_warnings(corrected)
    assert corrected.strengths()[0]["features"] == ["a"]


@pytest.mark.parametrize(
    ("values", "remedy"),
    [
        (np.exp(X.a + X.b), '`scale` to "log"'),
        (100 * expit(2 * X.a + 2 * X.b), "divide these percentages by 100"),
        (np.exp(X.a), None),
        (np.exp(X.a + X.b * X.c / 2), None),
        (30 + X.a * X.b, None),
    ],
)
def test_another_scale_is_suggested_only_where_it_makes_the_outcome_additive(values, remedy):
    hint = get_warnings(explain_rows(predictions=values)).get("additive_on_other_scale")
    assert hint is None if remedy is None else remedy in hint


@pytest.mark.parametrize("pair_weight", [0, 1])
def test_interactions_caused_by_softmax_are_attributed_to_it(pair_weight):
    scores = np.column_stack([X.a + X.b, pair_weight * X.a * X.c, X.c - X.a - X.b])
    explanation = explain_rows(predictions=softmax(scores, axis=1))
    assert explanation.strengths(min_order=2, output="1")[0]["strength"] > 0.1
    assert ("softmax" in get_warnings(explanation).get("additive_on_other_scale", "")) == (not pair_weight)


@pytest.mark.parametrize("wrapper", [MultiOutputClassifier, OneVsRestClassifier])
def test_a_multi_label_classifier_has_one_output_for_each_label(wrapper):
    model = wrapper(LogisticRegression(C=0.01)).fit(X, LABELS.astype(int))
    for explanation in (explain_rows(model=model), explain_rows(X[:500], predictions=LABELS[:500])):
        outputs = explanation.report()["outputs"]
        assert [output["effects"][0]["features"] for output in outputs] == [["a"], ["b"], ["c"]]


def test_a_label_with_three_classes_has_an_output_for_each():
    labels = np.column_stack([np.where(X.a > 0, "p", "q"), pd.cut(X.b, 3, labels=list("uvw"))])
    model = ExtraTreesClassifier(2, max_depth=2).fit(X, labels)
    fields = build_prediction_fields(model.predict_proba(X[:4]), model.predict_proba)
    assert fields["classes"] == ["0", "1:u", "1:v", "1:w"]
    with pytest.raises(ValueError, match="one column at a time"):
        build_prediction_fields(model.predict(X[:4]), model.predict)


def test_multi_label_target_is_rejected():
    with pytest.raises(ValueError, match="one label at a time"):
        explain_rows(target=LABELS)
