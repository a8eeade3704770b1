import errno
import os
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from functree.core.errors import UnknownFormatError
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from functree_workers.store import Index, generate_id, is_id, open_store
from tests.support.mock_servers import Response, run_mock_server


@pytest.fixture
def directory(tmp_path):
    return open_store(Settings(data_dir=tmp_path / "with a space"))


def open_bucket_store(bucket, monkeypatch):
    bucket.patch_environment(monkeypatch)
    return open_store(Settings(store_url=bucket.generate_store_url()))


@pytest.fixture
def moto_store(bucket, monkeypatch):
    return open_bucket_store(bucket, monkeypatch)


@pytest.fixture
def seaweed_store(real_bucket, monkeypatch):
    return open_bucket_store(real_bucket, monkeypatch)


BUCKETS = [pytest.param(name, marks=pytest.mark.integration) for name in ("moto_store", "seaweed_store")]


@pytest.fixture(params=["directory", *BUCKETS])
def store(request):
    return request.getfixturevalue(request.param)


def test_values_are_put_replaced_and_deleted(store, tmp_path):
    assert (store.get("a/b"), store.has_key("a/b")) == (None, False)
    (tmp_path / "file").write_bytes(b"x" * 6_000_000)
    for data, expected in [(b"one", b"one"), (b"", b""), (tmp_path / "file", b"x" * 6_000_000)]:
        store.put("a/b", data)
        assert (store.get("a/b"), store.has_key("a/b")) == (expected, True)
    store.delete("a/b")
    store.delete("a/b")
    assert store.get("a/b") is None


def test_create_does_not_overwrite_existing_value(store):
    assert [store.create("a/b", b"first"), store.create("a/b", b"second")] == [True, False]
    store.put("a/c", b"same")
    assert store.create("a/c", b"same") is False
    assert store.get("a/b") == b"first"


def test_prefix_is_listed_and_deleted_without_affecting_similar_prefixes(store):
    for key in ["a/2", "a/1/x", "a/3", "ab/4"]:
        store.put(key, b"")
    assert store.list_keys("a") == ["1/x", "2", "3"]
    assert (store.list_subdirectories("a"), store.list_subdirectories("z")) == (["1"], [])
    assert store.list_keys("a", after="1/x", limit=1) == ["2"]
    store.delete_prefix("a")
    store.delete_prefix("a")
    assert (store.list_keys("a"), store.list_keys("ab")) == ([], ["4"])


def test_key_that_could_escape_the_store_is_rejected(store):
    for key in ["", "/a", "../a", "a/../b", "a//b", "a/.b", "a\\b", "a\n", "a\x00"]:
        for method in (store.get, store.list_keys, store.delete_prefix):
            with pytest.raises(ValueError, match="store key"):
                method(key)


def test_index_pages_newest_first_and_lists_ids_older_than_cutoff(store):
    index = Index(store, "index/things")
    ids = [generate_id() for _ in range(2)]
    for id in ids:
        index.add(id)
    cutoff = datetime.now(UTC)
    index.add(newest := generate_id())
    ids.sort(reverse=True)
    assert is_id(newest)
    assert index.list_after("", 2) == [newest, ids[0]]
    assert index.list_after(ids[0], 2) == [ids[1]]
    assert index.list_older_than(cutoff) == ids


def test_sharded_set_behaves_like_builtin_set(directory, tmp_path, monkeypatch):
    monkeypatch.setattr("functree_workers.store.directory._MAX_DIRECTORY_ENTRIES", 3)
    rng, reference_set = random.Random(0), set()
    names = ["".join(rng.choices("0f", [4, 1], k=12)) for _ in range(80)]
    for name in rng.choices(names, k=400):
        if rng.random() < 0.7:
            directory.add_set_member("a/b", name)
            reference_set.add(name)
        else:
            directory.remove_set_member("a/b", name)
            reference_set.discard(name)
        after, limit = rng.choice(["", *names]), rng.choice([None, 1, 5])
        assert (
            directory.list_set_members("a/b", after, limit)
            == sorted(member for member in reference_set if member > after)[:limit]
        )
    assert max(name.count("/") for name in directory.list_keys("a/b")) == 4
    for name in reference_set:
        directory.remove_set_member("a/b", name)
    assert not list(tmp_path.rglob("b"))


def test_records_include_format_version_and_unknown_version_is_rejected(directory):
    directory.put_record("r", {"x": float("nan")})
    assert directory.get("r") == b'{"format_version":1,"x":null}'
    assert directory.get_record("r") == {"x": None}
    directory.put("r", b'{"format_version":2}')
    with pytest.raises(UnknownFormatError, match="has format 2"):
        directory.get_record("r")


@pytest.mark.parametrize(
    ("store", "writer_count"),
    [("directory", 16), pytest.param("seaweed_store", 3, marks=pytest.mark.integration)],
    indirect=["store"],
)
def test_exactly_one_concurrent_create_succeeds(store, writer_count):
    """SeaweedFS delays each concurrent writer one second longer than the previous one."""
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda index: store.create("a/b/c", bytes([index])), range(writer_count)))
    assert sum(results) == 1
    assert store.get("a/b/c") == bytes([results.index(True)])


def test_reader_never_sees_partial_value(directory):
    values = [bytes([index]) * 1_000_000 for index in range(10)]
    with ThreadPoolExecutor(1) as pool:
        write_future = pool.submit(lambda: [directory.put("a/b", value) for value in values])
        while not write_future.done():
            assert directory.get("a/b") in [None, *values]
            assert directory.list_keys("a") in ([], ["b"])


def test_full_disk_preserves_old_value_and_leaves_no_temporary_file(directory, tmp_path, monkeypatch):
    def raise_disk_full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    directory.put("a/b", b"old")
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    with pytest.raises(Problem, match="disk is full") as caught:
        directory.put("a/b", b"new")
    assert caught.value.status == 507
    assert [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()] == [b"old"]


@pytest.mark.parametrize("conflict_count", [2, 99])
def test_conditional_write_is_retried_after_409_conflict(moto_store, monkeypatch, conflict_count):
    statuses = [409] * conflict_count + [200]

    class ConflictHandler(BaseHTTPRequestHandler):
        def do_PUT(self):
            self.rfile.read(int(self.headers["content-length"]))
            self.do_HEAD(statuses.pop(0))

        def do_HEAD(self, status=404):
            self.send_response(status)
            self.send_header("ETag", '"tag"')
            self.send_header("Content-Length", "0")
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), ConflictHandler) as server, ThreadPoolExecutor(1) as executor:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        executor.submit(server.serve_forever, 0.01)
        try:
            outcome = moto_store.create("jobs/end.json", b"{}")
        except Problem as problem:
            outcome = problem.status
        finally:
            server.shutdown()
    assert outcome == (True if conflict_count == 2 else 503)


@pytest.mark.parametrize("store", BUCKETS, indirect=True)
@pytest.mark.parametrize("failure_count", [1, 99])
def test_conditional_write_that_succeeds_but_returns_500_is_reported_created_once(store, monkeypatch, failure_count):
    endpoint = os.environ["AWS_ENDPOINT_URL"]

    def forward_request(request):
        response = client.request(
            request.method, endpoint + request.path, headers=request.headers, content=request.body
        )
        if request.method == "PUT" and next(failures, None) is not None:
            return Response(status=500)
        headers = {name: value for name, value in response.headers.items() if name != "content-length"}
        return Response(response.content, response.status_code, headers)

    with httpx.Client(trust_env=False) as client, run_mock_server(forward_request) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        failures = iter(range(failure_count))
        assert store.create("jobs/end.json", b"same") is True
        failures = iter(range(1))
        assert store.create("jobs/end.json", b"same") is False


def test_link_that_succeeds_but_reports_conflict_is_reported_created_once(directory, monkeypatch):
    def link_twice(source, target, link=os.link):
        link(source, target)
        link(source, target)

    monkeypatch.setattr(os, "link", link_twice)
    assert [directory.create("a/b", b"same") for _ in range(2)] == [True, False]


def test_missing_bucket_raises_unavailable_instead_of_appearing_empty(moto_store):
    missing_store = open_store(Settings(store_url="s3://no-such-bucket/x"))
    for operation in (lambda: missing_store.put("a", b""), lambda: missing_store.list_keys("a")):
        with pytest.raises(Problem) as caught:
            operation()
        assert (caught.value.status, caught.value.retry_after) == (503, 5)
