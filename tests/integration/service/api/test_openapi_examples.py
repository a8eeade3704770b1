"""The examples in openapi.md run, and its sample replies agree with the served schema."""

import json
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.harness import STARTUP_TIMEOUT_SECONDS, build_environment, require_program, wait_until

OPENAPI_MARKDOWN = (Path(__file__).parents[4] / "openapi.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def schema(client):
    return client.get("/openapi.json").json()


def collect_field_names(node, schema):
    """Return the property names of every object that ``node`` contains or references."""
    if isinstance(node, list):
        return {name for item in node for name in collect_field_names(item, schema)}
    if not isinstance(node, dict):
        return set()
    if "$ref" in node:
        node = schema["components"]["schemas"][node["$ref"].rpartition("/")[2]]
    return set(node.get("properties", ())) | collect_field_names(list(node.values()), schema)


def collect_keys(value):
    if isinstance(value, dict):
        return set(value) | collect_keys(list(value.values()))
    return {key for item in value for key in collect_keys(item)} if isinstance(value, list) else set()


def test_the_sample_replies_have_only_fields_that_exist(schema):
    samples = re.findall(r"^```json\n(.*?)^```", OPENAPI_MARKDOWN, re.MULTILINE | re.DOTALL)
    schema_fields = collect_field_names(schema["components"]["schemas"], schema)
    assert collect_keys([json.loads(sample) for sample in samples]) - schema_fields == {"workday"}


def test_shell_examples_run_unmodified(service, tmp_path):
    curl = f'curl() {{ {require_program("curl")} --noproxy "*" -H "X-Request-ID: reference" "$@"; }}\n'
    examples = "".join(re.findall(r"^```sh\n(.*?)^```", OPENAPI_MARKDOWN, re.MULTILINE | re.DOTALL))
    assert examples.startswith("URL=http://localhost:8000\n")
    last_request = "curl -s $URL/metrics\n"
    script = curl + examples.replace("http://localhost:8000", service.url) + last_request
    result = subprocess.run(
        [require_program("bash"), "-euo", "pipefail", "-c", script],
        cwd=tmp_path,
        env=build_environment(),
        capture_output=True,
        text=True,
        timeout=STARTUP_TIMEOUT_SECONDS,
    )
    assert result.returncode == 0, result.stderr
    assert "urn:functree:problem" not in result.stdout
    assert '"passed":false' in result.stdout.replace(" ", "")
    wait_until(lambda: service.find_log_events("request", request_id="reference", route="/metrics"))
    requests = service.find_log_events("request", request_id="reference")
    assert [line for line in requests if line["status"] >= 300] == []
