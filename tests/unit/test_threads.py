"""The thread-parallel map."""

from threading import Barrier, get_ident

import pytest

from functree.runtime.threads import open_thread_map, parallel_map


@pytest.mark.parametrize("threads", [0, 1, 2, 8])
@pytest.mark.parametrize("item_count", [0, 1, 500])
def test_results_are_in_the_order_of_the_items(threads, item_count):
    assert list(parallel_map(str, range(item_count), threads)) == [str(item) for item in range(item_count)]


def test_calling_thread_is_one_of_the_threads():
    barrier = Barrier(3, timeout=60)

    def get_thread_id(_):
        barrier.wait()
        return get_ident()

    with open_thread_map(3) as map_function:
        for _ in range(2):
            thread_ids = set(map_function(get_thread_id, range(3)))
            assert len(thread_ids) == 3
            assert get_ident() in thread_ids


@pytest.mark.parametrize("threads", [1, 4])
def test_first_error_is_raised_after_the_earlier_results_and_stops_the_map(threads):
    started_items = []

    def reject_large_item(item):
        started_items.append(item)
        if item >= 5:
            raise ValueError(item)
        return item

    results = parallel_map(reject_large_item, range(1000), threads)
    assert [next(results) for _ in range(5)] == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match=r"^5$"):
        next(results)
    assert len(started_items) <= 5 + threads
