"""Files of every objective, and of releases that are older or newer than the readers."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import functree
from functree.core.errors import InputError
from functree.model_io.binding import predict_model_margins
from functree.model_io.file_formats import read_model_file
from tests.support.explanations import get_notice_codes
from tests.unit.model_io.fitted_models import (
    AMOUNTS,
    FRAME,
    encode_categories,
    load_matched_model,
    make_lightgbm,
    make_xgboost,
    serialize_booster,
)

ROWS = encode_categories(FRAME)


@pytest.mark.integration
def test_file_of_each_objective_matches_the_predictions_of_its_writer(tmp_path):
    """WRITER_PYTHON may name a Python interpreter with other library releases."""
    python = os.environ.get("WRITER_PYTHON", sys.executable)
    script = Path(__file__).with_name("write_objective_files.py")
    subprocess.run([python, script, tmp_path], check=True, capture_output=True)
    manifest = json.loads((tmp_path / "predictions").read_text())
    assert len(manifest["files"]) >= 28
    for name, library_predictions in manifest["files"].items():
        source = read_model_file((tmp_path / name).read_bytes())
        assert (source.unknown_fields, source.newer_release) == ((), None), name
        actual = source.predict_responses(np.array(manifest["rows"]))
        library_predictions = np.reshape(library_predictions, actual.shape)
        expected = expit(library_predictions) if "logitraw" in name else library_predictions
        np.testing.assert_allclose(actual, expected, 1e-5, 1e-5, err_msg=name)


def serialize_with_edit(model, edit):
    record = json.loads(serialize_booster(model, "json"))
    edit(record, record["learner"])
    return json.dumps(record).encode()


def compute_margins(matched):
    return predict_model_margins(matched.model, matched.x)


@pytest.fixture(scope="module")
def booster():
    return make_xgboost().fit(ROWS, AMOUNTS)


def test_dart_weights_are_read_from_the_model_section(booster):
    def halve_weights(_, learner):
        learner["gradient_booster"]["model"]["weight_drop"] = [0.5] * 6

    original, halved = (
        load_matched_model(serialize_booster(booster), ROWS),
        load_matched_model(serialize_with_edit(booster, halve_weights), ROWS),
    )
    (base_score,) = original.source.base_scores
    np.testing.assert_allclose(
        compute_margins(halved) - base_score, (compute_margins(original) - base_score) / 2, atol=1e-12
    )


def test_sorted_xgboost_quantiles_match_the_model_predictions(tmp_path):
    model = make_xgboost(objective="reg:quantileerror", quantile_alpha=[0.49, 0.5, 0.51], n_estimators=20)
    model.fit(ROWS, AMOUNTS)
    (path := tmp_path / "m.json").write_bytes(
        serialize_with_edit(model, lambda record, _: record.update(version=[3, 4]))
    )
    unsorted = model.predict(ROWS, output_margin=True)
    assert (np.diff(unsorted) < 0).any()
    with pytest.warns(UserWarning, match="sorts the quantiles"):
        actual = functree.explain(ROWS, model=path, predictions=np.sort(unsorted), probe_rows=6000)
    expected = functree.explain(ROWS, predict=lambda rows: np.sort(model.predict(rows)), probe_rows=6000)
    for output in "012":
        actual_effect, expected_effect = (explanation.strengths(output=output)[0] for explanation in (actual, expected))
        assert (actual_effect["basis"], actual_effect["features"]) == ("measured", expected_effect["features"])
        assert actual_effect["strength"] == pytest.approx(expected_effect["strength"], abs=0.02)


def test_missing_sentinel_in_an_xgboost_1_file_is_applied():
    rows = ROWS.fillna(-999)
    model = make_xgboost(missing=-999).fit(rows, AMOUNTS)
    settings = {"scikit_learn": json.dumps({"missing": -999, "n_jobs": 1})}
    matched = load_matched_model(
        serialize_with_edit(model, lambda _, learner: learner.update(attributes=settings)), rows
    )
    np.testing.assert_allclose(compute_margins(matched)[:, 0], model.predict(rows), atol=1e-5)
    assert not matched.notices


@pytest.mark.parametrize(
    "path",
    [
        (),
        ("learner",),
        ("learner", "objective"),
        ("learner", "learner_model_param"),
        ("learner", "gradient_booster", "model"),
        ("learner", "gradient_booster", "model", "trees", 3),
        ("learner", "gradient_booster", "model", "trees", 3, "tree_param"),
    ],
)
def test_unknown_field_is_rejected_unless_known_predictions_match(booster, path):
    def add_unknown_field(record, _):
        for key in path:
            record = record[key]
        record["leaf_scale"] = 2

    with pytest.raises(InputError, match=r"'leaf_scale'.*prediction_column"):
        load_matched_model(content := serialize_with_edit(booster, add_unknown_field), ROWS)
    matched = load_matched_model(content, ROWS, predictions=booster.predict(ROWS).tolist())
    assert get_notice_codes(matched.notices) == ["unknown_fields"]


@pytest.mark.parametrize(
    ("old", "new", "expected_message"),
    [
        ("\nlabel_index", "\nscale=2\nlabel_index", "'scale'"),
        ("\nshrinkage", "\nleaf_scale=2\nshrinkage", "'leaf_scale'"),
        ("objective=regression", "objective=beta", "objective=beta"),
        ("objective=regression", "objective=regression cube", "'cube'"),
        ("decision_type=", "decision_type=2", "decision_type"),
    ],
)
def test_unknown_lightgbm_field_or_value_is_rejected(old, new, expected_message):
    text = serialize_booster(make_lightgbm().fit(ROWS, AMOUNTS)).decode()
    with pytest.raises(InputError, match=expected_message):
        load_matched_model(text.replace(old, new).encode(), ROWS)


def test_notice_for_a_newer_release_suggests_prediction_column(booster):
    content = serialize_with_edit(booster, lambda record, _: record.update(version=[9, 0, 0]))
    text = serialize_booster(make_lightgbm().fit(ROWS, AMOUNTS)).replace(b"version=v4", b"version=v5")
    for newer_file in (content, text):
        (notice,) = load_matched_model(newer_file, ROWS).notices
        assert notice.code == "newer_release"
        assert "prediction_column" in notice.message
    assert not load_matched_model(content, ROWS, predictions=booster.predict(ROWS).tolist()).notices


def test_a_lightgbm_file_from_before_2_2_is_read():
    model = make_lightgbm().fit(ROWS, AMOUNTS)
    text = serialize_booster(model).replace(b"end of trees\n", b"").replace(b"version=v4", b"version=v2")
    text = text.replace(b"feature_importances:", b"feature importances:")
    np.testing.assert_allclose(compute_margins(load_matched_model(text, ROWS))[:, 0], model.predict(ROWS))


@pytest.mark.parametrize("encoded_levels", [b"[i\x01,l\x00\x00\xea`]", b"[$I#i\x02\x00\x01\xea`"])
def test_unsigned_levels_of_xgboost_3_2_and_3_4_are_read(encoded_levels):
    rows = pd.DataFrame({"shop": pd.Categorical(np.tile([1, 60_000], 20)), "b": 0.5})
    model = make_xgboost(n_estimators=1).fit(rows, np.tile([0, 1], 20))
    content, replacement_count = re.subn(
        rb"typei.(L\0{7}\x06values)\[\$L#L\0{7}\x02.{16}",
        lambda match: b"typei\x0c" + match[1] + encoded_levels,
        serialize_booster(model),
        flags=re.DOTALL,
    )
    if not replacement_count:
        pytest.skip("This XGBoost does not store levels.")
    matched = load_matched_model(content, rows.astype({"shop": "uint16"}))
    np.testing.assert_allclose(compute_margins(matched)[:, 0], model.predict(rows), atol=1e-6)
