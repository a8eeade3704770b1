"""Evaluation against outcomes. benchmarks/evaluation.py measures the same rates on more seeds."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn import metrics
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import functree
from benchmarks import dependent_evaluation, evaluation
from functree.evaluation.outcomes import ScoredOutput
from functree.evaluation.regression import Regression
from functree_client import Client, ServiceError
from tests.unit.model_io.fitted_models import make_lightgbm, make_xgboost

FAST_OPTIONS = {"options": {"trees": 1, "max_nodes": 8}}


@pytest.fixture(autouse=True, scope="module")
def single_thread_limit():
    with threadpool_limits(1):
        yield


def make_rows(seed, row_count=2000):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(row_count, 3)), columns=list("abc"))
    score = (rows.a + rows.a * rows.b).to_numpy()
    probabilities = softmax(np.column_stack([score, rows.c, 0 * score]), axis=1)
    return rows.assign(
        amount=score + rng.normal(size=row_count),
        flag=np.where(rng.random(row_count) < expit(score), "Yes", "No"),
        kind=np.array(list("pqr"))[(probabilities.cumsum(axis=1) < rng.random((row_count, 1))).sum(axis=1)],
        years=(years := rng.uniform(0.5, 2, row_count)),
        claims=rng.poisson(years * np.exp(score / 3)),
        cost=rng.gamma(3, np.exp(score / 3)),
        w=rng.uniform(0.2, 3, row_count),
        region=rng.choice(["north", "south", None], row_count),
    )


TRAIN, TEST_ROWS = make_rows(0), make_rows(1)
X, TEST_X = TRAIN[list("abc")], TEST_ROWS[list("abc")]


def get_single_output(evaluation_result):
    (output,) = evaluation_result.result["outputs"]
    return output


def get_confirmed_effects(output):
    return {" ".join(effect["features"]) for effect in output["effects"] if effect["confirmed"]}


def get_warning_codes(evaluation_result):
    return [warning["code"] for warning in evaluation_result.result["warnings"]]


@pytest.fixture(scope="module")
def regressor():
    model = make_xgboost(n_estimators=30).fit(X, TRAIN.amount)
    return model, functree.explain(X, model=model)


@pytest.fixture(scope="module")
def classifier():
    model = make_lightgbm("LGBMClassifier", n_estimators=30).fit(X, TRAIN.flag)
    return model, functree.explain(X, model=model)


@pytest.mark.slow
def test_only_true_interactions_are_confirmed_and_intervals_have_nominal_coverage(monkeypatch):
    for name, value in (("TRAINING_ROWS", 4000), ("TEST_ROWS", 3000), ("LARGE_SAMPLE_FACTOR", 3)):
        monkeypatch.setattr(evaluation, name, value)
    cases = [("numbers", 0.8, 0), ("labels", 0, 1), ("counts", 0, 2), ("entities", 0.8, 3)]
    counts = sum((evaluation.count_effect_verdicts(*case) for case in cases), Counter())
    assert counts["true confirmed"] == counts["true"] == 12
    assert counts["confirmed"] <= 0.01 * counts["false"]
    assert counts["covered"] > 0.87 * counts["intervals"]
    assert (counts["seen"], counts["warned"]) == (4, 0)


@pytest.mark.parametrize("kind", ["numbers", "labels"])
@pytest.mark.slow
def test_a_model_of_shuffled_labels_has_nothing_confirmed(kind, monkeypatch):
    monkeypatch.setattr(evaluation, "TRAINING_ROWS", 2000)
    assert evaluation.count_shuffled_confirmations(kind, 1) == Counter(models=1, real=0, shuffled=0)


@pytest.mark.slow
def test_injected_segment_ranks_first_and_correct_model_has_none():
    counts = evaluation.sum_segment_detections("numbers", range(10))
    assert counts["found"] >= 9
    assert counts["false"] <= 1


def test_segment_text_describes_levels_and_missing_values():
    rows = TEST_ROWS.assign(c=TEST_ROWS.c.where(TEST_ROWS.w < 2))
    explanation = functree.explain(rows[["a", "c", "region"]], predictions=rows.a, **FAST_OPTIONS)
    in_segment = rows.c.isna() & (rows.region == "south")
    noisy = rows.a + 2 * in_segment + np.random.default_rng(0).normal(size=len(rows))
    segment = get_single_output(explanation.evaluate(rows, target=noisy))["segments"][0]
    assert [condition["text"] for condition in segment["conditions"]] == ["c is missing", "region is south"]
    assert segment["share"] == pytest.approx(in_segment.mean())
    assert segment["interval"][0] < segment["predicted"] + 2 < segment["interval"][1]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("group_size", [1, 3, 40])
def test_standard_errors_match_leave_one_group_out_refits(loss, group_size):
    rng, ones = np.random.default_rng(0), np.ones(480)
    columns, groups = rng.normal(size=(2, 480)), np.arange(480) // group_size
    y = (rng.random(480) < expit(columns[0])) * 1.0
    scored = ScoredOutput(loss, y, columns[0], ones, ones, ones, True, groups=groups if group_size > 1 else None)

    def fit_reference_coefficients(rows):
        if loss == "logistic":
            return LogisticRegression(C=1e9, tol=1e-9).fit(columns.T[rows], y[rows]).coef_[0]
        return np.linalg.lstsq(np.c_[columns.T, ones][rows], y[rows])[0][:2]

    full_coefficients = fit_reference_coefficients(ones > 0)
    expected_errors = np.sqrt(
        sum((fit_reference_coefficients(groups != group) - full_coefficients) ** 2 for group in set(groups))
    )
    values, actual_errors, *_ = zip(*Regression(scored, columns).compute_estimates()[0], strict=True)
    np.testing.assert_allclose(values, full_coefficients, atol=2e-3)
    np.testing.assert_allclose(actual_errors, expected_errors, rtol=0.04)


def test_dependent_rows_widen_the_intervals(regressor):
    copies = pd.concat([TEST_ROWS[:300].assign(person=range(300), day=range(300))] * 6)
    unduplicated = get_single_output(regressor[1].evaluate(TEST_ROWS[:300], target="amount"))
    for role in ({}, {"group_by": "person"}):
        output = get_single_output(evaluation_result := regressor[1].evaluate(copies, target="amount", **role))
        assert get_warning_codes(evaluation_result) == ([] if role else ["dependent_rows"])
        assert 0.8 < np.ptp(output["interval"]) / np.ptp(unduplicated["interval"]) < 1.5
        widths = [np.ptp(compared_output["orders"][0]["interval"]) for compared_output in (output, unduplicated)]
        assert 0.8 < widths[0] / widths[1] < 1.5
    by_day = get_single_output(regressor[1].evaluate(copies, target="amount", time_order="day"))
    assert np.ptp(by_day["interval"]) > 0.6 * np.ptp(unduplicated["interval"])


@pytest.mark.parametrize("kind", dependent_evaluation.GENERATED)
@pytest.mark.slow
def test_dependent_rows_without_a_role_confirm_no_noise(kind):
    trials = (dependent_evaluation.count_false_alarms(kind, None, seed, 1200) for seed in range(4))
    counts = sum(trials, Counter())
    for name in {name for name, _ in counts}:
        assert counts[name, "detected"] == (0 if kind == "independent" else 4)
        assert counts[name, "any noise"] == 0 and counts[name, "missed"] <= 1
        assert counts[name, "strongest"] >= 3


def test_an_id_column_that_is_no_feature_groups_shuffled_rows(regressor):
    rng = np.random.default_rng(0)
    person = rng.integers(0, 120, len(TEST_ROWS))
    rows = TEST_ROWS.assign(person=person, amount=TEST_ROWS.amount + rng.normal(size=120)[person])
    rows["person"] = "p" + rows.person.astype(str)
    detected, declared = (regressor[1].evaluate(rows, target="amount", **role) for role in ({}, {"group_by": "person"}))
    assert [warning["features"] for warning in detected.result["warnings"]] == [["person"]]
    assert get_single_output(detected)["interval"] == pytest.approx(get_single_output(declared)["interval"])


def test_regression_metrics_match_scikit_learn_overall_and_by_group(regressor):
    model, explanation = regressor
    output = get_single_output(explanation.evaluate(TEST_ROWS, target="amount", weights="w", split_by="region"))
    assert [group["group"] for group in output["groups"]] == ["north", "south", None]
    for summary, rows in ((output, TEST_ROWS), (output["groups"][1], TEST_ROWS[TEST_ROWS.region == "south"])):
        pair, weights = (rows.amount, model.predict(rows[list(X)])), {"sample_weight": rows.w}
        assert summary["metrics"] == pytest.approx(
            {
                "loss": metrics.mean_squared_error(*pair, **weights),
                "rmse": metrics.root_mean_squared_error(*pair, **weights),
                "r2": metrics.r2_score(*pair, **weights),
            }
        )
        assert summary["observed"] == pytest.approx(np.average(rows.amount, weights=rows.w))
    assert {"a", "a b"} <= get_confirmed_effects(output)
    for bins in (output["calibration"], output["along"]["a"]):
        assert sum(bin_summary["rows"] for bin_summary in bins) == len(TEST_ROWS)
        assert all(
            bin_summary["interval"][0] < bin_summary["observed"] < bin_summary["interval"][1] for bin_summary in bins
        )


def test_metrics_of_two_classes_equal_scikit_learns(classifier):
    forest = RandomForestClassifier(20, max_depth=5, random_state=0).fit(X, TRAIN.flag)
    for model, explanation in (classifier, (forest, functree.explain(X, model=forest))):
        output = get_single_output(explanation.evaluate(TEST_ROWS, target="flag", weights="w"))
        pair, weights = ((TEST_ROWS.flag == "Yes", model.predict_proba(TEST_X)[:, 1]), {"sample_weight": TEST_ROWS.w})
        expected = {
            "log_loss": metrics.log_loss(*pair, **weights),
            "brier": metrics.brier_score_loss(*pair, **weights),
            "auc": metrics.roc_auc_score(*pair, **weights),
        }
        expected["loss"] = expected["brier" if model is forest else "log_loss"]
        assert output["metrics"] == pytest.approx(expected)
        assert "a b" in get_confirmed_effects(output)


@pytest.mark.parametrize(
    ("objective", "target", "power"),
    [("count:poisson", "claims", 1), ("reg:gamma", "cost", 2), ("reg:tweedie", "claims", 1.5)],
)
def test_deviances_equal_scikit_learns_with_the_explanations_exposure(objective, target, power):
    model = make_xgboost(objective=objective).fit(X, TRAIN[target], base_margin=np.log(TRAIN.years))
    explanation = functree.explain(TRAIN, model=model, exposure="years")
    output = get_single_output(explanation.evaluate(TEST_ROWS, target=target))
    means = model.predict(TEST_X, base_margin=np.log(TEST_ROWS.years))
    expected = metrics.mean_tweedie_deviance(TEST_ROWS[target], means, power=power)
    assert output["metrics"]["loss"] == pytest.approx(expected, rel=1e-5)
    assert output["observed"] == pytest.approx(TEST_ROWS[target].sum() / TEST_ROWS.years.sum())
    with pytest.raises(functree.InputError, match="exposure: There is no column 'years'"):
        explanation.evaluate(TEST_ROWS.drop(columns="years"), target=target)


def test_each_class_is_evaluated_on_its_own_effects():
    model = make_lightgbm("LGBMClassifier", n_estimators=30).fit(X, TRAIN.kind)
    result = functree.explain(X, model=model).evaluate(TEST_ROWS, target="kind").result
    assert result["metrics"] == pytest.approx(
        {
            "loss": metrics.log_loss(TEST_ROWS.kind, model.predict_proba(TEST_X)),
            "accuracy": metrics.accuracy_score(TEST_ROWS.kind, model.predict(TEST_X)),
        }
    )
    output_p, output_q, _ = result["outputs"]
    auc = metrics.roc_auc_score(TEST_ROWS.kind == "q", model.predict_proba(TEST_X)[:, 1])
    assert output_q["metrics"]["auc"] == pytest.approx(auc)
    assert "a b" in get_confirmed_effects(output_p)
    assert "c" in get_confirmed_effects(output_q)


def test_several_outputs_take_a_column_each():
    model = RandomForestRegressor(5, max_depth=5, random_state=0).fit(X, TRAIN[["amount", "cost"]])
    result = functree.explain(X, model=model).evaluate(TEST_ROWS, target=["amount", "cost"]).result
    expected = metrics.r2_score(TEST_ROWS[["amount", "cost"]], model.predict(TEST_X), multioutput="raw_values")
    assert [output["metrics"]["r2"] for output in result["outputs"]] == pytest.approx(expected)


def test_black_box_is_evaluated_on_its_predictions_or_gets_a_warning(classifier):
    predict = classifier[0].predict_proba
    explanation = functree.explain(X, predict=predict, probe_rows=6000, **FAST_OPTIONS)
    assert get_warning_codes(explanation.evaluate(TEST_ROWS, target="flag", basis="surrogate")) == ["surrogate_judged"]
    evaluation_result = explanation.evaluate(TEST_ROWS, target="flag", predictions=predict(TEST_X))
    assert (get_warning_codes(evaluation_result), evaluation_result.result["basis"]) == ([], "predictions")
    assert evaluation_result.result["metrics"]["loss"] == pytest.approx(
        metrics.log_loss(TEST_ROWS.flag, predict(TEST_X))
    )
    assert "a b" in get_confirmed_effects(get_single_output(evaluation_result))
    with pytest.raises(functree.InputError, match="probabilities"):
        explanation.evaluate(TEST_ROWS, target="flag", prediction_column="amount")


def test_function_tree_uses_its_target_and_detects_training_rows():
    explanation = functree.explain(TRAIN[[*X, "amount"]], target="amount", **FAST_OPTIONS)
    assert {"a", "a b"} <= get_confirmed_effects(
        get_single_output(evaluation_result := explanation.evaluate(TEST_ROWS))
    )
    assert (get_warning_codes(evaluation_result), get_warning_codes(explanation.evaluate(TRAIN[:900]))) == (
        [],
        ["training_rows"],
    )


def test_slopes_detect_training_rows_that_are_not_reference_rows():
    model = make_xgboost(n_estimators=100, max_depth=6).fit(X, TRAIN.amount)
    evaluation_result = functree.explain(TEST_X, model=model).evaluate(TRAIN, target="amount")
    assert get_warning_codes(evaluation_result) == ["training_rows"]
    assert "training rows" in repr(evaluation_result)


def test_collinear_effects_are_marked_and_tested_together():
    train_rows, test_rows = (rows[["a", "b"]].assign(twin=rows.a + rows.c / 50) for rows in (TRAIN, TEST_ROWS))
    explanation = functree.explain(
        train_rows, predict=lambda frame: (frame.a + frame.twin) / 2 + frame.b, probe_rows=6000
    )
    output = get_single_output(explanation.evaluate(test_rows, target=TEST_ROWS.a + TEST_ROWS.b + TEST_ROWS.w))
    assert {effect["features"][0] for effect in output["effects"][:3] if effect["collinear"]} == {"a", "twin"}
    joint = output["joint_effects"][0]
    assert (sorted(joint["effects"]), joint["confirmed"]) == ([["a"], ["twin"]], True)
    assert joint["slope"] == pytest.approx(1, abs=0.1)


def test_missing_outcomes_are_counted_and_classes_maps_other_labels(classifier):
    rows = TEST_ROWS.assign(flag=TEST_ROWS.flag.str.lower().where(TEST_ROWS.w < 2))
    with pytest.raises(functree.InputError, match=r"'no', 'yes'.*'Yes'.*`classes`"):
        classifier[1].evaluate(rows, target="flag")
    evaluation_result = classifier[1].evaluate(rows, target="flag", classes=["no", "yes"])
    assert (evaluation_result.result["dropped_rows"], get_warning_codes(evaluation_result)) == (
        (TEST_ROWS.w >= 2).sum(),
        ["missing_outcome"],
    )
    expected = classifier[1].evaluate(TEST_ROWS[TEST_ROWS.w < 2], target="flag").result["metrics"]
    assert evaluation_result.result["metrics"] == expected


@pytest.mark.parametrize(
    ("rows", "fields", "message"),
    [
        (TEST_ROWS.assign(flag="No"), {}, "only one class, 'No'"),
        (TEST_ROWS[:20], {}, "Too few rows: an evaluation needs 30"),
        (TEST_ROWS.assign(flag=None), {}, "2,000 of 2,000 rows have no finite value"),
        (TEST_ROWS, {"target": "kind"}, "'p', 'q', 'r'"),
        (TEST_ROWS, {"target": None}, "Name the column of outcomes"),
        (TEST_ROWS, {"exposure": "years"}, "log scale"),
        (TEST_ROWS, {"group_by": "region", "split_by": "nowhere"}, "split_by: There is no column"),
    ],
)
def test_invalid_outcomes_are_rejected_with_the_cause(classifier, rows, fields, message):
    with pytest.raises(functree.InputError, match=message):
        classifier[1].evaluate(rows, **{"target": "flag"} | fields)


def test_target_with_model_raises_error_that_suggests_evaluate(regressor):
    with pytest.raises(TypeError, match="`evaluate`"):
        functree.explain(TRAIN, model=regressor[0], target="amount")


def test_dates_split_by_month(regressor):
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(len(TEST_ROWS)) % 90, "D")
    output = get_single_output(regressor[1].evaluate(TEST_ROWS, target="amount", split_by=days))
    assert [group["group"] for group in output["groups"]] == ["2025-01", "2025-02", "2025-03"]


def test_explained_is_a_true_r2_when_squared_strengths_are_not_additive():
    rows = X[:150].assign(b=X.a + X.b / 2)

    def compute_target(frame):
        return frame.a + frame.b + frame.a * frame.b * frame.c

    model = make_xgboost(n_estimators=20).fit(rows, compute_target(rows))
    (output,) = functree.explain(rows, model=model, **FAST_OPTIONS).report()["outputs"]
    predictions = model.predict(rows)
    main_effects = {
        feature: [model.predict(rows.assign(**{feature: value})).mean() for value in rows[feature]] for feature in rows
    }
    expected_r2 = [
        1 - np.var(predictions - approximation) / predictions.var()
        for approximation in (
            np.sum([*main_effects.values()], axis=0),
            main_effects[output["effects"][0]["features"][0]],
        )
    ]
    explained = output["explained"]
    assert [explained["main_effects"], explained["leading"][0]] == pytest.approx(expected_r2, abs=1e-4)
    assert explained["leading"][-1] == pytest.approx(1)
    assert (
        abs(sum(effect["strength"] ** 2 for effect in output["effects"] if effect["order"] == 1) - expected_r2[0]) > 0.1
    )
    one_node_explanation = functree.explain(rows, model=lambda frame: model.predict(frame), options={"max_nodes": 1})
    measured = one_node_explanation.report()["outputs"][0]["explained"]
    assert (measured["basis"], measured["pairs"] < 0.95) == ("measured", True)


def test_page_starts_with_the_verdict_and_escapes_names(service, mlflow):
    names = {"a": "<b>a</b>", "amount": "<i>y</i>"}
    train, test_rows = (rows.rename(columns=names) for rows in (TRAIN, TEST_ROWS))
    request = {"target": "<i>y</i>", "features": ["<b>a</b>", "b", "c"], **FAST_OPTIONS}
    local = functree.explain(train, **request).evaluate(test_rows, split_by="region")
    with Client(service.url) as client:
        evaluation_result = client.explain(train, **request).evaluate(test_rows, split_by="region")
        assert evaluation_result.html() == (page := local.html())
        assert client.request("GET", "/v1/evaluations").json()["items"][0]["id"] == evaluation_result.id
        run = mlflow.get_run(evaluation_result.log_to_mlflow())
        evaluation_result.delete()
        with pytest.raises(ServiceError):
            evaluation_result.html()
    assert run.data.metrics["functree/evaluation/r2"] == pytest.approx(local.result["metrics"]["r2"])
    assert page.index("The outcomes bear out") < page.index("<figure")
    assert "<b>a</b>" not in page
    assert "<i>y" not in page
    assert local.plot("b").get_xlabel() == "b"
    assert local.plot().get_xlabel() == "slope"
