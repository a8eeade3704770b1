"""``functree explain`` on a model that it calls."""

import json
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest

from tests.unit.model_io import write_saved_models as deployed

PROBE_FLAGS = "--ignore", "y", "--probe-rows", 4000


@pytest.fixture(autouse=True)
def scoring_module(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    Path("scoring.py").write_text("def score(rows):\n    return rows['a'] * rows['c']\n")
    yield
    sys.modules.pop("scoring", None)


def get_strongest_effect(result):
    assert result.exit_code == 0, result.stderr
    report = json.loads(result.stdout)
    assert report["source"] == "probes"
    return report["outputs"][0]["effects"][0]


def test_python_function_scores_probes_locally_and_remotely(cli, table_directory, service):
    arguments = "explain", table_directory / "base.csv", "--predict", "scoring:score", *PROBE_FLAGS
    local_effect = get_strongest_effect(cli(*arguments))
    assert local_effect["features"] == ["a", "c"]
    assert get_strongest_effect(cli(*arguments, "--url", service.url)) == local_effect


def test_model_endpoint_scores_probes_locally_and_remotely(cli, table_directory, service, mocks):
    def predict_rows(request):
        assert request.headers["x-key"] == "open sesame"
        rows = np.array(request.parse_json()["dataframe_split"]["data"])
        return {"predictions": (rows[:, 1] * rows[:, 2]).tolist()}

    endpoint_flags = (
        "--model",
        mocks.add_handler(predict_rows),
        "--protocol",
        "mlflow",
        "--model-header",
        "X-Key: open sesame",
    )
    arguments = "explain", table_directory / "base.csv", *endpoint_flags, *PROBE_FLAGS
    local_effect = get_strongest_effect(cli(*arguments))
    assert local_effect["features"] == ["b", "c"]
    assert get_strongest_effect(cli(*arguments, "--url", service.url)) == local_effect


@pytest.mark.parametrize(
    ("flags", "expected_message"),
    [
        ("--predict scoring:absent", "no attribute 'absent'"),
        ("--predict absent:score", "No module named 'absent'"),
        ("--target y --protocol mlflow", "--model URL and --protocol"),
        ("--target y --predict scoring:score", "Give one of"),
    ],
)
def test_a_model_that_cannot_be_called_is_bad_input(cli, table_directory, flags, expected_message):
    result = cli("explain", table_directory / "base.csv", *flags.split())
    assert result.exit_code == 2
    assert expected_message in result.stderr


def test_model_header_without_a_colon_is_rejected_and_not_echoed(cli, table_directory, mocks):
    flags = "--model", mocks.add_handler(lambda call: {}), "--protocol", "mlflow", "--model-header", "secret-token"
    result = cli("explain", table_directory / "base.csv", *flags)
    assert (result.exit_code, result.stderr) == (2, "functree: error: --model-header takes NAME:VALUE.\n")


def test_partitioned_data_and_model_directory_work_locally_and_remotely(cli, service):
    rows = deployed.TRAINING_ROWS
    Path("model").mkdir()
    joblib.dump(deployed.make_forest_pipeline().fit(rows, deployed.Y), "model/model.joblib")
    rows.to_parquet("parts", partition_cols=["plan"])
    strengths = []
    for data in (["parts"], ["parts/*/*.parquet"], sorted(Path("parts").glob("*/*"))):
        for url_flags in ((), ("--url", service.url)):
            result = cli("explain", *data, "--model", "model", "--no-summary-tree", *url_flags)
            assert result.exit_code == 0, result.stderr
            effects = json.loads(result.stdout)["outputs"][0]["effects"]
            strengths.append({" ".join(effect["features"]): effect["strength"] for effect in effects})
    assert "town plan" in strengths[0]
    assert strengths == [pytest.approx(strengths[0])] * 6
