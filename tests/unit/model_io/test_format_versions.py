"""A file with a field or a version that is not known is reported as a newer format."""

import io
import json
import pickle
import struct
import zipfile

import catboost
import numpy as np
import pandas as pd
import pytest
import sklearn
import skops
import skops.io
import xgboost

from functree.core.errors import InputError
from functree.model_io.catboost import cbm_format
from tests.unit.model_io import write_saved_models as models
from tests.unit.model_io.fitted_models import (
    AMOUNTS,
    FRAME,
    encode_and_impute,
    load_matched_model,
    make_lightgbm,
    make_xgboost,
    serialize_booster,
)

ROWS = encode_and_impute(FRAME)
CATBOOST_VERSION = f"CatBoost {catboost.__version__}"


def assert_newer_format(file, *expected_messages, rows=ROWS):
    with pytest.raises(InputError, match="newer format") as raised:
        load_matched_model(file, rows)
    assert raised.value.code == "not_exact"
    assert "damaged" not in str(raised.value)
    for expected_message in expected_messages:
        assert expected_message in str(raised.value)


@pytest.mark.parametrize("format", ["json", "ubj", "pickle", "object"])
def test_xgboost_text_categories_are_exact_with_non_ascii_levels(format):
    levels = ["Zürich", "東京", "Zürch", "😀", "Ely", "Łódź"]
    rows = pd.DataFrame({"city": pd.Categorical(np.tile(levels, 20), levels), "b": 0.5})
    model = make_xgboost().fit(rows, rows.city.cat.codes**2)
    files = {"pickle": pickle.dumps(model), "object": model}
    matched = load_matched_model(files[format] if format in files else serialize_booster(model, format), rows)
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], model.predict(rows), atol=1e-5)


def test_xgboost_categories_in_the_layout_before_3_5_are_exact():
    levels = ["Zürich", "Ely", "Łódź", "York"]
    rows = pd.DataFrame({"city": pd.Categorical(np.tile(levels, 20), levels), "b": 0.5})
    model = make_xgboost().fit(rows, rows.city.cat.codes**2)
    record = json.loads(serialize_booster(model, "json"))
    offsets = np.cumsum([0, *map(len, levels)]).tolist()
    truncated = np.frombuffer("".join(levels).encode()[: offsets[-1]], np.int8).tolist()
    categories = record["learner"]["gradient_booster"]["model"]["cats"]["enc"]
    categories[0] = {"offsets": offsets, "values": truncated}
    matched = load_matched_model(json.dumps(record).encode(), rows)
    np.testing.assert_allclose(matched.predict_margins(matched.x)[:, 0], model.predict(rows), atol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "expected_message"),
    [
        (b'"utf8_bytes"', b'"utf16_units"', "'utf16_units'"),
        (b'"left_children"', b'"children"', "'children'"),
        (b'"reg:squarederror"', b'"reg:beta"', "objective=reg:beta"),
        (b'"split_type":[', b'"split_type":[7,', "split_type=7"),
    ],
)
def test_unknown_xgboost_field_or_value_is_a_newer_format(old, new, expected_message):
    content = serialize_booster(make_xgboost().fit(FRAME, AMOUNTS), "json").replace(old, new)
    assert_newer_format(content, expected_message, f"XGBoost {xgboost.__version__}", rows=FRAME)


def test_missing_xgboost_field_is_reported_as_damaged_unless_the_version_is_newer():
    record = json.loads(serialize_booster(make_xgboost().fit(ROWS, AMOUNTS), "json"))
    del record["learner"]["gradient_booster"]["model"]["tree_info"]
    with pytest.raises(InputError, match=r"damaged.*tree_info"):
        load_matched_model(json.dumps(record).encode(), ROWS)
    assert_newer_format(json.dumps(record | {"version": [9, 1, 0]}).encode(), "XGBoost 9.1.0")


def test_renamed_lightgbm_field_is_a_newer_format():
    content = serialize_booster(make_lightgbm().fit(ROWS, AMOUNTS)).replace(b"\nleaf_value=", b"\nleaf_vector=")
    assert_newer_format(content, "'leaf_vector'", "LightGBM's format 'v4'")


@pytest.mark.parametrize(
    ("old", "new", "expected_message"),
    [
        (b'"leaf_values"', b'"leaf_vectors"', "'leaf_vectors'"),
        (b'"has_nans"', b'"log_scale"', "'log_scale'"),
        (b'"AsIs"', b'"AsMedian"', "nan_value_treatment=AsMedian"),
    ],
)
def test_unknown_catboost_field_or_value_is_a_newer_format(old, new, expected_message, tmp_path):
    models.make_catboost().fit(ROWS, AMOUNTS).save_model(str(path := tmp_path / "m.json"), format="json")
    assert_newer_format(path.read_bytes().replace(old, new), expected_message, CATBOOST_VERSION)


def test_field_beyond_the_catboost_schema_is_a_newer_format(tmp_path):
    models.make_catboost().fit(ROWS, AMOUNTS).save_model(str(path := tmp_path / "m.cbm"))
    content = bytearray(path.read_bytes())
    core, _ = cbm_format._FlatBufferTable.read_root(bytes(content), 4, [len(content)])
    # The root table gets a copy of its vtable with a fifth field, at the end of the FlatBuffer.
    entries = [core._locate_field(field) and core._locate_field(field) - core._position for field in range(4)]
    size = len(core._content)
    content[8 + size : 8 + size] = struct.pack("<7H", 14, 0, *entries, entries[0])
    struct.pack_into("<I", content, 4, size + 14)
    struct.pack_into("<i", content, 8 + core._position, core._position - size)
    assert_newer_format(bytes(content), "field 4 of TModelCore", CATBOOST_VERSION)


def test_renamed_attribute_of_a_newer_scikit_learn_is_a_newer_format():
    content = pickle.dumps(models.make_forest().fit(ROWS, AMOUNTS)).replace(b"tree_", b"wood_")
    with pytest.raises(InputError, match="damaged"):
        load_matched_model(content, ROWS)
    newer_version = f"7{sklearn.__version__[1:]}"
    content = content.replace(sklearn.__version__.encode(), newer_version.encode())
    assert_newer_format(content, f"scikit-learn {newer_version}")


def test_unknown_skops_loader_is_a_newer_format():
    edited = io.BytesIO()
    original = io.BytesIO(skops.io.dumps(models.make_forest().fit(ROWS, AMOUNTS)))
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(edited, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'"TreeNode"', b'"ForestNode"'))
    assert_newer_format(edited.getvalue(), "__loader__=ForestNode", f"skops {skops.__version__}")


def test_renamed_field_of_a_newer_mlflow_is_a_newer_format(tmp_path):
    (tmp_path / "model.ubj").write_bytes(serialize_booster(make_xgboost().fit(ROWS, AMOUNTS)))
    text = "mlflow_version: 9.0.0\nflavors: {xgboost: {weights: model.ubj}}"
    (tmp_path / "MLmodel").write_text(text)
    assert_newer_format(tmp_path, "MLflow 9.0.0")
