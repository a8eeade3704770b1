"""End-to-end tests of live models, from a request to a running service to the stored report."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from functree_client import Client, ServiceError
from tests.support.harness import wait_until
from tests.support.mock_servers import Request, make_model_handler

ROWS = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (300, 3)), columns=["a", "b", "c"])
TOKEN = "Zq7x9Kp2Vw4Yt8Jm5"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}


def predict_interaction(frame):
    return 3 * frame.iloc[:, 0] * frame.iloc[:, 1] + frame.iloc[:, 2]


@pytest.fixture
def explainer(service):
    def explain_endpoint(url, protocol="mlflow", rows=ROWS, classes=None, **model):
        model |= {"url": url, "protocol": protocol, "headers": HEADERS, "batch_size": 8000}
        return client.explain(rows, model=model, classes=classes, probe_rows=3000)

    with Client(service.url) as client:
        yield explain_endpoint


def get_warning_codes(report):
    return [warning["code"] for warning in report["warnings"]]


def serve_model(mocks, protocol, predict):
    handler = make_model_handler(protocol, predict)

    def handle_authenticated(call):
        if call.headers.get("authorization") != HEADERS["Authorization"]:
            return 401, {}
        return handler(Request("POST", "", call.headers, call.body))

    return mocks.add_handler(handle_authenticated)


def find_files_with_token(service):
    matches = []
    for path in service.data_dir.rglob("*"):
        with suppress(FileNotFoundError):
            if path.is_file() and TOKEN.encode() in path.read_bytes():
                matches.append(path)
    return matches


@pytest.mark.parametrize("protocol", ["mlflow", "kserve-v1", "oip-v2"])
def test_a_served_model_is_explained_through_probes(explainer, service, mocks, protocol):
    surrogate = explainer(serve_model(mocks, protocol, predict_interaction), protocol)
    report = surrogate.report()
    (output,) = report["outputs"]
    assert report["source"] == "probes"
    assert [effect["features"] for effect in output["effects"][:2]] == [["a", "b"], ["c"]]
    assert output["fidelity"]["probe_r2"] > 0.99
    assert "unchecked_model_inputs" in get_warning_codes(report)
    job = service.client.get(f"/v1/jobs/{surrogate.id}").text
    assert TOKEN not in f"{job}{report}{service.read_log()}"
    wait_until(lambda: not find_files_with_token(service))


@pytest.mark.parametrize(("labels", "classes"), [(("no", "Yes"), None), (("stay", "churn"), ["stay", "churn"])])
def test_labels_are_explained_for_the_same_class_as_in_a_column(explainer, mocks, labels, classes):
    url = serve_model(mocks, "mlflow", lambda frame: np.where(frame.c > 0, labels[1], labels[0]))
    surrogate = explainer(url, classes=classes)
    assert surrogate.report()["outputs"][0]["positive_class"] == labels[1]
    assert "hard_labels" in get_warning_codes(surrogate.report())
    low, high = surrogate.predict(pd.DataFrame({"a": 0.0, "b": 0.0, "c": [-0.5, 0.5]}))
    assert low < high


def test_known_predictions_fail_job_with_wrong_column_order_and_pass_correct_order(explainer, mocks):
    url = serve_model(mocks, "kserve-v1", predict_interaction)
    rows = ROWS.assign(score=predict_interaction(ROWS).round(3).where(ROWS.index < 40))[["c", "score", "b", "a"]]
    with pytest.raises(ServiceError, match=r"of 40 rows.*`model\.columns`") as caught:
        explainer(url, "kserve-v1", rows, check_column="score")
    assert caught.value.status == 422
    report = explainer(url, "kserve-v1", rows, check_column="score", columns=list(ROWS)).report()
    assert set(report["outputs"][0]["effects"][0]["features"]) == {"a", "b"}
    assert "unchecked_model_inputs" not in get_warning_codes(report)


def test_job_error_omits_headers_that_the_model_echoes(explainer, service, mocks):
    url = mocks.add_handler(lambda call: (400, {"error": f"lacks column d; got {call.headers}"}))
    with pytest.raises(ServiceError, match="lacks column d") as caught:
        explainer(url)
    job = service.client.get(f"/v1/jobs/{caught.value.job_id}").text
    assert caught.value.status == 502
    assert TOKEN not in job + service.read_log()
    wait_until(lambda: not find_files_with_token(service))


def test_url_outside_allowlist_is_rejected_before_job_is_queued(explainer, mocks):
    calls = []
    url = mocks.add_handler(calls.append).replace("127.0.0.1", "localhost")
    with pytest.raises(ServiceError, match="FUNCTREE_ALLOWED_URLS") as caught:
        explainer(url)
    assert (caught.value.status, caught.value.job_id, calls) == (422, None, [])
