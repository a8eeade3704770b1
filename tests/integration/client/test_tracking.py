"""``log_to_mlflow`` against a real local tracking store."""

import json
from pathlib import Path

import numpy as np
import polars as pl

import functree
from functree_client import Client

UNSAFE_NAME = "../$a:b"
X = pl.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), schema=[UNSAFE_NAME, "c"])
Y = (X[UNSAFE_NAME] * (2 + X["c"])).to_numpy()


def read_logged_run(mlflow, run_id):
    run = mlflow.get_run(run_id)
    directory = Path(mlflow.artifacts.download_artifacts(run_id=run_id, artifact_path="functree"))
    return run.data.metrics, {path.name: path.read_text("utf-8") for path in directory.iterdir()}


def test_results_are_logged_to_the_active_run_a_named_one_or_a_new_one(mlflow, service):
    explanation = functree.explain(X, target=Y)
    report = explanation.report()
    with mlflow.start_run() as run:
        assert explanation.log_to_mlflow() == run.info.run_id
    functree.compare(explanation, explanation, rules={"max_change": 0.1}).log_to_mlflow(run.info.run_id)
    metrics, files = read_logged_run(mlflow, run.info.run_id)
    assert metrics["functree/fidelity/r2"] == report["outputs"][0]["fidelity"]["r2"]
    assert metrics["functree/strength/____a_b"] == report["outputs"][0]["effects"][0]["strength"]
    assert metrics["functree/passed"] == 1
    assert sorted(files) == ["comparison.html", "comparison.json", "report.html", "report.json"]
    assert json.loads(files["report.json"]) == report
    with Client(service.url) as client:
        new_run_id = client.explain(X, target=Y).log_to_mlflow()
    assert mlflow.active_run() is None
    assert read_logged_run(mlflow, new_run_id)[0].items() < metrics.items()
