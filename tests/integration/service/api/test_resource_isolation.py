"""One caller cannot stall the service for others, nor exhaust its memory."""

import json
import re
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import httpx
import psutil
import pytest

from tests.compatibility.write_format_1 import FIXTURE_DIRECTORY, make_mixed_table
from tests.integration.service.api.helpers import encode_csv, get_problem_detail, make_columns, parse_strict_json
from tests.support.harness import Service, wait_until

OTHER_KEY_HEADERS = {"Authorization": "Bearer other"}
ROWS = make_mixed_table()


@pytest.fixture(scope="module")
def shared_service(tmp_path_factory):
    """A service with stored surrogates and no worker, so new jobs stay queued."""
    directory = tmp_path_factory.mktemp("shared")
    shutil.copytree(FIXTURE_DIRECTORY / "store", directory / "data" / "store")
    limits = {"max_bytes": 64 << 20, "max_reply_bytes": 200_000}
    with Service(directory, workers=0, api_keys="key,other", **limits) as service:
        yield service


@pytest.fixture(scope="module")
def stored_path(shared_service):
    (job,) = shared_service.client.get("/v1/surrogates?name=first").json()["items"]
    return f"/v1/surrogates/{job['id']}"


def send_raw_request(service, method, path, body=b"", content_length=None):
    """Send a request over a new socket, and return the open connection."""
    url = httpx.URL(service.url)
    connection = socket.create_connection((url.host, url.port), timeout=120)
    request_head = f"{method} {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer key\r\n"
    connection.sendall(f"{request_head}Content-Length: {content_length or len(body)}\r\n\r\n".encode() + body)
    return connection


@contextmanager
def suspend_slow_tier(service, surrogate_path):
    """Start the slow tier's processes and suspend them, so that no slow request completes."""
    (fork_server,) = [
        child for child in service.get_process_tree()[0].children() if "fork_server" in child.cmdline()[-2]
    ]

    def list_slow_processes():
        return [process for process in fork_server.children() if process.nice() == fork_server.nice() + 5]

    def post_invalid_upload(_):
        return service.client.post(f"{surrogate_path}/attributions", files={"unknown": b"x" * 3_000_000})

    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        for process in [fork_server, *list_slow_processes()]:
            process.suspend()
            stack.callback(process.resume)
        responses = pool.map(post_invalid_upload, range(2))
        try:
            wait_until(lambda: count_slow_requests(service) == (2, 0))
        finally:
            stack.close()
        assert [response.status_code for response in responses] == [422, 422]
        for process in list_slow_processes():
            process.suspend()
            stack.callback(resume_process, process)
        yield stack


def resume_process(process):
    with suppress(psutil.NoSuchProcess):
        process.resume()


def count_slow_requests(service):
    """Return the numbers of running and waiting requests in the slow tier."""
    counts = re.findall(r'requests_\w+{tier="slow"} (\d+)', service.client.get("/metrics").text)
    return tuple(map(int, counts))


def list_scratch_files(service):
    return [path for path in (service.data_dir / "scratch").rglob("*") if path.is_file()]


def repeat_csv_rows(table, repeat_count):
    header, _, rows = encode_csv(table).partition(b"\n")
    return header + b"\n" + rows * repeat_count


def test_slow_queries_block_no_others_and_are_canceled_on_disconnect(shared_service, stored_path):
    cheap_path = f"{stored_path}/partial-dependence?feature=a"
    expensive_path = f"{stored_path}/interaction?feature=a&feature=b&feature=c&points=60&method=pa"
    parse_strict_json(shared_service.client.get(cheap_path))
    with suspend_slow_tier(shared_service, stored_path) as exit_stack:
        for _ in range(45):
            exit_stack.enter_context(send_raw_request(shared_service, "GET", expensive_path))
        wait_until(lambda: len(shared_service.find_log_events("request", status=429)) == 11)
        assert count_slow_requests(shared_service) == (2, 32)
        rejected_response = shared_service.client.get(expensive_path)
        assert "FUNCTREE_MAX_WAITING_REQUESTS" in get_problem_detail(rejected_response, 429)
        assert int(rejected_response.headers["retry-after"]) > 0
        for path in (cheap_path, f"{stored_path}/report"):
            parse_strict_json(shared_service.client.get(path))
        parse_strict_json(shared_service.client.post(f"{stored_path}/searches"), 202)
        assert "no worker" in get_problem_detail(shared_service.client.get("/readyz"), 503)
    wait_until(lambda: count_slow_requests(shared_service) == (0, 0))
    assert shared_service.find_log_events("request", status=400)


def test_small_attribution_completes_while_large_ones_are_blocked(shared_service, stored_path):
    path = f"{stored_path}/attributions"
    parse_strict_json(shared_service.client.post(path, content=encode_csv(ROWS)))
    with suspend_slow_tier(shared_service, stored_path) as exit_stack:
        for _ in range(3):
            exit_stack.enter_context(send_raw_request(shared_service, "POST", path, repeat_csv_rows(ROWS, 1000)))
        wait_until(lambda: count_slow_requests(shared_service) == (2, 1))
        assert len(parse_strict_json(shared_service.client.post(path, content=encode_csv(ROWS)))["values"]) == 60
    wait_until(lambda: count_slow_requests(shared_service) == (0, 0) and not list_scratch_files(shared_service))


@pytest.mark.skipif(not psutil.LINUX, reason="needs a process's peak memory")
def test_large_transfers_are_not_buffered_in_the_api_process(shared_service):
    def get_peak_memory():
        with open(f"/proc/{shared_service.process.pid}/status") as status_file:  # noqa: PTH123
            return 1024 * int(re.search(r"VmHWM:\s+(\d+)", status_file.read())[1])

    table = {"number": list(range(40)), "text": [f"{index}" + "x" * 1000 for index in range(40)]}
    content, initial_peak = repeat_csv_rows(table, 800), get_peak_memory()
    json_table = {name: values * 800 for name, values in table.items()}
    for request_kwargs in ({"json": json_table}, {"files": {"data": content}}):
        dataset = parse_strict_json(shared_service.client.post("/v1/datasets", **request_kwargs), 201)
    download = shared_service.client.get(f"/v1/datasets/{dataset['id']}/rows?format=csv")
    assert download.content.removeprefix(b"\xef\xbb\xbf") == content
    assert get_peak_memory() - initial_peak < len(content) / 2
    assert not list_scratch_files(shared_service)


def test_probes_with_long_strings_are_subject_to_max_bytes(shared_service):
    table = make_columns(100) | {"group": [letter * 1000 for letter in "ab" * 50]}
    dataset = shared_service.client.post("/v1/datasets", json=table).headers["location"]
    response = shared_service.client.post(f"{dataset}/probes", json={"rows": 100_000})
    assert "FUNCTREE_MAX_BYTES" in get_problem_detail(response, 413)
    parse_strict_json(shared_service.client.post(f"{dataset}/probes", json={"rows": 2000}), 201)


def test_oversized_column_name_is_rejected(shared_service):
    response = shared_service.client.post("/v1/datasets", json={"x" * 100_000: [1, 2], "y": [3, 4]})
    assert "FUNCTREE_MAX_NAME_LENGTH" in get_problem_detail(response, 413)


@pytest.mark.parametrize("route", ["predict", "attributions", "attributions?interactions=9&top=3"])
def test_oversized_reply_is_rejected_with_a_row_count_that_fits(shared_service, stored_path, route):
    content = repeat_csv_rows(ROWS, 200)
    detail = get_problem_detail(shared_service.client.post(f"{stored_path}/{route}", content=content))
    assert "FUNCTREE_MAX_REPLY_BYTES" in detail
    max_rows = int(re.search(r"Request ([\d,]+)", detail)[1].replace(",", ""))
    batch = b"".join(content.splitlines(keepends=True)[: max_rows + 1])
    response = shared_service.client.post(f"{stored_path}/{route}", content=batch)
    assert response.status_code == 200 and len(response.content) < 1.1 * 200_000


def test_too_many_ice_curves_are_rejected(shared_service, stored_path):
    rows = {name: list(cells) * 20 for name, cells in ROWS.items()}
    form = {"files": {"data": encode_csv(rows)}, "data": {"feature": "a", "points": 256}}
    assert "MAX_REPLY_BYTES" in get_problem_detail(shared_service.client.post(f"{stored_path}/ice", **form))


def test_large_json_bodies_have_a_per_key_quota(shared_service, stored_path):
    path, body = (f"{stored_path}/interaction", json.dumps({"features": ["a"]}).encode() + b" " * 600_000)
    with ExitStack() as exit_stack:
        for _ in range(5):
            exit_stack.enter_context(send_raw_request(shared_service, "POST", path, body, content_length=len(body) + 1))
        wait_until(lambda: shared_service.find_log_events("request", status=429, method="POST"))
        get_problem_detail(shared_service.client.post(path, content=body), 429)
        parse_strict_json(shared_service.client.post(path, content=body, headers=OTHER_KEY_HEADERS))
        parse_strict_json(shared_service.client.post(path, content=body.strip()))
    wait_until(lambda: shared_service.client.post(path, content=body).is_success)


def test_job_of_another_key_bypasses_the_backlog_and_positions_are_reported(shared_service, stored_path):
    backlog = [shared_service.client.post(f"{stored_path}/searches").json() for _ in range(6)]
    first_position = backlog[0]["queue_position"]
    assert [job["queue_position"] for job in backlog] == list(range(first_position, first_position + 6))
    assert (
        shared_service.client.post(f"{stored_path}/searches", headers=OTHER_KEY_HEADERS).json()["queue_position"] == 2
    )
    assert shared_service.client.get(backlog[-1]["links"]["self"]).json()["queue_position"] == first_position + 6


def test_repeated_idempotency_key_returns_the_job_after_dataset_deletion(shared_service, stored_path):
    dataset = shared_service.client.post("/v1/datasets", json=ROWS).json()["id"]

    def submit_jobs():
        requests = {"/v1/surrogates": {"target": "y"}, f"{stored_path}/searches": {}}
        return [
            shared_service.client.post(
                path, json=body | {"dataset_id": dataset}, headers={"Idempotency-Key": path}
            ).json()["id"]
            for path, body in requests.items()
        ]

    original_ids = submit_jobs()
    shared_service.client.delete(f"/v1/datasets/{dataset}").raise_for_status()
    assert submit_jobs() == original_ids


def test_upload_interrupted_by_a_kill_is_removed_at_restart(shared_service):
    with send_raw_request(shared_service, "POST", "/v1/surrogates", b"1,2\n" * 300_000, content_length=2 << 20):
        wait_until(lambda: list_scratch_files(shared_service))
        shared_service.kill()
    assert list_scratch_files(shared_service)
    assert not list_scratch_files(shared_service.start())
