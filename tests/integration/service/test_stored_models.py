"""The service stores a model that it calls, and answers with it through every front end."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from functree_client import Client
from tests.integration.service.api.helpers import get_problem_detail, make_columns, wait_for_success

ROWS = pd.DataFrame(make_columns(120)).drop(columns=["noise", "y"])
ROWS = ROWS.assign(count=np.arange(120) % 5, whole=np.arange(120) % 3.0, flag=ROWS["b"] > 0.2)
NUMERIC_ROWS, LABELS = ROWS[["a", "b"]], ROWS["a"] * ROWS["b"] + ROWS["a"] > 0
FIT_FIELDS = {"probe_rows": 600, "options": {"trees": 1, "max_nodes": 3}}
SECRET = "Zq7x9Kp2Vw4Yt8"


def predict_rows(frame):
    return np.sin(3 * frame["a"] * frame["b"]) + (frame["group"] == "west") + frame["count"] * frame["flag"]


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as service_client:
        yield service_client


@pytest.fixture
def endpoint(mocks):
    """An MLflow model that rejects calls without ``SECRET``, or with other dtypes than those of ``ROWS``."""

    def handle_call(call):
        frame = pd.DataFrame(**call.parse_json()["dataframe_split"])
        if call.headers.get("x-key") != SECRET or not frame.dtypes[ROWS.columns].equals(ROWS.dtypes):
            return 403, {}
        return {"predictions": predict_rows(frame).tolist()}

    return {
        "url": f"{mocks.add_handler(handle_call)}/?key={SECRET}",
        "protocol": "mlflow",
        "headers": {"x-key": SECRET},
    }


def list_files_with_secret(service, id):
    paths = (service.data_dir / "store/jobs" / id).rglob("*.*")
    return [path.name for path in paths if SECRET.encode() in path.read_bytes()]


def post_rows(service, id, route="predict", rows=ROWS.head(3)):  # noqa: B008
    return service.client.post(f"/v1/surrogates/{id}/{route}", json={"data": rows.to_dict("list")})


def test_secrets_are_not_stored_by_default_and_replies_say_so(service, client, endpoint):
    id = client.explain(ROWS, model=endpoint, **FIT_FIELDS).id
    reply = post_rows(service, id).json()
    assert reply["basis"] == "surrogate"
    assert "model_not_stored" in [warning["code"] for warning in reply["warnings"]]
    assert "model.store_secrets" in service.client.get(f"/v1/surrogates/{id}/report").text
    assert not list_files_with_secret(service, id)


def test_stored_live_model_answers_queries_and_jobs_and_survives_further_probes(service, client, endpoint):
    parent = client.explain(
        ROWS, model=endpoint | {"store_secrets": True}, categorical="count", **FIT_FIELDS | {"probe_rows": 2000}
    )
    probes_id = service.client.post(f"/v1/surrogates/{parent.id}/probes", json={"rows": 600}).json()["id"]
    probes = service.client.get(f"/v1/datasets/{probes_id}/rows").json()
    predictions = predict_rows(pd.DataFrame(probes["data"], columns=probes["columns"])).tolist()
    body = {"dataset_id": probes_id, "predictions": predictions}
    id = wait_for_success(service, service.client.post("/v1/surrogates", json=body))["id"]
    parent.delete()
    reply = post_rows(service, id).json()
    assert (reply["basis"], reply["predictions"]) == ("model", pytest.approx(predict_rows(ROWS.head(3))))
    batch = wait_for_success(service, post_rows(service, id, "batches", ROWS.head(1)))
    assert service.client.get(batch["links"]["result"]).json()["basis"] == "model"
    assert list_files_with_secret(service, id) == ["secrets.json"]
    replies = [service.client.get(f"/v1/surrogates/{id}{route}").text for route in ("", "/report", "/export")]
    assert SECRET not in json.dumps(replies) + service.read_log()


def test_client_sends_a_model_that_is_not_exact_as_a_file(client):
    model = CalibratedClassifierCV(DecisionTreeClassifier(max_depth=3, random_state=0), cv=2).fit(NUMERIC_ROWS, LABELS)
    surrogate = client.explain(NUMERIC_ROWS, model=model, **FIT_FIELDS)
    assert surrogate.predict(NUMERIC_ROWS, units="outcome") == pytest.approx(model.predict_proba(NUMERIC_ROWS)[:, 1])


def test_client_sends_preprocessors_in_order_as_objects_or_files(client, tmp_path):
    centering = StandardScaler(with_std=False).set_output(transform="pandas").fit(NUMERIC_ROWS + 1)
    scaling = StandardScaler(with_mean=False).set_output(transform="pandas").fit(NUMERIC_ROWS * 5)
    inputs = scaling.transform(centering.transform(NUMERIC_ROWS))
    model = LogisticRegression().fit(inputs, LABELS)
    (path := tmp_path / "scaling.pkl").write_bytes(pickle.dumps(scaling))
    surrogate = client.explain(NUMERIC_ROWS, model=model, preprocessor=[centering, path])
    assert surrogate.predict(NUMERIC_ROWS) == pytest.approx(model.decision_function(inputs))


@pytest.mark.parametrize(
    ("path", "file_count", "status", "message"),
    [
        ("surrogates", 1, 422, "preprocessor_file requires model_file"),
        ("surrogates", 33, 413, "at most 32 files"),
        ("datasets", 1, 422, "Unknown field 'preprocessor_file'"),
    ],
)
def test_misplaced_preprocessor_file_is_rejected(service, path, file_count, status, message):
    files = [("data", ROWS.to_csv(index=False)), *[("preprocessor_file", b"x")] * file_count]
    response = service.client.post(f"/v1/{path}", data={"target": "a"} if path == "surrogates" else {}, files=files)
    assert message in get_problem_detail(response, status)
