"""Benchmark tasks that each run in a subprocess, so that their peak memory is separate."""

import io
import json
import pickle
import subprocess
import sys
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from benchmarks import large_models
from benchmarks.peers import time_call

COMMAND = (sys.executable, "-c", "from functree_service.cli import main; main()")


def run_task(task, *arguments, timeout=None):
    """Run ``task`` in a subprocess. Return its result, or None ``timeout`` seconds after its setup."""
    command = [sys.executable, "-m", __name__, task.__name__, json.dumps(arguments, default=str)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        try:
            process.wait(timeout)
        except subprocess.TimeoutExpired:
            process.kill()
            return None
        if process.returncode:
            raise RuntimeError(f"{task.__name__} failed.")
        return json.loads(process.stdout.read())


def get_peak_memory_bytes(pid="self"):
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def measure_median_seconds(function, items, max_seconds=5):
    """Return the median time of ``function`` over ``items``.

    The items differ because the branch predictor learns the tree paths of a repeated row.
    """
    function(items[0])
    durations, deadline = [], time.monotonic() + max_seconds
    for item in items[1:]:
        durations.append(time_call(function, item).seconds)
        if len(durations) >= 3 and time.monotonic() > deadline:
            break
    return float(np.median(durations))


def time_full_job(file, row_multiplier):
    """Time explain, save and HTML rendering, with the model's libraries and the kernels loaded."""
    import functree

    model, x = _load_model_and_rows(file)
    x = x if row_multiplier == 1 else large_models.generate_rows(row_multiplier * len(x), x.shape[1])[0]
    warm_up_case = large_models.fit_model(large_models.MODEL_SPECS["leafy"], quick=True)
    functree.explain(warm_up_case[1], model=warm_up_case[0], probe_rows=500, options={"max_nodes": 2}).html()
    yield
    explain_timing = time_call(functree.explain, x, model=model)
    save_timing = time_call(explain_timing.result.save, path := Path(file).with_suffix(".json"))
    timings = explain_timing, save_timing, time_call(explain_timing.result.html)
    seconds = [timing.seconds for timing in timings]
    yield {
        "parts": seconds,
        "cpu": sum(timing.cpu_seconds for timing in timings),
        "peak": get_peak_memory_bytes(),
        "file": path.stat().st_size,
    }


def time_single_row(file, as_mapping=False):
    import functree

    explanation, rows = functree.load(Path(file).with_suffix(".json")), _generate_single_rows(file)
    rows = [row.to_dict("records")[0] for row in rows] if as_mapping else rows
    yield
    first_call_seconds = time_call(explanation.attributions, rows[0]).seconds
    yield {
        "first": first_call_seconds,
        "seconds": measure_median_seconds(explanation.attributions, rows),
        "peak": get_peak_memory_bytes(),
    }


def time_single_row_shap(file):
    import shap

    explainer = shap.TreeExplainer(_load_model_and_rows(file)[0])
    yield
    yield measure_median_seconds(explainer.shap_values, _generate_single_rows(file))


def time_batch(file, row_count):
    """Time the attributions of ``row_count`` rows as a first call, including its setup."""
    import functree

    explanation, rows = (functree.load(Path(file).with_suffix(".json")), _generate_rows(file, row_count))
    warm_up_case = large_models.fit_model(large_models.MODEL_SPECS["leafy"], quick=True)
    functree.explain(warm_up_case[1], model=warm_up_case[0]).attributions(warm_up_case[1])
    yield
    timing = time_call(explanation.attributions, rows)
    np.save(Path(file).with_suffix(".npy"), timing.result["values"][:100])
    yield {"seconds": timing.seconds, "cpu": timing.cpu_seconds, "peak": get_peak_memory_bytes()}


def time_batch_woodelf(file, row_count):
    """Time Woodelf on ``row_count`` rows, and compare its values with those that ``time_batch`` saved."""
    from woodelf.core.cube_metric import ShapleyValues
    from woodelf.woodelf_sparse import hybrid_woodelf

    import functree

    (model, x), rows = _load_model_and_rows(file), _generate_rows(file, row_count)
    reference = functree.load(Path(file).with_suffix(".json"))._analysis.reference.x
    model = _extract_first_class_booster(model) if getattr(model, "n_classes_", 0) > 2 else model
    yield
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        timing = time_call(hybrid_woodelf, model, rows, type(x)(reference, columns=x.columns), ShapleyValues())
    functree_values = np.load(Path(file).with_suffix(".npy"))
    max_difference = max(
        np.abs(functree_values[:, x.columns.get_loc(column)] - values[:100]).max()
        for column, values in timing.result.items()
    )
    yield {"seconds": timing.seconds, "difference": float(max_difference)}


def _extract_first_class_booster(model):
    """Return a booster with only the trees of the first class, which is explained by default."""
    from xgboost import Booster

    document = json.loads(model.get_booster().save_raw("json"))
    learner, trees = document["learner"], document["learner"]["gradient_booster"]["model"]
    class_trees = [tree | {"id": index} for index, tree in enumerate(trees["trees"][:: model.n_classes_])]
    trees.update(trees=class_trees, tree_info=[0] * len(class_trees), iteration_indptr=[*range(len(class_trees) + 1)])
    trees["gbtree_model_param"]["num_trees"] = str(len(class_trees))
    learner["learner_model_param"].update(num_class="0", base_score="0")
    learner["objective"] = {"name": "reg:squarederror", "reg_loss_param": {}}
    return Booster(model_file=bytearray(json.dumps(document), "ascii"))


def _load_model_and_rows(file):
    return pickle.loads(Path(file).read_bytes())


def _generate_rows(file, row_count):
    x = _load_model_and_rows(file)[1]
    if x.columns[0] != "x0":
        return x.sample(row_count, replace=True, random_state=1)
    return large_models.generate_rows(row_count, x.shape[1], seed=1)[0]


def _generate_single_rows(file):
    rows = _generate_rows(file, 500)
    return [rows[index : index + 1] for index in range(len(rows))]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for stage in globals()[sys.argv[1]](*json.loads(sys.argv[2])):
        print(json.dumps(stage), flush=True)
