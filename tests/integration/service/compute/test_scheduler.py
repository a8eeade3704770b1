import asyncio
import json
import os
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil
import pytest

from functree_service.compute.messages import REPLY_FILENAME
from functree_service.compute.scheduler import OperationCall, Scheduler
from functree_service.compute.tiers import SchedulingKey, Tier
from functree_service.jobs.callers import Caller
from functree_service.launcher.child_process import ChildProcess, duplicate_descriptor
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from tests.integration.service.compute import stub_operations
from tests.integration.service.compute.stub_operations import (
    block_until_released,
    call_model,
    generate_chunks,
    get_process_info,
    run_graph,
    trigger_failure,
)
from tests.support.endless_graph import write_endless_graph
from tests.support.harness import build_environment, is_running
from tests.support.job_cluster import JobBarrier

pytestmark = [pytest.mark.anyio, pytest.mark.integration]
QUICK_SECONDS, MEDIUM_SECONDS, SLOW_SECONDS = 0.001, 0.5, 100


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
def control_socket(tmp_path_factory):
    parent_socket, child_socket = socket.socketpair()
    descriptor = duplicate_descriptor(child_socket.fileno())
    variables = build_environment(data_dir=tmp_path_factory.mktemp("compute"))
    paths = [str(Path(__file__).parents[4]), *filter(None, [variables.get("PYTHONPATH")])]
    server = ChildProcess(
        [sys.executable, "-P", stub_operations.__file__, str(descriptor)],
        environment=variables | {"PYTHONPATH": os.pathsep.join(paths)},
        pass_fds=[descriptor],
    )
    yield parent_socket
    server.kill()
    while server.is_alive():
        pass


@dataclass
class SchedulerDriver:
    scheduler: Scheduler
    directory: Path
    gate: JobBarrier
    disconnected_tenants: set = field(default_factory=set)

    def start_call(self, operation, *arguments, estimated_seconds=QUICK_SECONDS, tenant_id=0):
        async def is_abandoned():
            return tenant_id in self.disconnected_tenants

        call = OperationCall(
            operation,
            arguments,
            estimated_seconds,
            "",
            Caller(tenant_id=tenant_id, tenant_count=len(self.scheduler.settings.api_keys)),
            self.directory,
            is_abandoned,
            operation.__name__,
        )
        return asyncio.create_task(self.scheduler.run(call))

    def start_blocking_call(self, estimated_seconds, cpu_seconds=0.0, is_writing=False, tenant_id=0):
        gate_directory = self.gate.request["barrier"]
        return self.start_call(
            block_until_released,
            gate_directory,
            cpu_seconds,
            is_writing,
            estimated_seconds=estimated_seconds,
            tenant_id=tenant_id,
        )

    async def wait_for_processes(self, process_count):
        await wait_until(lambda: len(self.gate.list_arrived_pids()) >= process_count)
        return [psutil.Process(pid) for pid in self.gate.list_arrived_pids() if psutil.pid_exists(pid)]

    def get_tier_counts(self):
        """Return the numbers of running and waiting calls in each tier."""
        return [(len(tier.running), len(tier.waiting)) for tier in self.scheduler.tiers]


@pytest.fixture
def driver(control_socket, tmp_path, request):
    limits = {"request_processes": 1, "max_waiting_requests": 2} | getattr(request, "param", {})
    scheduler_driver = SchedulerDriver(
        Scheduler(control_socket, Settings(**limits)), tmp_path, JobBarrier(tmp_path / "gate")
    )
    yield scheduler_driver
    scheduler_driver.gate.open()


def is_pid_running(pid):
    with suppress(psutil.NoSuchProcess):
        return is_running(psutil.Process(pid))


async def wait_until(condition, timeout_seconds=120):
    async with asyncio.timeout(timeout_seconds):
        while not condition():
            await asyncio.sleep(0.02)


async def await_result(task):
    return json.loads((await task)[1])


async def await_problem(task):
    with pytest.raises(Problem) as error_info:
        await task
    return error_info.value


async def test_cheap_request_bypasses_expensive_ones_which_run_at_low_priority(driver):
    expensive_tasks = [
        driver.start_blocking_call(estimated_seconds) for estimated_seconds in [SLOW_SECONDS] * 3 + [MEDIUM_SECONDS] * 3
    ]
    await driver.wait_for_processes(2)
    first, second = [await await_result(driver.start_call(get_process_info)) for _ in range(2)]
    assert first == second == {"pid": first["pid"], "niceness": os.nice(0)}
    assert driver.get_tier_counts() == [(0, 0), (1, 2), (1, 2)]
    driver.gate.open()
    assert (await await_result(expensive_tasks[0]))["niceness"] == min(19, os.nice(0) + 5)
    await asyncio.gather(*expensive_tasks)
    assert driver.get_tier_counts() == [(0, 0)] * 3


async def test_caller_quota_returns_429_and_total_quota_returns_503(driver):
    admitted_tasks = [driver.start_blocking_call(SLOW_SECONDS) for _ in range(3)]
    problem = await await_problem(driver.start_blocking_call(SLOW_SECONDS))
    assert (problem.status, problem.retry_after) == (429, 60)
    admitted_tasks += [
        driver.start_blocking_call(SLOW_SECONDS, tenant_id=tenant_id) for tenant_id in (1, 1, 1, 2, 2, 3, 3)
    ]
    problem = await await_problem(driver.start_blocking_call(SLOW_SECONDS, tenant_id=4))
    assert (problem.status, problem.retry_after) == (503, 60)
    driver.gate.open()
    await asyncio.gather(*admitted_tasks)


@pytest.mark.parametrize("driver", [{}, {"api_keys": "one,other"}], indirect=True)
async def test_one_slot_is_reserved_for_another_tenant_or_operation(driver):
    blocking_tasks = [driver.start_blocking_call(SLOW_SECONDS) for _ in range(3)]
    await driver.wait_for_processes(1)
    tenant_id = len(driver.scheduler.settings.api_keys) // 2
    assert await await_result(driver.start_call(get_process_info, estimated_seconds=SLOW_SECONDS, tenant_id=tenant_id))
    assert driver.get_tier_counts()[2] == (1, 2)
    driver.gate.open()
    await asyncio.gather(*blocking_tasks)


async def test_waiting_requests_are_served_round_robin_by_tenant_and_route():
    tier, served_keys = Tier("slow", 1, slot_limit=1, max_waiting=9), []
    kinds = [(0, "grid")] * 3 + [(0, "upload"), (1, "grid")]
    keys = [SchedulingKey(*kind, is_multi_tenant=True) for kind in kinds]
    assert tier.try_acquire_slot(SchedulingKey(2, "keeps the other place"))

    async def use_slot(key):
        await tier.acquire_slot(key, 1, lambda: asyncio.sleep(0))
        served_keys.append(key)
        await asyncio.sleep(0)
        tier.release_slot(key)

    await asyncio.gather(*map(use_slot, keys))
    assert served_keys == [keys[index] for index in (0, 4, 3, 1, 2)]


async def test_small_request_bypasses_larger_ones_of_the_same_route_and_tier(driver):
    large_tasks = [driver.start_blocking_call(1.5) for _ in range(3)]
    small_task = driver.start_blocking_call(0.05)
    await driver.wait_for_processes(2)
    assert driver.get_tier_counts()[1] == (2, 2)
    driver.gate.open()
    await asyncio.gather(small_task, *large_tasks)


async def test_abandoned_work_is_killed_or_never_started(driver):
    tasks = [driver.start_blocking_call(SLOW_SECONDS) for _ in range(3)]
    (process,) = await driver.wait_for_processes(1)
    driver.disconnected_tenants.add(0)
    assert {(await await_problem(task)).code for task in tasks} == {"request_abandoned"}
    await wait_until(lambda: not is_running(process))
    assert (len(driver.gate.list_arrived_pids()), driver.get_tier_counts()) == (1, [(0, 0)] * 3)


async def test_writing_request_completes_after_the_caller_disconnects(driver):
    write_task, read_task = (
        driver.start_blocking_call(SLOW_SECONDS, is_writing=True),
        driver.start_blocking_call(MEDIUM_SECONDS),
    )
    await driver.wait_for_processes(2)
    driver.disconnected_tenants.add(0)
    await await_problem(read_task)
    await asyncio.sleep(0.2)
    driver.gate.open()
    assert await await_result(write_task)


async def test_underestimated_requests_move_to_a_slower_tier(driver):
    tasks = [driver.start_blocking_call(QUICK_SECONDS, cpu_seconds=0.3) for _ in range(8)]
    await wait_until(lambda: driver.get_tier_counts() == [(0, 0), (1, 7), (0, 0)])
    assert len(driver.gate.list_arrived_pids()) <= 4
    assert await await_result(driver.start_call(get_process_info))
    driver.disconnected_tenants.add(0)
    await asyncio.gather(*tasks, return_exceptions=True)


async def test_overestimated_request_runs_in_the_quick_tier_next_time(driver):
    first, second = [
        await await_result(driver.start_call(get_process_info, estimated_seconds=SLOW_SECONDS)) for _ in range(2)
    ]
    assert second["niceness"] == os.nice(0)
    assert first["pid"] != second["pid"]


@pytest.mark.parametrize("driver", [{"max_request_memory_bytes": 400 << 20}], indirect=True)
@pytest.mark.parametrize(
    ("failure_mode", "status", "expected_message"),
    [
        ("segfault", 500, "crashed"),
        ("memory", 413, "FUNCTREE_MAX_REQUEST_MEMORY_BYTES"),
        ("panic", 500, "(PanicException)"),
        ("rejection", 422, "No."),
    ],
)
async def test_failure_affects_only_its_own_request(driver, failure_mode, status, expected_message):
    other_task = driver.start_blocking_call(SLOW_SECONDS)
    problem = await await_problem(driver.start_call(trigger_failure, failure_mode, estimated_seconds=MEDIUM_SECONDS))
    assert problem.status == status
    assert expected_message in problem.detail and "a cell" not in problem.detail
    driver.gate.open()
    assert await await_result(other_task) and await await_result(driver.start_call(get_process_info))


@pytest.mark.parametrize("driver", [{"request_timeout_seconds": 0.1}], indirect=True)
async def test_request_timeout_returns_504(driver):
    assert (await await_problem(driver.start_blocking_call(SLOW_SECONDS))).status == 504


@pytest.mark.parametrize(("seconds", "is_live", "tier_index"), [(0.0, True, 1), (1.0, False, 1), (30.0, False, 2)])
async def test_model_call_moves_to_its_tier_before_it_starts(driver, seconds, is_live, tier_index):
    task = driver.start_call(call_model, seconds, is_live, driver.gate.request["barrier"])
    await driver.wait_for_processes(1)
    assert driver.get_tier_counts()[tier_index] == (1, 0)
    driver.gate.open()
    assert await await_result(task)


@pytest.mark.parametrize("driver", [{"max_request_memory_bytes": 450 << 20}], indirect=True)
async def test_endless_onnx_graph_counts_toward_the_memory_limit_and_is_killed(driver, tmp_path):
    arguments = str(write_endless_graph(tmp_path / "graph.onnx", 300 << 20)), str(tmp_path / "pid")
    problem = await await_problem(driver.start_call(run_graph, *arguments, estimated_seconds=SLOW_SECONDS))
    assert (problem.status, "FUNCTREE_MAX_REQUEST_MEMORY_BYTES" in problem.detail) == (413, True)
    await wait_until(lambda: not is_pid_running(int((tmp_path / "pid").read_text())), timeout_seconds=20)


async def test_a_large_reply_goes_to_a_file_and_a_small_one_does_not(driver):
    expected = [bytes([index]) * 300_000 for index in range(9)]
    assert (await driver.start_call(generate_chunks, 2))[1] == b"".join(expected[:2])
    header, payload = await driver.start_call(generate_chunks, 9)
    assert (header["in_file"], payload) == (True, b"")
    assert (driver.directory / REPLY_FILENAME).read_bytes() == b"".join(expected)
