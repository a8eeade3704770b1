"""As a script, this warms up like a worker, runs each task, and prints the kernels that they loaded."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from functree.tables import read_json_table
from functree_workers.execution.registry import get_task
from functree_workers.execution.warm_up import warm_up_worker
from functree_workers.jobs.context import JobContext
from functree_workers.jobs.records import JobOutcome, JobRecords, Submission
from functree_workers.jobs.results import JobResults
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.store.datasets import DatasetRepository

pytestmark = pytest.mark.integration

ROWS = [
    {"a": i % 17 / 4, "b": i * 7 % 11 or None, "c": "xyz"[i % 3], "y": i % 17 * (i % 3) + i % 5}
    | {"label": "pqr"[(i % 17 + i % 5) // 7]}
    for i in range(300)
]


def list_compiled_kernels():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("functree")]
    kernels = [value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)]
    return {f"{kernel.__name__}{signature}" for kernel in kernels for signature in kernel.signatures}


def run_every_task(settings):
    records = JobRecords(open_store(settings))

    def run_task(kind, **request):
        job = Submission(kind=kind)
        task_result = get_task(kind)(JobContext(job.id, request, records.store, settings, threads=2, kind=kind))
        records.committed.put(job.id, job)
        records.save_outcome(
            job, JobOutcome(status="succeeded", output=JobResults(records.store).save_output(job, task_result))
        )
        return job.id

    dataset_id = DatasetRepository(records.store).add_table(read_json_table(ROWS)).id
    fit_fields = {"dataset_id": dataset_id, "features": ["a", "b", "c"]}
    base_id = run_task("surrogate", **fit_fields, target="y")
    candidate_id = run_task("surrogate", **fit_fields, target="y", options={"smoother": {"a": "local_linear"}})
    run_task("surrogate", **fit_fields, target="label")
    run_task("search", surrogate_id=base_id, method="pa", dataset_id=dataset_id)
    run_task("bootstrap", surrogate_id=base_id, replicates=2)
    run_task("comparison", base=base_id, candidate=candidate_id)


def test_no_job_compiles_or_loads_a_kernel(tmp_path):
    completed_process = subprocess.run([sys.executable, "-P", __file__, tmp_path], capture_output=True, text=True)
    assert completed_process.returncode == 0, completed_process.stderr
    preloaded_kernels, kernels_loaded_by_jobs = json.loads(completed_process.stdout)
    assert preloaded_kernels
    assert not kernels_loaded_by_jobs, "\n".join(kernels_loaded_by_jobs)


if __name__ == "__main__":
    warm_up_worker()
    preloaded_kernels = list_compiled_kernels()
    run_every_task(Settings(data_dir=Path(sys.argv[1])))
    print(json.dumps([sorted(preloaded_kernels), sorted(list_compiled_kernels() - preloaded_kernels)]))
