"""Real processes for tests and benchmarks: the service, workers, Redis, a bucket and mocks."""

import base64
import json
import os
import re
import select
import shutil
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import boto3
import httpx
import psutil
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from functree_service.jobs.keys import generate_key
from tests.support.mock_servers import Response, run_mock_server

FUNCTREE_EXECUTABLE = str(Path(sys.executable).with_name("functree"))
WEBHOOK_SECRET = "whsec_" + base64.b64encode(b"a secret for tests, of no value").decode()
# Long enough for the first start to compile the kernels on a busy machine.
STARTUP_TIMEOUT_SECONDS = 900
FAST_RECOVERY_SETTINGS = {"lease_seconds": 2, "sweep_seconds": 0.2}


def wait_until(condition, timeout_seconds=120, description=None):
    """Poll ``condition()`` and return its first truthy value. Fail after ``timeout_seconds``."""
    deadline = time.monotonic() + timeout_seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {timeout_seconds} s for {description or condition}"
        time.sleep(0.05)
    return value


def require_program(program):
    """Return the path of ``program``. If it is not installed, skip the test, or fail it in CI."""
    if not (path := shutil.which(program)):
        abort_test = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        abort_test(f"{program} is not installed")
    return path


def find_free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def build_environment(**settings):
    """Return ``os.environ`` with ``settings`` in place of its functree and AWS variables.

    Lowercase names get the prefix: ``port=1`` sets FUNCTREE_PORT.
    """
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("FUNCTREE_", "AWS_"))}
    overrides = {name if name.isupper() else f"FUNCTREE_{name.upper()}": str(value) for name, value in settings.items()}
    return inherited | {"AWS_EC2_METADATA_DISABLED": "true"} | overrides


class ManagedProcess:
    """A subprocess that runs inside ``with``, and can be stopped, killed and restarted."""

    def __init__(self, command, directory, **settings):
        self.command = [str(argument) for argument in command]
        self.directory = Path(directory)
        self.settings = settings
        self._log_path = self.directory / f"{uuid.uuid4().hex[:8]}.log"
        self.process = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        if self.process and self.process.poll() is None:
            processes = self.get_process_tree()
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(5)
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()

    def start(self):
        self.directory.mkdir(parents=True, exist_ok=True)
        with self._log_path.open("ab") as log:
            self._log_offset = log.tell()
            self.process = subprocess.Popen(
                self.command,
                cwd=self.directory,
                env=build_environment(**self.settings),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        wait_until(self._has_started, STARTUP_TIMEOUT_SECONDS, f"{self.command} to start")
        return self

    def stop(self, signal_number=signal.SIGTERM):
        """Signal only the main process, wait for all its descendants to exit, and return its exit code."""
        processes = self.get_process_tree()
        self.process.send_signal(signal_number)
        exit_code = self.process.wait(120)
        wait_until(lambda: not any(map(is_running, processes)), description="every child to end")
        return exit_code

    def kill(self):
        self.stop(signal.SIGKILL)

    def get_process_tree(self):
        main_process = psutil.Process(self.process.pid)
        return [main_process, *main_process.children(recursive=True)]

    def read_log(self):
        """Return all output of the process and its children."""
        return self._log_path.read_text()

    def find_log_events(self, message=None, **fields):
        """Return the JSON log entries that have ``message`` and ``fields``."""
        expected_fields = fields | ({"message": message} if message else {})
        lines = [json.loads(line) for line in re.findall(r"^\{.*\}$", self.read_log(), re.MULTILINE)]
        return [line for line in lines if expected_fields.items() <= line.items()]

    def is_ready(self):
        return True

    def _read_log_since_start(self):
        return self._log_path.read_bytes()[self._log_offset :].decode(errors="replace")

    def _has_started(self):
        assert self.process.poll() is None, f"{self.command} ended:\n{self.read_log()}"
        with suppress(httpx.TransportError):
            return self.is_ready()


class Service(ManagedProcess):
    """``functree serve`` on a free port, ready for jobs. Keyword arguments are settings."""

    def __init__(self, directory, command=(FUNCTREE_EXECUTABLE, "serve"), **settings):
        self.data_dir = Path(settings.get("data_dir", Path(directory) / "data"))
        super().__init__(command, directory, **{"port": 0, "data_dir": self.data_dir} | settings)
        keys = settings.get("api_keys", "").split(",")
        headers = {"Authorization": f"Bearer {keys[0]}"} if keys[0] else {}
        self.client = httpx.Client(headers=headers, timeout=STARTUP_TIMEOUT_SECONDS, trust_env=False)

    def __exit__(self, *_):
        self.client.close()
        super().__exit__()

    def is_ready(self):
        if not (url_match := re.search(r"listening on (\S+) ", self._read_log_since_start())):
            return False
        self.url = self.client.base_url = url_match[1]
        route = "/healthz" if self.settings.get("workers") == 0 else "/readyz"
        return self.client.get(route).is_success

    def wait_for_job(self, job):
        """Wait until ``job``, an HTTP response or its JSON, has ended, and return its final JSON."""
        if isinstance(job, httpx.Response):
            assert job.is_success, job.text
            job = job.json()
        deadline = time.monotonic() + STARTUP_TIMEOUT_SECONDS
        while not job["finished_at"]:
            assert time.monotonic() < deadline, f"The job never ended: {job}"
            job = self.client.get(f"/v1/jobs/{job['id']}", headers={"Prefer": "wait=30"}).json()
        return job


class TeamService(Service):
    """A service with one named key, of the team ``risk``, which its client uses.

    The team may reach all of ``allowed_urls``.
    """

    def __init__(self, directory, **settings):
        super().__init__(directory, keys_file="keys.toml", **settings)
        key, entry = generate_key("pipeline", "risk", "write")
        self.directory.mkdir(parents=True, exist_ok=True)
        allowlist = f"[teams.risk]\nallowed_urls = {json.dumps(settings.get('allowed_urls', ''))}\n"
        (self.directory / "keys.toml").write_text(allowlist + entry)
        self.key_header = {"Authorization": f"Bearer {key}"}
        self.client.headers.update(self.key_header)


class Worker(ManagedProcess):
    """``functree worker``. Keyword arguments are settings."""

    def __init__(self, directory, command=(FUNCTREE_EXECUTABLE, "worker"), **settings):
        super().__init__(command, directory, **settings)

    def is_ready(self):
        return '"role": "worker"' in self._read_log_since_start()


class RedisServer(ManagedProcess):
    """The system's redis-server on loopback, without persistence unless ``command`` enables it."""

    def __init__(self, directory, command=("redis-server", "--save", ""), **settings):
        self.port = find_free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        bind_arguments = ["--bind", "127.0.0.1", "--port", self.port]
        super().__init__([require_program(command[0]), *command[1:], *bind_arguments], directory, **settings)

    def is_ready(self):
        return "Ready to accept connections" in self._read_log_since_start()


class TcpProxy(socketserver.ThreadingTCPServer):
    """A loopback proxy that forwards new connections to ``target_port``. Open connections are unaffected."""

    daemon_threads = True

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), None)
        self.port, self.target_port = self.server_address[1], target_port
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, client_socket, _):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.target_port)) as upstream_socket:
            while True:
                source = select.select([client_socket, upstream_socket], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                (upstream_socket if source is client_socket else client_socket).sendall(data)


class MotoServer(ManagedProcess):
    """moto on loopback, with the bucket ``functree``. ``aws_environment`` configures a client for it."""

    def __init__(self, directory):
        self.port = find_free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.aws_environment = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        super().__init__(self.build_command(), directory, **self.aws_environment)
        self.client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=self.url,
            aws_access_key_id="testing",
            aws_secret_access_key="testing",
            config=Config(retries={"total_max_attempts": 1}, proxies={}),
        )

    def build_command(self):
        return [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", self.port]

    def is_ready(self):
        with suppress(BotoCoreError, ClientError):
            self.client.create_bucket(Bucket="functree")
        with suppress(BotoCoreError, ClientError):
            return self.put_object("ready", b"ready")

    def put_object(self, key, content):
        """Upload ``content`` as ``key``, and return its URI."""
        self.client.put_object(Bucket="functree", Key=key, Body=content)
        return f"s3://functree/{key}"

    def generate_store_url(self):
        return f"s3://functree/{uuid.uuid4().hex}"

    def patch_environment(self, monkeypatch):
        """Replace the ``AWS_*`` variables, so that this process and its children reach only this server."""
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        for name, value in self.aws_environment.items():
            monkeypatch.setenv(name, value)


class SeaweedServer(MotoServer):
    """SeaweedFS, which verifies signatures. It reads its one account from the environment."""

    def build_command(self):
        ports = {"s3.port": self.port}
        for component in ("master", "volume", "filer", "s3"):
            for flag in sorted({f"{component}.port", f"{component}.port.grpc"} - ports.keys()):
                ports[flag] = wait_until(lambda: {find_free_port()} - {*ports.values()}).pop()
        flags = "-ip=127.0.0.1 -ip.bind=127.0.0.1 -dir=. -s3 -s3.port.iceberg=0 -master.peers=none "
        flags += "-master.telemetry=false -master.volumeSizeLimitMB=1024 -volume.max=100 "
        flags += "-volume.minFreeSpace=0 -volume.preStopSeconds=0 "
        flags += "-filer.localSocket=filer.sock -s3.localSocket=s3.sock"
        return [
            require_program("weed"),
            "server",
            *flags.split(),
            *(f"-{flag_name}={port}" for flag_name, port in ports.items()),
        ]


@dataclass
class RecordedCall:
    headers: dict
    body: bytes

    def parse_json(self):
        return json.loads(self.body)


class MockEndpoints(ExitStack):
    """One loopback server for mock models and webhook receivers, so that one allow-list entry covers all."""

    def __init__(self):
        super().__init__()
        self._handlers = {}
        self.url = self.enter_context(run_mock_server(self._dispatch_request)).url

    def add_handler(self, handler):
        """Register ``handler(call)``, which returns JSON or a (status, JSON) tuple, and return its URL."""
        name = uuid.uuid4().hex
        self._handlers[name] = handler
        return f"{self.url}/{name}"

    def _dispatch_request(self, request):
        response = self._handlers[request.path.split("/")[1]](RecordedCall(request.headers, request.body))
        return Response(response[1], response[0]) if isinstance(response, tuple) else response
