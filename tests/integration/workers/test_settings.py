import re
from pathlib import Path

import psutil
import pytest

from functree.core.errors import InputError
from functree_workers.execution.runner import _check_limits
from functree_workers.problems import Problem
from functree_workers.process_tree import ProcessTree
from functree_workers.settings import Settings, get_total_memory_bytes


def test_flag_overrides_environment_variable_and_lists_are_comma_separated(monkeypatch):
    monkeypatch.setenv("FUNCTREE_PORT", "1")
    monkeypatch.setenv("FUNCTREE_WORKERS", "5")
    monkeypatch.setenv("FUNCTREE_API_KEYS", "one, two,")
    monkeypatch.setenv("FUNCTREE_STORE_URL", "")
    settings = Settings.load(port=None, workers=0)
    assert (settings.port, settings.workers, settings.store_url) == (1, 0, None)
    assert settings.api_keys == ("one", "two")


def test_a_child_process_gets_the_same_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("FUNCTREE_ALLOWED_HOSTS", "overridden")
    settings = Settings(data_dir=tmp_path / "a b", api_keys="a,b", allowed_hosts=(), cores=3)
    for name, value in settings.to_environment().items():
        monkeypatch.setenv(name, value)
    assert Settings().model_dump() == settings.model_dump()


@pytest.mark.parametrize(
    "name", ["port", "workers", "redis_url", "store_url", "allowed_urls", "webhook_secret", "log_level"]
)
def test_invalid_setting_error_names_the_variable_and_omits_the_value(name):
    with pytest.raises(InputError, match=f"FUNCTREE_{name.upper()}: ") as caught:
        Settings.load(**{name: "hunter2"})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("cgroup", "limits", "expected"),
    [
        ("0::/", {"memory.max": 1000}, 1000),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 2000, "c/memory.max": 1}, 2000),
        ("0::/a/b", {"a/b/memory.max": 1000, "a/memory.max": 2000}, 1000),
        ("5:cpu:/x\n4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": 3000}, 3000),
        ("4:memory:/docker/id", {"memory/memory.limit_in_bytes": 4000}, 4000),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
        (None, {}, None),
    ],
)
def test_total_memory_is_the_lowest_of_the_machine_and_its_cgroups(tmp_path, cgroup, limits, expected):
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, content in (files | ({"proc/self/cgroup": cgroup} if cgroup else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert get_total_memory_bytes(tmp_path) == (expected or psutil.virtual_memory().total)


def test_memory_limits_default_to_fraction_of_total_memory_and_zero_disables_job_limit(monkeypatch):
    monkeypatch.setattr("functree_workers.settings.get_total_memory_bytes", lambda: 4000)
    limits = [Settings(workers=worker_count).max_job_memory_bytes for worker_count in (0, 1, 2)]
    assert (limits, Settings().max_request_memory_bytes) == ([3000, 3000, 1500], 3000)
    with pytest.raises(Problem, match="more than 1,500 bytes"):
        _check_limits(Settings(), 0, ProcessTree())
    monkeypatch.setenv("FUNCTREE_MAX_JOB_MEMORY_BYTES", "0")
    _check_limits(Settings(), 0, ProcessTree())


def test_the_operations_page_lists_every_setting_and_no_other():
    page = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
    documented_names = re.findall(r"^\| `FUNCTREE_(\w+)` \|", page, re.MULTILINE)
    assert sorted(documented_names) == sorted(name.upper() for name in Settings.model_fields)
