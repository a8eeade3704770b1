"""Read latency of a loopback service while it is idle, running jobs, and overloaded.

In the first table each client requests its next 32 × 32 grid as soon as it has the previous one, so
with many clients the latency is mostly queueing. In the second, one client reads reports and grids
while another sends expensive requests. Clients, API and workers share this machine's cores. All
callers use one team's key, so that each request also checks record ownership.
"""

import argparse
import http.client
import itertools
import random
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext

import numpy as np

from benchmarks.datasets import simulate_hu
from benchmarks.overload import print_overload_report
from benchmarks.peers import format_table
from benchmarks.service_requests import fit_surrogate, upload_table
from tests.support.harness import TeamService

CLIENT_COUNT = 32
WORKER_COUNT = 2
HEADER = ["Clients", "Workers", "Grids a second", "p50 ms", "p99 ms", "p50, p99 to idle", "Errors"]


def build_grid_paths(service, surrogate):
    """Return the paths of both grid kinds for each pair of the five most important features."""
    (output,) = service.client.get(f"{surrogate}/report").json()["outputs"]
    features = [statistics["feature"] for statistics in output["feature_statistics"][:5]]
    paths = [
        f"{surrogate}/{kind}?feature={first}&feature={second}&points=32"
        for kind in ("partial-dependence", "interaction")
        for first, second in itertools.combinations(features, 2)
    ]
    for path in paths:
        assert np.shape(service.client.get(path).json()["slices"][0]["values"]) == (32, 32)
    return paths


def request_grids(service, paths, deadline, seed):
    """Request random ``paths`` until ``deadline``. Return the latencies in seconds, NaN for an error."""
    rng, latencies, url = random.Random(seed), [], service.client.base_url
    with closing(http.client.HTTPConnection(url.host, url.port, timeout=60)) as connection:
        while (start_time := time.perf_counter()) < deadline:
            try:
                connection.request("GET", rng.choice(paths), headers=service.key_header)
                response = connection.getresponse()
                is_success = b'"slices"' in response.read() and response.status == 200
            except OSError, http.client.HTTPException:
                is_success = False
                connection.close()
            latencies.append(time.perf_counter() - start_time if is_success else np.nan)
    return latencies


def measure_throughput(service, paths, client_count, seconds):
    """Return grids per second, p50 and p99 in milliseconds, and the error count."""
    start_time = time.perf_counter()
    with ThreadPoolExecutor(client_count) as pool:
        client_latencies = pool.map(
            lambda seed: request_grids(service, paths, start_time + seconds, seed), range(client_count)
        )
        latencies = np.concatenate(list(client_latencies))
    error_count = int(np.isnan(latencies).sum())
    rate = (len(latencies) - error_count) / (time.perf_counter() - start_time)
    return rate, 1000 * np.nanpercentile(latencies, [50, 99]), error_count


def run_other_jobs(service, dataset, surrogate):
    """Run an evaluation, a drift, a batch and a comparison job."""
    dataset_body, id = {"dataset_id": dataset}, surrogate.rpartition("/")[2]
    requests = {f"{surrogate}/{route}": dataset_body for route in ("evaluations", "drifts", "batches")}
    for path, body in (requests | {"/v1/comparisons": {"base": id, "candidate": id}}).items():
        job = service.wait_for_job(service.client.post(path, json=body))
        assert job["status"] == "succeeded", job


@contextmanager
def keep_workers_busy(task):
    """Run ``task`` repeatedly for each worker. On exit, wait for the running calls to finish."""
    stop_event = threading.Event()

    def repeat_task():
        while not stop_event.is_set():
            task()

    with ThreadPoolExecutor(WORKER_COUNT) as pool:
        futures = [pool.submit(repeat_task) for _ in range(WORKER_COUNT)]
        try:
            yield
        finally:
            stop_event.set()
    for future in futures:
        future.result()


def iter_latency_rows(service, dataset, surrogate, paths, client_count, seconds):
    """Yield a table row for each background workload."""
    idle_latency = None
    for workload, background in [
        ("Idle", nullcontext()),
        ("Fitting", keep_workers_busy(lambda: fit_surrogate(service, dataset))),
        ("Other jobs", keep_workers_busy(lambda: run_other_jobs(service, dataset, surrogate))),
    ]:
        with background:
            rate, latency, error_count = measure_throughput(service, paths, client_count, seconds)
        idle_latency = latency if idle_latency is None else idle_latency
        ratios = "{:.1f} ×, {:.1f} ×".format(*latency / idle_latency)
        yield [client_count, workload, f"{rate:,.0f}", *(f"{ms:.1f}" for ms in latency), ratios, error_count]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="Not used: the rows are generated.")
    parser.add_argument("--quick", action="store_true", help="A small table and short runs.")
    quick = parser.parse_args().quick
    row_count, seconds = (1000, 1) if quick else (20_000, 8)
    with tempfile.TemporaryDirectory() as directory, TeamService(directory, workers=WORKER_COUNT) as service:
        dataset = upload_table(service, simulate_hu(row_count))
        surrogate = fit_surrogate(service, dataset)
        paths = build_grid_paths(service, surrogate)
        table = [
            row
            for client_count in (1, CLIENT_COUNT)
            for row in iter_latency_rows(service, dataset, surrogate, paths, client_count, seconds)
        ]
        print(f"Grids of a surrogate of the Hu data ({row_count:,} × 30), for {seconds} s a row.\n")
        print(format_table(HEADER, table), end="\n\n", flush=True)
        print_overload_report(service, surrogate, paths, quick=quick)
    if any(row[-1] for row in table):
        raise SystemExit("Some requests failed.")


if __name__ == "__main__":
    main()
