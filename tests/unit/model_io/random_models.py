"""Random models: a library, an objective, column types, a wrapper and a file format."""

from typing import NamedTuple

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from scipy.special import expit, softmax
from sklearn import ensemble, preprocessing, tree
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import functree

LEVELS = {
    "words": ["York", "Ely", "Bath", "Wells"],
    "padded": [" x", "x", "x ", "y"],
    "accents": ["cafe\u0301", "caf\xe9s", "\xfcber", "zed"],
    "percents": ["5%", "10%", "15%", "50%"],
    "money": ["$500", "$1,000", "$20", "$5"],
    "times": ["08:00", "12:30", "17:00", "23:15"],
    "days": ["01/02/2024", "13/02/2024", "05/03/2024", "28/03/2024"],
    "none": ["1", "2", "3", "None"],
    "regions": ["NA", "N/A", "null", "South"],
    "zeros": ["007", "010", "7", "100"],
    "truths": ["True", "False", "TRUE", "false"],
    "small": [1, 2, 3, 4],
    "codes": [0, 1, 2, 3],
    "large": [30, 5, 60_000, 10],
}
COLUMN_NAMES = ["dose", "net pay", "size", "shop", "Region", "n"]
SMALL_MODEL_OPTIONS = {"n_estimators": 5, "random_state": 0}


class RandomModel(NamedTuple):
    """``model_argument`` is explained on ``data``, which is a subset of ``training_rows``."""

    description: str
    model: object
    model_argument: object
    data: object
    training_rows: pd.DataFrame
    holdout_rows: pd.DataFrame
    holdout_data: object


def _draw_column(rng, row_count):
    kind = rng.choice(["normal", "gaps", "counts", "levels", "levels", "levels"])
    if kind == "levels":
        kind = rng.choice(list(LEVELS))
        levels = LEVELS[kind] if rng.random() < 0.5 else sorted(LEVELS[kind])
        codes = rng.integers(-(rng.random() < 0.3), 4, row_count)
        is_ordered = rng.random() < 0.3
        return f"{kind}{'<' * is_ordered}", pd.Categorical.from_codes(codes, levels, is_ordered)
    values = rng.integers(1, 4, row_count) if kind == "counts" else rng.normal(size=row_count).round(2)
    return str(kind), np.where(rng.random(row_count) < 0.1, np.nan, values) if kind == "gaps" else values


def _draw_learner(rng, task):
    library = rng.choice(["xgboost", "lightgbm", "sklearn"], p=[0.4, 0.4, 0.2])
    estimator_type = "Regressor" if task == "amounts" else "Classifier"
    if library == "xgboost":
        options = [{}, {"booster": "dart", "rate_drop": 0.4}, {"num_parallel_tree": 2}]
        if task == "amounts":
            options += [{"objective": objective} for objective in ("count:poisson", "reg:gamma", "reg:tweedie")]
            options += [{"objective": "reg:quantileerror", "quantile_alpha": [0.4, 0.5]}]
        choice = rng.choice(options) | {"max_depth": 3, "n_jobs": 1, "enable_categorical": True}
        return getattr(xgboost, f"XGB{estimator_type}")(**SMALL_MODEL_OPTIONS, **choice)
    if library == "lightgbm":
        options = [{}, {"boosting_type": "dart"}, {"zero_as_missing": True}, {"linear_tree": True}]
        if task == "amounts":
            options += [{"objective": objective} for objective in ("poisson", "tweedie", "huber", "quantile")]
        choice = rng.choice(options) | {"min_data_per_group": 5, "cat_smooth": 1, "verbose": -1}
        return getattr(lightgbm, f"LGBM{estimator_type}")(**SMALL_MODEL_OPTIONS, **choice, num_leaves=10, n_jobs=1)
    forests = [getattr(ensemble, f"{choice}{estimator_type}") for choice in ("RandomForest", "GradientBoosting")]
    return rng.choice(
        [
            *(lambda choice=choice: choice(**SMALL_MODEL_OPTIONS, max_depth=4) for choice in forests),
            lambda: getattr(tree, f"DecisionTree{estimator_type}")(max_depth=5, random_state=0),
            lambda: getattr(ensemble, f"HistGradientBoosting{estimator_type}")(max_iter=5),
        ]
    )()


def _draw_transformer(rng, frame, may_be_sparse):
    categorical_names = list(frame.select_dtypes("category"))
    numeric_step = rng.choice(
        [
            preprocessing.StandardScaler(),
            preprocessing.KBinsDiscretizer(6, strategy="uniform"),
            preprocessing.QuantileTransformer(n_quantiles=20),
        ]
    )
    encoder = rng.choice(
        [
            preprocessing.OneHotEncoder(),
            preprocessing.OneHotEncoder(drop="first", handle_unknown="ignore"),
            preprocessing.OrdinalEncoder(encoded_missing_value=-1),
        ]
    )
    numeric_names = [name for name in frame if name not in categorical_names]
    transformers = ((make_pipeline(SimpleImputer(), numeric_step), numeric_names), (encoder, categorical_names))
    return make_column_transformer(*transformers, sparse_threshold=rng.choice([0, 1]) * may_be_sparse)


def _draw_wrapper(rng, learner, task, frame):
    """Return ``learner`` in a random wrapper, and whether it is a booster on the raw columns."""
    is_booster = isinstance(learner, xgboost.XGBModel | lightgbm.LGBMModel)
    has_no_pipeline = (is_booster or "Hist" in type(learner).__name__) and rng.random() < 0.75
    model = learner if has_no_pipeline else make_pipeline(_draw_transformer(rng, frame, is_booster), learner)
    wrapper = rng.choice(["none", "search", "other"], p=[0.75, 0.1, 0.15])
    if wrapper == "search" and "quantile_alpha" not in learner.get_params():
        return GridSearchCV(model, {}, cv=2), False
    if wrapper == "other" and task == "amounts":
        return TransformedTargetRegressor(model), False
    if wrapper == "other":
        return CalibratedClassifierCV(model, cv=2), False
    return model, has_no_pipeline and is_booster


def _convert_table(table_format, frame, path):
    if table_format == "frame":
        return frame
    path = path.with_suffix(f".{table_format}")
    frame.to_csv(path, index=False) if table_format == "csv" else frame.to_parquet(path)
    return path


def draw_model(seed, directory):
    rng = np.random.default_rng(seed)
    names = rng.permutation(COLUMN_NAMES)[: rng.integers(2, 6)].tolist()
    kinds, columns = zip(*(_draw_column(rng, 500) for _ in names), strict=True)
    frame = pd.DataFrame(dict(zip(names, columns, strict=True)))
    effects = [np.sin(2.0 * getattr(item, "codes", item) + 1) for item in columns]
    y = np.nansum([*effects, effects[0] * effects[1], rng.normal(0, 0.2, 500)], axis=0)
    task = rng.choice(["amounts", "amounts", "two classes", "three classes"])
    thresholds = np.quantile(y, [0.5] if task == "two classes" else [0.3, 0.7])
    y = np.exp(y / 2) if task == "amounts" else np.digitize(y, thresholds)
    model, has_file = _draw_wrapper(rng, learner := _draw_learner(rng, task), task, frame)
    options = {}
    if isinstance(model, lightgbm.LGBMModel) and "counts" in kinds and rng.random() < 0.7:
        declared = zip(names, kinds, strict=True)
        options["categorical_feature"] = [name for name, item in declared if item in ("counts", *LEVELS)]
    model.fit(frame[:300], y[:300], **options)

    order = rng.permutation(names).tolist()
    rows = frame[order].assign(other=1.5)
    table_format = rng.choice(["frame", "csv", "csv", "parquet"])
    data = _convert_table(table_format, rows[: rng.choice([40, 300])], directory / "rows")
    model_argument, model_format = model, rng.choice(["object", "export", *["json", "ubj", "json"] * has_file])
    if model_format == "export":
        functree.export_model(model, frame[: rng.choice([15, 300])], model_argument := directory / "m.json")
    elif model_format != "object":
        booster = model.get_booster() if isinstance(model, xgboost.XGBModel) else model.booster_
        booster.save_model(model_argument := directory / f"m.{model_format}")
    description = f"{seed}: {type(model).__name__} of {learner!r:.300} as {model_format}, {table_format} of {kinds}"
    holdout_data = _convert_table(table_format, rows[300:], directory / "later")
    return RandomModel(description, model, model_argument, data, frame[:300], frame[300:], holdout_data)


def predict_with_library(model, rows):
    """Return the predictions of ``model``, without the first of two classes, as a report has them."""
    is_classifier = hasattr(model, "predict_proba")
    values = (model.predict_proba if is_classifier else model.predict)(rows).reshape(len(rows), -1)
    return values[:, 1:] if is_classifier and values.shape[1] == 2 else values


def convert_margins_to_predictions(margins, link):
    margins = np.reshape(margins, (len(margins), -1))
    inverse_links = {"log": np.exp, "logit": expit, "softmax": lambda values: softmax(values, axis=1)}
    return inverse_links.get(link, np.asarray)(margins)
