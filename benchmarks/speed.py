"""Fit time relative to XGBoost's on the same rows, cold start time, and scaling with the row count.

``benchmarks.accuracy`` compares the time of a default fit with CatBoost's.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from sklearn.inspection import partial_dependence
from sklearn.metrics import r2_score
from xgboost import XGBRegressor

from benchmarks import datasets, peers, service_requests
from benchmarks.peers import measure_seconds, time_call
from benchmarks.trees import fit_estimator, warm_up_kernels
from functree.analysis.builders.dispatch import build_analysis
from functree.fitting import fit_tree
from functree.fitting.problem import Sample
from functree.probing.splicing import plan_probes
from functree.schemas.requests import ExplainRequest
from functree.tables import read_table
from tests.support.harness import Service

PARTS = ["single", "probes", "start", "service", "rows"]
PROBE_COUNT = 153_940
"""All the rows of diamonds, and 100,000 splices of them."""


def format_row(label, functree_seconds, peer_seconds):
    return [label, f"{functree_seconds:.3g}", f"{peer_seconds:.3g}", f"{functree_seconds / peer_seconds:.3g}"]


def measure_single_tree(table, seed):
    """Return the fit's seconds, and wall and CPU time ratios to XGBoost without and with the report."""
    train = datasets.split_train_test(table, seed)[0]
    peer_timing = time_call(peers.fit_xgboost, train.x, train.y, classify=train.is_classification, seed=seed)
    fit_timing = time_call(fit_estimator, train, seed=seed, trees=1)
    report_timing = time_call(lambda: fit_timing.result.explanation_)
    return [fit_timing.seconds, *(np.cumsum([fit_timing[1:], report_timing[1:]], axis=0) / peer_timing[1:]).ravel()]


def benchmark_single_trees(tables, seed_count):
    ratios = {
        name: np.median([measure_single_tree(table, seed) for seed in range(seed_count)], axis=0)
        for name, table in tables.items()
    }
    if real_table_ratios := [table_ratios for name, table_ratios in ratios.items() if name in datasets.REAL_TABLES]:
        ratios["Real tables, geometric mean"] = peers.compute_geometric_mean(real_table_ratios)
    header = ["One tree", "Seconds", "To XGBoost", "In CPU time", "With its report", "In CPU time"]
    rows = [[name, *(f"{value:.3g}" for value in table_ratios)] for name, table_ratios in ratios.items()]
    return peers.format_table(header, rows)


def benchmark_probe_fit(name, table, probe_count):
    """Fit a tree to probes of default XGBoost. Return a table of its time and held-out R²."""
    x = peers.to_numeric_matrix(table.x)
    peer_timing = time_call(XGBRegressor(n_jobs=peers.THREADS).fit, x, table.y)
    plan = plan_probes(list(x.T), probe_count)
    probes = np.array([x[plan.get_source_rows(j), j] for j in range(x.shape[1])]).T
    y, groups = peer_timing.result.predict(probes).astype(float), plan.splices.groups
    sample = Sample(probes, y, (0,) * x.shape[1], groups=groups, probes=True)
    fit_result, elapsed, cpu_seconds = time_call(fit_tree, sample, threads=peers.THREADS)
    is_real, truth = (fit_result.validation_rows < plan.splices.real_rows, y[fit_result.validation_rows])
    r2 = [r2_score(truth[mask], fit_result.validation_predictions[mask]) for mask in (is_real, ~is_real)]
    cells = [f"{elapsed:.2f}", f"{cpu_seconds:.2f}", len(fit_result.tree.nodes), *(f"{value:.4f}" for value in r2)]
    header = ["A tree for probes", "Seconds", "CPU seconds", "Nodes", "R², real", "R², spliced"]
    return peers.format_table(header, [[f"{name}, {len(y):,} rows", *cells]])


def benchmark_cold_start(directory):
    """Time `functree explain` in a new process, with an empty and then a populated kernel cache."""
    table, path = datasets.simulate_friedman_example(2000), Path(directory) / "rows.csv"
    table.x.assign(y=table.y).to_csv(path, index=False)
    script = "import sys; from functree_service.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", script, "explain", str(path), "--target", "y"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(directory) / "kernels")}
    rows = []
    for name in ("With an empty cache", "Later"):
        cpu_start = sum(os.times()[2:4])
        timing = time_call(subprocess.run, command, env=environment, capture_output=True, check=True)
        rows.append([name, f"{timing.seconds:.1f}", f"{sum(os.times()[2:4]) - cpu_start:.1f}"])
    return peers.format_table(["`functree explain`, 2,000 rows", "Seconds", "CPU seconds"], rows)


def benchmark_service(table, directory):
    peer_seconds, model = (
        measure_seconds(lambda: peers.fit_xgboost(table.x, table.y)),
        peers.fit_xgboost(table.x, table.y),
    )
    pair = ["x1", "x2"]
    compute_brute_force = partial(partial_dependence, model, table.x[:1000], pair, grid_resolution=32, method="brute")
    with Service(directory) as service:
        dataset = service_requests.upload_table(service, table)
        surrogate = service_requests.fit_surrogate(service, dataset)
        request_seconds = measure_seconds(lambda: service_requests.fit_surrogate(service, dataset))
        query = {"feature": pair, "points": 32}
        request_grid = partial(service.client.get, f"{surrogate}/partial-dependence", params=query)
        grid_seconds = measure_seconds(lambda: request_grid().raise_for_status(), 51)
    rows = [
        format_row("hu: from request to stored report", request_seconds, peer_seconds),
        format_row(
            "32 × 32 grid over HTTP, beside scikit-learn's brute force",
            grid_seconds,
            measure_seconds(compute_brute_force, 1),
        ),
    ]
    return peers.format_table(["Work", "Seconds", "The peer's", "Ratio"], rows)


def explain_file(path):
    """Return the seconds from the Parquet file ``path`` to a report, and the peak memory in GB."""
    warm_up_kernels()
    request = ExplainRequest(target="y")
    elapsed = measure_seconds(lambda: build_analysis(read_table(path), request, threads=peers.THREADS), 1)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent at the time of the fork
        return elapsed, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e6
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def benchmark_scaling(row_counts, directory):
    rows, previous_elapsed = [], None
    for row_count in row_counts:
        table, path = datasets.simulate_hu(row_count), Path(directory) / "rows.parquet"
        table.x.assign(y=table.y).to_parquet(path)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            elapsed, peak = pool.submit(explain_file, path).result()
        peer_seconds = measure_seconds(partial(peers.fit_xgboost, table.x, table.y), 1)
        growth_ratio = f"{elapsed / previous_elapsed:.1f}" if previous_elapsed else ""
        rows.append(
            [f"{row_count:,} × 30", f"{elapsed:.2f}", growth_ratio, f"{elapsed / peer_seconds:.2f}", f"{peak:.2f}"]
        )
        previous_elapsed = elapsed
    return peers.format_table(["File to report", "Seconds", "To the row above", "To XGBoost", "Peak GB"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="The folder of public tables; without it, simulations only.")
    parser.add_argument("--quick", action="store_true", help="Small tables, to try the script.")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--tables", nargs="+", choices=datasets.REAL_TABLES, default=datasets.REAL_TABLES)
    parser.add_argument("--seeds", type=int, default=3, help="Splits to take the median of.")
    arguments = parser.parse_args()
    warm_up_kernels()

    def load_table(name):
        full_table = datasets.simulate_hu() if name == "hu" else datasets.load_table(name, arguments.data)
        return full_table.sample_rows(1000) if arguments.quick else full_table

    names, probe_table_name = (["hu", *arguments.tables], "diamonds") if arguments.data else (["hu"], "hu")
    sizes = [300, 3000] if arguments.quick else [10_000, 100_000, 1_000_000]
    with tempfile.TemporaryDirectory() as directory:
        parts = {
            "single": lambda: benchmark_single_trees({name: load_table(name) for name in names}, arguments.seeds),
            "probes": lambda: benchmark_probe_fit(
                probe_table_name, load_table(probe_table_name), 3000 if arguments.quick else PROBE_COUNT
            ),
            "start": lambda: benchmark_cold_start(directory),
            "service": lambda: benchmark_service(load_table("hu"), Path(directory) / "store"),
            "rows": lambda: benchmark_scaling(sizes, directory),
        }
        for part in arguments.parts:
            print(parts[part](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
