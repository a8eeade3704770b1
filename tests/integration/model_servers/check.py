"""Explain models on a real MLflow server, MLServer and KServe through a running service.

Run it with `make check-model-servers`. It is not in the test suite, since it installs each server
in a separate virtual environment. Everything listens on 127.0.0.1, with telemetry off.
"""

import argparse
import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import psutil

from functree_client import Client, ServiceError
from tests.integration.model_servers.train import CODED_COLUMNS, KIND_LEVELS, MIXED_COLUMNS, NUMERIC_COLUMNS
from tests.support.harness import ManagedProcess, Service, find_free_port
from tests.support.virtualenvs import get_installed_versions, install_packages

PACKAGES = {
    "mlflow": ["mlflow"],
    "mlserver": ["mlserver", "mlserver-sklearn", "mlserver-lightgbm"],
    "kserve": ["kserve"],
}
SERVER_ENVIRONMENT = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true", "OMP_NUM_THREADS": "1"}
SCRIPT_DIRECTORY = Path(__file__).parent
REVERSED_COLUMNS = NUMERIC_COLUMNS[::-1]
UNCHECKED_CODE = "unchecked_model_inputs"
SERVER_WARNING_CODES = {UNCHECKED_CODE, "predictions_differ_slightly", "hard_labels"}


class ModelServer(ManagedProcess):
    """A server that is ready once a GET of ``ready_path`` succeeds."""

    def __init__(self, command, directory, port, ready_path):
        search_path = f"{Path(command[0]).parent}{os.pathsep}{os.environ['PATH']}"
        super().__init__(command, directory, PATH=search_path, **SERVER_ENVIRONMENT)
        self.url = f"http://127.0.0.1:{port}"
        self.ready_path = ready_path

    def is_ready(self):
        return httpx.get(self.url + self.ready_path, trust_env=False, timeout=60).is_success

    def get_listening_hosts(self):
        sockets = [connection for process in self.get_process_tree() for connection in process.net_connections()]
        addresses = [connection.laddr.ip for connection in sockets if connection.status == psutil.CONN_LISTEN]
        return {host.removeprefix("::ffff:") for host in addresses}


def make_rows(row_count=2000):
    """Return rows whose only interaction is a × b. `nullable` is missing in 400 consecutive rows and some others."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(-1, 1, (row_count, 3)), columns=["a", "b", "nullable"])
    rows["nullable"] = rows["nullable"].mask((rng.random(row_count) < 0.05) | (rows.index // 400 == 2))
    rows["count"] = rng.integers(0, 10, row_count)
    rows["kind"] = rng.choice(KIND_LEVELS, row_count)
    rows["zip"] = rows["kind"].map(dict(zip(KIND_LEVELS, [10115, 20095, 80331], strict=True)))
    rows["y"] = 4 * rows.a * rows.b + rows["count"] / 4 + rows["nullable"].fillna(2) / 2
    rows["y"] += (rows.kind == "café") - 1.5
    rows["label"] = np.where(rows.y + rng.logistic(0, 0.5, row_count) > 0, "Yes", "no")
    return rows


@dataclass
class ServerChecks:
    """The checks of one protocol. ``url_template`` is a model's URL, with a placeholder for its name."""

    client: Client
    rows: pd.DataFrame
    known_predictions: pd.DataFrame
    protocol: str
    url_template: str

    def explain_model(self, name, features, known_column, **model):
        """Explain the model ``name`` in small batches, so that `nullable` is entirely missing in some."""
        rows = self.rows[features]
        if known_column:
            rows, model = (rows.assign(known=self.known_predictions[known_column]), model | {"check_column": "known"})
        model |= {"url": self.url_template.format(name), "protocol": self.protocol, "batch_size": 100}
        return self.client.explain(rows, model=model, probe_rows=6000, options={"trees": 1})

    def assert_explained(self, title, name, features, *, known_column=None, expected_warnings=(), **model):
        report = self.explain_model(name, features, known_column, **model).report()
        (output,) = report["outputs"]
        pair = next(effect for effect in output["effects"] if effect["order"] == 2)
        strong_effects = [effect["features"] for effect in output["effects"] if effect["strength"] > 0.1]
        codes = {warning["code"] for warning in report["warnings"]} & SERVER_WARNING_CODES
        assert set(pair["features"]) == {"a", "b"}, pair
        assert set().union(*strong_effects) == set(features), strong_effects
        assert codes == set(expected_warnings), report["warnings"]
        assert output["positive_class"] in (None, "1", "Yes"), output["positive_class"]
        print(f"ok  {self.protocol}, {title}: a × b has strength {pair['strength']:.2f}")

    def assert_rejected(self, title, name, features, expected_detail, *, known_column=None, **model):
        try:
            self.explain_model(name, features, known_column, **model)
        except ServiceError as error:
            assert expected_detail in error.detail, error.detail
            print(f"ok  {self.protocol}, {title}: {error.detail}")
        else:
            raise AssertionError(f"{title}: the job succeeded")

    def check_positional_model(self, name):
        self.assert_explained("by position, unchecked", name, NUMERIC_COLUMNS, expected_warnings=[UNCHECKED_CODE])
        self.assert_rejected("by position, backwards", name, REVERSED_COLUMNS, "known predictions", known_column=name)
        self.assert_explained(
            "by position, put in order", name, REVERSED_COLUMNS, known_column=name, columns=NUMERIC_COLUMNS
        )

    def check_categorical_model(self):
        title, name = "LightGBM with categories", "categories"
        self.assert_rejected(f"{title}, as text", name, MIXED_COLUMNS, "`model.codes`")
        wrong_codes = {"kind": sorted(KIND_LEVELS)}
        self.assert_rejected(f"{title}, miscoded", name, MIXED_COLUMNS, "differ", known_column=name, codes=wrong_codes)
        self.assert_explained(title, name, MIXED_COLUMNS, known_column=name, codes={"kind": KIND_LEVELS})

    def check_named_model(self):
        self.assert_explained("a pipeline, backwards", "mixed", MIXED_COLUMNS[::-1])
        self.assert_explained("a pipeline, checked", "mixed", MIXED_COLUMNS, known_column="mixed")
        self.assert_rejected("a column short", "mixed", NUMERIC_COLUMNS, "kind")
        self.assert_rejected("named columns, backwards", "named", REVERSED_COLUMNS, "same order")


def check_mlflow(bin_directory, directory, port, start_server):
    def serve_model(name):
        options = ["-m", directory / name, "--env-manager", "local", "-h", "127.0.0.1", "-p", port]
        server = ModelServer([bin_directory / "mlflow", "models", "serve", *options], directory, port, "/ping")
        return start_server(server, ("mlflow", "/invocations"))

    with serve_model("zip") as (checks,):
        checks.assert_rejected("text codes read as numbers", "zip", CODED_COLUMNS, "`text`", known_column="zip")
        codes = {"zip": {str(code): str(code) for code in set(checks.rows["zip"])}}
        checks.assert_explained("text codes", "zip", CODED_COLUMNS, known_column="zip", codes=codes)
    with serve_model("probabilities") as (checks,):
        checks.assert_explained("probabilities", "", MIXED_COLUMNS, known_column="probabilities")
        checks.assert_rejected("a column short", "", NUMERIC_COLUMNS, "kind")
    with serve_model("classifier") as (checks,):
        checks.assert_explained("labels, backwards", "", MIXED_COLUMNS[::-1], expected_warnings=["hard_labels"])
    with serve_model("booster") as (checks,):
        checks.check_positional_model("booster")
    with serve_model("categories") as (checks,):
        checks.check_categorical_model()


def check_mlserver(bin_directory, directory, port, start_server):
    ports = {"http_port": port, "grpc_port": find_free_port()}
    settings = {"host": "127.0.0.1", "parallel_workers": 0, "metrics_endpoint": None, **ports}
    (directory / "settings.json").write_text(json.dumps(settings))
    command = [bin_directory / "mlserver", "start", directory]
    server = ModelServer(command, directory, port, "/v2/models/classifier/ready")
    with start_server(server, ("oip-v2", "/v2/models/{}/infer")) as (checks,):
        checks.check_named_model()
        checks.check_positional_model("tensor")
        checks.check_categorical_model()
        checks.assert_explained("text codes, declared", "zip", CODED_COLUMNS, known_column="zip")
        checks.assert_explained("a classifier", "classifier", MIXED_COLUMNS, known_column="probabilities")
        checks.assert_rejected("no such model", "absent", MIXED_COLUMNS, "404")


def check_kserve(bin_directory, directory, port, start_server):
    command = [bin_directory / "python", SCRIPT_DIRECTORY / "serve_kserve.py", directory, port]
    server = ModelServer(command, directory, port, "/v1/models/mixed")
    routes = ("kserve-v1", "/v1/models/{}:predict"), ("oip-v2", "/v2/models/{}/infer")
    with start_server(server, *routes) as (v1_checks, v2_checks):
        v1_checks.check_named_model()
        v1_checks.check_positional_model("tensor")
        v1_checks.check_categorical_model()
        v1_checks.assert_explained(
            "labels", "classifier", MIXED_COLUMNS, known_column="classifier", expected_warnings=["hard_labels"]
        )
        v2_checks.check_named_model()
        v2_checks.assert_explained("LightGBM", "booster", NUMERIC_COLUMNS, known_column="booster")


def check_server(name, venv_root, work_directory, rows, client, port):
    python = install_packages(venv_root / f".venv-{name}", *PACKAGES[name], "scikit-learn", "lightgbm")
    print(f"{name} {get_installed_versions(python)[name]}", flush=True)
    directory = work_directory / name
    directory.mkdir()
    train_command = [python, SCRIPT_DIRECTORY / "train.py", name, directory]
    training_process = subprocess.run(
        train_command, cwd=work_directory, env=os.environ | SERVER_ENVIRONMENT, capture_output=True
    )
    assert training_process.returncode == 0, training_process.stderr.decode()
    known_predictions = pd.read_csv(directory / "known.csv")

    @contextmanager
    def start_server(server, *routes):
        with server:
            assert server.get_listening_hosts() == {"127.0.0.1"}, server.get_listening_hosts()
            yield [
                ServerChecks(client, rows, known_predictions, protocol, server.url + path) for protocol, path in routes
            ]

    CHECKS[name](python.parent, directory, port, start_server)


CHECKS = {"mlflow": check_mlflow, "mlserver": check_mlserver, "kserve": check_kserve}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=Path, default=Path(), help="where to keep them")
    parser.add_argument("--only", choices=CHECKS, action="append", help="check just this server")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        work_directory, rows = Path(directory), make_rows()
        rows.to_csv(work_directory / "rows.csv", index=False)
        port = find_free_port()  # The model servers use this port one at a time.
        service = Service(work_directory / "service", allowed_urls=f"http://127.0.0.1:{port}")
        with service, Client(service.url) as client:
            for name in arguments.only or CHECKS:
                check_server(name, arguments.environments.resolve(), work_directory, rows, client, port)


if __name__ == "__main__":
    main()
