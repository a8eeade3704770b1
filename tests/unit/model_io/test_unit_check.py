"""Tables that are in other units than a model's thresholds, and valid ones that resemble them."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostRegressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

import functree
from tests.unit.model_io.fitted_models import load_matched_model, make_lightgbm, make_xgboost, serialize_booster
from tests.unit.model_io.model_bytes import explain_model

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "age": RNG.integers(18, 90, 1000),
        "income": RNG.lognormal(10, 1, 1000),
        "rate": RNG.beta(2, 5, 1000),
        "member": RNG.integers(0, 2, 1000),
        "index": np.arange(1000),
        "year": 2015 + np.arange(1000) // 100,
    }
)
TARGET = ROWS.age / 20 + np.log(ROWS.income) + 5 * ROWS.rate + ROWS.member + ROWS["index"] / 200
MODELS = {
    "xgboost": lambda: make_xgboost(n_estimators=20),
    "lightgbm": lambda: make_lightgbm(n_estimators=30),
    "catboost": lambda: CatBoostRegressor(iterations=20, thread_count=1, verbose=0, allow_writing_files=False),
    "forest": lambda: RandomForestRegressor(3, max_depth=6, random_state=0),
    "extra trees": lambda: ExtraTreesRegressor(3, max_depth=6, random_state=0),
}


def scale_rows(scaler, rows=ROWS):
    return scaler().set_output(transform="pandas").fit_transform(rows)


@cache
def fit_unscaled_model(kind):
    return MODELS[kind]().fit(ROWS, TARGET)


def assert_rejected(rows, model, match="thresholds do not fit"):
    for model_argument in (model, pickle.dumps(model)):
        with pytest.raises(functree.InputError, match=match):
            explain_model(rows, model=model_argument)


def assert_accepted(rows, model):
    explanation = explain_model(rows, model=model)
    np.testing.assert_allclose(explanation.predict(rows), model.predict(rows), atol=1e-4)


@pytest.mark.parametrize("scaler", [StandardScaler, MinMaxScaler, RobustScaler])
@pytest.mark.parametrize("kind", MODELS)
def test_scaling_only_the_model_or_only_the_table_is_rejected(kind, scaler):
    model = MODELS[kind]().fit(scale_rows(scaler), TARGET)
    assert_rejected(ROWS, model, "do not fit the values of .*'income'.*Pipeline")
    assert_rejected(ROWS[ROWS.age > 80], model)
    assert_rejected(scale_rows(scaler), fit_unscaled_model(kind))


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_subgroups_and_later_periods_are_accepted(kind):
    model = MODELS[kind]().fit(ROWS[:200], TARGET[:200])
    tails = [ROWS.sort_values(name)[end] for name in ROWS for end in (slice(30), slice(-30, None))]
    for rows in (ROWS[200:], ROWS.sample(20, random_state=0), *tails):
        matched = load_matched_model(model, rows, check_table=True)
        np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], model.predict(rows), atol=1e-4)
    assert_accepted(tails[0], model)


@pytest.mark.parametrize(("name", "factor"), [("age", 12), ("rate", 100), ("age", 0.01)])
def test_one_column_in_another_unit_is_rejected(name, factor):
    model = make_xgboost(n_estimators=20).fit(ROWS, TARGET)
    assert_rejected(ROWS.assign(**{name: ROWS[name] * factor}), model, f"values of '{name}':")


def test_standardized_model_with_small_valued_columns_is_rejected():
    rows = pd.DataFrame(np.random.default_rng(0).normal(0, 0.05, (400, 4)), columns=list("abcd"))
    assert_rejected(rows, make_xgboost(n_estimators=20).fit(scale_rows(StandardScaler, rows), rows.sum(axis=1)))


@pytest.mark.parametrize("deviation", [1, 10, 100, 1000])
def test_thresholds_around_a_step_are_accepted(deviation):
    rows = pd.DataFrame(np.random.default_rng(0).normal(0, deviation, (1000, 2)), columns=["a", "b"])
    model = RandomForestRegressor(30, random_state=0).fit(rows, (rows.a > 0) & (rows.b > 0))
    assert_accepted(rows, model)


def test_scaled_table_is_rejected_if_the_pipeline_also_scales():
    model = make_pipeline(StandardScaler(), make_xgboost(n_estimators=20)).fit(ROWS, TARGET)
    assert_accepted(ROWS, model)
    assert_rejected(scale_rows(StandardScaler), model)


def test_known_predictions_override_the_unit_check():
    model = make_xgboost().fit(scale_rows(StandardScaler), TARGET)
    rows = ROWS.assign(score=model.predict(ROWS))
    for model_argument in (model, serialize_booster(model)):
        explanation = explain_model(rows, model=model_argument, prediction_column="score")
        np.testing.assert_allclose(explanation.predict(ROWS), rows.score, atol=1e-4)


def test_unit_check_applies_to_a_probed_model():
    forest = RandomForestClassifier(3, max_depth=4, random_state=0)
    model = CalibratedClassifierCV(forest, cv=2).fit(scale_rows(StandardScaler), TARGET > 17)
    assert_rejected(ROWS, model)
    with pytest.raises(functree.InputError, match="thresholds do not fit"):
        explain_model(ROWS, model=model, predictions=np.linspace(0, 1, len(ROWS)))
    with pytest.warns(UserWarning, match="through probes"):
        explain_model(ROWS, model=model, predictions=model.predict_proba(ROWS), probe_rows=4000)


def test_unit_check_does_not_apply_to_new_rows():
    model = make_xgboost().fit(ROWS, TARGET)
    explanation, rows = explain_model(ROWS, model=model), scale_rows(StandardScaler)
    np.testing.assert_allclose(explanation.predict(rows), model.predict(rows), atol=1e-4)


@pytest.mark.parametrize("order", [[1, 0, 2, 3, 4, 5], [0, 1, 2, 3, 5, 4], [5, 4, 3, 2, 1, 0]])
def test_model_without_feature_names_rejects_reordered_columns(order):
    model = make_xgboost(n_estimators=20).fit(ROWS.to_numpy(), TARGET + ROWS.year % 3)
    rows = ROWS.iloc[:, order]
    assert_rejected(rows, model, "another order.*model_columns")
    explanation = explain_model(rows, model=serialize_booster(model), model_columns=list(ROWS))
    np.testing.assert_allclose(explanation.predict(rows), model.predict(ROWS.to_numpy()), atol=1e-4)
