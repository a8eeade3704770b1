"""Part of the load benchmark: cheap requests during slow grids, attributions and a large upload."""

import http.client
import itertools
import multiprocessing
import os
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import numpy as np
import psutil

from benchmarks.peers import format_table

SLOW_GRID_CLIENTS = 45
ATTRIBUTION_CLIENTS = 3
PAUSE_SECONDS = 0.005
UPLOAD_TIMEOUT_SECONDS = 600
"""On an idle machine the upload takes far less."""


def build_slow_grid_request(features):
    """Return a partial association request on interacting ``features``, which refits for 256 slices."""
    values = np.linspace(-1, 1, 16).tolist()
    given = dict.fromkeys(features[-2:], values)
    return {"features": features[:3], "given": given, "points": 9, "method": "pa"}


def iter_repeated_csv(names, block, repeat_count):
    yield ",".join(names).encode() + b"\n"
    text = "".join(",".join(map(str, row)) + "\n" for row in block.tolist()).encode()
    yield from itertools.repeat(text, repeat_count)


def generate_load(url, headers, surrogate, features, attributed_rows, uploaded_rows, seconds):
    """Request grids and attributions repeatedly for ``seconds``, during one upload. Runs in a
    subprocess.

    Return the status counts by kind of request, and the upload's seconds.
    """
    rng, start_time = np.random.default_rng(0), time.monotonic()
    rows = rng.normal(size=(1000, len(features))).round(3)
    table = b"".join(iter_repeated_csv(features, rows, attributed_rows // 1000))
    digits = rng.integers(10, size=(10_000, 20))
    upload_chunks = iter_repeated_csv([f"x{n}" for n in range(20)], digits, uploaded_rows // 10_000)
    statuses = defaultdict(Counter)
    limits = httpx.Limits(max_connections=None)
    client = httpx.Client(base_url=url, headers=headers, trust_env=False, timeout=UPLOAD_TIMEOUT_SECONDS, limits=limits)

    def post_request(kind, path, **request_options):
        with client.stream("POST", path, **request_options) as response:
            for _ in response.iter_raw():
                pass
        statuses[kind][response.status_code] += 1
        return response

    def repeat_request(kind, path, **request_options):
        with suppress(httpx.TransportError, RuntimeError):
            while time.monotonic() < start_time + seconds:
                if not post_request(kind, path, **request_options).is_success:
                    time.sleep(1)

    executor = ThreadPoolExecutor(SLOW_GRID_CLIENTS + ATTRIBUTION_CLIENTS)
    for _ in range(ATTRIBUTION_CLIENTS):
        executor.submit(repeat_request, "attributions", f"{surrogate}/attributions", content=table)
    for _ in range(SLOW_GRID_CLIENTS):
        executor.submit(
            repeat_request, "slow grids", f"{surrogate}/interaction", json=build_slow_grid_request(features)
        )
    with suppress(httpx.TimeoutException):
        post_request("upload", "/v1/datasets", content=upload_chunks)
    upload_seconds = time.monotonic() - start_time
    time.sleep(max(0, seconds - upload_seconds))
    return {kind: dict(counts) for kind, counts in statuses.items()}, upload_seconds


def measure_read_latencies(service, paths, should_stop):
    """Return latencies in milliseconds by kind of request, and the peak memory of the API's processes."""
    url, latencies = service.client.base_url, defaultdict(list)
    api_process, peaks = psutil.Process(service.process.pid), Counter()
    with closing(http.client.HTTPConnection(url.host, url.port, timeout=60)) as connection:
        for iteration in itertools.takewhile(lambda _: not should_stop(), itertools.count()):
            for kind, choices in paths.items():
                start_time = time.perf_counter()
                connection.request("GET", choices[iteration % len(choices)], headers=service.key_header)
                response = connection.getresponse()
                assert response.read() and response.status == 200, (kind, response.status)
                latencies[kind].append(1000 * (time.perf_counter() - start_time))
                time.sleep(PAUSE_SECONDS)
            peaks["HTTP process"] = max(peaks["HTTP process"], api_process.memory_info().rss)
            for child in api_process.children(recursive=True) if iteration % 10 == 0 else ():
                with suppress(psutil.Error):
                    peaks["largest other"] = max(peaks["largest other"], child.memory_info().rss)
    return latencies, peaks


def _get_worker_pid():
    """Return the process id. Calling this imports the module in the worker before the load starts."""
    return os.getpid()


def print_overload_report(service, surrogate, grids, *, quick):
    """Print read latencies and peak memory of ``service``, idle and overloaded."""
    attributed_rows, uploaded_rows, seconds = (5000, 100_000, 2) if quick else (100_000, 9_990_000, 20)
    report = service.client.get(f"{surrogate}/report").json()
    effects = report["outputs"][0]["effects"]
    features = max(effects[:30], key=lambda effect: effect["order"])["features"]
    features += [feature["name"] for feature in report["features"] if feature["name"] not in features]
    paths = {"Report": [f"{surrogate}/report"], "32 × 32 grid": grids, "`/readyz`": ["/readyz"]}
    deadline = time.monotonic() + seconds / 2
    idle_latencies, _ = measure_read_latencies(service, paths, lambda: time.monotonic() > deadline)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        pid = process.submit(_get_worker_pid).result()
        run = process.submit(
            generate_load, service.url, service.key_header, surrogate, features, attributed_rows, uploaded_rows, seconds
        )
        deadline = time.monotonic() + seconds
        loaded_latencies, peaks = measure_read_latencies(service, paths, lambda: time.monotonic() > deadline)
        peaks |= measure_read_latencies(service, paths, run.done)[1]
        statuses, upload_seconds = run.result()
        psutil.Process(pid).kill()  # Closes its client connections.
    print(
        f"Beside {SLOW_GRID_CLIENTS} callers of slow grids, {ATTRIBUTION_CLIENTS} of attributions "
        f"of {attributed_rows:,} rows, and an upload of {uploaded_rows * 40 / 1e6:.0f} MB.\n"
    )
    rows = []
    for kind in paths:
        idle_percentiles, loaded_percentiles = (
            np.percentile(run[kind], [50, 99]) for run in (idle_latencies, loaded_latencies)
        )
        cells = [f"{ms:.1f}" for ms in (*idle_percentiles, *loaded_percentiles)]
        rows.append([kind, *cells, f"{loaded_percentiles[1] / idle_percentiles[1]:.1f} ×"])
    header = ["Request", "Idle p50 ms", "Idle p99 ms", "p50 ms", "p99 ms", "p99 to idle"]
    print(format_table(header, rows), end="\n\n")
    print("Peak memory:", ", ".join(f"{name} {size / 1e6:,.0f} MB" for name, size in peaks.items()))
    print(f"The upload ended after {upload_seconds:.0f} s. Replies by status: {statuses}")
    if statuses.get("upload") != {201: 1}:
        raise SystemExit("The upload failed.")
