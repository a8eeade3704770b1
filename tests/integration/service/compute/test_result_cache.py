import pytest

from functree_service.operations.result_cache import ResultCache


class FakeStore:
    def __init__(self, **sizes):
        self.sizes, self.loaded_ids = sizes, []
        self.cache = ResultCache(self.load, exists=sizes.__contains__, get_size=len, max_bytes=10)

    def load(self, id):
        self.loaded_ids.append(id)
        return "x" * self.sizes[id]


def test_least_recently_used_result_is_evicted_first():
    store = FakeStore(a=4, b=4, c=4)
    for id in "abacab":
        store.cache.get(id)
    assert store.loaded_ids == list("abcb")


def test_oversized_result_is_cached_as_the_only_entry():
    store = FakeStore(a=1, huge=99)
    for id in ("a", "huge", "huge", "a"):
        store.cache.get(id)
    assert store.loaded_ids == ["a", "huge", "a"]


def test_a_result_deleted_by_another_process_is_not_served():
    store = FakeStore(a=1)
    store.cache.get("a")
    del store.sizes["a"]
    with pytest.raises(KeyError):
        store.cache.get("a")


def test_failed_load_is_not_cached():
    store = FakeStore(a=None)
    with pytest.raises(TypeError):
        store.cache.get("a")
    store.sizes["a"] = 2
    assert store.cache.get("a") == "xx"
