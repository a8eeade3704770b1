"""A small table with a known interaction, and assertions on responses."""

import json

import numpy as np

WAIT_HEADERS = {"Prefer": "wait=600"}


def make_columns(row_count=400, seed=0, interaction_weight=3.0):
    """Generate y = a + interaction_weight·a·b + a step by group. The `noise` column has no effect."""
    rng = np.random.default_rng(seed)
    a, b, noise = rng.uniform(-1, 1, (3, row_count)).round(4)
    group = rng.choice(["north", "east", "west"], row_count)
    y = a + interaction_weight * a * b + (group == "west") + rng.normal(0, 0.02, row_count)
    table = {"a": a, "b": b, "noise": noise, "group": group, "y": y.round(4)}
    return {name: values.tolist() for name, values in table.items()}


def encode_csv(table, delimiter=","):
    rows = [table, *zip(*table.values(), strict=True)]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows).encode()


def parse_strict_json(response, expected_status=200):
    """Assert ``expected_status``, and parse ``response`` as JSON without NaN or Infinity."""

    def reject_constant(constant):
        raise AssertionError(f"{constant} in a reply")

    assert response.status_code == expected_status, response.text
    return json.loads(response.content, parse_constant=reject_constant)


def get_problem_detail(response, expected_status=422):
    """Assert that ``response`` is a complete problem with ``expected_status``; return its detail."""
    problem = parse_strict_json(response, expected_status)
    assert response.headers["content-type"] == "application/problem+json"
    assert set(problem) == {"type", "title", "status", "detail"}
    assert problem["status"] == expected_status
    return problem["detail"]


def wait_for_success(service, response):
    job = service.wait_for_job(response)
    assert job["status"] == "succeeded", job
    return job


def fit_surrogate(service, **fields):
    """Fit a surrogate from ``fields``, and return its URL path."""
    response = service.client.post("/v1/surrogates", json=fields, headers=WAIT_HEADERS)
    return f"/v1/surrogates/{wait_for_success(service, response)['id']}"


def extract_id(path):
    return path.rpartition("/")[2]
