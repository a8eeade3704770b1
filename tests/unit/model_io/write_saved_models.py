"""Save models into a directory in their deployment formats, with predictions for holdout rows.

This script does not import functree, so it also runs with old library releases. A library that is
not installed, or a setting that a release lacks, is skipped.
"""

import json
import os
import pickle
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import sklearn
from sklearn import ensemble, feature_selection, preprocessing, tree
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.impute import MissingIndicator, SimpleImputer
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import make_pipeline, make_union

IS_SKLEARN_1_10_OR_LATER = [*map(int, sklearn.__version__.split(".")[:2])] >= [1, 10]
NUMERIC_COLUMNS, CATEGORICAL_COLUMNS = ["pay", "visits"], ["town", "plan"]


def make_rows(row_count, seed, towns, plans):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "pay": np.where(rng.random(row_count) < 0.1, np.nan, rng.normal(size=row_count).round(2)),
            "town": pd.Series(rng.choice(towns, row_count), dtype=object),
            "visits": rng.poisson(2 + seed, row_count),
            "plan": rng.choice(plans, row_count),
        }
    )
    return frame.assign(town=frame.town.where(rng.random(row_count) > 0.1))


TRAINING_ROWS = make_rows(400, 0, ["York", "Ely", "Bath"] * 9 + ["Ripon", "Wells"], [5, 10, 30])
HOLDOUT_ROWS = make_rows(200, 1, ["York", "Ely", "Bath", "Wells", "Hull"], [5, 10, 30, 7])
_PAY, _NOISE = TRAINING_ROWS.pay.fillna(2), np.random.default_rng(2).normal(0, 0.3, 400)
Y = _PAY * (TRAINING_ROWS.town == "Ely") + (TRAINING_ROWS.plan == 5) * (TRAINING_ROWS.visits + 1) ** 0.5
Y = (Y + _PAY / 2 + TRAINING_ROWS.town.isna() + (TRAINING_ROWS.town == "York") * (TRAINING_ROWS.plan > 5)).to_numpy()
Y = Y + _NOISE
BINARY, POSITIVE = (Y > 1) * 1, np.exp(Y / 3)
LABELS = np.array(["lo", "mid", "hi"])[np.digitize(Y, [0.3, 1.5])]


def get_unchanged_frame(frame):
    return frame


def encode_town(frame):
    return frame.assign(town=frame.town.map({"York": 0, "Ely": 1, "Bath": 2, "Hull": 9}))


def encode_and_impute(frame):
    return encode_town(frame).fillna(0.0)


def to_float_array(frame):
    return encode_and_impute(frame).to_numpy(float)


def fill_missing_town(frame):
    return frame.fillna({"town": "nan"})


def categorize_town(frame):
    """Cast `town` to a category without "Hull", since XGBoost rejects an unseen level."""
    return frame.assign(town=frame.town.astype(object).where(frame.town != "Hull").astype("category"))


def make_forest(class_name="RandomForestRegressor", **options):
    return getattr(ensemble, class_name)(n_estimators=3, max_depth=6, random_state=0, **options)


def make_histogram_boosting(estimator_type="Regressor", **options):
    defaults = {"max_iter": 4, "min_samples_leaf": 5, "max_leaf_nodes": 12}
    return getattr(ensemble, f"HistGradientBoosting{estimator_type}")(**defaults, **options)


def make_gradient_boosting(estimator_type="Classifier", **options):
    return getattr(ensemble, f"GradientBoosting{estimator_type}")(n_estimators=4, random_state=0, **options)


def make_xgboost(estimator_type="Regressor", **options):
    return getattr(import_module("xgboost"), f"XGB{estimator_type}")(n_estimators=4, n_jobs=1, **options)


def make_lightgbm(estimator_type="Regressor", **options):
    defaults = {"n_estimators": 4, "min_child_samples": 5, "min_data_per_group": 5, "cat_smooth": 1}
    return getattr(import_module("lightgbm"), f"LGBM{estimator_type}")(n_jobs=1, verbose=-1, **defaults, **options)


def make_catboost(estimator_type="Regressor", **options):
    defaults = {"iterations": 25, "depth": 4, "cat_features": CATEGORICAL_COLUMNS, "learning_rate": 0.3}
    if "grow_policy" not in options:  # So that some splits depend on several columns
        defaults.update(max_ctr_complexity=3, model_size_reg=0)
    runtime_options = {"verbose": 0, "allow_writing_files": False, "thread_count": 1}
    return getattr(import_module("catboost"), f"CatBoost{estimator_type}")(**runtime_options, **{**defaults, **options})


def make_one_hot_encoder(**options):
    return preprocessing.OneHotEncoder(**{"handle_unknown": "ignore", **options})


def make_ordinal_encoder(**options):
    options = {"handle_unknown": "use_encoded_value", "unknown_value": -1, **options}
    return preprocessing.OrdinalEncoder(**options)


def make_preprocessor(numeric_steps=(), encoder=None, **options):
    numeric_steps = make_pipeline(SimpleImputer(add_indicator=True), *numeric_steps)
    transformers = ((numeric_steps, NUMERIC_COLUMNS), (encoder or make_one_hot_encoder(), CATEGORICAL_COLUMNS))
    return make_column_transformer(*transformers, **options)


def make_forest_pipeline(*numeric_steps, encoder=None):
    return make_pipeline(make_preprocessor(numeric_steps, encoder), make_forest())


def make_selector_pipeline(selector):
    return make_pipeline(make_preprocessor(), selector, make_forest())


def make_log_target_model(model, function=np.log, inverse=np.exp):
    return TransformedTargetRegressor(model, func=function, inverse_func=inverse)


def fit_frozen_estimator(model):
    return import_module("sklearn.frozen").FrozenEstimator(model.fit(encode_and_impute(TRAINING_ROWS), BINARY))


def make_pandas_output_pipeline(model):
    transformer = make_column_transformer((SimpleImputer(), NUMERIC_COLUMNS), remainder="passthrough")
    return make_pipeline(transformer.set_output(transform="pandas"), model)


P, F = preprocessing, feature_selection
# name: a model factory, its target, and its input conversion
MODEL_CASES = {
    "tree": (lambda: tree.DecisionTreeClassifier(max_depth=6), LABELS, to_float_array),
    "forest": (make_forest, np.column_stack([Y, Y**2]), encode_and_impute),
    "forest with gaps": (lambda: make_forest("RandomForestClassifier"), BINARY, encode_town),
    "extra trees": (lambda: make_forest("ExtraTreesClassifier"), LABELS, encode_and_impute),
    "boosting": (lambda: make_gradient_boosting("Regressor", loss="huber"), Y, encode_and_impute),
    "boosting binary": (lambda: make_gradient_boosting(loss="exponential"), BINARY, encode_and_impute),
    "boosting classes": (make_gradient_boosting, LABELS, encode_and_impute),
    "histogram": (lambda: make_histogram_boosting(loss="poisson", categorical_features=[1, 3]), POSITIVE, encode_town),
    "histogram classes": (lambda: make_histogram_boosting("Classifier"), LABELS, encode_town),
    "histogram categories": (lambda: make_histogram_boosting(categorical_features=["town"]), Y, categorize_town),
    "search": (
        lambda: GridSearchCV(make_forest_pipeline(), {"randomforestregressor__max_depth": [1, 5]}, cv=2),
        Y,
        get_unchanged_frame,
    ),
    "standard": (lambda: make_forest_pipeline(P.StandardScaler()), Y, get_unchanged_frame),
    "scalers": (
        lambda: make_forest_pipeline(P.RobustScaler(), P.MinMaxScaler(clip=True), P.MaxAbsScaler()),
        Y,
        get_unchanged_frame,
    ),
    "power": (lambda: make_forest_pipeline(P.PowerTransformer()), Y, get_unchanged_frame),
    "quantiles": (
        lambda: make_forest_pipeline(P.QuantileTransformer(n_quantiles=50, output_distribution="normal")),
        Y,
        get_unchanged_frame,
    ),
    "bins": (lambda: make_forest_pipeline(P.KBinsDiscretizer(4, strategy="uniform")), Y, get_unchanged_frame),
    "functions": (
        lambda: make_forest_pipeline(P.FunctionTransformer(np.abs), P.FunctionTransformer(np.log1p)),
        Y,
        get_unchanged_frame,
    ),
    "union": (
        lambda: make_forest_pipeline(make_union(P.Binarizer(threshold=0.5), P.StandardScaler())),
        Y,
        get_unchanged_frame,
    ),
    "sentinel": (
        lambda: make_pipeline(
            make_union(SimpleImputer(missing_values=0), MissingIndicator(missing_values=0)), make_forest()
        ),
        Y,
        to_float_array,
    ),
    "first dropped": (lambda: make_forest_pipeline(encoder=make_one_hot_encoder(drop="first")), Y, get_unchanged_frame),
    "infrequent": (
        lambda: make_forest_pipeline(
            encoder=make_one_hot_encoder(min_frequency=30, handle_unknown="infrequent_if_exist", drop="first")
        ),
        Y,
        get_unchanged_frame,
    ),
    "ordinal": (
        lambda: make_forest_pipeline(
            encoder=make_pipeline(SimpleImputer(strategy="most_frequent"), make_ordinal_encoder())
        ),
        Y,
        get_unchanged_frame,
    ),
    "ordinal infrequent": (
        lambda: make_forest_pipeline(encoder=make_ordinal_encoder(min_frequency=30, encoded_missing_value=-2)),
        Y,
        get_unchanged_frame,
    ),
    "target": (
        lambda: make_pipeline(make_preprocessor(encoder=P.TargetEncoder()), make_forest("RandomForestClassifier")),
        LABELS,
        get_unchanged_frame,
    ),
    "best": (lambda: make_selector_pipeline(F.SelectKBest(F.f_regression, k=5)), Y, get_unchanged_frame),
    "percentile": (
        lambda: make_selector_pipeline(F.SelectPercentile(F.f_regression, percentile=50)),
        Y,
        get_unchanged_frame,
    ),
    "variance": (lambda: make_selector_pipeline(F.VarianceThreshold(0.1)), Y, get_unchanged_frame),
    "eliminated": (lambda: make_selector_pipeline(F.RFE(Lasso(0.01), step=3)), Y, get_unchanged_frame),
    "by lasso": (lambda: make_selector_pipeline(F.SelectFromModel(Lasso(0.05))), Y, get_unchanged_frame),
    "by forest": (
        lambda: make_selector_pipeline(F.SelectFromModel(make_forest(), threshold="0.5*mean")),
        Y,
        get_unchanged_frame,
    ),
    "xgb": (lambda: make_xgboost(missing=0), Y, encode_and_impute),
    "xgb classes": (lambda: make_xgboost("Classifier"), np.digitize(Y, [0.3, 1.5]), encode_town),
    "xgb sparse": (
        lambda: make_pipeline(make_preprocessor(sparse_threshold=1), make_xgboost()),
        Y,
        get_unchanged_frame,
    ),
    "lgb": (lambda: make_lightgbm("Classifier"), LABELS, categorize_town),
    "lgb frame": (lambda: make_pandas_output_pipeline(make_lightgbm()), Y, categorize_town),
    "cat": (make_catboost, Y, fill_missing_town),
    "cat numbers": (lambda: make_catboost("Classifier", cat_features=None, nan_mode="Max"), BINARY, encode_town),
    "cat classes": (lambda: make_catboost("Classifier"), LABELS, fill_missing_town),
    "cat one-hot": (lambda: make_catboost(one_hot_max_size=3, loss_function="Poisson"), POSITIVE, fill_missing_town),
    "cat statistics": (
        lambda: make_catboost(
            simple_ctr=["BinarizedTargetMeanValue", "Borders:TargetBorderCount=3"],
            combinations_ctr=["Buckets:TargetBorderCount=2", "Counter"],
        ),
        Y,
        fill_missing_town,
    ),
    "cat depthwise": (lambda: make_catboost("Classifier", grow_policy="Depthwise"), LABELS, fill_missing_town),
    "cat lossguide": (lambda: make_catboost(grow_policy="Lossguide", max_leaves=7), Y, fill_missing_town),
    "cat pipeline": (
        lambda: make_pipeline(make_preprocessor(), make_catboost(cat_features=None)),
        Y,
        get_unchanged_frame,
    ),
    "bagging": (
        lambda: ensemble.BaggingRegressor(n_estimators=4, max_features=3, bootstrap_features=True, random_state=0),
        Y,
        encode_and_impute,
    ),
    "bagging classes": (
        lambda: make_pipeline(make_preprocessor(), ensemble.BaggingClassifier(n_estimators=3, random_state=0)),
        LABELS,
        get_unchanged_frame,
    ),
    "voting": (
        lambda: ensemble.VotingRegressor(
            [
                ("a", make_forest_pipeline(P.StandardScaler())),
                ("b", "drop"),
                (
                    "c",
                    make_pipeline(
                        make_preprocessor(encoder=make_ordinal_encoder(unknown_value=np.nan)), make_histogram_boosting()
                    ),
                ),
            ],
            weights=[1, 5, 3],
        ),
        Y,
        get_unchanged_frame,
    ),
    "voting boosters": (
        lambda: ensemble.VotingRegressor(
            [("a", make_lightgbm()), ("b", make_xgboost()), ("c", make_histogram_boosting())]
        ),
        Y,
        encode_town,
    ),
    "targets": (lambda: MultiOutputRegressor(make_lightgbm()), np.column_stack([Y, Y**2]), categorize_town),
    "labels": (
        lambda: MultiOutputClassifier(make_histogram_boosting("Classifier")),
        np.column_stack([BINARY, Y > 0]),
        encode_town,
    ),
    "log": (lambda: make_log_target_model(make_forest_pipeline()), POSITIVE, get_unchanged_frame),
    "log1p": (lambda: make_log_target_model(make_histogram_boosting(), np.log1p, np.expm1), POSITIVE, encode_town),
    "scaled target": (
        lambda: TransformedTargetRegressor(make_forest(), transformer=P.StandardScaler()),
        Y,
        encode_and_impute,
    ),
    "scored " * IS_SKLEARN_1_10_OR_LATER + "sigmoid forest": (
        lambda: CalibratedClassifierCV(make_forest("RandomForestClassifier"), cv=2, ensemble=False),
        BINARY,
        encode_and_impute,
    ),
    "sigmoid": (
        lambda: CalibratedClassifierCV(make_gradient_boosting(loss="exponential"), cv=2, ensemble=False),
        BINARY,
        encode_and_impute,
    ),
    "scored " * (not IS_SKLEARN_1_10_OR_LATER) + "sigmoid xgb": (
        lambda: CalibratedClassifierCV(make_xgboost("Classifier"), cv=2, ensemble=False),
        BINARY,
        encode_and_impute,
    ),
    "scored sigmoid classes": (
        lambda: CalibratedClassifierCV(ensemble.RandomForestClassifier(7, random_state=0), cv=2),
        LABELS,
        encode_and_impute,
    ),
    "frozen": (
        lambda: CalibratedClassifierCV(fit_frozen_estimator(make_histogram_boosting("Classifier"))),
        BINARY,
        encode_and_impute,
    ),
    "scored folds": (
        lambda: make_pipeline(
            make_preprocessor(sparse_threshold=1), CalibratedClassifierCV(make_xgboost("Classifier"), cv=2)
        ),
        BINARY,
        get_unchanged_frame,
    ),
    "scored isotonic": (
        lambda: CalibratedClassifierCV(
            make_pipeline(make_preprocessor(), make_gradient_boosting()), method="isotonic", cv=2
        ),
        LABELS,
        get_unchanged_frame,
    ),
    "scored lgb": (lambda: CalibratedClassifierCV(make_lightgbm("Classifier"), cv=2), BINARY, encode_and_impute),
    "scored vote": (
        lambda: ensemble.VotingClassifier(
            [("a", make_gradient_boosting()), ("b", make_forest("RandomForestClassifier"))], voting="soft"
        ),
        BINARY,
        encode_and_impute,
    ),
    "scored linear": (lambda: make_lightgbm(linear_tree=True), Y, categorize_town),
    "scored linear pipeline": (
        lambda: make_pipeline(
            make_preprocessor([P.StandardScaler()], sparse_threshold=0), make_lightgbm(linear_tree=True)
        ),
        Y,
        get_unchanged_frame,
    ),
}
if IS_SKLEARN_1_10_OR_LATER:
    MODEL_CASES["forest categories"] = (
        lambda: make_forest(categorical_features=CATEGORICAL_COLUMNS),
        Y,
        get_unchanged_frame,
    )
    MODEL_CASES["extra categories"] = (
        lambda: make_forest("ExtraTreesClassifier", categorical_features=CATEGORICAL_COLUMNS),
        BINARY,
        get_unchanged_frame,
    )


def predict_outputs(model, data):
    """Return predictions with one column per output. Of two classes, only the second is returned."""
    if not hasattr(model, "predict_proba"):
        return np.reshape(model.predict(data), (len(data), -1))
    probabilities = np.array(model.predict_proba(data))
    return (
        probabilities[:, :, 1].T
        if probabilities.ndim == 3
        else probabilities[:, -1 if probabilities.shape[1] == 2 else 0 :]
    )


def save_with_mlflow(model, path, data):
    mlflow = import_module("mlflow")
    flavor = import_module(f"mlflow.{type(model).__module__.partition('.')[0]}")
    signature = mlflow.models.infer_signature(data.iloc[:1] if hasattr(data, "iloc") else data)
    options = {"signature": signature, "pip_requirements": []}
    if "skops_trusted_types" in flavor.save_model.__code__.co_varnames:
        skops = import_module("skops.io")
        options["skops_trusted_types"] = skops.get_untrusted_types(data=skops.dumps(model))
    flavor.save_model(model, str(path), **options)


def build_savers(name, model, data):
    """Return the functions that save ``model`` to a path, by file suffix."""
    savers = {
        "joblib": lambda path: joblib.dump(model, path),
        "pickle": lambda path: path.write_bytes(pickle.dumps(model, len(name) % 6)),
        "skops": lambda path: import_module("skops.io").dump(model, path),
    }
    if name in ("standard", "xgb classes", "lgb", "cat"):
        savers["mlflow"] = lambda path: save_with_mlflow(model, path, data)
    if type(model).__module__.startswith("catboost"):
        savers["cbm"] = lambda path: model.save_model(str(path))
        savers["json"] = lambda path: model.save_model(str(path), "json")
    if name == "scored linear":
        savers["txt"] = lambda path: model.booster_.save_model(str(path))
    return savers


def write_models(directory, names=MODEL_CASES):
    manifest, errors = {}, {}
    for name in names:
        make_model, target, convert_rows = MODEL_CASES[name]
        try:
            model = make_model().fit(convert_rows(TRAINING_ROWS), target)
            manifest[name] = {"predictions": predict_outputs(model, convert_rows(HOLDOUT_ROWS)).tolist(), "files": []}
        except Exception as error:
            errors[name] = repr(error)
            continue
        for suffix, save in build_savers(name, model, convert_rows(TRAINING_ROWS)).items():
            try:
                save(path := directory / f"{name}.{suffix}")
                manifest[name]["files"].append(path.name)
            except Exception as error:
                errors[path.name] = repr(error)
    (directory / "written").write_text(json.dumps({"models": manifest, "errors": errors}))


if __name__ == "__main__":
    os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
    warnings.simplefilter("ignore")
    with suppress(ImportError):
        import_module("threadpoolctl").threadpool_limits(1)
    write_models(Path(sys.argv[1]))
