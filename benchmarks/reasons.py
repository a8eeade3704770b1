"""Reasons and large models, compared with shap, XGBoost and Woodelf. Requires Linux."""

import argparse
import json
import pickle
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pyarrow.parquet
import xgboost

from benchmarks import datasets, large_models, subprocess_tasks
from benchmarks.peers import THREADS, format_number, format_ratio, format_table, time_call
from benchmarks.subprocess_tasks import run_task
from tests.support.harness import Service

PARTS = ("small", "served", "million", "large", "longer")


def run_median_task(*arguments, **options):
    """Run a task in a subprocess. If it takes under 15 seconds, return the median of three runs."""
    results = [run_task(*arguments, **options)]
    if results[0] and results[0]["seconds"] < 15:
        results += [run_task(*arguments, **options) for _ in range(2)]
        results.sort(key=lambda result: result["seconds"] if result else np.inf)
    return results[len(results) // 2]


def compare_with_peer(functree_seconds, task, *arguments):
    """Return the peer's seconds and the time ratio as cells, and its result. A clearly slower peer times out."""
    timeout = 1.05 * functree_seconds + 40
    result = run_median_task(task, *arguments, timeout=timeout)
    if result is None:
        return [f"over {timeout:.0f}", f"under {functree_seconds / timeout:.2f}"], {}
    return [format_number(result["seconds"]), format_ratio(functree_seconds, result["seconds"])], result


def benchmark_single_row(file):
    shap_seconds = run_task(subprocess_tasks.time_single_row_shap, file)
    seconds_by_input = {
        input_kind: run_task(subprocess_tasks.time_single_row, file, input_kind == "mapping")["seconds"]
        for input_kind in ("frame", "mapping")
    }
    rows = [
        [
            f"From a {input_kind}",
            format_number(1e3 * seconds),
            format_number(1e3 * shap_seconds),
            format_ratio(seconds, shap_seconds),
        ]
        for input_kind, seconds in seconds_by_input.items()
    ]
    return format_table(["One row in process", "ms", "shap, ms", "Ratio (≤ 0.3)"], rows)


def create_surrogate(service, model, x):
    files = {"data": x.to_parquet(), "model_file": bytes(model.get_booster().save_raw("ubj"))}
    job = service.wait_for_job(service.client.post("/v1/surrogates", files=files))
    return f"/v1/surrogates/{job['id']}"


def measure_latencies(service, path, bodies, caller_count):
    """Return the latencies in milliseconds of closed-loop callers, without the first fifth as warm-up."""

    def run_caller(_):
        with closing(HTTPConnection(service.url.removeprefix("http://"))) as connection:

            def post_body(body):
                connection.request("POST", path, body, {"Content-Type": "application/json"})
                response = connection.getresponse()
                assert response.read()
                assert response.status == 200

            return [time_call(post_body, body).seconds for body in bodies][len(bodies) // 5 :]

    with ThreadPoolExecutor(caller_count) as pool:
        return 1e3 * np.concatenate(list(pool.map(run_caller, range(caller_count))))


def benchmark_http(model, x, directory, row_count):
    records = x.sample(row_count, replace=True, random_state=0).to_dict("records")
    bodies = [json.dumps({"data": [row]}).encode() for row in records]
    with Service(directory / "served", workers=1) as service:
        path = f"{create_surrogate(service, model, x)}/attributions"
        median = np.median(measure_latencies(service, path, bodies, 1))
        p99 = np.percentile(measure_latencies(service, path, bodies, 8), 99)
    header = ["One row over HTTP: median ms", "99th percentile with eight callers", "Ratio (≤ 10)"]
    return format_table(header, [[format_number(median), format_number(p99), format_ratio(p99, median)]])


def benchmark_batch(model, x, file, row_count):
    """Time batch attributions by command and by job. XGBoost's time is extrapolated from 10% of the rows."""
    rows, directory = x.sample(row_count, replace=True, random_state=0), file.parent
    rows.assign(id=np.arange(row_count)).to_parquet(source := directory / "rows.parquet", index=False)
    sample_matrix = xgboost.DMatrix(rows[: row_count // 10], enable_categorical=True)
    xgboost_seconds = 10 * time_call(model.get_booster().predict, sample_matrix, pred_contribs=True).seconds
    command_arguments = (
        "attributions",
        file.with_suffix(".json"),
        source,
        "--keep",
        "id",
        "--out",
        directory / "out.parquet",
    )
    start, peak = time.perf_counter(), 0
    with subprocess.Popen([*subprocess_tasks.COMMAND, *command_arguments], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError):
                peak = subprocess_tasks.get_peak_memory_bytes(process.pid)
            time.sleep(0.02)
    results = {"By command": (time.perf_counter() - start, peak)}
    assert pyarrow.parquet.read_metadata(directory / "out.parquet").num_rows == row_count
    with Service(directory / "batch", workers=1) as service, ThreadPoolExecutor(1) as pool:
        path, client = create_surrogate(service, model, x), service.client

        def run_batch_job():
            body = {"dataset_id": client.post("/v1/datasets", content=source.read_bytes()).json()["id"], "keep": ["id"]}
            finished_job = service.wait_for_job(client.post(f"{path}/batches", json=body))
            client.get(finished_job["summary"]["download"]).raise_for_status()

        future, peak = pool.submit(time_call, run_batch_job), 0
        while not future.done():
            for member in service.get_process_tree():
                with suppress(OSError, IndexError):
                    peak = max(peak, subprocess_tasks.get_peak_memory_bytes(member.pid))
            time.sleep(0.1)
        results["By job, with upload and download"] = future.result().seconds, peak
    rows = [
        [
            name,
            format_number(seconds),
            format_number(xgboost_seconds),
            format_ratio(seconds, xgboost_seconds),
            format_number(peak / 1e9),
        ]
        for name, (seconds, peak) in results.items()
    ]
    return format_table([f"{row_count:,} rows", "s", "`pred_contribs`, s", "Ratio (≤ 0.1)", "Peak GB (≤ 1)"], rows)


def benchmark_large_models(files, row_count):
    """Return tables of job, single-row and batch times for the models in ``files``."""
    job_rows, single_rows, batch_rows, differences = [], [], [], []
    for title, file in files.items():
        job = run_task(subprocess_tasks.time_full_job, file, 1)
        parts = " + ".join(f"{duration:.1f}" for duration in job["parts"])
        job_rows.append([title, parts, format_number(job["peak"] / 1e9)])
        single_row = run_task(subprocess_tasks.time_single_row, file)
        seconds, shap_seconds = single_row["seconds"], run_task(subprocess_tasks.time_single_row_shap, file)
        timings = map(format_number, (single_row["first"], 1e3 * seconds, 1e3 * shap_seconds))
        single_rows.append([title, *timings, format_ratio(seconds, shap_seconds)])
        batch = run_median_task(subprocess_tasks.time_batch, file, row_count)
        woodelf_cells, woodelf_result = compare_with_peer(
            batch["seconds"], subprocess_tasks.time_batch_woodelf, file, row_count
        )
        batch_rows.append([title, format_number(batch["seconds"]), format_number(batch["cpu"]), *woodelf_cells])
        differences += [woodelf_result["difference"]] if woodelf_result else []
    tables = [
        format_table(["Explain + save + page", "s", "Peak GB (≤ 1.5)"], job_rows),
        format_table(["One row", "First call, s", "ms", "shap, ms", "Ratio (≤ 1)"], single_rows),
        format_table([f"{row_count:,} rows", "s", "CPU s", "Woodelf, s", "Ratio (< 1)"], batch_rows),
        f"Where Woodelf finished, it differs by at most {max(differences, default=np.nan):.0e}.",
    ]
    return "\n\n".join(tables)


def benchmark_scaling(files, row_count):
    rows = []
    for title, file in files.items():
        jobs = [run_task(subprocess_tasks.time_full_job, file, multiplier) for multiplier in (10, 1)][::-1]
        jobs = [result | {"seconds": sum(result["parts"])} for result in jobs]
        reasons = [run_task(subprocess_tasks.time_batch, file, multiplier * row_count) for multiplier in (1, 10)]
        for label, (base_result, scaled_result) in (("explain, save and page", jobs), ("reasons", reasons)):
            sizes = (
                (base_result["seconds"], scaled_result["seconds"]),
                (base_result["peak"] / 1e9, scaled_result["peak"] / 1e9),
            )
            rows.append([title, label, *(f"{a:.2f} to {b:.2f} ({b / a:.1f} ×)" for a, b in sizes)])
    return format_table(["Ten times the rows", "Work", "s (≤ 10 ×)", "Peak GB (≤ 10 ×)"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="The folder with the bike table; without it, a simulation.")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    table = datasets.load_table("bike", arguments.data) if arguments.data else datasets.simulate_friedman_example()
    x, scale = table.x[:500] if arguments.quick else table.x, 100 if arguments.quick else 1
    model = xgboost.XGBRegressor(n_jobs=THREADS).fit(x, table.y[: len(x)])
    peer_versions = ", ".join(f"{name} {version(name)}" for name in ("shap", "woodelf-explainer"))
    print(f"XGBoost {xgboost.__version__}, {peer_versions}.", end="\n\n", flush=True)
    subprocess.run([*subprocess_tasks.COMMAND, "warm-up"], check=True)
    with tempfile.TemporaryDirectory() as name:
        (file := Path(name, "default.pickle")).write_bytes(pickle.dumps((model, x)))
        run_task(subprocess_tasks.time_full_job, file, 1)

        def prepare_model_files(*names):
            paths = {
                large_models.MODEL_SPECS[spec_name].title: Path(name, f"{spec_name}.pickle") for spec_name in names
            }
            for path in paths.values():
                if not path.exists():
                    model_and_rows = large_models.fit_model(large_models.MODEL_SPECS[path.stem], arguments.quick)
                    path.write_bytes(pickle.dumps(model_and_rows))
            return paths

        parts = {
            "small": lambda: benchmark_single_row(file),
            "served": lambda: benchmark_http(model, x, Path(name), 1000 // scale),
            "million": lambda: benchmark_batch(model, x, file, 1_000_000 // scale),
            "large": lambda: benchmark_large_models(prepare_model_files(*large_models.MODEL_SPECS), 10_000 // scale),
            "longer": lambda: benchmark_scaling(prepare_model_files("deep", "wide"), 10_000 // scale),
        }
        for part in arguments.only:
            print(parts[part](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
