"""Pickled pipelines compared with scikit-learn: dtypes, missing values and feature names."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from sklearn import preprocessing
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline, make_union
from xgboost import XGBRegressor

import functree
from functree.model_io.loader import load_model_file, load_model_object
from functree.schemas.requests import ExplainRequest
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.store.datasets import DatasetRepository
from tests.support.explanations import read_rows
from tests.unit.model_io.test_saved_models import predict_with_matched

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:sklearn")

CODES = np.random.default_rng(0).integers(0, 25, (300, 3))
TARGET = np.sin(2.0 * CODES).sum(axis=1)
INTEGERS = pd.DataFrame(CODES, columns=["a", "b", "c"])
FLOAT32 = (INTEGERS * 0.37 + 1.1).round(2).astype("float32")
P = preprocessing
DTYPE_CASES = {
    "standard": (FLOAT32, [P.StandardScaler()]),
    "min-max": (FLOAT32, [P.MinMaxScaler()]),
    "power": (FLOAT32, [P.PowerTransformer()]),
    "quantile": (FLOAT32, [P.QuantileTransformer(n_quantiles=100)]),
    "imputer": (FLOAT32.mask(CODES == 3), [SimpleImputer(), P.StandardScaler()]),
    "ordinal": (INTEGERS, [P.OrdinalEncoder(dtype=np.float32), P.StandardScaler()]),
    "float32 levels": (FLOAT32, [P.OrdinalEncoder()]),
    "log1p int16": (INTEGERS.astype("int16"), [P.FunctionTransformer(np.log1p), P.RobustScaler()]),
    "log1p int8": (INTEGERS.astype("int8"), [P.FunctionTransformer(np.log1p)]),
    "float32 and int16": (FLOAT32.assign(c=INTEGERS.c.astype("int16")), [P.StandardScaler()]),
    "float32 and int64": (FLOAT32.assign(c=INTEGERS.c), [P.StandardScaler()]),
    "nullable": (FLOAT32.astype("Float32"), [P.StandardScaler()]),
    "float64": ((INTEGERS * 0.37).round(2), [P.StandardScaler()]),
}


def fit_pipeline(rows, *steps, target=TARGET):
    return make_pipeline(*steps, XGBRegressor(n_estimators=6, n_jobs=1)).fit(rows, target)


def write_rows(rows, table_format, directory):
    if table_format == "frame":
        return rows
    getattr(rows, f"to_{table_format}")(path := directory / f"rows.{table_format}", index=False)
    return path


def assert_file_predictions_equal(model, data, expected, table=None, dumps=pickle.dumps):
    matched, _ = load_model_file(dumps(model), table or read_rows(data), ExplainRequest())
    np.testing.assert_allclose(predict_with_matched(matched, data)[:, 0], expected, 0, 1e-5)


@pytest.mark.parametrize("table_format", ["frame", "parquet", "csv"])
@pytest.mark.parametrize("name", DTYPE_CASES)
def test_each_step_computes_in_the_dtype_of_scikit_learn(name, table_format, tmp_path):
    rows, steps = DTYPE_CASES[name]
    model = fit_pipeline(rows, *steps)
    assert_file_predictions_equal(model, write_rows(rows, table_format, tmp_path), model.predict(rows))


@pytest.mark.parametrize("convert", [lambda rows: rows.astype(float), pl.from_pandas])
def test_the_dtypes_of_a_frame_take_precedence_over_those_of_training(convert):
    model, rows = fit_pipeline(FLOAT32, P.StandardScaler()), convert(FLOAT32)
    assert not np.allclose(model.predict(rows), model.predict(FLOAT32), 0, 1e-3)
    assert_file_predictions_equal(model, rows, model.predict(rows))


def test_a_skops_file_keeps_the_dtypes_of_its_steps():
    encoder = P.OrdinalEncoder(dtype=np.dtype("float32"))
    model = fit_pipeline(INTEGERS, SimpleImputer(), encoder, P.StandardScaler())
    assert_file_predictions_equal(model, INTEGERS, model.predict(INTEGERS), dumps=skops.io.dumps)


@pytest.mark.parametrize("name", ["log1p int16", "log1p int8", "float32 and int16"])
def test_an_object_over_narrow_integers_is_read_exactly(name):
    rows, steps = DTYPE_CASES[name]
    model = fit_pipeline(rows, *steps)
    matched, _ = load_model_object(model, rows, read_rows(rows), ExplainRequest())
    np.testing.assert_allclose(predict_with_matched(matched, rows)[:, 0], model.predict(rows), 0, 1e-5)


def test_new_rows_get_the_predictions_and_attributions_of_the_float32_pipeline(tmp_path):
    model, new_rows = fit_pipeline(FLOAT32, P.StandardScaler()), FLOAT32[100:]
    (path := tmp_path / "model.pkl").write_bytes(pickle.dumps(model))
    explanation = functree.explain(FLOAT32[:100], model=path, progress=False, n_jobs=1)
    np.testing.assert_allclose(explanation.predict(new_rows), model.predict(new_rows), 0, 1e-5)
    result = explanation.attributions(new_rows[:10])
    totals = result["base"] + np.sum(result["values"], axis=1)
    np.testing.assert_allclose(totals, model.predict(new_rows[:10]), 0, 1e-5)


def test_thresholds_around_an_extremum_between_the_tables_values_are_found():
    rows, reference = INTEGERS[["a"]], INTEGERS[["a"]].query("a < 8 or a > 17")
    steps = P.StandardScaler(), P.FunctionTransformer(np.abs)
    model = fit_pipeline(rows, *steps, target=(rows.a - 12).abs() < 3)
    assert_file_predictions_equal(model, rows, model.predict(rows), read_rows(reference))


def test_an_integer_overflow_in_a_function_is_rejected():
    model = fit_pipeline(rows := INTEGERS.astype("int8"), P.FunctionTransformer(np.square))
    with pytest.raises(functree.InputError, match="overflows a column of int8"):
        load_model_file(pickle.dumps(model), read_rows(rows), ExplainRequest())


def make_text_rows(*missing_values):
    levels = np.array(["x", "x", "y", "z", *missing_values], object)
    codes = CODES[:, 0] % len(levels)
    rows = pd.DataFrame({"town": pd.Series(levels[codes], dtype=object), "b": CODES[:, 1]})
    return rows, 1.0 * codes.clip(1) ** 2


def fit_encoder(rows, target, unknown="ignore", **imputer_options):
    imputers = [SimpleImputer(**imputer_options)] if imputer_options else []
    steps = make_pipeline(*imputers, P.OneHotEncoder(handle_unknown=unknown))
    columns = make_column_transformer((steps, ["town"]), remainder="passthrough")
    return fit_pipeline(rows, columns, target=target)


@pytest.mark.parametrize(
    ("missing_values", "options"),
    [
        ([None], {"strategy": "most_frequent"}),
        ([None], {"strategy": "constant", "unknown": "error"}),
        ([None], {"unknown": "error"}),
        ([None], {"strategy": "constant", "missing_values": None}),
        ([np.nan], {"strategy": "constant"}),
        ([np.nan, pd.NaT], {"strategy": "constant"}),
        ([None, np.nan, pd.NA, pd.NaT], {"strategy": "constant", "missing_values": pd.NA}),
    ],
)
def test_each_kind_of_missing_value_matches_the_pipeline_prediction(missing_values, options):
    rows, target = make_text_rows(*missing_values)
    model = fit_encoder(rows, target, **options)
    for reference in (rows, rows.dropna()):
        assert_file_predictions_equal(model, rows, model.predict(rows), read_rows(reference))


@pytest.mark.parametrize("value", [np.nan, pd.NA])
def test_another_kind_of_missing_value_is_not_the_none_level(value):
    model, (rows, _) = fit_encoder(*make_text_rows(None)), make_text_rows(value)
    assert_file_predictions_equal(model, rows, model.predict(rows))


@pytest.mark.parametrize("table_format", ["csv", "parquet"])
@pytest.mark.parametrize("options", [{}, {"strategy": "constant"}])
def test_a_missing_cell_in_a_file_is_none_if_training_had_only_none(options, table_format, tmp_path):
    rows, target = make_text_rows(None)
    model, path = fit_encoder(rows, target, **options), write_rows(rows, table_format, tmp_path)
    assert_file_predictions_equal(model, path, model.predict(rows))
    explanation = functree.explain(path, model=model, progress=False, n_jobs=1)
    np.testing.assert_allclose(explanation.predict(path), model.predict(rows), 0, 1e-5)


@pytest.mark.parametrize(
    ("missing_values", "table_format", "options", "message"),
    [
        ([None, np.nan], "frame", {"strategy": "most_frequent"}, "mixture of 'NaN', 'None'"),
        ([None, np.nan], "csv", {}, "mixture of 'NaN', 'None'"),
        ([None], "csv", {"strategy": "most_frequent"}, "does not record which"),
    ],
)
def test_an_ambiguous_missing_value_is_rejected(missing_values, table_format, options, message, tmp_path):
    rows, target = make_text_rows(*missing_values)
    model, table = fit_encoder(rows, target, **options), read_rows(write_rows(rows, table_format, tmp_path))
    with pytest.raises(functree.InputError, match=f"{message}.*fillna"):
        load_model_file(pickle.dumps(model), table, ExplainRequest())


def test_an_encoder_of_dates_is_rejected():
    rows = pd.DataFrame({"day": pd.to_datetime(CODES[:, 0], unit="D")})
    model = fit_pipeline(rows, P.OneHotEncoder(handle_unknown="ignore"))
    with pytest.raises(functree.InputError, match="such as dates"):
        load_model_file(pickle.dumps(model), read_rows(rows), ExplainRequest())


def test_a_stored_dataset_keeps_its_dtypes_and_kinds_of_missing_value(tmp_path):
    rows, target = make_text_rows(None)
    rows["b"] = FLOAT32.b
    encoder = make_pipeline(SimpleImputer(strategy="most_frequent"), P.OneHotEncoder())
    columns = make_column_transformer((encoder, ["town"]), (P.StandardScaler(), ["b"]))
    model = fit_pipeline(rows, columns, target=target + np.sin(2.0 * CODES[:, 1]))
    datasets = DatasetRepository(open_store(Settings(data_dir=tmp_path)))
    table = datasets.load_table(datasets.add_table(read_rows(rows)).id)
    assert_file_predictions_equal(model, rows, model.predict(rows), table)


@pytest.mark.parametrize("wrap", [lambda step: step, make_pipeline, lambda step: make_union(step, "passthrough")])
@pytest.mark.parametrize("estimator", [Ridge(), RandomForestRegressor(3, random_state=0)])
def test_a_leading_selector_supplies_the_feature_names(estimator, wrap):
    model = fit_pipeline(FLOAT32, wrap(SelectFromModel(estimator, threshold="median")))
    assert_file_predictions_equal(model, FLOAT32[["c", "a", "b"]], model.predict(FLOAT32))
