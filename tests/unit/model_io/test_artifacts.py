"""Models in directories, archives and compressed files, and the columns that a pipeline requires."""

import gzip
import io
import json
import pickle
import shutil
import tarfile
import zipfile

import joblib
import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from functree.core.errors import InputError
from functree.model_io.loader import load_model_file
from functree.schemas.requests import ExplainRequest
from tests.support.explanations import get_notice_codes, read_rows
from tests.unit.model_io import write_saved_models as models
from tests.unit.model_io.write_saved_models import TRAINING_ROWS, Y

PIPELINE = models.make_forest_pipeline(StandardScaler())
PIPELINE[0].transformers[0] = (*PIPELINE[0].transformers[0][:2], TRAINING_ROWS.columns[[0, 2]])
PIPELINE.fit(TRAINING_ROWS, Y)
PICKLE = pickle.dumps(PIPELINE)
ROWS = models.encode_and_impute(TRAINING_ROWS)


def load_file(file, rows=TRAINING_ROWS, **fields):
    return load_model_file(file, read_rows(rows), ExplainRequest(**fields))[0]


def assert_file_matches_model(model, file, rows=TRAINING_ROWS, data=None):
    matched = load_file(file, rows)
    expected = model.predict(rows if data is None else data)
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], expected, atol=1e-5)
    return matched


def build_tar(members, mode="w:gz"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in members.items():
            (header := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return buffer.getvalue()


def build_zip(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("compression", ["zlib", "gzip", "bz2", "xz", "lzma", "lz4"])
def test_joblib_file_is_read_with_each_compression(compression, tmp_path):
    joblib.dump(PIPELINE, tmp_path / "model", compress=compression)
    assert_file_matches_model(PIPELINE, tmp_path / "model")


@pytest.mark.parametrize("protocol", range(6))
def test_a_pickle_is_read_in_each_protocol(protocol):
    assert_file_matches_model(PIPELINE, pickle.dumps(PIPELINE, protocol))


@pytest.mark.parametrize("pack", [build_tar, build_zip, lambda members: gzip.compress(build_zip(members))])
def test_single_model_is_found_among_other_archive_members(pack):
    other_members = {"./._model": b"\x80\x04", "metrics.json": b'{"auc": 1}', "code/inference.py": b"1"}
    matched = assert_file_matches_model(PIPELINE, pack(other_members | {"./xgboost-model": gzip.compress(PICKLE)}))
    assert get_notice_codes(matched.notices) == ["code_not_run"]


def test_scripts_of_nested_archives_are_all_reported():
    inner_archive = build_zip({"model.pkl": PICKLE, "inference.py": b"1"})
    inner_notice, outer_notice = load_file(build_tar({"model.zip": inner_archive, "setup.py": b"1"})).notices
    assert "'inference.py'" in inner_notice.message
    assert "'setup.py'" in outer_notice.message


def test_model_bundled_with_metadata_is_read_but_with_a_scaler_is_rejected():
    assert_file_matches_model(PIPELINE, pickle.dumps({"model": PIPELINE, "columns": TRAINING_ROWS.columns, "cut": 0.4}))
    scaler = StandardScaler().fit(ROWS)
    with pytest.raises(InputError, match=r"also holds a StandardScaler"):
        load_file(pickle.dumps({"model": PIPELINE, "steps": {"scaler": scaler}}))
    with pytest.raises(InputError, match=r"more than one.*'model.pkl', 'scaler.pkl'"):
        load_file(build_tar({"model.pkl": PICKLE, "scaler.pkl": pickle.dumps(scaler)}))


@pytest.mark.parametrize("flavor", ["sklearn", "xgboost"])
def test_the_signature_of_an_mlflow_model_names_its_columns(flavor, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    model = make_pipeline(StandardScaler(), models.make_forest()) if flavor == "sklearn" else models.make_xgboost()
    models.save_with_mlflow(model.fit(ROWS.to_numpy(), Y), tmp_path / "run" / "model", ROWS)
    rows = ROWS[ROWS.columns[::-1]].assign(other=1)
    for file in (tmp_path / "run" / "model", tmp_path / "run"):
        assert not assert_file_matches_model(model, file, rows, ROWS.to_numpy()).notices
    archive_path = shutil.make_archive(tmp_path / "model", "gztar", tmp_path / "run")
    assert_file_matches_model(model, tmp_path / archive_path, rows, ROWS.to_numpy())


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("flavors: {python_function: {python_model: m.pkl}}", "'python_function'.*live model"),
        ("flavors: {sklearn: {pickled_model: ../outside.pkl}}", "'../outside.pkl', which does not exist"),
        ("flavors: [", "not YAML"),
    ],
)
def test_unreadable_mlflow_model_is_rejected_with_its_cause(text, expected_message, tmp_path):
    (tmp_path / "outside.pkl").write_bytes(PICKLE)
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "MLmodel").write_text(text)
    with pytest.raises(InputError, match=expected_message):
        load_file(tmp_path / "model")


def test_only_columns_that_the_pipeline_drops_may_be_absent():
    rows = TRAINING_ROWS.assign(id=[f"c{n}" for n in range(len(TRAINING_ROWS))])
    content = pickle.dumps(model := models.make_forest_pipeline().fit(rows, Y))
    assert assert_file_matches_model(model, content, TRAINING_ROWS, rows).columns == list(TRAINING_ROWS)
    assert len(assert_file_matches_model(model, content, rows).model.features) == 4
    for column in ("town", "pay"):
        with pytest.raises(InputError, match=f"'{column}', which the table lacks"):
            load_file(content, rows.drop(columns=column))


def test_level_that_the_encoder_rejects_is_reported():
    content = pickle.dumps(
        models.make_forest_pipeline(encoder=models.make_one_hot_encoder(handle_unknown="error")).fit(TRAINING_ROWS, Y)
    )
    with pytest.raises(InputError, match="rejects the unseen level 'Hull'"):
        load_file(content, models.HOLDOUT_ROWS.assign(plan=5))


def test_csv_levels_are_parsed_in_the_spelling_of_the_pipeline(tmp_path):
    rows = TRAINING_ROWS.assign(town=TRAINING_ROWS.town.map({"York": "NA", "Ely": " x", "Bath": "x"}))
    rows = rows.assign(plan=rows.plan.map({5: "5%", 10: "10%", 30: "30%"}))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    model = models.make_forest_pipeline().fit(rows, Y)
    assert_file_matches_model(model, pickle.dumps(model), tmp_path / "rows.csv", rows)


@pytest.mark.parametrize(
    ("step", "name"),
    [
        (PCA(2), r"sklearn\.decomposition\._pca\.PCA"),
        (make_column_transformer((models.P.FunctionTransformer(np.sin), ["pay"])), r"numpy.*\.sin"),
        (models.P.FunctionTransformer(json.dumps), r"json\.dumps"),
    ],
)
def test_unknown_class_or_function_is_rejected_with_its_name_and_a_hint(step, name):
    model = make_pipeline(step.fit(ROWS), models.make_forest().fit(ROWS, Y))
    with pytest.raises(InputError, match=f"{name}.*ONNX") as raised:
        load_file(pickle.dumps(model), ROWS)
    assert raised.value.code == "pickled_model"


def test_unfitted_model_and_newer_release_are_reported():
    with pytest.raises(InputError, match="not fitted"):
        load_file(pickle.dumps(models.make_forest()), ROWS)
    version = PIPELINE.__getstate__()["_sklearn_version"].encode()
    matched = load_file(PICKLE.replace(version, b"7" + version[1:]))
    assert get_notice_codes(matched.notices) == ["newer_release"]
