"""The gate with a history, with outcomes, and with effect screening."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss, mean_squared_error

import functree
from tests.unit.model_io.fitted_models import make_xgboost

FEATURES = ["hour", "temp", "humidity", "rain", "kind"]


def make_month_rows(month, row_count=1200):
    """Generate one month of rows. The temperature increases with ``month``, and rain is rare."""
    rng = np.random.default_rng(month)
    x = pd.DataFrame(
        {
            "hour": rng.integers(0, 24, row_count),
            "temp": rng.normal(5 + 2 * month, 6, row_count),
            "humidity": rng.uniform(30, 100, row_count),
            "rain": rng.exponential(2, row_count) * (rng.random(row_count) < 0.07),
            "kind": pd.Categorical(rng.choice(list("pq"), row_count)),
        }
    )
    mean = 2 * np.sin(x.hour / 3.82) + x.temp / 6 - x.humidity / 40 + (x.kind == "q") - x.rain / 4
    return x.assign(y=mean + rng.normal(0, 0.5, row_count))


def fit_model(rows, **options):
    options = {"n_estimators": 25, "max_depth": 3} | options
    return make_xgboost(**options).fit(rows.drop(columns="y"), rows.y)


def explain_version(rows, reference_rows=None):
    return functree.explain(rows if reference_rows is None else reference_rows, model=fit_model(rows))


def list_violations(comparison):
    return [(violation["rule"], *violation["features"]) for violation in comparison.result["violations"]]


def list_warning_codes(comparison):
    return [warning["code"] for warning in comparison.result["warnings"]]


@pytest.fixture(scope="module")
def versions():
    return [explain_version(make_month_rows(number)) for number in range(8)]


@cache
def explain_scaled_version(factor):
    """Return the next month's version, trained on an outcome that is multiplied by ``factor``."""
    return explain_version(NEXT_MONTH.assign(y=NEXT_MONTH.y * factor))


def compare_with_history(versions, candidate):
    return functree.compare(versions[4], candidate, history=versions[:4])


NEXT_MONTH = make_month_rows(5)
FAULTS = {
    "unit": ({"temp": NEXT_MONTH.temp * 1.8 + 32}, "temp", "now runs from"),
    "unit of a rare event": ({"rain": NEXT_MONTH.rain * 25}, "rain", "times what they were"),
    "blank": ({"humidity": np.nan}, "humidity", "missing in 100%"),
    "blank levels": ({"kind": np.nan}, "kind", "blank"),
    "zeros": ({"humidity": 0.0}, "humidity", "is now always 0"),
    "swap": ({"temp": NEXT_MONTH.humidity, "humidity": NEXT_MONTH.temp}, "humidity", "swapped with"),
    "clock": ({"hour": (NEXT_MONTH.hour + 5) % 24}, "hour", "shifted"),
    "leak": ({"late": NEXT_MONTH.y + np.sin(np.arange(len(NEXT_MONTH))) / 2}, "late", "leak"),
    "outcome": ({"y": NEXT_MONTH.y * 100}, None, "outcome's unit"),
}


def test_valid_retrains_pass_without_explicit_limits(versions):
    for n in range(5, 8):
        comparison = functree.compare(*versions[n - 1 : n + 1], history=versions[n - 5 : n - 1])
        assert comparison.passed and not list_warning_codes(comparison)
    assert comparison.result["inputs"][0]["feature"] == "temp"
    assert "4 earlier retrains" in comparison.html()


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_retrain_fails_and_the_cause_is_listed_first(versions, fault):
    columns, name, expected_message = FAULTS[fault]
    comparison = compare_with_history(versions, explain_version(NEXT_MONTH.assign(**columns)))
    first_violation = comparison.result["violations"][0]
    assert first_violation["rule"] == "history" and first_violation["value"] > first_violation["limit"]
    assert first_violation["features"] in ([[name], ["temp"]] if fault == "swap" else [[name] if name else []])
    assert expected_message in first_violation["message"]


def test_faults_are_detected_when_all_versions_share_reference_rows():
    clean_rows = make_month_rows(3)
    *past_versions, valid_retrain = (explain_version(make_month_rows(number), clean_rows) for number in range(6))
    assert compare_with_history(past_versions, valid_retrain).passed
    for fault in ("unit", "blank", "clock"):
        columns, name, _ = FAULTS[fault]
        assert list_violations(
            compare_with_history(past_versions, explain_version(NEXT_MONTH.assign(**columns), clean_rows))
        )[0] == ("history", name)


def test_short_history_warns_and_old_versions_may_have_other_columns(versions):
    oldest = explain_version(make_month_rows(2).drop(columns="rain").assign(kind=1.5, gone=np.arange(1200) % 7))
    comparison = functree.compare(versions[4], versions[5], history=[oldest, versions[3]])
    assert comparison.passed and list_warning_codes(comparison) == ["short_history"]
    faulty_version = explain_version(NEXT_MONTH.assign(temp=NEXT_MONTH.temp * 100))
    assert list_violations(functree.compare(versions[4], faulty_version, history=[oldest]))[0] == ("history", "temp")


def test_keep_features_and_max_difference_rules_are_enforced(versions):
    reduced_version = explain_version(make_month_rows(4).drop(columns="humidity"))
    for keep_features, expected in ((True, ["humidity"]), (["HUMIDITY"], ["humidity"]), (["temp"], [])):
        comparison = functree.compare(versions[4], reduced_version, rules={"keep_features": keep_features})
        assert list_violations(comparison) == [("keep_features", name) for name in expected]
    difference = comparison.result["outputs"][0]["difference"]
    for limit, passed in ((difference * 0.99, False), (difference * 1.01, True)):
        assert functree.compare(versions[4], reduced_version, rules={"max_difference": limit}).passed == passed


def test_outcomes_give_verdicts_for_the_loss_and_for_each_change():
    """The base lacks the humidity, and the candidate has a shifted hour."""
    rows, new_rows = make_month_rows(4), make_month_rows(4, 3000)
    models = fit_model(rows.assign(humidity=0.0)), fit_model(rows.assign(hour=(rows.hour + 3) % 24))
    sides = [functree.explain(rows, model=model) for model in models]
    options = {"data": new_rows, "target": "y", "rules": {"max_loss_increase": 0.02}}
    comparison = functree.compare(*sides, **options)
    result, (base_loss, candidate_loss) = (
        comparison.result,
        (mean_squared_error(new_rows.y, model.predict(new_rows[FEATURES])) for model in models),
    )
    assert [result["metrics"][side]["loss"] for side in ("base", "candidate")] == pytest.approx(
        [base_loss, candidate_loss]
    )
    assert result["loss"]["increase"] == pytest.approx(candidate_loss / base_loss - 1, rel=1e-5)
    verdicts = {" ".join(effect["features"]): effect["verdict"] for effect in result["effects"]}
    assert (result["loss"]["verdict"], verdicts["hour"], verdicts["humidity"]) == ("worse", "worse", "better")
    assert list_violations(comparison) == [("max_loss_increase",)] and "Changes that hurt" in comparison.html()
    assert functree.compare(*sides[::-1], **options).result["loss"]["verdict"] == "better"
    self_comparison = functree.compare(sides[0], sides[0], **options)
    assert self_comparison.passed and self_comparison.result["loss"]["verdict"] == "undecided"


@pytest.mark.parametrize(("factor", "history_length"), [(1.4, 4), (20, 0)])
def test_a_significantly_higher_loss_fails_by_default(versions, factor, history_length):
    candidate, history = explain_scaled_version(factor), versions[:history_length]
    comparison = functree.compare(versions[4], candidate, history=history, data=make_month_rows(5, 500), target="y")
    assert (comparison.passed, list_violations(comparison)) == (False, [("max_loss_increase",)])


def test_an_outlier_in_the_loss_of_the_base_does_not_hide_a_large_increase(versions):
    rows = make_month_rows(5, 500)
    rows.loc[0, "y"] += 15
    candidate = explain_scaled_version(20)
    loss = functree.compare(versions[4], candidate, data=rows, target="y").result["loss"]
    assert loss["verdict"] == "worse" and loss["interval"][0] > loss["increase"] / 5


def test_loss_increase_is_tolerated_within_the_limit_and_fails_above_it(versions):
    sides = versions[4], explain_scaled_version(1.4)
    options = {"data": make_month_rows(5, 500), "target": "y"}
    loss = functree.compare(*sides, **options).result["loss"]
    low_limit_rules, high_limit_rules = ({"max_loss_increase": loss["increase"] * factor} for factor in (0.99, 1.01))
    assert functree.compare(*sides, rules=low_limit_rules, **options).passed is False
    comparison = functree.compare(*sides, rules=high_limit_rules, **options)
    assert (comparison.passed, comparison.result["loss"]["verdict"]) == (True, "tolerated")
    assert "within the limit" in (page := comparison.html()) and ">worse<" not in page


def test_a_comparison_with_nothing_to_check_does_not_pass(versions, mlflow):
    comparison = functree.compare(*versions[:2])
    assert (comparison.passed, list_warning_codes(comparison)) == (None, ["no_rules"])
    assert "nothing was checked" in repr(comparison)
    assert "nothing was checked" in (page := comparison.html()) and 'class="verdict "' in page
    logged_metrics = mlflow.get_run(comparison.log_to_mlflow()).data.metrics
    assert (logged_metrics["functree/passed"], logged_metrics["functree/checked"]) == (0, 0)


@pytest.mark.parametrize("cuts", [[1], [0, 2]])
def test_classifiers_are_compared_by_log_loss(cuts):
    rows, new_rows = (
        item.assign(y=np.digitize(item.y, cuts)) for item in (make_month_rows(4), make_month_rows(4, 2000))
    )
    models = [
        make_xgboost("XGBClassifier", n_estimators=15, max_depth=3).fit(x, rows.y)
        for x in (rows[FEATURES].assign(temp=0.0), rows[FEATURES])
    ]
    sides = (functree.explain(rows, model=model) for model in models)
    result = functree.compare(*sides, data=new_rows[FEATURES], target=new_rows.y).result
    expected = log_loss(new_rows.y, models[1].predict_proba(new_rows[FEATURES]))
    assert result["metrics"]["candidate"]["loss"] == pytest.approx(expected, rel=1e-5)
    temperature_effect = next(item for item in result["effects"] if item["features"] == ["temp"])
    assert result["loss"]["verdict"] == temperature_effect["verdict"] == "better"


@pytest.mark.parametrize(
    ("options", "expected_message"),
    [
        ({"rules": {"max_loss_increase": 0.1}}, "needs `target`"),
        ({"target": "y"}, "as `data`"),
        ({"target": "z", "data": NEXT_MONTH}, "'z'"),
        ({"rules": {"keep_features": ["tmep"]}}, "keep_features.*'temp'"),
    ],
)
def test_invalid_request_error_names_the_cause(versions, options, expected_message):
    with pytest.raises(functree.InputError, match=expected_message):
        functree.compare(*versions[:2], **options)


@pytest.fixture(scope="module")
def deep_versions():
    def explain_deep_version(seed):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.normal(size=(3000, 10))).add_prefix("x")
        interaction = seed * 8 * (x[["x3", "x4", "x5", "x6", "x7"]] > 0).all(axis=1)
        y = x.x0 + 3 * expit(x.x1 * x.x2) + interaction + rng.normal(0, 0.5, len(x))
        return functree.explain(x, model=make_xgboost(n_estimators=20, max_depth=6).fit(x, y))

    return explain_deep_version(0), explain_deep_version(1)


@pytest.mark.parametrize("limit", [0.1, 0.04, 0.01])
@pytest.mark.slow
def test_screening_finds_the_same_violations_as_the_full_search(monkeypatch, deep_versions, limit):
    sides, rules = deep_versions, {"max_change": 2 * limit, "max_new_interaction": limit}
    screened_result = functree.compare(*sides, rules=rules).result
    monkeypatch.setattr("functree.comparison.changes.screen_changed_effects", lambda *_: None)
    full_result = functree.compare(*sides, rules=rules).result
    assert screened_result["violations"] == full_result["violations"] != []
    assert screened_result["effects"][:10] == full_result["effects"][:10]
    assert limit < 0.1 or len(screened_result["effects"]) < len(full_result["effects"]) / 3


def test_surrogate_error_widens_the_loss_interval_of_a_black_box():
    rows, new_rows = make_month_rows(4), make_month_rows(4, 3000)
    models = [fit_model(rows, max_depth=depth) for depth in (2, 6)]
    x, widths = rows[FEATURES], []
    for build_source in (lambda model: {"model": model}, lambda model: {"predictions": model.predict(x)}):
        sides = [functree.explain(x, **build_source(model), options={"trees": 1}) for model in models]
        comparison = functree.compare(*sides, data=new_rows, target="y")
        widths.append(np.ptp(comparison.result["loss"]["interval"]))
    assert widths[1] > 2 * widths[0] and "surrogate_judged" in list_warning_codes(comparison)


def test_multiclass_history_violation_names_the_class():
    def explain_classifier(rows):
        model = make_xgboost("XGBClassifier", n_estimators=10, max_depth=3)
        return functree.explain(rows, model=model.fit(rows[FEATURES], np.digitize(rows.y, [-1, 1])))

    *past_versions, valid_retrain = (explain_classifier(make_month_rows(number)) for number in range(6))
    assert compare_with_history(past_versions, valid_retrain).passed
    first_violation = compare_with_history(
        past_versions, explain_classifier(NEXT_MONTH.assign(**FAULTS["clock"][0]))
    ).result["violations"][0]
    assert first_violation["features"] == ["hour"] and first_violation["message"].startswith("For the class")
