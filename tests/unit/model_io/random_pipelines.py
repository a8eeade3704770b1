"""Random pipelines over every dtype and every kind of missing value."""

import pickle
from contextlib import suppress
from typing import NamedTuple

import joblib
import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import sklearn
import xgboost
from sklearn import ensemble, feature_selection, preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.linear_model import Lasso, Ridge
from sklearn.pipeline import make_pipeline, make_union

TRAINING_ROW_COUNT, TOTAL_ROW_COUNT = 200, 320
NUMERIC_DTYPES = [
    *["float32"] * 6,
    *("float64", "float16", "int8", "uint8", "int16", "int16", "int32", "int64", "bool"),
    *("Float32", "Float64", "Int8", "Int16", "Int64", "boolean", "object"),
]
CATEGORICAL_DTYPES = [*["object"] * 6, "str", "string", "category", "int16", "float32", "Int64"]
MISSING_VALUES = [[None], [None], [None], [np.nan], [np.nan], [pd.NA], [pd.NaT]] * 3 + [
    [None, np.nan],
    [np.nan, pd.NaT],
    [None, np.nan, pd.NA, pd.NaT],
]


class RandomPipeline(NamedTuple):
    """A ``model`` fitted on the first ``TRAINING_ROW_COUNT`` of ``rows``, and saved at ``path``."""

    model: object
    path: object
    rows: object
    expected: np.ndarray


def choose_option(rng, options):
    return options[rng.integers(len(options))]


def draw_column(rng, is_numeric, dtype):
    """Return a column, and its contribution to the target."""
    codes = rng.integers(0, choose_option(rng, [3, 12, 60]) if is_numeric else 4, TOTAL_ROW_COUNT)
    if dtype.startswith("bool"):
        values = (codes := codes % 2).astype(bool)
    elif "int" in dtype.lower():
        values = codes * (1 if "8" in dtype else choose_option(rng, [1, 7])) + choose_option(rng, [0, 1, 18])
    elif is_numeric or dtype == "float32":
        jitter = rng.random(TOTAL_ROW_COUNT) * (is_numeric and rng.random() < 0.2)
        values = (codes + jitter) * choose_option(rng, [0.1, 0.37, 1, 13.3]) + choose_option(rng, [0, 0.2, -3, 90])
    else:
        levels = [["a", "b", "c", "d"], ["no", "yes", "maybe", "never"], [10, 20, 30, 40]]
        values = np.array(choose_option(rng, levels[: 2 + (dtype == "object")]), object)[codes]
    column, effect = pd.Series(values).astype(dtype), np.sin(2.0 * codes)
    is_nullable = not isinstance(column.dtype, np.dtype) or column.dtype.kind in "fO"
    if is_nullable and rng.random() < 0.6:
        kinds = choose_option(rng, MISSING_VALUES) if dtype == "object" else [None]
        for index in np.flatnonzero(rng.random(TOTAL_ROW_COUNT) < 0.15):
            column.iat[index], effect[index] = choose_option(rng, kinds), 2
    return column, effect


def draw_imputers(rng, strategies, fill_value):
    if rng.random() < 0.35:
        return []
    strategy = choose_option(rng, strategies)
    imputer = SimpleImputer(
        missing_values=choose_option(rng, [np.nan] * 6 + [pd.NA, None]),
        strategy=strategy,
        fill_value=fill_value if strategy == "constant" else None,
        add_indicator=rng.random() < 0.2,
    )
    return [imputer]


def draw_numeric_step(rng):
    p = preprocessing
    function = choose_option(rng, [np.log1p] * 4 + [np.sqrt, np.log, np.abs, np.square])
    encode = choose_option(rng, ["ordinal", "onehot", "onehot-dense"])
    steps = [
        *[p.StandardScaler(with_mean=rng.random() < 0.8)] * 4,
        *[p.MinMaxScaler(clip=rng.random() < 0.3)] * 2,
        *[p.FunctionTransformer(function, validate=rng.random() < 0.2, feature_names_out="one-to-one")] * 3,
        p.RobustScaler(),
        p.MaxAbsScaler(),
        p.PowerTransformer(choose_option(rng, ["yeo-johnson", "box-cox"]), standardize=rng.random() < 0.7),
        p.QuantileTransformer(n_quantiles=30, output_distribution=choose_option(rng, ["uniform", "normal"])),
        p.KBinsDiscretizer(5, encode=encode, strategy=choose_option(rng, ["uniform", "quantile"])),
        make_union(p.Binarizer(threshold=1.1), p.StandardScaler()),
        make_union(MissingIndicator(features="all"), p.MinMaxScaler()),
    ]
    return choose_option(rng, steps)


def draw_encoder(rng, is_dense):
    p = preprocessing
    options = {"dtype": choose_option(rng, [np.float64, np.float32, np.float32, np.int8])}
    options |= {"min_frequency": 36} if rng.random() < 0.15 else {}
    handle_unknown = choose_option(rng, ["ignore", "ignore", "error", "infrequent_if_exist"])
    drop, is_sparse = choose_option(rng, [None, None, "first"]), not is_dense and rng.random() < 0.7
    one_hot = p.OneHotEncoder(handle_unknown=handle_unknown, drop=drop, sparse_output=is_sparse, **options)
    ordinal = p.OrdinalEncoder(
        handle_unknown="use_encoded_value",
        unknown_value=-1,
        encoded_missing_value=choose_option(rng, [np.nan, -2]),
        **options,
    )
    return choose_option(rng, [one_hot, one_hot, one_hot, ordinal, ordinal, p.TargetEncoder(cv=2)])


def draw_learner(rng):
    options = {"n_estimators": 6, "max_depth": 4, "n_jobs": 1, "random_state": 0}
    learners = [
        *[xgboost.XGBRegressor(**options)] * 7,
        lightgbm.LGBMRegressor(**options, min_child_samples=5, verbose=-1),
        ensemble.RandomForestRegressor(**options),
        ensemble.HistGradientBoostingRegressor(max_iter=4, min_samples_leaf=5),
    ]
    return choose_option(rng, learners)


def draw_linear_steps(rng):
    """Return a linear model, sometimes behind steps that mix columns."""
    p = preprocessing
    mixing_steps = [[], [], [], [p.PolynomialFeatures()], [PCA(1)], [p.PolynomialFeatures(), p.MaxAbsScaler()]]
    return [*choose_option(rng, mixing_steps), choose_option(rng, [Ridge(), Lasso(0.02)])]


def draw_steps(rng, numeric_indices, categorical_indices, is_dense):
    """Return random preprocessing steps for ``numeric_indices`` and ``categorical_indices``."""

    def draw_numeric_steps():
        imputers = draw_imputers(rng, ["mean", "median", "most_frequent", "constant"], 0)
        return imputers + [draw_numeric_step(rng) for _ in range(choose_option(rng, [1, 1, 1, 2]))]

    selectors = [
        feature_selection.SelectFromModel(Ridge(), threshold="0.3*mean"),
        feature_selection.SelectFromModel(ensemble.ExtraTreesRegressor(2, random_state=0)),
        feature_selection.VarianceThreshold(),
    ]
    if not categorical_indices and rng.random() < 0.7:
        return [choose_option(rng, selectors)] * (rng.random() < 0.25) + draw_numeric_steps()
    fill_value = choose_option(rng, ["absent", None])
    imputers = draw_imputers(rng, ["most_frequent", "constant"], fill_value)
    transformers = [
        ("numeric", make_pipeline(*draw_numeric_steps()), numeric_indices[rng.random() < 0.3 :]),
        ("categorical", make_pipeline(*imputers, draw_encoder(rng, is_dense)), categorical_indices),
    ]
    transformer = ColumnTransformer(
        transformers,
        remainder="passthrough",
        sparse_threshold=choose_option(rng, [0, 0.3, 1]),
        transformer_weights={"numeric": 0.3} if rng.random() < 0.1 else None,
    )
    scalers = [preprocessing.StandardScaler(with_mean=False), preprocessing.MaxAbsScaler()]
    final_step = choose_option(rng, [*scalers, draw_numeric_step(rng)])
    return [transformer] + [choose_option(rng, selectors)] * (rng.random() < 0.1) + [final_step] * (rng.random() < 0.4)


def draw_rows(rng):
    """Return a table, its target, and the indices of its numeric and its categorical columns."""
    numeric_count, categorical_count = rng.integers(1, 4), choose_option(rng, [0, 0, 1, 1, 2])
    is_numeric = rng.permutation(numeric_count + categorical_count) < numeric_count
    shared_dtype = choose_option(rng, NUMERIC_DTYPES) if rng.random() < 0.4 else None
    dtypes = [
        (shared_dtype or choose_option(rng, NUMERIC_DTYPES)) if flag else choose_option(rng, CATEGORICAL_DTYPES)
        for flag in is_numeric
    ]
    pairs = zip(is_numeric, dtypes, strict=True)
    columns, effects = zip(*(draw_column(rng, *pair) for pair in pairs), strict=True)
    rows = pd.DataFrame({f"c{index}": column for index, column in enumerate(columns)})
    container = choose_option(rng, ["pandas"] * 8 + ["polars", "numpy"])
    if container != "pandas":
        rows = pl.from_pandas(rows) if container == "polars" else rows.to_numpy()
    target = np.sum(effects, axis=0) + effects[0] * effects[-1] + rng.normal(0, 0.1, TOTAL_ROW_COUNT)
    return rows, target, np.flatnonzero(is_numeric).tolist(), np.flatnonzero(~is_numeric).tolist()


def draw_pipeline(seed, directory, is_linear=False):
    """Draw until scikit-learn itself accepts the pipeline with its rows."""
    rng, expected = np.random.default_rng(seed), None
    while expected is None:
        with suppress(ValueError, TypeError, AttributeError):
            rows, target, numeric_indices, categorical_indices = draw_rows(rng)
            output = choose_option(rng, [None] * 7 + ["pandas", "pandas", "polars", "global"])
            steps = draw_steps(rng, numeric_indices, categorical_indices, is_dense=output is not None)
            model = make_pipeline(*steps, *draw_linear_steps(rng) if is_linear else [draw_learner(rng)])
            uses_polars = output == "polars" or isinstance(rows, pl.DataFrame)
            if uses_polars and isinstance(model[-1], lightgbm.LGBMRegressor):
                continue  # LightGBM aborts the process on a polars Float16 column.
            model.set_output(transform=None if output == "global" else output)
            with sklearn.config_context(transform_output="pandas" if output == "global" else None):
                model.fit(rows[:TRAINING_ROW_COUNT], target[:TRAINING_ROW_COUNT])
                expected = model.predict(rows)
            if output == "global":
                path = directory / "model.pickle"
                path.write_bytes(pickle.dumps(model))
                return RandomPipeline(model.set_output(transform="pandas"), path, rows, expected)
    joblib.dump(model, path := directory / "model.joblib")
    return RandomPipeline(model, path, rows, expected)
