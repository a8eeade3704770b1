"""The commands of the Compose file, run as separate processes."""

import re
import shlex
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from functree_workers.settings import Settings
from tests.integration.service.deployment.helpers import assert_explained, get_work_horse, post_fit
from tests.support.harness import (
    FAST_RECOVERY_SETTINGS,
    FUNCTREE_EXECUTABLE,
    RedisServer,
    Service,
    Worker,
    build_environment,
    wait_until,
)

pytestmark = pytest.mark.integration

COMPOSE_PATH = Path(__file__).parents[4] / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE_PATH.read_text())["services"]


def get_command(service):
    program, *arguments = SERVICES[service]["command"]
    return [FUNCTREE_EXECUTABLE if program == "functree" else program, *arguments]


def is_healthy(service, port="", **settings):
    _, _, *arguments = SERVICES[service]["healthcheck"]["test"]
    check_command = [sys.executable, *(argument.replace("8000", port) for argument in arguments)]
    return subprocess.run(check_command, env=build_environment(**settings), capture_output=True).returncode == 0


def create_api(directory, **settings):
    return Service(directory, get_command("api"), api_keys="key", workers=0, **settings)


@pytest.fixture(scope="module")
def compose_stack(tmp_path_factory, mocks):
    """Redis, an API and a worker that share a directory in place of a volume."""
    directory = tmp_path_factory.mktemp("compose")
    with RedisServer(directory / "redis", get_command("redis")) as redis:
        shared_settings = {"redis_url": redis.url, "data_dir": directory / "data", "allowed_urls": mocks.url}
        shared_settings |= FAST_RECOVERY_SETTINGS
        with (
            create_api(directory, **shared_settings) as api,
            Worker(directory, get_command("worker"), **shared_settings) as worker,
        ):
            wait_until(lambda: api.client.get("/readyz").is_success)
            yield redis, api, worker


def test_compose_file_is_valid_requires_a_key_and_publishes_only_the_api():
    schema = ["--builtin-schema", "vendor.compose-spec"]
    subprocess.run([sys.executable, "-m", "check_jsonschema", *schema, COMPOSE_PATH], check=True)
    assert SERVICES["api"]["environment"]["FUNCTREE_API_KEYS"].startswith("${FUNCTREE_API_KEYS:?")
    assert [name for name, service in SERVICES.items() if "ports" in service] == ["api"]


def expand_variable_defaults(text):
    return re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text)


def test_compose_binds_to_loopback_and_memory_limits_cover_all_processes():
    assert list(map(expand_variable_defaults, SERVICES["api"]["ports"])) == ["127.0.0.1:8000:8000"]
    for name, limit_name, process_count in [("worker", "JOB", 2), ("api", "REQUEST", Settings().request_processes + 1)]:
        container_bytes = int(expand_variable_defaults(SERVICES[name]["mem_limit"]).removesuffix("g")) << 30
        process_bytes = int(
            expand_variable_defaults(SERVICES[name]["environment"][f"FUNCTREE_MAX_{limit_name}_MEMORY_BYTES"])
        )
        assert container_bytes == process_count * process_bytes + (2 << 30)


def test_the_image_installs_every_dependency_before_it_copies_the_source():
    dependency_steps = COMPOSE_PATH.with_name("Dockerfile").read_text().partition("COPY . ")[0]
    script = shlex.split(re.search(r"RUN python -c (.*) \\", dependency_steps)[1])[0]
    requirements = subprocess.check_output(
        [sys.executable, "-c", script.replace("/source", str(COMPOSE_PATH.parent))], text=True
    )
    project = tomllib.loads(COMPOSE_PATH.with_name("pyproject.toml").read_text())["project"]
    assert requirements.splitlines() == project["dependencies"] + project["optional-dependencies"]["onnx"]
    assert "--requirement /source/requirements.txt" in dependency_steps


def test_the_health_checks_pass(compose_stack):
    redis, api, _ = compose_stack
    assert is_healthy("api", port=api.url.rpartition(":")[2])
    assert is_healthy("worker", redis_url=redis.url)
    assert not is_healthy("worker", redis_url=redis.url.removesuffix("/0") + "/1")


def test_job_survives_an_api_kill(compose_stack, blocking_model):
    _, api, worker = compose_stack
    job = blocking_model.submit_job(api)
    api.kill()
    blocking_model.release()
    wait_until(lambda: worker.find_log_events("Job ended", job_id=job["id"]))
    assert_explained(api.start(), job)
    assert len(worker.find_log_events("Job started", job_id=job["id"])) == 1


def test_redis_outage_serves_reports_rejects_submissions_and_loses_no_job(compose_stack, blocking_model):
    redis, api, worker = compose_stack
    finished_job = assert_explained(api, post_fit(api))
    running_job, queued_response = blocking_model.submit_job(api), post_fit(api)
    redis.kill()
    get_work_horse(worker, running_job).kill()

    assert_explained(api, finished_job)
    rejected_response = post_fit(api)
    assert (rejected_response.status_code, rejected_response.headers["retry-after"]) == (503, "5")
    assert api.client.get("/readyz").status_code == 503

    for path in redis.directory.rglob("appendonly.*"):
        path.unlink()
    redis.start()
    blocking_model.release()
    assert_explained(api, running_job)
    assert_explained(api, queued_response)


def test_two_apis_and_two_workers_share_only_redis_and_a_bucket(tmp_path, real_bucket, mocks, blocking_model):
    bucket = real_bucket
    with ExitStack() as exit_stack:
        redis = exit_stack.enter_context(RedisServer(tmp_path / "redis", get_command("redis")))
        shared_settings = {"redis_url": redis.url, "store_url": bucket.generate_store_url(), **bucket.aws_environment}
        shared_settings |= {"allowed_urls": mocks.url, "lease_seconds": 5, "sweep_seconds": 1}
        first_api, second_api = (create_api(tmp_path / f"api{suffix}", **shared_settings) for suffix in "12")
        workers = [Worker(tmp_path / f"worker{suffix}", get_command("worker"), **shared_settings) for suffix in "12"]
        with ThreadPoolExecutor(4) as executor:
            list(executor.map(exit_stack.enter_context, [first_api, second_api, *workers]))

        blocked_job = blocking_model.submit_job(first_api)
        finished_job = assert_explained(first_api, post_fit(second_api, name="shared"))
        assert assert_explained(second_api, finished_job) == finished_job
        (blocked_worker,) = [
            worker for worker in workers if worker.find_log_events("Job started", job_id=blocked_job["id"])
        ]
        assert not blocked_worker.find_log_events("Job started", job_id=finished_job["id"])
        blocked_worker.kill()
        blocking_model.release()
        assert_explained(second_api, blocked_job)

        page = first_api.client.get("/v1/surrogates", params={"name": "shared"}).json()
        assert [job["id"] for job in page["items"]] == [finished_job["id"]]
        assert first_api.client.delete(f"/v1/surrogates/{finished_job['id']}").is_success
        assert second_api.client.get(f"/v1/surrogates/{finished_job['id']}/tree").status_code == 404
    assert not list(tmp_path.rglob("store"))
