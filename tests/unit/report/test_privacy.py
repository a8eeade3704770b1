"""Pages and MLflow logs name no level that has only a few rows."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xgboost

import functree
from functree_common.privacy import redact_warning

EMAIL_PATTERN = re.compile(r"user\d+(@|%40)")
COMMON_LEVELS = ["shop@example.com", "help@example.com"]


def make_rows(row_count, common_share=0.0, first_user=0):
    rng = np.random.default_rng(first_user)
    emails = np.array([f"user{first_user + n:05}@example.com" for n in range(row_count)])
    is_common = rng.random(row_count) < common_share
    emails[is_common] = rng.choice(COMMON_LEVELS, is_common.sum())
    rows = pd.DataFrame({"email": emails, "age": rng.normal(size=row_count)})
    rows["dose"] = rng.normal(size=row_count)
    target = rng.choice([-2, 2], row_count) * (1 + rows.age) + 3 * is_common + 2 * rows.dose
    return rows.astype({"email": "category"}), target


def fit_model(rows, target, **options):
    options = {"n_estimators": 10, "max_depth": 3, "max_cat_threshold": 2000, "max_cat_to_onehot": 1} | options
    return xgboost.XGBRegressor(enable_categorical=True, n_jobs=1, **options).fit(rows, target)


def get_chart(page, features, kind="pd scale"):
    """Return the first series of the chart for ``features``, and the values of its axes."""
    data = json.loads(re.search(r'(\{"views":.*?)</script>', page)[1])
    view = next(view for view in data["views"][0][1] if view["of"] == features and not view["by"])
    chart = view["charts"][kind]
    return chart["series"][0], [data["axes"][chart[axis_name]]["values"] for axis_name in "xy" if axis_name in chart]


def assert_no_address(text):
    assert not [text[max(match.start() - 150, 0) : match.end()] for match in EMAIL_PATTERN.finditer(text)][:3]


@pytest.mark.parametrize("common_share", [0.0, 0.4])
@pytest.mark.slow
def test_pages_and_logs_contain_no_email_address(common_share, mlflow):
    rows, target = make_rows(260, common_share)
    explanation = functree.explain(rows, model=fit_model(rows, target))
    assert any("email" in effect["features"] for effect in explanation.strengths(limit=2))
    retrained = functree.explain(rows, model=fit_model(rows, -target, colsample_bynode=0.4))
    new_rows, new_target = make_rows(260, common_share, first_user=200)
    shifted_target = target + 8 * (explanation.predict(rows) > 0)
    results = [
        explanation,
        explanation.evaluate(rows, target=shifted_target),
        explanation.evaluate(new_rows[:90], target=new_target[:90], split_by="email"),
        explanation.drift(new_rows, rules={"max_distance": 0.01}),
        explanation.drift(rows[:90], split_by="email"),
        functree.compare(explanation, retrained, rules={"monotone": {"dose": "increasing"}}),
    ]
    assert any(violation["example"] for violation in results[-1].result["violations"])
    for result in results:
        directory = Path(mlflow.artifacts.download_artifacts(run_id=result.log_to_mlflow()))
        artifacts = sorted(directory.glob("functree/*"))
        assert [path.suffix for path in artifacts] == [".html", ".json"]
        for path in artifacts:
            assert_no_address(path.read_text("utf-8"))


@pytest.mark.parametrize("row_count", [260, 2000])
def test_pooled_value_is_the_weighted_mean_over_all_rare_rows(row_count):
    rows, target = make_rows(row_count, 0.3)
    model = fit_model(rows, target)
    weights = np.random.default_rng(1).integers(1, 20, row_count)
    page = functree.explain(rows, model=model, weights=weights).html()
    series, (levels,) = get_chart(page, ["email"])
    assert levels == [*sorted(COMMON_LEVELS), "(rare levels)"]
    is_rare = ~rows.email.isin(COMMON_LEVELS)
    pairs = rows[["email"]][is_rare].merge(rows[["age", "dose"]], how="cross")
    predictions = model.predict(pairs).reshape(-1, row_count).astype(float)
    expected = np.average(np.average(predictions, 1, weights), weights=weights[is_rare])
    assert series["values"][-1] == pytest.approx(expected, abs=1e-3)
    assert series["rows"][-1] == round(row_count * weights[is_rare].sum() / weights.sum())
    assert_no_address(page)


def test_heat_map_pools_each_row_of_its_grid():
    rows, target = make_rows(260, 0.4)
    explanation = functree.explain(rows, model=fit_model(rows, target))
    series, (ages, levels) = get_chart(explanation.html(), ["email", "age"])
    rare_levels = sorted(set(rows.email) - set(COMMON_LEVELS))
    grid = explanation.partial_dependence(["email", "age"], grid={"email": rare_levels, "age": ages})
    expected = grid["base"] + np.mean(grid["slices"][0]["values"], axis=0)
    assert series["values"][levels.index("(rare levels)")] == pytest.approx(expected, abs=1e-3)


def test_page_with_two_identifier_columns_and_unknown_levels_contains_no_address(tmp_path):
    rows, target = make_rows(300)
    rows["referrer"] = rows.email.sample(frac=1, random_state=0).array
    fit_model(rows, target, colsample_bynode=0.5).save_model(tmp_path / "model.json")
    new_rows = rows.astype({"email": str})
    new_rows.loc[:9, "email"] = [f"user{n}@example.org" for n in range(10)]
    explanation = functree.explain(new_rows, model=tmp_path / "model.json")
    assert EMAIL_PATTERN.search(json.dumps(explanation.report()["warnings"]))
    assert_no_address(explanation.html())


def test_one_hot_columns_of_addresses_are_not_logged(mlflow):
    rows, target = make_rows(60, 0.7)
    explanation = functree.explain(pd.get_dummies(rows, dtype=int), target=target)
    assert EMAIL_PATTERN.search(json.dumps(explanation.report()["features"]))
    directory = Path(mlflow.artifacts.download_artifacts(run_id=explanation.log_to_mlflow()))
    for name in ("report.html", "report.json"):
        assert_no_address((directory / "functree" / name).read_text("utf-8"))


def test_redacted_warning_keeps_column_names_and_prose():
    levels = ", ".join(map(repr, ["o'neil", 'a"b', "a'b\"c"]))
    message = f"The model's levels lack {levels} of 'name'."
    expected = "The model's levels lack [withheld] of 'name'."
    assert redact_warning("unseen_category", message, ["name"]) == expected
