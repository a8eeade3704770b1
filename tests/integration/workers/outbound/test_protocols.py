import datetime as dt

import numpy as np
import polars as pl
import pytest

from tests.integration.model_servers import mock_handlers
from tests.support.mock_servers import Response, build_tensor, make_model_handler, respond_in_sequence, run_mock_server

PROTOCOLS = ["mlflow", "kserve-v1", "oip-v2"]
MIXED = pl.DataFrame(
    {
        "^x$": [0.1, float("nan")],
        "*": [7, 8],
        "nullable": [None, 3],
        "code": ["007", None],
        "flag": [True, False],
        "day": [dt.date(2024, 2, 29), None],
    }
)
MIXED_ROWS = [[0.1, 7, None, "007", True, "2024-02-29"], [None, 8, 3, None, False, None]]
PAIRS = pl.DataFrame({"a": [1.0, 2.0, 3.0, 4.0, 5.0], "b": [10, 20, 30, 40, 50]})
TOTALS = [11.0, 22.0, 33.0, 44.0, 55.0]


def sum_columns(frame):
    return frame.sum(axis=1).astype(float)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_batches_are_scored_in_order_with_progress(frame_scorer, protocol):
    fractions = []
    with run_mock_server(make_model_handler(protocol, sum_columns)) as server:
        scores = frame_scorer(server.url, protocol, PAIRS, batch_size=2, progress=fractions.append)
    assert scores.values.tolist() == TOTALS
    assert (scores.classes, scores.notices) == (None, ())
    assert fractions == [0.4, 0.8, 1.0]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_probabilities_keep_one_column_per_class(frame_scorer, protocol):
    def predict_probabilities(frame):
        return np.outer(frame.iloc[:, 0], [0.1, -0.1, 0.0]) + np.array([0.0, 0.75, 0.25])

    with run_mock_server(make_model_handler(protocol, predict_probabilities)) as server:
        scores = frame_scorer(server.url, protocol, batch_size=3)
    np.testing.assert_allclose(scores.values[:, 0], [0.1, 0.2, 0.3, 0.4, 0.5])
    assert scores.values.shape == (5, 3)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_text_labels_stay_labels(frame_scorer, protocol):
    def predict_labels(frame):
        return np.where(frame.iloc[:, 0] > 3, "Yes", "no")

    with run_mock_server(make_model_handler(protocol, predict_labels)) as server:
        scores = frame_scorer(server.url, protocol, batch_size=2)
    assert (scores.values, scores.classes) == (["no", "no", "no", "Yes", "Yes"], None)


def test_too_many_labels_are_rejected(problem_catcher):
    with run_mock_server(respond_in_sequence([f"id{row}" for row in range(60)])) as server:
        assert "60 distinct" in problem_catcher(server.url, frame=pl.DataFrame({"a": range(60)})).detail


def test_named_classes_are_reordered_to_the_callers_order(frame_scorer):
    with run_mock_server(respond_in_sequence([{"churn": 0.2, "stay": 0.8}] * 5)) as server:
        scores = frame_scorer(server.url, classes=["stay", "churn"])
    assert (scores.classes, scores.values[0].tolist()) == (("stay", "churn"), [0.8, 0.2])


def test_wide_rows_are_sent_in_smaller_batches(frame_scorer):
    with run_mock_server(make_model_handler("mlflow", sum_columns)) as server:
        frame_scorer(server.url, "mlflow", pl.DataFrame(np.zeros((60, 1000))))
    assert {len(request.json["dataframe_split"]["data"]) for request in server.posts} == {50, 10}


def test_mlflow_and_kserve_bodies_preserve_types_missing_values_and_column_order(frame_scorer):
    def handle_request(request):
        return Response(status=400) if b'"instances":[{' in request.body else [0.5, 1.5]

    with run_mock_server(handle_request) as server:
        frame_scorer(server.url, "mlflow", MIXED)
        frame_scorer(server.url, "kserve-v1", MIXED)
    mlflow, kserve = server.posts[0].json, server.posts[-1].json
    assert mlflow == {"dataframe_split": {"columns": MIXED.columns, "data": MIXED_ROWS}}
    assert kserve == {"instances": MIXED_ROWS}


@pytest.mark.parametrize(
    ("response", "output", "values", "classes"),
    [
        ([0.5, 1.5], None, [0.5, 1.5], None),
        ({"predictions": [[0.5], [1.5]]}, None, [0.5, 1.5], None),
        ({"predictions": [{"0": 0.5}, {"0": 1.5}]}, None, [0.5, 1.5], None),
        ({"predictions": {"y": [[0.5], [1.5]]}}, None, [0.5, 1.5], None),
        ([{"a": 0.2, "b": 0.8}, {"b": 0.1, "a": 0.9}], None, [[0.2, 0.8], [0.9, 0.1]], ("a", "b")),
        ([{"label": "a", "p": 0.2}, {"label": "b", "p": 0.9}], "p", [0.2, 0.9], None),
    ],
)
def test_each_prediction_format_is_parsed(frame_scorer, response, output, values, classes):
    with run_mock_server(respond_in_sequence(response)) as server:
        scores = frame_scorer(server.url, frame=MIXED, output=output)
    assert (scores.values.tolist(), scores.classes) == (values, classes)


@pytest.mark.parametrize(
    ("protocol", "response", "expected_detail"),
    [
        ("mlflow", {"predictions": [1.0]}, "1 predictions for 2 rows"),
        ("mlflow", {"predictions": []}, "0 predictions for 2 rows"),
        ("mlflow", {"predictions": [[1.0], [1.0, 2.0]]}, "rows of 1 and 2 values"),
        ("mlflow", {"predictions": [[], []]}, "rows of 0 values"),
        ("mlflow", {"predictions": [[[1.0]], [[2.0]]]}, "must answer a number"),
        ("mlflow", {"predictions": [1.0, None]}, "null, NaN or infinity for 1 of 2"),
        ("mlflow", {"predictions": [1.0, float("nan")]}, "null, NaN or infinity"),
        ("mlflow", {"predictions": [1, 10**400]}, "overflows float64"),
        ("mlflow", [{"label": "a", "p": 0.2}] * 2, "`model.output` can choose"),
        ("mlflow", [{"a": 1.0}, {"b": 1.0}], "fields differ"),
        ("kserve-v1", {"outputs": []}, "no list of `predictions`"),
        ("kserve-v1", Response(b"<html>Welcome</html>"), "did not answer in JSON"),
        ("kserve-v1", Response(b"[" * 100_000), "did not answer in JSON"),
        ("oip-v2", {"predictions": [1.0, 2.0]}, "no `outputs`"),
        ("oip-v2", {"outputs": []}, "no `outputs`"),
        ("oip-v2", {"outputs": [build_tensor("y", np.zeros((2, 2, 2)))]}, "[rows, classes]"),
        ("oip-v2", {"outputs": [build_tensor("y", np.zeros((1, 2)))]}, "1 predictions for 2 rows"),
        ("oip-v2", {"outputs": [{"shape": [2, 2], "data": [1.0, 2.0]}]}, "[rows, classes]"),
        ("oip-v2", {"outputs": [{"shape": [10**12, 0], "data": []}]}, "0 predictions"),
    ],
)
def test_response_with_invalid_shape_is_reported(problem_catcher, protocol, response, expected_detail):
    with run_mock_server(respond_in_sequence(response)) as server:
        problem = problem_catcher(server.url, protocol, MIXED)
    assert (problem.status, problem.code) == (502, "model_reply_invalid")
    assert expected_detail in problem.detail


def test_shape_that_changes_between_batches_is_rejected(problem_catcher):
    with run_mock_server(respond_in_sequence([[0.5, 0.5]], [[1.0]])) as server:
        assert "rows of 1 and 2 values" in problem_catcher(server.url, batch_size=1).detail
    assert len(server.posts) == 2


def test_unknown_output_is_rejected_with_the_available_names(problem_catcher):
    with run_mock_server(respond_in_sequence([{"label": "a", "score": 0.2}] * 5)) as server:
        assert "'score'" in problem_catcher(server.url, output="p").detail


def test_open_inference_sends_numbers_as_one_row_major_tensor(frame_scorer):
    with run_mock_server(mock_handlers.make_mlserver_handler(lambda array: array[:, 0])) as server:
        frame_scorer(server.url, "oip-v2", PAIRS, batch_size=2)
    assert server.posts[1].json == {
        "inputs": [{"name": "input-0", "shape": [2, 2], "datatype": "FP64", "data": [1, 10, 2, 20]}]
    }


def test_open_inference_sends_mixed_columns_by_name(frame_scorer):
    with run_mock_server(respond_in_sequence({"outputs": [build_tensor("y", [0.5, 1.5])]})) as server:
        frame_scorer(server.url, "oip-v2", MIXED)
    body = server.posts[0].json
    assert body["parameters"] == {"content_type": "pd"}
    assert [input_tensor["name"] for input_tensor in body["inputs"]] == MIXED.columns
    datatypes = [input_tensor["datatype"] for input_tensor in body["inputs"]]
    assert datatypes == ["FP64", "INT64", "FP64", "BYTES", "BOOL", "BYTES"]
    assert [input_tensor["data"] for input_tensor in body["inputs"]] == list(map(list, zip(*MIXED_ROWS, strict=True)))


def test_open_inference_uses_declared_input_if_metadata_url_is_allowed(frame_scorer):
    metadata = {"inputs": [{"name": "input__0", "datatype": "FP32", "shape": [-1, 2]}]}
    with run_mock_server(mock_handlers.make_mlserver_handler(lambda array: array[:, 0], metadata["inputs"])) as server:
        frame_scorer(server.url, "oip-v2", PAIRS)
        frame_scorer(server.url, "oip-v2", PAIRS, settings={"allowed_urls": (f"{server.url}/m/infer",)})
    assert [request.path for request in server.requests] == ["/m", *["/m/infer"] * 3]
    inputs = [request.json["inputs"][0] for request in server.posts[::2]]
    names_and_datatypes = [(input_tensor["name"], input_tensor["datatype"]) for input_tensor in inputs]
    assert names_and_datatypes == [("input__0", "FP32"), ("input-0", "FP64")]


def test_open_inference_requests_probabilities_from_a_classifier(frame_scorer):
    def handle_request(request):
        if request.method == "GET":
            return Response(status=404)
        row_count = request.json["inputs"][0]["shape"][0]
        if request.json.get("outputs") == [{"name": "predict_proba"}]:
            return {"outputs": [build_tensor("predict_proba", [[0.3, 0.7]] * row_count)]}
        return {"outputs": [build_tensor("predict", [[1]] * row_count)]}

    with run_mock_server(handle_request) as server:
        scores = frame_scorer(server.url, "oip-v2", batch_size=3)
    assert scores.values.tolist() == [[0.3, 0.7]] * 5
    assert len(server.posts) == 3


def test_open_inference_falls_back_to_labels_without_probabilities(frame_scorer):
    labels = {"outputs": [build_tensor("predict", list("abcab"))]}
    with run_mock_server(respond_in_sequence(Response(status=404), labels, Response(status=500))) as server:
        assert frame_scorer(server.url, "oip-v2").values == list("abcab")
    assert len(server.posts) == 2


def test_open_inference_skips_labels_and_warns_about_several_numeric_outputs(frame_scorer):
    outputs = [build_tensor("label", [0, 1]), build_tensor("mean", [0.5, 1.5]), build_tensor("sd", [0.1, 0.2])]
    with run_mock_server(respond_in_sequence({"outputs": outputs})) as server:
        default_scores = frame_scorer(server.url, "oip-v2", MIXED)
        selected_scores = frame_scorer(server.url, "oip-v2", MIXED, output="sd")
    assert default_scores.values.tolist() == [0.5, 1.5]
    assert [notice.code for notice in default_scores.notices] == ["model_has_several_outputs"]
    assert (selected_scores.values.tolist(), selected_scores.notices) == ([0.1, 0.2], ())
