import gc
import os

import pytest

from tests.support.harness import WEBHOOK_SECRET, MockEndpoints, MotoServer, SeaweedServer, Service
from tests.support.job_cluster import JobCluster

# Otherwise onnxruntime sends usage events to its vendor from any test that imports it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
# The default threshold of 2,000 allocations makes garbage collection a large share of the CPU time.
gc.set_threshold(20_000)

SCHEDULED_FIRST = (
    "tests/integration/service/deployment",
    "tests/integration/workers/execution",
    "tests/compatibility",
    "tests/integration/test_",
)
"""These tests mostly wait for other processes, so they start first and overlap with the rest."""
PROCESS_FIXTURES = {
    "service",
    "keyed_service",
    "team_service",
    "shared_service",
    "bucket",
    "real_bucket",
    "any_bucket",
    "browser",
    "cluster",
    "idle_cluster",
}
"""A test that uses one of these is marked `integration`. Others that start a process are marked explicitly."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if PROCESS_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.integration)
    items.sort(key=lambda item: not item.nodeid.startswith(SCHEDULED_FIRST))


def pytest_collection_finish():
    """Exclude the imported modules and the test items from every later garbage collection."""
    gc.freeze()


@pytest.fixture(scope="session")
def mocks():
    with MockEndpoints() as server:
        yield server


@pytest.fixture(scope="session")
def service(tmp_path_factory, mocks):
    """One shared service for non-destructive tests. Its allow-list is the URL of ``mocks``."""
    settings = {"allowed_urls": mocks.url, "webhook_secret": WEBHOOK_SECRET, "log_level": "debug"}
    with Service(tmp_path_factory.mktemp("service"), **settings) as running_service:
        yield running_service


@pytest.fixture
def idle_cluster(tmp_path, mocks):
    """A queue and a store without workers."""
    with JobCluster(tmp_path, allowed_urls=mocks.url) as job_cluster:
        yield job_cluster


@pytest.fixture(scope="session")
def bucket(tmp_path_factory):
    with MotoServer(tmp_path_factory.mktemp("bucket")) as server:
        yield server


@pytest.fixture(scope="session")
def real_bucket(tmp_path_factory):
    with SeaweedServer(tmp_path_factory.mktemp("real-bucket")) as server:
        yield server


@pytest.fixture(scope="session", params=["bucket", "real_bucket"])
def any_bucket(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def mlflow_tracking_uri(tmp_path_factory):
    """One database for all tests, because MLflow runs its schema migrations on each new one."""
    return f"sqlite:///{tmp_path_factory.mktemp('mlflow')}/runs.db"


@pytest.fixture
def mlflow(tmp_path, monkeypatch, mlflow_tracking_uri):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", mlflow_tracking_uri)
    import mlflow

    return mlflow
