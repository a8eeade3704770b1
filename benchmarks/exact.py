"""Exact explanations of tree ensembles, compared with Woodelf and scikit-learn, on one thread."""

import argparse
import io
import json
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.inspection import partial_dependence
from threadpoolctl import threadpool_limits
from xgboost import XGBRegressor

from benchmarks import datasets
from benchmarks.peers import format_table, measure_seconds
from functree.analysis.roles import sample_reference
from functree.effects import Explainer
from functree.model_io.loader import load_model_object
from functree.schemas.requests import ExplainRequest
from functree.tables.sources import TableSource
from functree_common.frames import to_arrow
from tests.support.harness import Service

GRID_POINTS = 32


def measure_cpu_time(function):
    """Call ``function``, and return its CPU seconds and its result."""
    start = time.process_time()
    result = function()
    return time.process_time() - start, result


def build_effects(model, x):
    """Parse ``model``, verify it on ``x``, and select reference rows. Return the effects and encoded rows."""
    bound_model, _ = load_model_object(model, x, TableSource(to_arrow(x)).read(), ExplainRequest())
    return Explainer(
        bound_model.model, sample_reference(bound_model.model, bound_model.x, None, 0)
    ).get_effects(), bound_model.x


def compute_strengths(model, x):
    effects, _ = build_effects(model, x)
    return effects.compute_strengths(), len(effects.shares)


def compute_shapley_values(model, x):
    effects, rows = build_effects(model, x)
    return effects.compute_shapley_values(rows)


def time_woodelf(model, x, metric):
    from woodelf.core import cube_metric  # Optional, and slow to import.
    from woodelf.woodelf_sparse import hybrid_woodelf

    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return measure_cpu_time(lambda: hybrid_woodelf(model, x, x, getattr(cube_metric, metric)()))


def format_row(label, functree_seconds, peer_name, peer_seconds, target_ratio):
    return [
        label,
        f"{functree_seconds:.3g}",
        peer_name,
        f"{peer_seconds:.3g}",
        f"{functree_seconds / peer_seconds:.3g}",
        target_ratio,
    ]


def compare_with_woodelf(model, x):
    """Return timing rows against Woodelf, and a note on how closely the results agree."""
    search_seconds, (effect_strengths, _) = measure_cpu_time(lambda: compute_strengths(model, x))
    shapley_seconds, functree_values = measure_cpu_time(lambda: compute_shapley_values(model, x))
    try:
        interactions, values = (time_woodelf(model, x, "PDIVMetric"), time_woodelf(model, x, "ShapleyValues"))
    except ImportError:
        return [], "Woodelf is not installed, so its two rows are left out."
    prediction_sd = model.predict(x).std()
    woodelf_strengths = {tuple(sorted(map(x.columns.get_loc, subset))): v for subset, v in interactions[1].items()}
    woodelf_strengths = {
        subset: np.std(v) / prediction_sd for subset, v in woodelf_strengths.items() if 0 < len(subset) <= 4
    }
    ranked_subsets = sorted(woodelf_strengths, key=woodelf_strengths.get, reverse=True)
    matched_count = next(
        (rank for rank, subset in enumerate(ranked_subsets) if subset not in effect_strengths), len(ranked_subsets)
    )
    max_strength_difference = max(
        abs(strength - woodelf_strengths.get(subset, 0)) for subset, strength in effect_strengths.items()
    )
    max_shapley_difference = max(
        np.abs(functree_values[:, x.columns.get_loc(column)] - v).max() for column, v in values[1].items()
    )
    rows = [
        format_row("Strengths to order 4", search_seconds, "Woodelf, any order", interactions[0], "≤ 0.2"),
        format_row("Shapley values of every row", shapley_seconds, "Woodelf", values[0], "≤ 0.2"),
    ]
    return rows, (
        f"Our {len(effect_strengths)} effects include Woodelf's {matched_count} strongest, and the "
        f"strengths differ by at most {max_strength_difference:.0e}. Shapley values differ by at "
        f"most {max_shapley_difference / prediction_sd:.0e} sd."
    )


def benchmark_http_grid(model, x, brute_force_row_count):
    """Time a grid request against scikit-learn. Each request has new values, to bypass caches."""
    pair, rng = list(x.nunique().nlargest(2).index), np.random.default_rng(0)
    buffer = io.BytesIO()
    x.to_parquet(buffer)
    files = {"data": buffer.getvalue(), "model_file": bytes(model.get_booster().save_raw("ubj"))}
    options = {"options": json.dumps({"max_nodes": 5}), "probe_rows": "2000"}

    def generate_axes():
        return {column: np.sort(rng.uniform(x[column].min(), x[column].max(), GRID_POINTS)).tolist() for column in pair}

    with tempfile.TemporaryDirectory() as directory, Service(directory, workers=1) as service:
        job = service.wait_for_job(service.client.post("/v1/surrogates", files=files, data=options))
        assert job["status"] == "succeeded", job
        path = f"/v1/surrogates/{job['id']}/partial-dependence"

        def request_grid():
            service.client.post(path, json={"features": pair, "grid": generate_axes()}).raise_for_status()

        functree_seconds = measure_seconds(request_grid, repeats=31)
    sample = x.sample(brute_force_row_count, random_state=0).astype(float)
    peer_seconds, _ = measure_cpu_time(
        lambda: partial_dependence(model, sample, pair, custom_values=generate_axes(), method="brute")
    )
    peer_name = f"scikit-learn, brute force on {brute_force_row_count:,} rows"
    return format_row(
        f"A {GRID_POINTS} × {GRID_POINTS} grid over HTTP", functree_seconds, peer_name, peer_seconds, "≤ 0.01"
    )


def benchmark_forest(table, tree_count):
    fit_seconds, model = measure_cpu_time(lambda: RandomForestRegressor(tree_count, random_state=0).fit(*table[:2]))
    search_seconds, (effect_strengths, row_count) = measure_cpu_time(lambda: compute_strengths(model, table.x))
    label = f"A forest of {tree_count} trees: {len(effect_strengths)} leading effects on {row_count:,} rows"
    return format_row(label, search_seconds, "The forest's fit", fit_seconds, "≤ 2")


def measure_full_job(model, x):
    """Return the seconds for the strengths and for all Shapley values, and the peak memory in GB."""
    (
        compute_shapley_values(model, x[:50]),
        compute_strengths(XGBRegressor(n_estimators=1).fit(x, x.iloc[:, 0]), x[:50]),
    )
    with threadpool_limits(1):
        times = [
            measure_cpu_time(lambda function=function: function(model, x))[0]
            for function in (compute_strengths, compute_shapley_values)
        ]
    status = Path("/proc/self/status")
    if status.exists():  # On other platforms the peak may be inherited from the parent.
        return *times, int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return *times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


def benchmark_scaling(model, table):
    """Return a table of time and memory with ten times the trees and ten times the rows."""
    large_model = XGBRegressor(n_estimators=10 * model.n_estimators, n_jobs=1).fit(*table[:2])
    repeated_rows = pd.concat([table.x] * 10, ignore_index=True)
    cases = {
        "As above": (model, table.x),
        "Ten times the trees": (large_model, table.x),
        "Ten times the rows": (model, repeated_rows),
    }
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        results = {name: pool.submit(measure_full_job, *case).result() for name, case in cases.items()}
    baseline = results["As above"]
    rows = [
        [
            name,
            *(f"{result[index]:.2f} ({result[index] / baseline[index]:.1f} ×)" for index in (0, 1)),
            f"{result[2]:.2f}",
        ]
        for name, result in results.items()
    ]
    header = ["XGBoost", "Strengths, s (≤ 12 ×)", "Shapley values, s (≤ 12 ×)", "Peak GB (< 2)"]
    return format_table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="The folder with the bike table; without it, a simulation.")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    table = datasets.load_table("bike", arguments.data) if arguments.data else datasets.simulate_friedman_example()
    tree_count, brute_force_row_count = (5, 20) if arguments.quick else (100, 1000)
    table = table.take_rows(np.arange(500)) if arguments.quick else table
    with threadpool_limits(1):
        model = XGBRegressor(n_estimators=tree_count, n_jobs=1).fit(*table[:2])
        compute_strengths(model, table.x[:50]), compute_shapley_values(model, table.x[:50])
        rows, note = compare_with_woodelf(model, table.x)
        rows += [benchmark_http_grid(model, table.x, brute_force_row_count), benchmark_forest(table, tree_count)]
        header = [f"Work, on {len(table.y):,} rows", "Seconds", "Peer", "Its seconds", "Ratio", "Aim"]
        print(format_table(header, rows), note, sep="\n\n", end="\n\n", flush=True)
        print(benchmark_scaling(model, table))


if __name__ == "__main__":
    main()
