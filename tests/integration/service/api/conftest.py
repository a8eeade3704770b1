import pytest

from tests.integration.service.api.helpers import encode_csv, extract_id, fit_surrogate, make_columns, wait_for_success
from tests.support.harness import Service


@pytest.fixture(scope="session")
def client(service):
    return service.client


@pytest.fixture(scope="session")
def dataset_id(client):
    return client.post("/v1/datasets", content=encode_csv(make_columns())).raise_for_status().json()["id"]


@pytest.fixture(scope="session")
def surrogate(service, dataset_id):
    return fit_surrogate(service, dataset_id=dataset_id, target="y")


@pytest.fixture(scope="session")
def multiclass_path(service):
    table = make_columns()
    table["y"] = ["low" if y < -0.3 else "high" if y > 0.7 else "mid" for y in table["y"]]
    return fit_surrogate(service, data=table, target="y", options={"max_nodes": 6})


@pytest.fixture(scope="session")
def comparison_path(service, surrogate):
    """A comparison of a model without the interaction and ``surrogate``, which has it."""
    base_path = fit_surrogate(service, data=make_columns(interaction_weight=0), target="y")
    rules = {"max_new_interaction": 0.1}
    request = {"base": extract_id(base_path), "candidate": extract_id(surrogate), "rules": rules}
    job = wait_for_success(service, service.client.post("/v1/comparisons", json=request))
    return f"/v1/comparisons/{job['id']}"


@pytest.fixture(scope="session")
def keyed_service(tmp_path_factory):
    """A service with keys, low limits and no worker, so that its jobs stay queued."""
    limits = {"max_bytes": 3 << 20, "max_json_bytes": 200_000, "max_rows": 1000}
    settings = {"workers": 0, "api_keys": "first-key,second-key", "max_wait_seconds": 2}
    with Service(tmp_path_factory.mktemp("guarded"), **limits, **settings) as service:
        yield service
