"""Every saved model format, written by its library and compared with that library's predictions."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_limits

import functree
from functree.core.links import apply_inverse_link
from functree.model_io.catboost import tree_expansion
from functree.model_io.loader import load_model_file
from functree.model_io.source_model import NotExactError
from functree.preprocessing.columns import to_columns
from functree.preprocessing.row_encoding import encode_columns
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import get_notice_codes, read_rows
from tests.unit.model_io import write_saved_models
from tests.unit.model_io.test_loader import assert_effects_equal_brute_force
from tests.unit.model_io.write_saved_models import HOLDOUT_ROWS, MODEL_CASES, TRAINING_ROWS, predict_outputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:sklearn", "ignore::FutureWarning")

WRITER_PYTHON = os.environ.get("WRITER_PYTHON")
"""The path of a Python interpreter with other library releases."""


@pytest.fixture(autouse=True, scope="module")
def single_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module")
def model_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("saved")
    subprocess.run([WRITER_PYTHON or sys.executable, write_saved_models.__file__, directory], check=True)
    return directory


@cache
def fit_model(name):
    make_model, target, convert_rows = MODEL_CASES[name]
    return make_model().fit(convert_rows(TRAINING_ROWS), target)


def write_csv(frame, path):
    pd.DataFrame(frame).rename(columns=lambda column: column if isinstance(column, str) else f"x{column}").to_csv(
        path, index=False
    )
    return path


def predict_with_matched(matched, data):
    features = matched.model.features
    table = read_rows(data, features)
    x = encode_columns(features, to_columns(table, table.frame.columns))[0]
    return apply_inverse_link(matched.predict_margins(x), matched.source.link)


@pytest.mark.parametrize("name", MODEL_CASES)
@pytest.mark.integration
def test_each_file_reproduces_the_model_predictions_on_holdout_rows(name, model_directory, tmp_path):
    """A model with a ``scoring`` is bound to the holdout rows: it scores only table values."""
    manifest, convert_rows = json.loads((model_directory / "written").read_text()), MODEL_CASES[name][2]
    if WRITER_PYTHON and name not in manifest["models"]:
        pytest.skip(manifest["errors"].get(name, "That release has no such model."))
    assert WRITER_PYTHON or not manifest["errors"]
    is_scored, holdout_path = name.startswith("scored"), write_csv(convert_rows(HOLDOUT_ROWS), tmp_path / "later.csv")
    table = read_rows(holdout_path if is_scored else write_csv(convert_rows(TRAINING_ROWS), tmp_path / "rows.csv"))
    for file in manifest["models"][name]["files"]:
        matched = load_model_file(model_directory / file, table, ExplainRequest(one_hot={}))[0]
        assert bool(matched.scoring) == is_scored or (WRITER_PYTHON and "linear" in name)
        expected = manifest["models"][name]["predictions"]
        np.testing.assert_allclose(predict_with_matched(matched, holdout_path), expected, 0, 1e-5, err_msg=file)


@pytest.mark.parametrize(
    ("name", "convert_rows"),
    [
        ("forest categories", write_saved_models.get_unchanged_frame),
        ("extra categories", write_saved_models.get_unchanged_frame),
        ("sigmoid", write_saved_models.encode_and_impute),
        ("scored sigmoid forest", write_saved_models.encode_and_impute),
    ],
)
@pytest.mark.integration
def test_scikit_learn_1_10_categories_and_calibration_are_read(name, convert_rows, tmp_path):
    """That release needs a later Python, so its output of ``write_saved_models`` is committed."""
    directory, holdout_path = (
        Path(__file__).with_name("release_1_10"),
        write_csv(convert_rows(HOLDOUT_ROWS), tmp_path / "a.csv"),
    )
    table = read_rows(holdout_path if "scored" in name else write_csv(convert_rows(TRAINING_ROWS), tmp_path / "b.csv"))
    stem = directory / name.replace(" ", "_")
    matched = load_model_file(stem.with_suffix(".joblib.xz"), table, ExplainRequest(one_hot={}))[0]
    actual, expected = predict_with_matched(matched, holdout_path), np.load(stem.with_suffix(".npy"))
    np.testing.assert_allclose(actual, expected, 0, 1e-6)


@pytest.mark.parametrize(
    "name", [n for n in MODEL_CASES if list(MODEL_CASES).index(n) >= list(MODEL_CASES).index("cat")]
)
@pytest.mark.slow
def test_object_is_exported_only_if_additive(name, tmp_path):
    """An export serializes the trees read from the object, so its predictions test both readers."""
    model, convert_rows = fit_model(name), MODEL_CASES[name][2]
    if name.startswith("scored"):
        with pytest.raises(NotExactError, match=r"not a sum of trees|linear models"):
            functree.export_model(model, convert_rows(TRAINING_ROWS), tmp_path / "model.json")
        return
    functree.export_model(model, convert_rows(TRAINING_ROWS), tmp_path / "model.json")
    matched = load_model_file(tmp_path / "model.json", read_rows(convert_rows(TRAINING_ROWS)), ExplainRequest())[0]
    actual = predict_with_matched(matched, convert_rows(HOLDOUT_ROWS))
    np.testing.assert_allclose(actual, predict_outputs(model, convert_rows(HOLDOUT_ROWS)), 0, 1e-5)


@pytest.mark.skipif(bool(WRITER_PYTHON), reason="The model is fitted again here.")
@pytest.mark.parametrize(
    ("file", "to_scale"),
    [
        ("cat.cbm", np.asarray),
        ("cat statistics.json", np.asarray),
        ("cat lossguide.pickle", np.asarray),
        ("bins.skops", np.asarray),
        ("standard.mlflow", np.asarray),
        ("voting.joblib", np.asarray),
        ("bagging.pickle", np.asarray),
        ("log.joblib", np.log),
        ("log1p.joblib", np.log1p),
        ("sigmoid.joblib", lambda p: np.log(p / (1 - p))),
    ],
)
@pytest.mark.integration
def test_effects_equal_brute_force_on_the_model_itself(file, to_scale, model_directory):
    model, convert_rows = fit_model(name := file.partition(".")[0]), MODEL_CASES[name][2]
    matched = load_model_file(model_directory / file, read_rows(convert_rows(TRAINING_ROWS)), ExplainRequest())[0]
    assert_effects_equal_brute_force(
        matched, TRAINING_ROWS, lambda rows: to_scale(predict_outputs(model, convert_rows(rows)))
    )


def test_catboost_file_is_scored_if_its_expanded_trees_are_too_large(tmp_path, monkeypatch):
    (model := fit_model("cat classes")).save_model(path := str(tmp_path / "model.cbm"))
    rows = write_saved_models.fill_missing_town(HOLDOUT_ROWS)
    monkeypatch.setattr(tree_expansion, "MAX_COMBINATIONS", 1)
    with pytest.warns(UserWarning, match="max_ctr_complexity"):
        explanation = functree.explain(rows, model=path, predictions=model.predict_proba(rows), probe_rows=4000)
    assert explanation.strengths()[0]["basis"] == "measured"


@pytest.mark.parametrize("name", ["scored folds", "scored linear"])
@pytest.mark.integration
def test_scored_file_and_its_object_give_the_same_strengths(name, model_directory):
    rows = MODEL_CASES[name][2](TRAINING_ROWS)
    with pytest.warns(UserWarning, match="through probes"):
        actual, expected = (
            functree.explain(rows, model=model, probe_rows=6000)
            for model in (model_directory / f"{name}.joblib", fit_model(name))
        )
    assert actual.report()["scale"] == expected.report()["scale"]
    actual_effect, expected_effect = actual.strengths()[0], expected.strengths()[0]
    assert (actual_effect["basis"], actual_effect["features"]) == ("measured", expected_effect["features"])
    assert actual_effect["strength"] == pytest.approx(expected_effect["strength"], abs=0.03)


def test_catboost_warns_of_unseen_levels_and_rejects_an_all_unseen_column(tmp_path):
    (model := fit_model("cat")).save_model(path := tmp_path / "model.cbm")
    rows = write_saved_models.fill_missing_town(TRAINING_ROWS)
    table = read_rows(rows[rows.town != "Ely"].replace("Ripon", "Hull"))
    for levels in (None, {"town": ["Ely"]}, {"town": sorted(set(rows.town))}):
        matched = load_model_file(path, table, ExplainRequest(model_levels=levels))[0]
        assert get_notice_codes(matched.notices) == ["unseen_category"]
        np.testing.assert_allclose(predict_with_matched(matched, rows), predict_outputs(model, rows), 0, 1e-6)
    with pytest.raises(functree.InputError, match="knows none of the levels"):
        load_model_file(path, read_rows(rows.assign(town=rows.town + "!")), ExplainRequest())


def test_log1p_target_is_attributed_in_outcome_units_and_evaluated_on_the_log_scale():
    model, rows = fit_model("log1p"), write_saved_models.encode_town(TRAINING_ROWS)
    explanation = functree.explain(rows, model=model)
    assert "log1p_target" in [warning["code"] for warning in explanation.report()["warnings"]]
    attributions = explanation.attributions(rows[:5], units="outcome")
    np.testing.assert_allclose(attributions["base"] + np.sum(attributions["values"], axis=1), model.predict(rows[:5]))
    errors = np.log1p(write_saved_models.POSITIVE) - np.log1p(model.predict(rows))
    metrics = explanation.evaluate(rows, target=write_saved_models.POSITIVE).result["outputs"][0]["metrics"]
    assert metrics["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
