"""The client of each release, extracted from the git history, against the current service."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.harness import build_environment

ROOT = Path(__file__).parents[2]
PROGRAM = """
import sys
import numpy as np
import functree_client

assert functree_client.__file__.startswith(sys.path[1])
rows = np.random.default_rng(0).uniform(-1, 1, (200, 3))
options = {"max_nodes": 6}
with functree_client.Client(sys.argv[1]) as client:
    old = client.explain(rows, predictions=rows.sum(1), options=options, name="released")
    new = client.explain(
        rows, predict=lambda x: 3 * x[:, 0] * x[:, 1] + x[:, 2], probe_rows=2000, options=options
    )
    assert new.strengths()[0]["features"] == new.search()["effects"][0]["features"] == ["x0", "x1"]
    assert np.allclose(old.predict(rows), rows.sum(1), atol=0.1)
    assert len(new.attributions(rows[:2])["values"]) == 2
    assert new.interaction(["x0", "x1"])["slices"] and new.ale("x2")
    assert not client.compare(old, new, rules={"max_new_interaction": 0.1}).passed
    assert client.request("GET", "/v1/jobs", params={"name": "released"}).json()["items"]
    old.delete()
"""


@pytest.mark.parametrize("release", ["ef843f0", "86e41b5"])
def test_released_client_works_with_the_current_service(service, tmp_path, release):
    archive = subprocess.run(["git", "archive", release, "client"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout has no history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=tmp_path, check=True)
    variables = build_environment(PYTHONPATH=tmp_path / "client", NO_PROXY="127.0.0.1")
    subprocess.run([sys.executable, "-c", PROGRAM, service.url], env=variables, check=True)
