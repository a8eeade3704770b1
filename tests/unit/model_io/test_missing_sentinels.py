"""XGBoost models that were trained with and without a missing-value sentinel."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBRegressor

import functree
from tests.unit.model_io.fitted_models import serialize_booster
from tests.unit.model_io.model_bytes import explain_model

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "dose": RNG.normal(size=600) * (RNG.random(600) < 0.6),
        "smoker": RNG.integers(0, 2, 600),
        "visits": RNG.poisson(1.5, 600),
        "age": RNG.uniform(20, 80, 600),
    }
)
TARGET = ROWS.dose + ROWS.smoker + np.sin(ROWS.visits) + ROWS.age / 30 + RNG.normal(0, 0.3, 600)
IS_MISSING = RNG.random(600) < 0.2
METHODS = pytest.mark.parametrize("method", ["hist", "exact"])


def make_model(method="hist", **options):
    return XGBRegressor(n_estimators=20, max_depth=4, n_jobs=1, tree_method=method, **options)


def assert_predictions_equal(expected, rows, model, **options):
    explanation = explain_model(rows, model=model, **options)
    np.testing.assert_allclose(explanation.predict(rows), expected, atol=1e-5)
    return explanation


@METHODS
@pytest.mark.parametrize("sentinel", [-999, -1, 9999])
def test_sentinel_is_rejected_unless_listed_in_the_missing_option(method, sentinel):
    rows = ROWS.assign(age=ROWS.age.mask(IS_MISSING, sentinel))
    model = make_model(method, missing=sentinel).fit(rows, TARGET)
    for content in (serialize_booster(model), pickle.dumps(model.get_booster())):
        for read_options in ({}, {"missing": ["n/a"]}):
            with pytest.raises(functree.InputError, match=f"'age', where the table has {sentinel} "):
                explain_model(rows, model=content, read=read_options)
        assert_predictions_equal(model.predict(rows), rows, content, read={"missing": [str(sentinel)]})
    assert_predictions_equal(model.predict(rows), rows, pickle.dumps(model))


@METHODS
@pytest.mark.parametrize("columns", [list(ROWS), ["smoker", "age"]])
def test_sparse_zeros_are_rejected_unless_listed_in_the_missing_option(method, columns):
    rows, matrix = ROWS[columns], sparse.csr_matrix(ROWS[columns])
    model = make_model(method).fit(matrix, TARGET)
    for model_argument in (serialize_booster(model), pickle.dumps(model), model):
        with pytest.raises(functree.InputError, match="sparse matrix"):
            explain_model(rows.astype({"smoker": bool}), model=model_argument)
    assert_predictions_equal(model.predict(matrix), rows, serialize_booster(model), read={"missing": ["0"]})


@METHODS
@pytest.mark.parametrize("columns", [[], ["age"], ["visits"], ["dose"], list(ROWS)])
def test_model_trained_with_nan_accepts_a_complete_table(method, columns):
    training = ROWS.assign(**{name: ROWS[name].mask(IS_MISSING) for name in columns})
    model = make_model(method).fit(training, TARGET)
    assert_predictions_equal(model.predict(ROWS), ROWS, serialize_booster(model))


def test_missing_option_or_known_predictions_override_the_sentinel_check():
    rows = ROWS.assign(age=ROWS.age.mask(ROWS.age > 75, 9999))
    model = make_model().fit(rows.assign(age=rows.age.mask(IS_MISSING)), TARGET)
    expected = model.predict(rows)
    with pytest.raises(functree.InputError, match="`missing` to NaN"):
        explain_model(rows, model=serialize_booster(model))
    for missing in ([], ["NaN"]):
        assert_predictions_equal(expected, rows, serialize_booster(model), read={"missing": missing})
    assert_predictions_equal(expected, rows, serialize_booster(model), predictions=expected)


def test_dense_pipeline_with_an_imputer_is_read_without_a_warning(tmp_path):
    rows = ROWS.assign(age=ROWS.age.mask(IS_MISSING, -999))
    model = make_pipeline(SimpleImputer(), StandardScaler(), make_model()).fit(rows, TARGET)
    functree.export_model(model, rows, tmp_path / "model.json")
    for model_argument in (model, pickle.dumps(model), tmp_path / "model.json"):
        assert not assert_predictions_equal(model.predict(rows), rows, model_argument).report()["warnings"]
