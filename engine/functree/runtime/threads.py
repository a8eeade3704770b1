"""A thread-parallel map. Each pool ends with its call or block, so no pool crosses a fork.

Results are in the order of the items, so sums of them do not depend on the number of threads.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Protocol


class MapFunction(Protocol):
    def __call__[A, B](self, function: Callable[[A], B], items: Iterable[A], /) -> Iterator[B]: ...


def parallel_map[A, B](function: Callable[[A], B], items: Sequence[A], threads: int) -> Iterator[B]:
    """Map ``function`` over ``items`` on up to ``threads`` threads."""
    with open_thread_map(min(threads, len(items))) as map_function:
        yield from map_function(function, items)


@contextmanager
def open_thread_map(threads: int) -> Iterator[MapFunction]:
    """Yield a parallel ``map`` whose calls share ``threads`` threads, including the calling thread."""
    if threads <= 1:
        yield map
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        yield partial(_map_on_pool, pool, threads)


def _map_on_pool[A, B](
    pool: ThreadPoolExecutor, threads: int, function: Callable[[A], B], items: Iterable[A]
) -> Iterator[B]:
    """Yield the results in order. No further item is started after an error or after ``close``.

    ``pool.map`` would leave the calling thread asleep. The tasks of a fit are so short that its
    wake-up latency matters, so here it also runs tasks.
    """
    pending = deque(enumerate(items))
    item_count = len(pending)
    results: dict[int, B] = {}
    errors: dict[int, Exception] = {}

    def run_tasks(awaited_index: int = -1) -> None:
        """Run pending tasks until none is left or ``awaited_index`` has a result."""
        while awaited_index not in results:
            try:
                index, item = pending.popleft()
            except IndexError:
                return
            try:
                results[index] = function(item)
            except Exception as error:
                errors[index] = error
                pending.clear()

    try:
        futures = [pool.submit(run_tasks) for _ in range(min(threads, item_count) - 1)]
        for index in range(item_count):
            run_tasks(index)
            if index not in results:
                for future in futures:
                    future.result()
            if index in errors:
                raise errors.pop(index)
            yield results.pop(index)
    finally:
        pending.clear()
