"""Drift verdicts with dependent rows, groups and broken inputs."""

import numpy as np
import pandas as pd
import pytest

import functree
from benchmarks.drift import generate_rows, is_alarm
from tests.unit.model_io.fitted_models import make_xgboost

RULES = {"max_change": 0.1, "max_distance": 0.1}


def explain_model(x, y, **roles):
    features = [name for name in x if name not in roles.values()]
    model = make_xgboost(n_estimators=12, max_depth=3, n_jobs=1).fit(x[features], y)
    return functree.explain(x, model=model, n_jobs=1, **roles)


def get_warning_codes(drift):
    return [warning["code"] for warning in drift.result["warnings"]]


def get_broken_inputs(drift):
    violations = drift.result["violations"]
    return [
        (violation["group"], *violation["features"]) for violation in violations if violation["rule"] == "broken_input"
    ]


@pytest.mark.parametrize("kind", ["sorted", "shuffled", 0.9])
def test_dependent_rows_raise_few_false_alarms_and_a_shift_is_found(kind):
    rng = np.random.default_rng(0)
    x = generate_rows(kind, rng, entity_size=10)
    explanation = explain_model(x, x.a + x.b * x.c + x.d)
    baselines = [generate_rows(kind, rng, entity_size=10) if draw % 2 else None for draw in range(10)]
    drifts = [explanation.drift(generate_rows(kind, rng, entity_size=10), baseline=old) for old in baselines]
    assert sum(is_alarm(drift.result) for drift in drifts) <= 1
    assert all("dependent_rows" in get_warning_codes(drift) for drift in drifts)
    new = generate_rows(kind, rng, entity_size=10)
    violation = explanation.drift(new.assign(a=new.a + 2), rules=RULES).result["violations"][0]
    assert violation["features"] == ["a"]


@pytest.mark.parametrize("has_role", [True, False])
@pytest.mark.parametrize("has_baseline", [True, False])
def test_entity_intervals_match_the_variance_of_entity_means(has_role, has_baseline):
    def draw_customers(seed):
        rng = np.random.default_rng(seed)
        customer = rng.permutation(np.repeat(np.arange(100), 20))
        a = rng.normal(size=100)[customer] + rng.normal(0, 0.5, 2000)
        names = [f"{seed}-{index}" for index in customer]
        return pd.DataFrame({"a": a, "b": rng.normal(size=2000), "customer": names})

    x, new = draw_customers(0), draw_customers(1)
    explanation = explain_model(x, x.a, group_by="customer") if has_role else explain_model(x[["a", "b"]], x.a)
    drift = explanation.drift(new, baseline=x if has_baseline else None)
    (output,) = drift.result["groups"][0]["outputs"]
    error = output["baseline_sd"] * np.sqrt(2 * (1 + 0.25 / 20) / 1.25 / 100)
    assert output["interval"][1] - output["interval"][0] == pytest.approx(4 * error, rel=0.25)
    assert "'customer'" in drift.result["warnings"][-1]["message"]


def test_time_order_orders_shuffled_rows():
    rng = np.random.default_rng(0)
    x, new = (generate_rows(0.9, rng).assign(t=np.arange(2000)) for _ in range(2))
    explanation = explain_model(x, x.a + x.b, time_order="t")
    shuffled = (rows.sample(frac=1, random_state=0) for rows in (new, x))
    expected, result = (
        explanation.drift(rows, baseline=old).result["groups"][0]["outputs"][0] for rows, old in ((new, x), shuffled)
    )
    assert result["interval"] == pytest.approx(expected["interval"])
    assert np.ptp(result["interval"]) > 3 * 4 * result["baseline_sd"] * np.sqrt(2 / 2000)


def draw_people(seed, row_count=3000):
    """Return rows in which `gain` and `loss` are mostly 0, and more often nonzero for men."""
    rng = np.random.default_rng(seed)
    is_male = rng.random(row_count) < 0.5
    gain, loss = (rng.random((2, row_count)) < 0.05 + 0.05 * is_male) * rng.uniform(1, 2, (2, row_count))
    columns = {
        "age": rng.normal(40, 10, row_count),
        "gain": gain,
        "loss": loss,
        "sex": pd.Categorical(np.where(is_male, "m", "f"), ["f", "m", "x"]),
        "pregnant": ~is_male & (rng.random(row_count) < 0.3),
        "month": rng.integers(1, 13, row_count),
        "weekday": rng.integers(0, 7, row_count),
    }
    return pd.DataFrame(columns)


PEOPLE = draw_people(1)


@pytest.fixture(scope="module")
def explanation():
    x = draw_people(0)
    y = x.age / 10 + x.gain * (0.5 + 2 * x.loss) + 0.5 * x.loss + x.pregnant + (x.sex == "m")
    model = make_xgboost(n_estimators=40, max_depth=3, n_jobs=1).fit(x, y + x.month / 12 + x.weekday / 7)
    return functree.explain(x, model=model, n_jobs=1)


@pytest.mark.parametrize("sort_columns", [[], ["age"], ["month", "age"], ["sex"]])
def test_independent_rows_keep_their_interval_even_if_sorted(explanation, sort_columns):
    drift = explanation.drift(PEOPLE.sort_values(sort_columns))
    (output,) = drift.result["groups"][0]["outputs"]
    expected = 2 * 1.96 * output["baseline_sd"] * np.sqrt(2 / 3000)
    assert np.ptp(output["interval"]) == pytest.approx(expected, rel=0.1)
    assert "dependent_rows" not in get_warning_codes(drift)


def test_drift_in_one_group_fails_despite_a_small_attribution_sample(explanation, monkeypatch):
    monkeypatch.setattr("functree.drift.compute.compute_sample_limit", lambda _: 4000)
    new = draw_people(2, 60_000).assign(store=np.repeat(np.arange(20), 3000))
    baseline = draw_people(3, 4000)
    sd = explanation.drift(PEOPLE).result["groups"][0]["outputs"][0]["baseline_sd"]
    new["age"] += (new.store == 7) * 0.18 * sd * 10
    drift = explanation.drift(new, baseline=baseline, split_by="store", rules={"max_change": 0.1})
    assert drift.passed is False
    assert {violation["group"] for violation in drift.result["violations"]} == {7}
    assert [] in [violation["features"] for violation in drift.result["violations"]]
    for group in drift.result["groups"]:
        for change in (output := group["outputs"][0], *output["features"], *output["effects"]):
            low, high = change["interval"]
            assert change["significant"] == (low > 0 or high < 0)


@pytest.mark.parametrize("rules", [None, {"max_change": 5, "max_distance": 1}])
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("gain", 0.0),
        ("gain", np.where(np.arange(3000) % 2, 0, np.nan)),
        ("gain", np.nan),
        ("sex", "x"),
        ("age", PEOPLE.age * 100),
        ("month", 0),
        ("weekday", 3),
    ],
    ids=["zero", "zero or missing", "blank", "unseen", "rescaled", "month 0", "weekday stuck"],
)
def test_a_broken_input_fails_under_any_rules(explanation, column, values, rules):
    drift = explanation.drift(PEOPLE.assign(**{column: values}), rules=rules)
    assert drift.passed is False
    assert get_broken_inputs(drift) == [(None, column)]


def test_an_input_that_is_broken_in_one_group_fails_there(explanation):
    new = PEOPLE.assign(gain=PEOPLE.gain * (PEOPLE.month != 9))
    assert get_broken_inputs(explanation.drift(new, split_by="month")) == [(9, "gain")]


def test_columns_made_constant_by_row_selection_are_not_broken(explanation):
    september = explanation.drift(PEOPLE.assign(month=9), rules={"max_distance": 0.1})
    assert september.passed is True
    assert "now always" not in str(september.result)
    assert get_broken_inputs(explanation.drift(PEOPLE, split_by="sex")) == []
    assert explanation.drift(PEOPLE, split_by="month", rules={"max_distance": 0.1}).passed is True
    small_sample = PEOPLE[PEOPLE.gain == 0][:12]
    assert explanation.drift(small_sample, rules=RULES).passed is True


def test_passed_is_none_without_rules(explanation):
    drift = explanation.drift(PEOPLE)
    assert drift.passed is None
    assert "verdict failed" not in drift.html()


def test_an_interaction_of_a_column_that_moved_is_not_marked_dependence():
    def draw_amounts(seed, rate):
        rng = np.random.default_rng(seed)
        amounts = (rng.random((2, 8000)) < [[rate], [0.3]]) * rng.uniform(1, 2, (2, 8000))
        return pd.DataFrame({"gain": amounts[0] * (amounts[1] == 0), "loss": amounts[1]})

    x = draw_amounts(0, 0.05)
    grid = pd.DataFrame(np.random.default_rng(0).uniform(-1, 2, (2000, 2)).clip(0), columns=list(x))
    model = make_xgboost(n_estimators=20, max_depth=3, n_jobs=1).fit(grid, grid.gain * grid.loss)
    drift = functree.explain(x, model=model, n_jobs=1).drift(draw_amounts(0, 0.08))
    (group,) = drift.result["groups"]
    (pair,) = (effect for effect in group["outputs"][0]["effects"] if len(effect["features"]) == 2)
    assert (pair["significant"], pair["dependence"]) == (True, False)
    assert [change["feature"] for change in group["inputs"] if change["moved"]] == ["gain"]
