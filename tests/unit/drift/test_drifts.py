"""Drift attribution. benchmarks/drift.py measures the same rates on real tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import ks_2samp
from sklearn.ensemble import RandomForestRegressor

import functree
from benchmarks.drift import is_alarm
from functree.core.errors import InputError
from functree_client import Client, ServiceError
from tests.unit.model_io.fitted_models import make_xgboost


def make_rows(seed, row_count=1500):
    """Return rows in which `a` and `b` are correlated and interact, and `idle` has no effect."""
    rng = np.random.default_rng(seed)
    a, noise, c, idle = rng.normal(size=(4, row_count))
    kind = pd.Categorical(rng.choice(list("pq"), row_count), list("pqr"))
    return pd.DataFrame({"a": a, "b": 0.8 * a + 0.6 * noise, "c": c + 3, "idle": idle, "kind": kind})


def compute_score(x):
    return (x.a * x.b + x.c - 4 + (x.kind == "q")).to_numpy()


X, OLD, NEW = make_rows(0), make_rows(1), make_rows(2)


@pytest.fixture(scope="module")
def regressor():
    model = make_xgboost(n_estimators=30).fit(X, compute_score(X))
    return model, functree.explain(X, model=model)


@pytest.fixture(scope="module")
def explanation(regressor):
    return regressor[1]


def get_output_and_inputs(drift):
    (group,) = drift.result["groups"]
    return group["outputs"][0], {change["feature"]: change for change in group["inputs"]}


def sum_changes(changes):
    return sum(change["change"] for change in changes)


@pytest.mark.parametrize("class_count", [2, 3])
@pytest.mark.parametrize("units", ["scale", "outcome"])
def test_changes_sum_to_the_model_change_in_both_units(class_count, units):
    noisy = compute_score(X) + np.random.default_rng(0).logistic(size=len(X))
    labels = np.digitize(noisy, [0, 1.5][: class_count - 1])
    model = make_xgboost("XGBClassifier", n_estimators=15).fit(X, labels)
    new = NEW.assign(c=NEW.c + 0.5, w=np.linspace(0.1, 3, len(NEW)))
    model_explanation = functree.explain(X, model=model)
    drift = model_explanation.drift(new, baseline=OLD.assign(w=1), weights="w", units=units)

    def compute_mean_change(predict):
        means = np.average(predict(new[list(X)]).astype(float), axis=0, weights=new.w)
        return np.atleast_1d(means - predict(OLD).astype(float).mean(axis=0))

    margins = compute_mean_change(lambda x: model.predict(x, output_margin=True))
    expected = compute_mean_change(model.predict_proba)[-len(margins) :] if units == "outcome" else margins
    outputs = drift.result["groups"][0]["outputs"]
    for output, expected_change, margin in zip(outputs, expected, margins, strict=True):
        assert [output["change"], sum_changes(output["features"])] == pytest.approx([expected_change] * 2, abs=1e-6)
        assert sum_changes(output["effects"]) + output["remainder"] == pytest.approx(margin, abs=1e-6)


def test_feature_change_equals_change_in_mean_attribution(explanation):
    new = NEW.assign(a=NEW.a + 1)
    new_means, baseline_means = (explanation.attributions(rows, as_frame=True)[list(X)].mean() for rows in (new, OLD))
    actual = {
        change["feature"]: change["change"]
        for change in get_output_and_inputs(explanation.drift(new, baseline=OLD))[0]["features"]
    }
    assert actual == pytest.approx(dict(new_means - baseline_means), abs=1e-9)


def test_changes_sum_to_the_total_when_rows_are_sampled(regressor):
    model, explanation = regressor
    new = make_rows(3, 40_000).assign(c=lambda x: x.c - 1)
    drift = explanation.drift(new)
    output, _ = get_output_and_inputs(drift)
    expected = model.predict(new).astype(float).mean() - model.predict(X).astype(float).mean()
    assert drift.result["groups"][0]["sampled_rows"] < len(new)
    assert sum_changes(output["features"]) == pytest.approx(expected, abs=1e-6)
    assert output["features"][0]["feature"] == "c"


@pytest.mark.parametrize(
    ("column", "values", "share_key", "message"),
    [
        ("c", NEW.c * 100, "out_of_range", "'c' now runs from"),
        ("c", np.nan, "missing", "'c' is now missing in 100%"),
        ("kind", "r", "unseen", "'kind' is now 'r' in 100%"),
    ],
)
def test_broken_column_ranks_above_a_shifted_unused_column(explanation, column, values, share_key, message):
    new = NEW.assign(**{column: values}, idle=NEW.idle + 50)
    drift = explanation.drift(new, baseline=OLD, rules={"max_change": 0.1})
    output, inputs = get_output_and_inputs(drift)
    assert output["features"][0]["feature"] == next(iter(inputs)) == column
    assert inputs[column][share_key] > 0.95 > 0.02 > inputs[column][f"baseline_{share_key}"]
    assert not drift.passed and message in drift.result["violations"][0]["message"]
    assert "Why the score moved" in drift.html()


def test_large_shift_in_an_unused_column_passes(explanation):
    rules = {"max_change": 0.1, "max_distance": 0.2}
    drift = explanation.drift(NEW.assign(idle=NEW.idle + 2), baseline=OLD, rules=rules)
    unused_input = get_output_and_inputs(drift)[1]["idle"]
    assert unused_input["distance"] == pytest.approx(ks_2samp(NEW.idle + 2, OLD.idle).statistic)
    assert unused_input["moved"] and drift.passed


def test_a_shuffled_column_is_found_through_its_interaction(explanation):
    drift = explanation.drift(NEW.assign(b=NEW.b.to_numpy()[::-1]), baseline=OLD)
    output, inputs = get_output_and_inputs(drift)
    assert not any(change["moved"] for change in inputs.values())
    assert (output["effects"][0]["features"], output["effects"][0]["dependence"]) == (["a", "b"], True)
    assert "go together otherwise" in drift.html()


@pytest.mark.slow
def test_samples_of_one_population_have_a_low_false_alarm_rate(explanation):
    pairs = ((make_rows(seed, 200), make_rows(seed + 1000, 600)) for seed in range(10, 210))
    assert sum(is_alarm(explanation.drift(new, baseline=old).result) for new, old in pairs) <= 10


def test_split_by_month_reports_the_month_and_the_feature(explanation):
    month = np.repeat(["2026-07", "2026-08", "2026-09"], 500)
    new = NEW.assign(month=month, c=NEW.c - (month == "2026-09"))
    drift = explanation.drift(new, baseline=OLD, split_by="month", rules={"max_change": 0.3})
    assert [group["outputs"][0]["significant"] for group in drift.result["groups"]] == [False, False, True]
    violation = drift.result["violations"][0]
    assert violation["group"].startswith("2026-09") and violation["features"] == ["c"]
    assert "The gap comes from" in drift.html() and drift.plot() is not None


def test_drift_supports_function_trees_and_forests():
    x, new = X[list("abc")], NEW[list("abc")].assign(c=NEW.c + 0.5)
    forest = RandomForestRegressor(10, max_depth=6, random_state=0).fit(x, compute_score(X))
    fitted = functree.explain(x, predictions=expit(compute_score(X)), options={"trees": 1})
    for model_explanation in (functree.explain(x, model=forest), fitted):
        drift = model_explanation.drift(new)
        output, _ = get_output_and_inputs(drift)
        assert sum_changes(output["features"]) == pytest.approx(output["change"], abs=1e-9)
        assert output["features"][0]["feature"] == "c"
    assert "surrogate_drift" in [warning["code"] for warning in drift.result["warnings"]]


def test_service_matches_local_drift_and_rejects_invalid_baseline(service, regressor):
    model, explanation = regressor
    new = NEW.assign(c=NEW.c + 1)
    with Client(service.url) as client:
        surrogate = client.explain(X, model=model)
        drift = surrogate.drift(new, baseline=OLD, rules={"max_change": 0.1})
        expected = get_output_and_inputs(explanation.drift(new, baseline=OLD))[0]["change"]
        assert not drift.passed and get_output_and_inputs(drift)[0]["change"] == pytest.approx(expected)
        assert "Why the score moved" in drift.html()
        with pytest.raises(ServiceError, match=r"baseline.*'c'"):
            surrogate.drift(new, baseline=OLD.drop(columns="c"))


def test_rows_that_lack_the_weights_are_rejected_unless_unweighted():
    """Training kept a fifth of the rows with x below 0, and gave each a weight of 5."""
    rng = np.random.default_rng(0)
    old, new = (pd.DataFrame({"x": rng.normal(size=2000)}) for _ in range(2))
    old = old[(old.x > 0) | (old.index % 5 == 0)]
    old = old.assign(w=np.where(old.x > 0, 1, 5))
    explanation = functree.explain(old, predictions=old.x, weights="w")
    with pytest.raises(InputError, match=r"no column 'w'.*`unweighted`"):
        explanation.drift(new)
    for baseline in (None, old):
        drift = explanation.drift(new, baseline=baseline, unweighted=True, rules={"max_change": 0})
        assert drift.passed
