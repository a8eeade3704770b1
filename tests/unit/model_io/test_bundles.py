"""Feature names, rounds and other objects that are saved beside a model."""

import functools
import gzip
import pickle
import subprocess
import sys

import cloudpickle
import dill
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xgboost
from sklearn.feature_selection import SelectKBest
from sklearn.metrics import make_scorer
from sklearn.model_selection import RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from functree.core.errors import InputError
from tests.unit.model_io import write_saved_models as models
from tests.unit.model_io.test_artifacts import PIPELINE, ROWS, assert_file_matches_model, build_tar, load_file
from tests.unit.model_io.write_saved_models import Y

ARRAY, REORDERED = ROWS.to_numpy(), ROWS[ROWS.columns[::-1]]
NAMES = list(ROWS)
FOREST = models.make_forest().fit(ARRAY, Y)


def compute_error(expected, predicted):
    return np.abs(expected - predicted).mean()


def compute_gradients(expected, predicted):
    return predicted - expected, np.ones(len(expected))


class Identity:
    def __call__(self, rows):
        return rows


@pytest.mark.parametrize(
    "make_bundle",
    [
        lambda model: {"model": model, "features": NAMES},
        lambda model: {"model": model, "X_cols": np.array(NAMES), "class_names": list("abcd")},
        lambda model: {"model": model, "columns": pd.Index(["id", *NAMES])[1:]},
        lambda model: {"model": model, "columns": pd.Index(NAMES, dtype=object)},
        lambda model: {"model": model, "columns": pd.Index(NAMES, dtype="string[python]")},
        lambda model: {"clf": model, "meta": {"feature_names": NAMES, "top_features": NAMES[::-1]}},
        lambda model: {"model": model, "input_list": NAMES, "numeric_columns": NAMES[:2]},
        lambda model: (model, tuple(NAMES)),
        lambda model: setattr(model, "feature_names", NAMES) or model,
    ],
)
@pytest.mark.parametrize("make_model", [models.make_forest, models.make_xgboost])
def test_saved_feature_names_match_a_reordered_table(make_bundle, make_model):
    model = make_model().fit(ARRAY, Y)
    assert not assert_file_matches_model(model, pickle.dumps(make_bundle(model)), REORDERED, ARRAY).notices


def test_conflicting_feature_names_are_rejected_unless_the_model_stores_names():
    name_lists = {"train_cols": NAMES, "top_features": NAMES[::-1]}
    with pytest.raises(InputError, match="different lists of feature names, in 'train_cols', 'top"):
        load_file(pickle.dumps({"model": FOREST} | name_lists), ROWS)
    model = models.make_forest().fit(ROWS, Y)
    assert_file_matches_model(model, pickle.dumps({"model": model} | name_lists), REORDERED, ROWS)


@pytest.mark.parametrize("model_class", ["core.Booster", "sklearn.XGBRegressor", None])
@pytest.mark.parametrize("pack", [bytes, lambda content: build_tar({"model.ubj": content})])
def test_early_stopped_model_uses_the_rounds_that_mlflow_serves(model_class, pack):
    model = models.make_xgboost().set_params(n_estimators=20).fit(ROWS, Y)
    booster = model.get_booster()
    booster.set_attr(best_iteration="2")
    field = f", model_class: xgboost.{model_class}" if model_class else ""
    description = f"flavors: {{xgboost: {{data: model.ubj{field}}}}}".encode()
    matched = load_file(build_tar({"MLmodel": description, "model.ubj": pack(booster.save_raw())}), ROWS)
    best_round_predictions, all_round_predictions = model.predict(ROWS), booster.predict(xgboost.DMatrix(ROWS))
    assert not np.allclose(best_round_predictions, all_round_predictions, atol=0.01)
    expected = best_round_predictions if model_class == "sklearn.XGBRegressor" else all_round_predictions
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("library", [cloudpickle, dill])
@pytest.mark.parametrize("metric", [compute_error, lambda a, b: np.square(a - b).mean()])
def test_search_with_distributions_and_a_custom_scorer_is_read(library, metric):
    space = {"max_depth": scipy.stats.randint(2, 5), "max_features": scipy.stats.uniform(0.5, 0.5)}
    search = RandomizedSearchCV(models.make_forest(), space, n_iter=2, cv=2, scoring=make_scorer(metric))
    assert_file_matches_model(search.fit(ROWS, Y), library.dumps(search), ROWS)


@pytest.mark.parametrize(
    "model",
    [
        models.make_xgboost(objective=compute_gradients, eval_metric=compute_error),
        make_pipeline(SelectKBest(lambda x, y: np.arange(x.shape[1]), k=3), models.make_forest()),
    ],
)
def test_training_only_function_is_ignored(model):
    assert_file_matches_model(model.fit(ROWS, Y), cloudpickle.dumps(model), ROWS)


@pytest.mark.parametrize("protocol", [2, 5])
def test_pipeline_saved_with_dill_is_read(protocol):
    assert_file_matches_model(PIPELINE, dill.dumps(PIPELINE, protocol))


@pytest.mark.integration
def test_joblib_file_saved_after_importing_dill_is_read(tmp_path):
    (tmp_path / "model").write_bytes(pickle.dumps(PIPELINE))
    code = "import dill, joblib; joblib.dump(joblib.load('model'), 'model')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert b"_load_type" in (tmp_path / "model").read_bytes()
    assert_file_matches_model(PIPELINE, tmp_path / "model")


@pytest.mark.parametrize("library", [cloudpickle, dill])
@pytest.mark.parametrize("function", [lambda rows: rows, Identity(), functools.partial(Identity())])
@pytest.mark.parametrize("location", ["step", "method", "bundle"])
def test_function_that_may_affect_a_prediction_is_rejected(library, function, location):
    model = saved = models.make_forest().fit(ROWS, Y)
    if location == "step":
        saved = make_pipeline(FunctionTransformer(function).fit(ROWS), model)
    elif location == "method":
        model.predict = function
    else:
        saved = {"model": model, "steps": [function]}
    with pytest.raises(InputError) as raised:
        load_file(library.dumps(saved), ROWS)
    assert raised.value.code == "pickled_model"


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12\n", "git lfs pull"),
        (b"\x08\x0a\x12\x08skl2onnx\x1a\x061.19.1", "ONNX graph"),
        (b"\x08\x07\x3a\xcb\x01\x0a", "ONNX graph"),
        (b"\n<!DOCTYPE html>\n<html>", "web page"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04", mtime=0), "R object"),
    ],
)
def test_file_in_another_format_is_identified(content, expected_message):
    for file in (content, build_tar({"README.md": b"A model.", "model.bin": content})):
        with pytest.raises(InputError, match=expected_message):
            load_file(file)
