"""Save a model for every objective into a directory, with its input rows and predictions.

This script does not import functree, so it also runs with the oldest XGBoost and LightGBM.
"""

import json
import sys
from pathlib import Path

import lightgbm
import numpy as np
import xgboost

RNG = np.random.default_rng(0)
X = np.column_stack([RNG.normal(size=(600, 3)).round(1), RNG.integers(0, 9, 600)])
Y = X[:, 0] * X[:, 1] + X[:, 2] + X[:, 3] % 3
X[RNG.random(X.shape) < 0.1] = np.nan
TRAINING_SLICE = slice(400)

XGBOOST_CASES = {
    name: {"objective": name}
    for name in """reg:squarederror reg:squaredlogerror reg:logistic reg:pseudohubererror
    reg:absoluteerror binary:logistic binary:logitraw count:poisson survival:cox rank:ndcg rank:map
    rank:pairwise reg:gamma reg:tweedie""".split()  # noqa: SIM905
} | {
    "multi": {"objective": "multi:softprob", "num_class": 3, "num_parallel_tree": 2},
    "quantiles": {"objective": "reg:quantileerror", "quantile_alpha": [0.45, 0.5, 0.55]},
    "expectiles": {"objective": "reg:expectileerror", "expectile_alpha": [0.2, 0.5, 0.8]},
    "normal": {"objective": "reg:normal"},
    "dart": {"booster": "dart", "rate_drop": 0.5},
}
XGBOOST_SUFFIXES = ["json", "deprecated"]
"""The second is the old binary format, in the releases that can write it."""
RANDOM_FOREST_OPTIONS = {"boosting": "rf", "bagging_freq": 1, "bagging_fraction": 0.7, "feature_fraction": 0.8}
LIGHTGBM_CASES = {
    name: {"objective": name}
    for name in """regression regression_l1 huber fair poisson quantile mape gamma tweedie binary
    xentropy lambdarank""".split()  # noqa: SIM905
} | {
    "multiclass": {"objective": "multiclass", "num_class": 3},
    "multiclassova": {"objective": "multiclassova", "num_class": 3},
    "forest": RANDOM_FOREST_OPTIONS,
    "binary forest": RANDOM_FOREST_OPTIONS | {"objective": "binary"},
    "dart": {"boosting": "dart"},
    "zeros": {"zero_as_missing": True},
}


def make_target(name):
    if any(keyword in name for keyword in ("binary", "logistic", "xent", "rank")):
        return (Y[TRAINING_SLICE] > 1) * 1
    return np.digitize(Y[TRAINING_SLICE], [0, 2]) if "multi" in name else np.exp(Y[TRAINING_SLICE] / 3)


def train_xgboost(name, options):
    rows = xgboost.DMatrix(X[TRAINING_SLICE], make_target(name))
    if "rank" in name:
        rows.set_group([200, 200])
    booster = xgboost.train({"max_depth": 3, "nthread": 1, "verbosity": 0} | options, rows, 6)
    predict_options = {"ntree_limit": 6} if name == "dart" and xgboost.__version__ < "1" else {}  # No dropout
    return booster, booster.predict(xgboost.DMatrix(X), **predict_options)


def train_lightgbm(name, options):
    groups = [200, 200] if "rank" in name else None
    rows = lightgbm.Dataset(X[TRAINING_SLICE], make_target(name), categorical_feature=[3], group=groups)
    defaults = {"num_leaves": 6, "min_data_per_group": 5, "num_threads": 1, "verbose": -1}
    booster = lightgbm.train(defaults | options, rows, 5)
    return booster, booster.predict(X)


def write_model_files(directory):
    """Write the models to ``directory``, skipping any objective that the installed release lacks."""
    predictions = {}
    for fit, suffixes, cases in (
        (train_xgboost, XGBOOST_SUFFIXES, XGBOOST_CASES),
        (train_lightgbm, ["txt"], LIGHTGBM_CASES),
    ):
        for name, options in cases.items():
            try:
                booster, booster_predictions = fit(name, options)
            except Exception as error:
                if "bject" not in str(error):
                    raise
                continue
            for suffix in suffixes:
                path = directory / f"{name.replace(':', '-')}.{suffix}"
                booster.save_model(str(path))
                predictions[path.name] = booster_predictions.tolist()
    (directory / "predictions").write_text(json.dumps({"rows": X.tolist(), "files": predictions}))


if __name__ == "__main__":
    write_model_files(Path(sys.argv[1]))
