"""Columns are sent in the types that the model declares, and with the caller's codes."""

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest

from functree.core.errors import InputError
from tests.integration.model_servers import mock_handlers
from tests.integration.model_servers.mock_handlers import declare_input
from tests.support.mock_servers import run_mock_server

ROWS = pl.DataFrame({"x": [0.5, 1.5, 2.5, 3.5], "size": ["S", "L", None, "M"]})


def capture_model_input(frame_scorer, frame, declared=(), **fields):
    """Return the columns that a model behind MLServer receives, and the notices."""
    frames = []

    def predict_and_record(rows):
        frames.append(rows)
        return rows["x"]

    with run_mock_server(mock_handlers.make_mlserver_handler(predict_and_record, declared)) as server:
        notices = frame_scorer(server.url, "oip-v2", frame, **fields).notices
    return frames[0].astype(object).where(frames[0].notna(), None).to_dict("list"), notices


@pytest.mark.parametrize(
    ("cells", "datatype", "expected"),
    [
        ([10115, None, 7, 2**60 + 1], "BYTES", ["10115", None, "7", str(2**60 + 1)]),
        ([1.0, 2.0, None, 4.0], "BYTES", ["1", "2", None, "4"]),
        ([1.0, 2.5, None, 4.0], "BYTES", ["1.0", "2.5", None, "4.0"]),
        ([True, False, None, True], "BYTES", ["True", "False", None, "True"]),
        ([1.0, 2.0, 3.0, 4.0], "INT32", [1, 2, 3, 4]),
        ([1, None, 3, 4], "INT64", [1.0, None, 3.0, 4.0]),
        (["007", "1", "2", "3"], "INT64", [7, 1, 2, 3]),
        ([1, 0, 0, 1], "BOOL", [True, False, False, True]),
        ([True, False, None, True], "FP32", [1.0, 0.0, None, 1.0]),
    ],
)
def test_values_are_converted_to_the_declared_type(frame_scorer, cells, datatype, expected):
    frame = pl.DataFrame({"x": ROWS["x"], "^c$": cells})
    actual, notices = capture_model_input(
        frame_scorer, frame, [declare_input("^c$", datatype), declare_input("x", "FP64")]
    )
    assert repr(actual) == repr({"^c$": expected, "x": ROWS["x"].to_list()})
    assert notices == ()


@pytest.mark.parametrize(("cells", "datatype"), [([1, 2.5], "INT64"), (["1", "red"], "FP32"), ([1, 2], "BOOL")])
def test_value_incompatible_with_declared_type_is_rejected(frame_scorer, cells, datatype):
    frame = pl.DataFrame({"x": [1.0, 2.0], "c": cells}, strict=False)
    with pytest.raises(InputError, match=f"for 'c', which holds '{cells[1]}'"):
        capture_model_input(frame_scorer, frame, [declare_input("c", datatype), declare_input("x", "FP64")])


def test_integer_columns_cause_warning_if_metadata_is_unavailable(frame_scorer):
    frame = pl.DataFrame({"x": [1.0, 2.0], "zip": [10115, 20095]})
    with run_mock_server(
        mock_handlers.make_mlserver_handler(lambda rows: rows["x"], [declare_input("zip", "BYTES")])
    ) as model:
        infer_only_settings = {"allowed_urls": (f"{model.url}/m/infer",)}
        (notice,) = frame_scorer(model.url, "oip-v2", frame, settings=infer_only_settings).notices
    assert "'zip' was sent as numbers" in notice.message
    assert model.requests == model.posts


def test_rejection_lists_declared_inputs_if_table_lacks_one(problem_catcher):
    with run_mock_server(
        mock_handlers.make_triton_handler(None, [declare_input("x", "FP64"), declare_input("age", "FP64")])
    ) as model:
        assert "declares the inputs 'x', 'age'" in problem_catcher(model.url, "oip-v2", ROWS).detail


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"codes": {"size": ["S", "M", "L", "XL"]}}, [0, 2, None, 1]),
        ({"codes": {"size": ["L", "M", "S"]}, "fill_missing": {"size": -1}}, [2, 0, -1, 1]),
        ({"codes": {"size": {"S": 1, "M": 2.5, "L": 4}}}, [1, 4, None, 2.5]),
        ({"codes": {"size": {"S": "s", "M": "m", "L": "l"}}}, ["s", "l", None, "m"]),
        ({"fill_missing": {"size": "none"}}, ["S", "L", "none", "M"]),
    ],
)
def test_levels_and_missing_values_are_sent_with_the_callers_codes(frame_scorer, fields, expected):
    assert capture_model_input(frame_scorer, ROWS, **fields)[0]["size"] == expected


@pytest.mark.parametrize(
    ("fields", "expected_message"),
    [
        ({"codes": {"size": ["S", "M"]}}, "no code for 'L' in 'size'"),
        ({"codes": {"size": ["S", "M", "L", "S"]}}, "twice"),
        ({"codes": {"sise": ["S"]}}, "Did you mean 'size'"),
        ({"fill_missing": {"size": -1}}, "both text and numbers"),
        ({"columns": ["x"]}, "each feature once"),
        ({"columns": ["x", "size", "x"]}, "each feature once"),
    ],
)
def test_codes_inconsistent_with_table_are_rejected(frame_scorer, fields, expected_message):
    with pytest.raises(InputError, match=expected_message):
        capture_model_input(frame_scorer, ROWS, **fields)


def test_lightgbm_with_native_categories_works_behind_mlflow_given_its_codes(frame_scorer, problem_catcher):
    rng, levels = np.random.default_rng(0), ["S", "M", "L"]
    frame = pl.DataFrame({"x": rng.normal(size=300), "size": rng.choice(levels, 300)})
    training_frame = pd.DataFrame({"x": frame["x"], "size": pd.Categorical(frame["size"], levels)})
    data = lightgbm.Dataset(training_frame, training_frame.x + 3 * (training_frame["size"] == "M"))
    booster = lightgbm.train({"verbose": -1, "num_threads": 1}, data, 5)
    with run_mock_server(mock_handlers.make_mlflow_handler(lambda rows: booster.predict(rows, num_threads=1))) as model:
        detail = problem_catcher(model.url, frame=frame).detail
        scores = frame_scorer(model.url, frame=frame, codes={"size": levels})
    assert all(word in detail for word in ("categorical_feature", "signature", "`model_file`"))
    np.testing.assert_allclose(scores.values, booster.predict(training_frame, num_threads=1))
