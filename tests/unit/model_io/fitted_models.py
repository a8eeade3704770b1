"""Small models of every supported kind, and their margins as their libraries compute them."""

from functools import cache
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from scipy.special import logit
from sklearn import ensemble, preprocessing, tree
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from functree.model_io.loader import load_model_file, load_model_object
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import read_rows


def make_dataset(row_count=400, seed=0):
    """Return a frame and a target, with NaN, zeros, unsorted text levels and numeric levels."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "net pay": np.where(rng.random(row_count) < 0.1, np.nan, rng.normal(size=row_count).round(1)),
            "town": pd.Categorical(rng.choice(["York", "Ely", "Bath", None], row_count), TOWNS),
            "visits": rng.poisson(2, row_count),
            "plan": pd.Categorical(rng.choice([5, 10, 30], row_count), [30, 5, 10]),
        }
    )
    pay = frame["net pay"].fillna(2)
    y = pay * (frame.town == "Ely") + frame.town.isna() + (frame.plan == 5) * np.sqrt(frame.visits)
    return frame, (y + pay / 2 + rng.normal(0, 0.3, row_count)).to_numpy()


def encode_categories(frame):
    return frame.assign(town=frame.town.cat.codes, plan=frame.plan.cat.codes)


def encode_and_impute(frame):
    return encode_categories(frame).fillna(0.0)


def decode_categories(frame):
    return frame.astype({"town": object, "plan": int})


def order_town_categories(frame):
    return frame.assign(town=frame.town.cat.as_ordered())


TOWNS = ["York", "Bath", "Wells", "Ely"]
FRAME, AMOUNTS = make_dataset()
TARGETS = {
    "amounts": AMOUNTS,
    "positive": np.exp(AMOUNTS / 3),
    "binary": (AMOUNTS > 1).astype(int),
    "three": np.digitize(AMOUNTS, [0.3, 1.5]),
    "labels": np.array(["lo", "mid", "hi"])[np.digitize(AMOUNTS, [0.3, 1.5])],
    "two amounts": np.column_stack([AMOUNTS, AMOUNTS**2]),
}


def make_xgboost(kind="XGBRegressor", **options):
    defaults = {"n_estimators": 6, "max_depth": 4, "n_jobs": 1, "enable_categorical": True}
    return getattr(xgboost, kind)(max_cat_to_onehot=3, **defaults | options)


def make_lightgbm(kind="LGBMRegressor", **options):
    defaults = {"n_estimators": 6, "num_leaves": 12, "n_jobs": 1, "verbose": -1}
    small_data_options = {"min_child_samples": 5, "min_data_per_group": 5, "cat_smooth": 1}
    return getattr(lightgbm, kind)(**defaults | small_data_options | options)


def make_preprocessor(numeric_step, encoder=None, **options):
    encoder = encoder or preprocessing.OneHotEncoder(handle_unknown="ignore")
    transformers = (numeric_step, ["net pay", "visits"]), (encoder, ["plan", "town"])
    return make_column_transformer(*transformers, verbose_feature_names_out=False, **options)


def make_scaling_steps():
    return make_pipeline(SimpleImputer(add_indicator=True), preprocessing.StandardScaler())


def make_binning_steps():
    bins = preprocessing.KBinsDiscretizer(4, strategy="uniform")
    return make_pipeline(SimpleImputer(), preprocessing.FunctionTransformer(np.abs), bins)


SMALL_MODEL_OPTIONS = {"n_estimators": 4, "random_state": 0}
HISTOGRAM_OPTIONS = {"max_iter": 4, "min_samples_leaf": 5, "max_leaf_nodes": 12}
COPY_FRAME = pd.DataFrame.copy

# name: the model, its target, its input conversion, and its link
MODEL_CASES = {
    "xgb": (make_xgboost(), "amounts", COPY_FRAME, "identity"),
    "xgb array": (make_xgboost(), "amounts", lambda f: encode_categories(f).to_numpy(), "identity"),
    "xgb binary": (make_xgboost("XGBClassifier"), "binary", COPY_FRAME, "logit"),
    "xgb raw": (make_xgboost("XGBClassifier", objective="binary:logitraw"), "binary", COPY_FRAME, "logit"),
    "xgb classes": (make_xgboost("XGBClassifier", num_parallel_tree=2), "three", COPY_FRAME, "softmax"),
    "xgb poisson": (make_xgboost(objective="count:poisson"), "positive", COPY_FRAME, "log"),
    "xgb dart": (make_xgboost(booster="dart", rate_drop=0.5), "amounts", COPY_FRAME, "identity"),
    "xgb pruned": (
        make_xgboost(tree_method="exact", gamma=3, enable_categorical=False),
        "amounts",
        encode_categories,
        "identity",
    ),
    "xgb vectors": (make_xgboost(multi_strategy="multi_output_tree"), "two amounts", encode_categories, "identity"),
    "lgb": (make_lightgbm(), "amounts", COPY_FRAME, "identity"),
    "lgb ordered": (make_lightgbm(), "amounts", order_town_categories, "identity"),
    "lgb zeros": (make_lightgbm(zero_as_missing=True), "amounts", encode_categories, "identity"),
    "lgb no missing": (make_lightgbm(use_missing=False), "amounts", encode_categories, "identity"),
    "lgb binary": (make_lightgbm("LGBMClassifier", sigmoid=0.7), "binary", COPY_FRAME, "logit"),
    "lgb classes": (make_lightgbm("LGBMClassifier"), "labels", COPY_FRAME, "softmax"),
    "lgb tweedie": (make_lightgbm(objective="tweedie"), "positive", COPY_FRAME, "log"),
    "lgb forest": (make_lightgbm(boosting_type="rf", colsample_bytree=0.7), "amounts", COPY_FRAME, "identity"),
    "xgb sentinel": (make_xgboost(missing=0), "amounts", encode_categories, "identity"),
    "tree": (tree.DecisionTreeRegressor(random_state=0), "amounts", encode_categories, "identity"),
    "forest": (ensemble.RandomForestRegressor(**SMALL_MODEL_OPTIONS), "two amounts", encode_categories, "identity"),
    "forest classes": (ensemble.RandomForestClassifier(**SMALL_MODEL_OPTIONS), "labels", encode_categories, "identity"),
    "extra trees": (ensemble.ExtraTreesClassifier(**SMALL_MODEL_OPTIONS), "binary", encode_and_impute, "identity"),
    "boosting": (ensemble.GradientBoostingRegressor(**SMALL_MODEL_OPTIONS), "amounts", encode_and_impute, "identity"),
    "boosting classes": (
        ensemble.GradientBoostingClassifier(**SMALL_MODEL_OPTIONS),
        "labels",
        encode_and_impute,
        "softmax",
    ),
    "boosting exponential": (
        ensemble.GradientBoostingClassifier(loss="exponential", **SMALL_MODEL_OPTIONS),
        *("binary", encode_and_impute, "logit"),
    ),
    "histogram": (ensemble.HistGradientBoostingClassifier(**HISTOGRAM_OPTIONS), "binary", COPY_FRAME, "logit"),
    "histogram gamma": (
        ensemble.HistGradientBoostingRegressor(loss="gamma", **HISTOGRAM_OPTIONS),
        *("positive", encode_categories, "log"),
    ),
    "pipeline": (
        make_pipeline(make_preprocessor(make_scaling_steps()), ensemble.RandomForestRegressor(**SMALL_MODEL_OPTIONS)),
        *("amounts", decode_categories, "identity"),
    ),
    "pipeline sparse": (
        make_pipeline(make_preprocessor("passthrough", sparse_threshold=1), make_xgboost()),
        *("amounts", decode_categories, "identity"),
    ),
    "pipeline bins": (
        make_pipeline(make_preprocessor(make_binning_steps(), preprocessing.TargetEncoder()), make_lightgbm()),
        *("amounts", decode_categories, "identity"),
    ),
    "pipeline categories": (
        make_pipeline(
            make_preprocessor(make_scaling_steps(), "passthrough").set_output(transform="pandas"), make_xgboost()
        ),
        *("amounts", COPY_FRAME, "identity"),
    ),
    "pipeline singles": (
        make_pipeline(preprocessing.MinMaxScaler(), ensemble.ExtraTreesRegressor(**SMALL_MODEL_OPTIONS)),
        *("amounts", lambda f: encode_and_impute(f).to_numpy(np.float32), "identity"),
    ),
}
NATIVE_FILE_CASES = [name for name in MODEL_CASES if name[:3] in ("xgb", "lgb") and name != "xgb sentinel"]


@cache
def fit_model(name):
    model, target, convert_rows, _ = MODEL_CASES[name]
    return model.fit(convert_rows(FRAME), TARGETS[target])


def convert_input(name, frame=FRAME):
    return MODEL_CASES[name][2](frame)


def predict_native_margins(name, frame):
    """Return the native library's predictions on the link scale, with one column per output."""
    model, link, data = fit_model(name), MODEL_CASES[name][3], convert_input(name, frame)
    if isinstance(model, xgboost.XGBModel):
        values = model.predict(data, output_margin=True)
    elif link == "softmax":
        is_lgb = isinstance(model, lightgbm.LGBMModel)
        values = model.predict(data, raw_score=True) if is_lgb else model.decision_function(data)
    else:
        values = getattr(model, "predict_proba", model.predict)(data)
        values = values[:, 1] if MODEL_CASES[name][1] == "binary" else values
        values = {"logit": logit, "log": np.log}.get(link, np.asarray)(values)
    return np.reshape(values, (len(frame), -1)).astype(float)


def serialize_booster(model, format="ubj"):
    if isinstance(model, xgboost.XGBModel):
        return bytes(model.get_booster().save_raw(format))
    return model.booster_.model_to_string().encode()


def load_matched_model(model, data, *, check_table=False, **fields):
    """Bind ``model``, which is an object, a path or a file's bytes, to the features of ``data``."""
    table, request = read_rows(data), ExplainRequest(**fields)
    if isinstance(model, bytes | Path):
        return load_model_file(model, table, request)[0]
    return load_model_object(model, data, table, request, check_table=check_table)[0]
