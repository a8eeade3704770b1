"""End-to-end tests of ``functree serve`` with its default settings."""

import io
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR

from functree.core.errors import InputError
from functree_service.launcher.embedded_queue import EmbeddedQueue
from functree_service.launcher.listener import create_listener
from functree_workers.settings import Settings
from tests.integration.service.deployment.helpers import TOKEN, assert_explained, get_work_horse, post_fit
from tests.support.harness import (
    FUNCTREE_EXECUTABLE,
    Service,
    build_environment,
    is_running,
    require_program,
    wait_until,
)

pytestmark = pytest.mark.integration

KEY = "the-first-key"


@pytest.fixture(scope="module")
def running_service(tmp_path_factory, mocks):
    directory = tmp_path_factory.mktemp("serve")
    unusual_directory = directory / 'it\'s "my" data; 100% $HOME, é' / ("long " * 30)
    with Service(directory, data_dir=unusual_directory, allowed_urls=mocks.url, api_keys=f"{KEY},other") as service:
        yield service


def run_rejected_command(*arguments, directory):
    result = subprocess.run(
        [FUNCTREE_EXECUTABLE, *arguments], cwd=directory, env=build_environment(), capture_output=True, text=True
    )
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    return result.stderr


def test_printed_curl_command_runs_and_finds_the_example_interaction(running_service):
    require_program("curl")
    command = re.search(r"^  (curl .*)$", running_service.read_log(), re.MULTILINE)[1]
    variables = build_environment(api_keys=f"{KEY},other", NO_PROXY="127.0.0.1")
    result = subprocess.run(command, shell=True, env=variables, capture_output=True, check=True)
    job = running_service.wait_for_job(json.loads(result.stdout))
    effects = running_service.client.get(job["links"]["result"]).json()["outputs"][0]["effects"]
    pairs = [effect["features"] for effect in effects if effect["order"] == 2]
    assert pairs[0] == ["hour", "workday"]


def test_restart_after_sigkill_reruns_the_job_within_30_seconds(running_service, blocking_model):
    finished_job = assert_explained(running_service, post_fit(running_service))
    running_job = blocking_model.submit_job(running_service)
    running_service.kill()
    running_service.start()
    restart_time = time.monotonic()
    blocking_model.wait_for_calls(2)
    assert time.monotonic() - restart_time < 30
    blocking_model.release()
    assert_explained(running_service, running_job)
    assert assert_explained(running_service, finished_job) == finished_job


def test_models_from_files_give_their_own_answers_after_a_restart(running_service):
    to_onnx = pytest.importorskip("skl2onnx").to_onnx
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)).astype("float32"), columns=["a", "b"])
    y, client = np.sin(3 * rows["a"]) * rows["b"] + rows["a"], running_service.client
    pipeline = make_pipeline(StandardScaler(), LogisticRegression()).fit(rows, y > 0)
    svm = SVR().fit(rows.to_numpy(), y)
    joblib.dump(pipeline, pipeline_file := io.BytesIO())
    cases = [
        (pipeline_file.getvalue(), "exact", pipeline.decision_function(rows[:3])),
        (to_onnx(svm, rows.to_numpy()).SerializeToString(), "model", svm.predict(rows.to_numpy()[:3])),
    ]
    fields, ids = {"probe_rows": 400, "options": json.dumps({"trees": 1, "max_nodes": 2})}, []
    for content, _, _ in cases:
        files = {"data": rows.to_csv(index=False), "model_file": content}
        ids.append(running_service.wait_for_job(client.post("/v1/surrogates", data=fields, files=files))["id"])
    running_service.stop()
    running_service.start()
    for id, (_, basis, expected) in zip(ids, cases, strict=True):
        body = {"data": rows[:3].to_dict("list")}
        predictions = client.post(f"/v1/surrogates/{id}/predict", json=body).json()
        reasons = client.post(f"/v1/surrogates/{id}/attributions", json=body | {"top": 1}).json()
        assert (predictions["basis"], reasons["basis"]) == (basis, basis)
        assert predictions["predictions"] == pytest.approx(expected, abs=1e-5)
        assert reasons["base"] + np.sum(reasons["values"], axis=1) == pytest.approx(expected, abs=1e-5)


def test_a_dead_queue_server_fork_server_and_pool_are_replaced(running_service, blocking_model):
    job = blocking_model.submit_job(running_service)
    work_horse = get_work_horse(running_service, job)
    children = running_service.get_process_tree()[0].children()
    assert len(children) == 3
    for child in children:
        child.kill()
    wait_until(lambda: not is_running(work_horse))
    blocking_model.release()
    assert_explained(running_service, job)


def test_logs_are_json_link_jobs_to_requests_and_omit_secrets_and_data(running_service, blocking_model):
    blocking_model.release()
    job = assert_explained(running_service, blocking_model.submit_job(running_service))
    (accepted_event,) = running_service.find_log_events("Job accepted", job_id=job["id"])
    assert wait_until(lambda: running_service.find_log_events("Job ended", request_id=accepted_event["request_id"]))
    banner = ("functree is listening", "Explain a", "  curl", "Then open")
    lines = [line for line in running_service.read_log().splitlines() if line and not line.startswith(banner)]
    assert all(json.loads(line)["level"] for line in lines)
    cells = json.dumps(blocking_model.calls[0].parse_json()["instances"][0])
    assert not [text for text in (KEY, TOKEN, cells) if text in running_service.read_log()]
    stored_contents = [path.read_bytes() for path in running_service.data_dir.rglob("*.json")]
    assert not [content for content in stored_contents if TOKEN.encode() in content]


def test_second_server_on_the_same_data_directory_is_rejected(running_service):
    with pytest.raises(InputError, match="Another `functree serve`"):
        EmbeddedQueue(Settings(data_dir=running_service.data_dir))
    assert running_service.client.get("/readyz").is_success


def test_sigterm_finishes_the_running_job_and_leaves_no_process(running_service, blocking_model):
    job = blocking_model.submit_job(running_service)
    process_tree = running_service.get_process_tree()
    running_service.process.send_signal(signal.SIGTERM)
    wait_until(lambda: "Stopping" in running_service.read_log())
    assert running_service.client.get(job["links"]["self"]).json()["status"] == "running"
    blocking_model.release()
    assert running_service.process.wait(120) == 0
    wait_until(lambda: not any(map(is_running, process_tree)))
    assert running_service.find_log_events("Job ended", job_id=job["id"], status="succeeded")
    assert not Settings(data_dir=running_service.data_dir).queue_socket.exists()


def test_service_runs_when_only_the_data_directory_is_writable(service):
    """The ``service`` fixture has already compiled the kernels.

    As root, this uses a user without a passwd entry who has read access to the installation.
    """
    user, command = os.geteuid(), [FUNCTREE_EXECUTABLE, "serve"]
    if user == 0:
        user, capability = 54321, "+dac_read_search"
        setpriv_command = [require_program("setpriv"), f"--reuid={user}", f"--regid={user}", "--clear-groups"]
        setpriv_command += [f"--inh-caps={capability}", f"--ambient-caps={capability}"]
        if subprocess.run([*setpriv_command, "true"], capture_output=True).returncode:
            pytest.skip("root cannot pass CAP_DAC_READ_SEARCH to a child here")
        command = [*setpriv_command, *command]
    with tempfile.TemporaryDirectory() as name:
        directory, read_only_directory = Path(name), Path(name, "read_only")
        read_only_directory.mkdir(0o555)
        (directory / "data").mkdir()
        shutil.chown(directory / "data", user)
        directory.chmod(0o755)
        variables = {
            "HOME": read_only_directory,
            "TMPDIR": read_only_directory,
            "XDG_CACHE_HOME": "",
            "MPLCONFIGDIR": "",
        }
        with Service(directory, command, workers=1, **variables) as restricted_service:
            job = assert_explained(restricted_service, post_fit(restricted_service))
            plot_response = restricted_service.client.get(f"/v1/surrogates/{job['id']}/strengths?format=png")
            assert plot_response.content.startswith(b"\x89PNG")
            assert not restricted_service.find_log_events(level="error")


def test_non_loopback_host_without_keys_is_rejected(tmp_path):
    assert "FUNCTREE_API_KEYS" in run_rejected_command("serve", "--host", "0.0.0.0", directory=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("settings", [{"api_keys": "k"}, {"allow_no_keys": True}])
def test_keys_or_allow_no_keys_permit_a_non_loopback_host(settings, monkeypatch):
    addresses, create_server = [], socket.create_server
    monkeypatch.setattr(
        socket, "create_server", lambda address, **_: addresses.append(address) or create_server(("127.0.0.1", 0))
    )
    create_listener(Settings(host="0.0.0.0", port=1234, **settings)).close()
    assert addresses == [("0.0.0.0", 1234)]


def test_address_in_use_error_names_the_port():
    with create_listener(Settings(port=0)) as listener:
        port = listener.getsockname()[1]
        with pytest.raises(InputError, match=f"{port}: Address already in use"):
            create_listener(Settings(port=port))


def test_worker_without_a_queue_reports_an_error(tmp_path):
    assert "--redis-url" in run_rejected_command("worker", directory=tmp_path)
