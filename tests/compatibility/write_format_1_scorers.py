"""Writes format_1_scorers/: a team's surrogates with a stored model file, preprocessor and live model.

The directory is frozen once a release has shipped it.
"""

import json
import pickle
import shutil
import tempfile
from pathlib import Path

import pandas as pd
from sklearn.calibration import CalibratedClassifierCV
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from tests.compatibility.write_format_1 import FixtureRecorder
from tests.integration.service.api.helpers import encode_csv, make_columns, wait_for_success
from tests.support.harness import TeamService, wait_until
from tests.support.mock_servers import make_model_handler, run_mock_server

FIXTURE_DIRECTORY = Path(__file__).with_name("format_1_scorers")
ROWS = {name: make_columns(60)[name] for name in ("a", "b")}
NEW_ROWS = {"a": [0.25, -0.5], "b": [0.75, 0.5]}
HEADERS = {"authorization": "Bearer a-secret-of-no-value"}


def predict_rows(frame):
    return frame["a"] * frame["b"] + frame["a"].abs()


def build_model_files():
    """Return the form parts of a scaler, and of an ensemble of calibrated trees, which is not read exactly."""
    frame = pd.DataFrame(ROWS)
    scaler = StandardScaler().set_output(transform="pandas").fit(frame)
    model = CalibratedClassifierCV(DecisionTreeClassifier(max_depth=2, random_state=0), cv=2)
    model.fit(scaler.transform(frame), predict_rows(frame) > 0.4)
    return {"model_file": pickle.dumps(model), "preprocessor_file": pickle.dumps(scaler)}


def create_records(recorder, url):
    """Create the surrogates, record the replies of the one from files, and return their ids by name."""
    endpoint = {"url": f"{url}/invocations", "protocol": "mlflow", "headers": HEADERS}
    requests = {
        "files": ({}, build_model_files()),
        "live": ({"model": json.dumps(endpoint | {"store_secrets": True})}, {}),
    }
    ids = {}
    for name, (fields, files) in requests.items():
        fields |= {"name": name, "probe_rows": 200, "options": json.dumps({"trees": 1, "max_nodes": 2})}
        response = recorder.service.client.post("/v1/surrogates", data=fields, files=files | {"data": encode_csv(ROWS)})
        ids[name] = wait_for_success(recorder.service, response)["id"]
    reply = recorder.record_response(f"/v1/surrogates/{ids['files']}/predict", {"data": NEW_ROWS})
    assert reply["basis"] == "model"
    return ids


def main():
    with (
        run_mock_server(make_model_handler("mlflow", predict_rows)) as server,
        tempfile.TemporaryDirectory() as directory,
        TeamService(directory, workers=1, allowed_urls=server.url) as service,
    ):
        ids = create_records(recorder := FixtureRecorder(service), server.url)
        wait_until(lambda: not list(service.data_dir.glob("store/pending/*")))
        shutil.rmtree(FIXTURE_DIRECTORY, ignore_errors=True)
        for name in ids.values():
            shutil.copytree(service.data_dir / "store/jobs" / name, FIXTURE_DIRECTORY / "store/jobs" / name)
    expected = json.dumps({"replies": recorder.responses, "ids": ids, "url": server.url}, separators=(",", ":"))
    (FIXTURE_DIRECTORY / "expected.json").write_text(f"{expected}\n")


if __name__ == "__main__":
    main()
