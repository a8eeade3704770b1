"""A job cluster without HTTP: a real queue server and real workers that run the stub task."""

import asyncio
import json
from contextlib import ExitStack

import psutil

from functree.schemas.labels import Labels
from functree_service.jobs.listing import list_jobs
from functree_service.jobs.manager import JobManager
from functree_service.launcher.embedded_queue import EmbeddedQueue
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.store.catalog import ListFilter
from tests.support import stub_worker
from tests.support.harness import FAST_RECOVERY_SETTINGS, WEBHOOK_SECRET, Worker, wait_until


class JobCluster(ExitStack):
    def __init__(self, directory, **settings):
        super().__init__()
        self.directory = directory
        self.setting_values = {"data_dir": directory / "data", "webhook_secret": WEBHOOK_SECRET, "workers": 1}
        self.setting_values |= FAST_RECOVERY_SETTINGS | settings
        self.settings = Settings(**self.setting_values)
        self.store = open_store(self.settings)
        self.jobs = JobManager(self.store, self.settings)
        if not self.settings.redis_url:
            self._embedded_queue = EmbeddedQueue(self.settings)
            self.callback(self._embedded_queue.close)
            self.start_queue()
            self.callback(self.kill_queue)

    def start_queue(self):
        self._queue_process = self._embedded_queue.start()

    def kill_queue(self):
        self._queue_process.kill()
        wait_until(lambda: not self._queue_process.is_alive())

    def add_pool(self, **settings):
        return self.enter_context(Worker(self.directory, stub_worker.COMMAND, **self.setting_values | settings))

    def create_job_manager(self, **settings):
        return JobManager(self.store, Settings(**self.setting_values | settings))

    def submit_job(self, request=None, kind="surrogate", name=None, **options):
        return self.jobs.submit(kind, request or {}, **{"labels": Labels(name=name)} | options).id

    def list_job_ids(self, **conditions):
        return [job.id for job in list_jobs(self.jobs, ListFilter(**conditions), None, 1000).items]

    def wait_for_job(self, job_id):
        job = asyncio.run(self.jobs.wait_for_job(job_id, 120))
        assert job.has_ended, job
        return job

    def wait_for_result(self, job_id):
        assert self.wait_for_job(job_id).status == "succeeded"
        return json.loads(self.jobs.results.read_result(job_id))

    def wait_until_swept(self, job_id):
        wait_until(lambda: job_id not in self.jobs.records.pending.list_ids())

    def list_store_paths(self):
        """Return every file and directory in the store, including temporary files."""
        return list((self.settings.data_dir / "store").rglob("*"))

    def find_store_paths(self, text):
        """Return the store's paths that contain ``text`` in their name or their content."""
        matches = []
        for path in self.list_store_paths():
            try:
                if text in str(path) or (path.is_file() and text.encode() in path.read_bytes()):
                    matches.append(path)
            except FileNotFoundError:
                continue
        return matches


class JobBarrier:
    """A barrier that blocks running stub jobs until it is opened."""

    def __init__(self, directory):
        directory.mkdir()
        self._directory = directory
        self.request = {"barrier": str(directory)}

    def open(self):
        (self._directory / "open").touch()

    def list_arrived_pids(self):
        return [int(path.name.split("-")[1]) for path in sorted(self._directory.glob("*-*"))]

    def wait_for_process(self, arrival_number=1):
        """Return the process of the attempt that is the ``arrival_number``-th to reach the barrier."""
        wait_until(lambda: len(self.list_arrived_pids()) >= arrival_number, description="the job to start")
        return psutil.Process(self.list_arrived_pids()[arrival_number - 1])
