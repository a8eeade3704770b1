"""Fuzz tests: no response to a generated request is a 5xx or violates the OpenAPI schema.

Random ids and names would only produce 404 and 422, so most are replaced with valid ones.
"""

import os
import zlib

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode, checks

from tests.integration.service.api.helpers import extract_id, fit_surrogate, make_columns

EXAMPLE_COUNT = int(os.environ.get("FUZZ_EXAMPLES", 8))
CHECKS = [
    checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
FEATURES = ["a", "b", "group", "noise"]
NAME_FIELDS = {"feature", "features", "given", "grid", "ignore", "categorical", "forbid", "weights"}


def should_keep_value(text):
    """Return True for one in eight generated values, which are left unchanged."""
    return zlib.crc32(repr(text).encode()) % 8 == 7


def substitute_feature_names(value, offset=0):
    if isinstance(value, list):
        return [substitute_feature_names(item, offset + index) for index, item in enumerate(value)]
    if isinstance(value, dict):
        return {substitute_feature_names(key, index): item for index, (key, item) in enumerate(value.items())}
    if isinstance(value, str) and not should_keep_value(value):
        return FEATURES[(len(value) + offset) % len(FEATURES)]
    return value


def substitute_valid_values(fields, valid_values):
    if not isinstance(fields, dict):
        return fields
    result = {}
    for name, value in fields.items():
        if name.endswith("url") and isinstance(value, str):
            result[name] = valid_values["url"]
        elif name in NAME_FIELDS:
            result[name] = substitute_feature_names(value)
        elif name in valid_values and value is not None and not should_keep_value(value):
            result[name] = valid_values[name]
        else:
            result[name] = substitute_valid_values(value, valid_values)
    return result


def inject_rows(case, valid_values):
    """Add a valid table and target to ``case``, which random generation rarely produces."""
    source_fields = {"data", "dataset_id", "predictions", "prediction_column", "model", "output"}
    fields = case.body if isinstance(case.body, dict) and case.path != "/v1/datasets" else {}
    case.body = {name: value for name, value in fields.items() if name not in source_fields}
    case.body["data"] = valid_values["data"]
    if case.path == "/v1/surrogates":
        case.body["target"] = "y"
    case.media_type, case.query = "application/json", {}


@pytest.fixture(scope="module")
def record_ids(service, dataset_id, comparison_path):
    surrogate_id = extract_id(fit_surrogate(service, dataset_id=dataset_id, target="y"))
    ids_by_collection = {"datasets": dataset_id, "surrogates": surrogate_id, "comparisons": extract_id(comparison_path)}
    for route in ("evaluations", "drifts"):
        job = service.client.post(f"/v1/surrogates/{surrogate_id}/{route}", json={"dataset_id": dataset_id})
        ids_by_collection[route] = service.wait_for_job(job.json())["id"]
    yield ids_by_collection
    service.client.delete(f"/v1/surrogates/{surrogate_id}")


@pytest.fixture(scope="module")
def valid_values(record_ids, mocks):
    return {
        "url": mocks.add_handler(lambda call: {}),
        "data": make_columns(40),
        "dataset_id": record_ids["datasets"],
        "base": record_ids["surrogates"],
        "candidate": record_ids["surrogates"],
        "target": "y",
        "output": "y",
        "rows": 500,
    }


def adapt_case(case, record_ids, valid_values, include_rows):
    kind = case.path.split("/")[2] if "{id}" in case.path else None
    if kind and case.method != "DELETE":
        case.path_parameters = {"id": record_ids.get(kind, record_ids["surrogates"])}
    case.query = substitute_valid_values(case.query, valid_values)
    case.body = substitute_valid_values(case.body, valid_values)
    if include_rows and any(body.media_type.startswith("multipart") for body in case.operation.body):
        inject_rows(case, valid_values)
    if case.media_type == "multipart/form-data" and isinstance(case.body, dict):
        case.body = {name: value for name, value in case.body.items() if name != "model"}


def check_and_delete_job(service, response):
    """Assert that the job in ``response`` does not fail with status 500, then delete it."""
    job = response.json()
    if job["kind"] != "bootstrap":
        error = service.wait_for_job(job)["error"]
        assert error is None or error["status"] != 500, (error, response.request.body)
    service.client.delete(job["links"]["self"])


def fuzz_operation(service, operation, record_ids, valid_values):
    """Send generated requests to ``operation``, and return the set of status codes."""
    statuses = set()
    strategies = [operation.as_strategy(generation_mode=GenerationMode.POSITIVE)]
    if operation.query or operation.body:
        strategies.append(operation.as_strategy(generation_mode=GenerationMode.NEGATIVE))

    @settings(
        max_examples=EXAMPLE_COUNT,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.one_of(strategies), st.sampled_from([True, False]))
    def send_case(case, include_rows):
        adapt_case(case, record_ids, valid_values, include_rows)
        response = case.call_and_validate(checks=CHECKS, timeout=600)
        statuses.add(response.status_code)
        if response.status_code == 202:
            check_and_delete_job(service, response)

    send_case()
    return statuses


def remove_binary_formats(document):
    """Declare file fields as text: schemathesis fails on files in its own negative form cases."""
    for operation in (path_operation for path in document["paths"].values() for path_operation in path.values()):
        form = operation.get("requestBody", {}).get("content", {}).get("multipart/form-data")
        for field in form["schema"]["properties"].values() if form else ():
            field.pop("format", None)
    return document


def test_generated_requests_cause_no_5xx_or_schema_violation(service, record_ids, valid_values):
    schema = schemathesis.openapi.from_dict(remove_binary_formats(service.client.get("/openapi.json").json()))
    schema.config.update(base_url=service.url)
    operations = [result.ok() for result in schema.get_all_operations()]
    statuses = {
        operation.label: fuzz_operation(service, operation, record_ids, valid_values) for operation in operations
    }
    unreached = [label for label, status_codes in statuses.items() if min(status_codes) >= 300]
    # A surrogate of a target has no model to measure.
    assert [label for label in unreached if not label.startswith("DELETE")] == ["POST /v1/surrogates/{id}/probes"]
