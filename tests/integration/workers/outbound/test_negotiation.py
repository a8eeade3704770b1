"""Each server receives rows in a layout that its model reads correctly, or the caller gets a warning."""

import lightgbm
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import LinearRegression

from tests.integration.model_servers import mock_handlers
from tests.integration.model_servers.mock_handlers import declare_input
from tests.support.mock_servers import Response, respond_in_sequence, run_mock_server

RNG = np.random.default_rng(0)
ROWS = pl.DataFrame({name: RNG.normal(size=120) for name in "abc"})
SHUFFLED = ROWS["c", "a", "b"]
WEIGHTS = np.array([1.0, 10.0, 100.0])
EXPECTED = ROWS.to_numpy() @ WEIGHTS
ROWS_WITH_MISSING = ROWS.with_columns(b=pl.when(pl.int_range(120) // 40 != 1).then("b"))
EXPECTED_WITH_MISSING = np.nan_to_num(ROWS_WITH_MISSING.to_numpy(), nan=7) @ WEIGHTS
SERVERS = [
    ("mlflow", mock_handlers.make_mlflow_handler),
    ("kserve-v1", mock_handlers.make_kserve_v1_handler),
    ("oip-v2", mock_handlers.make_mlserver_handler),
]
parametrize_servers = pytest.mark.parametrize(("protocol", "server"), SERVERS)


def predict_by_position(rows):
    return np.nan_to_num(np.asarray(rows, dtype=float), nan=7) @ WEIGHTS


def predict_by_name(rows):
    return predict_by_position(rows[["a", "b", "c"]])


def get_notice_codes(scores):
    return [notice.code for notice in scores.notices]


@parametrize_servers
def test_name_based_model_receives_names_without_warning(frame_scorer, protocol, server):
    with run_mock_server(server(predict_by_name)) as mock_server:
        scores = frame_scorer(mock_server.url, protocol, SHUFFLED)
    np.testing.assert_allclose(scores.values, EXPECTED)
    assert scores.notices == ()
    assert len(mock_server.posts) == 2


@pytest.mark.parametrize(("protocol", "server"), SERVERS[1:])
def test_names_are_preferred_if_model_also_accepts_an_array(frame_scorer, protocol, server):
    def predict_frame_or_array(rows):
        return predict_by_name(rows) if isinstance(rows, pd.DataFrame) else predict_by_position(rows)

    with run_mock_server(server(predict_frame_or_array)) as mock_server:
        np.testing.assert_allclose(frame_scorer(mock_server.url, protocol, SHUFFLED).values, EXPECTED)


@parametrize_servers
def test_positional_model_that_accepts_names_causes_warning(frame_scorer, protocol, server):
    with run_mock_server(server(predict_by_position)) as mock_server:
        (notice,) = frame_scorer(mock_server.url, protocol, SHUFFLED).notices
        ordered_scores = frame_scorer(mock_server.url, protocol, SHUFFLED, columns=["a", "b", "c"])
    assert notice.code == "unchecked_model_inputs"
    assert "'c', 'a', 'b'" in notice.message
    np.testing.assert_allclose(ordered_scores.values, EXPECTED)


@parametrize_servers
def test_constant_predictions_do_not_prove_matching_by_name(frame_scorer, protocol, server):
    with run_mock_server(server(lambda rows: np.zeros(len(rows)))) as mock_server:
        assert get_notice_codes(frame_scorer(mock_server.url, protocol, ROWS)) == ["unchecked_model_inputs"]


@parametrize_servers
def test_column_order_error_does_not_fall_back_to_unnamed_layout(frame_scorer, problem_catcher, protocol, server):
    estimator = LinearRegression().fit(pd.DataFrame(ROWS.to_dict()), EXPECTED)
    with run_mock_server(server(estimator.predict)) as mock_server:
        assert frame_scorer(mock_server.url, protocol, ROWS).notices == ()
        detail = problem_catcher(mock_server.url, protocol, SHUFFLED).detail
    assert "same order" in detail
    assert "`model.columns`" in detail


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_warning_quotes_why_the_model_rejected_the_names(frame_scorer):
    estimator = LinearRegression().fit(pd.DataFrame(ROWS.to_numpy(), columns=list("xyz")), EXPECTED)
    with run_mock_server(mock_handlers.make_kserve_v1_handler(estimator.predict)) as mock_server:
        (notice,) = frame_scorer(mock_server.url, "kserve-v1", ROWS).notices
    assert "feature names should match" in notice.message


def test_tensorflow_serving_gets_names_on_each_row(frame_scorer):
    with run_mock_server(
        mock_handlers.make_tensorflow_serving_handler(predict_by_position, inputs="abc")
    ) as mock_server:
        scores = frame_scorer(mock_server.url, "kserve-v1", SHUFFLED)
    np.testing.assert_allclose(scores.values, EXPECTED)
    assert scores.notices == ()


def test_disconnect_on_named_layout_falls_back_to_unnamed_layout(frame_scorer):
    def handle_request(request):
        rows = request.json["instances"]
        return Response(raw=[]) if isinstance(rows[0], dict) else predict_by_position(rows).tolist()

    with run_mock_server(handle_request) as mock_server:
        np.testing.assert_allclose(frame_scorer(mock_server.url, "kserve-v1", ROWS).values, EXPECTED)
    assert len(mock_server.posts) == 3


def test_transient_error_does_not_exclude_the_only_valid_layout(frame_scorer):
    with run_mock_server(
        respond_in_sequence(Response(status=500), mock_handlers.make_kserve_v1_handler(predict_by_name))
    ) as mock_server:
        np.testing.assert_allclose(frame_scorer(mock_server.url, "kserve-v1", SHUFFLED).values, EXPECTED)


def test_negotiated_layout_is_reused_in_later_calls(scorer_factory):
    with run_mock_server(mock_handlers.make_mlserver_handler(predict_by_name)) as mock_server:
        score = scorer_factory(mock_server.url, "oip-v2", ROWS, check_predictions=EXPECTED.tolist())
        score(dict.fromkeys("abc", np.arange(120)), lambda _: None)
        request_count = len(mock_server.requests)
        later_scores = score({"a": np.array([0]), "b": np.array([1]), "c": np.array([2])}, lambda _: None)
    assert len(mock_server.requests) == request_count + 1
    np.testing.assert_allclose(later_scores.values, [np.diag(ROWS.to_numpy()) @ WEIGHTS])


@pytest.mark.parametrize(
    ("protocol", "handler"),
    [
        *((protocol, server(predict_by_position)) for protocol, server in SERVERS),
        ("kserve-v1", mock_handlers.make_tensorflow_serving_handler(predict_by_position)),
        ("oip-v2", mock_handlers.make_triton_handler(predict_by_position, [declare_input("input__0", "FP32", 3)])),
        (
            "oip-v2",
            mock_handlers.make_triton_handler(predict_by_position, [declare_input(name, "FP64") for name in "abc"]),
        ),
    ],
)
def test_missing_number_is_sent_as_null_or_nan_as_the_server_requires(frame_scorer, protocol, handler):
    with run_mock_server(handler) as mock_server:
        scores = frame_scorer(mock_server.url, protocol, ROWS_WITH_MISSING, batch_size=20)
    np.testing.assert_allclose(scores.values, EXPECTED_WITH_MISSING)
    assert len(mock_server.posts) <= 10


@pytest.mark.parametrize(
    ("protocol", "server", "batch_size"),
    [
        ("mlflow", mock_handlers.make_mlflow_handler, 1),
        ("mlflow", mock_handlers.make_mlflow_handler, 15),
        (*SERVERS[1], 15),
    ],
)
def test_a_column_missing_throughout_a_batch_keeps_its_type(frame_scorer, protocol, server, batch_size):
    rows, batch_sizes = ROWS_WITH_MISSING[30:80], []
    booster = lightgbm.train(
        {"verbose": -1, "num_threads": 1}, lightgbm.Dataset(ROWS_WITH_MISSING.to_numpy(), EXPECTED_WITH_MISSING), 5
    )

    def predict_and_record(frame):
        batch_sizes.append(len(frame))
        return booster.predict(frame[["a", "b", "c"]], num_threads=1)

    with run_mock_server(server(predict_and_record)) as mock_server:
        scores = frame_scorer(mock_server.url, protocol, rows, batch_size=batch_size)
    np.testing.assert_allclose(scores.values, booster.predict(rows.to_numpy(), num_threads=1))
    assert max(batch_sizes) == batch_size


def test_text_missing_throughout_a_batch_is_still_text(frame_scorer):
    rows = pl.DataFrame({"a": np.arange(12.0), "kind": ["x"] * 4 + [None] * 8})
    with run_mock_server(
        mock_handlers.make_mlflow_handler(lambda frame: frame.kind.str.len().fillna(0) + frame.a)
    ) as mock_server:
        frame_scorer(mock_server.url, frame=rows, batch_size=4)
    assert all(b'"x"' in request.body for request in mock_server.posts)


def test_rejection_reports_the_model_error_instead_of_the_nan_syntax_error(problem_catcher):
    with run_mock_server(mock_handlers.make_kserve_v1_handler(lambda rows: rows["age"])) as mock_server:
        detail = problem_catcher(mock_server.url, "kserve-v1", ROWS_WITH_MISSING).detail
    assert "KeyError: 'age'. Without column names it answered 500" in detail
    assert "request format" not in detail


def test_rejection_of_infinities_names_the_column(problem_catcher):
    with run_mock_server(mock_handlers.make_kserve_v1_handler(predict_by_name)) as mock_server:
        detail = problem_catcher(mock_server.url, "kserve-v1", ROWS.with_columns(b=np.inf)).detail
    assert "the infinities in 'b'" in detail


@pytest.mark.parametrize(
    "error_response", [Response(status=503), Response(status=555), Response({"error": "m is not ready yet."}, 400)]
)
def test_metadata_and_named_requests_are_retried_while_server_starts(frame_scorer, error_response):
    triton = mock_handlers.make_triton_handler(predict_by_position, [declare_input(name, "FP32", 1) for name in "abc"])
    for protocol, handler in [("oip-v2", triton), ("kserve-v1", mock_handlers.make_kserve_v1_handler(predict_by_name))]:
        with run_mock_server(respond_in_sequence(error_response, error_response, handler)) as mock_server:
            scores = frame_scorer(mock_server.url, protocol, SHUFFLED)
        np.testing.assert_allclose(scores.values, EXPECTED)
        assert scores.notices == ()
