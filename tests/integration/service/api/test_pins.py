"""A DELETE neither removes nor breaks a pinned record."""

import threading

import pytest

from tests.integration.service.api.helpers import (
    extract_id,
    fit_surrogate,
    get_problem_detail,
    make_columns,
    wait_for_success,
)

ROWS = make_columns(60)
OPTIONS = {"trees": 1, "max_nodes": 4}


def set_pinned(service, path, pinned):
    service.client.patch(path, json={"pinned": pinned}).raise_for_status()


def assert_protected_until_unpinned(service, pinned_path, *protected_paths):
    set_pinned(service, pinned_path, True)
    for path in protected_paths:
        assert extract_id(pinned_path) in get_problem_detail(service.client.delete(path), 409)
    assert all(service.client.get(path).is_success for path in (pinned_path, *protected_paths))
    set_pinned(service, pinned_path, False)
    assert service.client.delete(protected_paths[0]).status_code == 204


@pytest.fixture
def surrogate(service):
    return fit_surrogate(service, data=ROWS, prediction_column="y", options=OPTIONS)


@pytest.fixture
def batch_paths(service, surrogate):
    """The paths of the job and of its output dataset."""
    job = wait_for_success(service, service.client.post(f"{surrogate}/batches", json={"data": ROWS}))
    return job["links"]["self"], f"/v1/datasets/{job['summary']['dataset_id']}"


def test_a_pinned_dataset_is_not_deleted(service):
    dataset = service.client.post("/v1/datasets", json=ROWS).headers["location"]
    assert_protected_until_unpinned(service, dataset, dataset)


def test_a_pinned_job_is_not_deleted_by_either_route(service, surrogate):
    assert_protected_until_unpinned(service, surrogate, surrogate, f"/v1/jobs/{extract_id(surrogate)}")


def test_a_pinned_batch_protects_its_surrogate_and_its_output(service, surrogate, batch_paths):
    job, output = batch_paths
    assert_protected_until_unpinned(service, job, surrogate, job, output)


def test_a_pinned_output_protects_its_batch_and_that_batchs_surrogate(service, surrogate, batch_paths):
    job, output = batch_paths
    assert_protected_until_unpinned(service, output, surrogate, job)


def test_pinned_probes_protect_the_surrogate_that_they_measure(service, surrogate):
    probes = service.client.post(f"{surrogate}/probes", json={"rows": 600}).headers["location"]
    assert_protected_until_unpinned(service, probes, surrogate)


def test_an_unfinished_pinned_job_protects_its_dataset(service, mocks):
    release = threading.Event()
    model = {"url": mocks.add_handler(lambda call: release.wait(120) and (404, {})), "protocol": "mlflow"}
    dataset = service.client.post("/v1/datasets", json=ROWS).headers["location"]
    response = service.client.post("/v1/surrogates", json={"dataset_id": extract_id(dataset), "model": model})
    try:
        assert_protected_until_unpinned(service, response.headers["location"], dataset)
    finally:
        release.set()


def test_the_inputs_of_a_finished_pinned_job_can_be_deleted(service, surrogate):
    dataset = service.client.post("/v1/datasets", json=ROWS).headers["location"]
    body = dict.fromkeys(["base", "candidate"], extract_id(surrogate))
    body |= {"dataset_id": extract_id(dataset), "pinned": True}
    job = wait_for_success(service, service.client.post("/v1/comparisons", json=body))
    assert [service.client.delete(path).status_code for path in (dataset, surrogate)] == [204, 204]
    assert service.client.get(f"/v1/comparisons/{job['id']}/report.html").is_success
