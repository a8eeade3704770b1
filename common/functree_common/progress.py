"""Progress reporting to a terminal or a callback.

A call enters ``report_progress``. The code that it calls subdivides the progress range with
``enter_progress_span`` and ``iter_with_progress``, which read a context variable. Other threads
report only through a callback from ``get_progress_callback``.
"""

import sys
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass

StageProgress = Callable[[str, float], None]
"""A callback that receives the stage name and the overall completed fraction. It may raise to cancel."""
Progress = StageProgress | bool
"""True draws a progress bar on a terminal or in a notebook."""

_BAR_WIDTH = 24
_REDRAW_SECONDS = 0.5


@dataclass
class _ProgressTracker:
    """Progress state. ``span`` is the active subrange of [0, 1]; ``completed_fraction`` never decreases."""

    callback: StageProgress | None = None
    stage: str = "working"
    completed_fraction: float = 0.0
    span: tuple[float, float] = (0.0, 1.0)


_tracker: ContextVar[_ProgressTracker | None] = ContextVar("progress", default=None)


@contextmanager
def report_progress(progress: Progress) -> Iterator[None]:
    """Report the block's progress to ``progress``. In a nested call, True reuses the outer tracker."""
    if progress is True and _tracker.get():
        yield
        return
    tracker = _ProgressTracker(progress if callable(progress) else None)
    is_interactive = progress is True and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    token = _tracker.set(tracker)
    try:
        with _show_progress_bar(tracker) if is_interactive else nullcontext():
            yield
    finally:
        _tracker.reset(token)


def get_progress_callback(stage: str = "") -> Callable[[float], None]:
    """Return a callback, usable from any thread, that takes the active span's completed fraction."""
    tracker = _tracker.get() or _ProgressTracker()
    (start, end), tracker.stage = tracker.span, stage or tracker.stage

    def update_progress(fraction: float) -> None:
        tracker.completed_fraction = max(tracker.completed_fraction, start + (end - start) * fraction)
        if tracker.callback:
            tracker.callback(tracker.stage, tracker.completed_fraction)

    return update_progress


@contextmanager
def enter_progress_span(start: float, end: float, stage: str = "") -> Iterator[None]:
    """Assign the fractions ``start`` to ``end`` of the active span to the block."""
    tracker = _tracker.get() or _ProgressTracker()
    outer_start, outer_end = tracker.span
    get_progress_callback(stage)(start)
    tracker.span = (outer_start + (outer_end - outer_start) * start, outer_start + (outer_end - outer_start) * end)
    try:
        yield
    finally:
        tracker.span = outer_start, outer_end


def iter_with_progress[Item](items: Collection[Item], stage: str = "") -> Iterator[Item]:
    """Yield ``items``, assigning an equal part of the active span to each."""
    for index, item in enumerate(items):
        with enter_progress_span(index / len(items), (index + 1) / len(items), stage):
            yield item


@contextmanager
def _show_progress_bar(tracker: _ProgressTracker) -> Iterator[None]:
    """Draw a progress bar during the block, after ``_REDRAW_SECONDS``, and erase it at the end.

    tqdm would be one more dependency of the client, and does not redraw while no progress is reported.
    """

    def redraw_bar() -> None:
        elapsed_seconds = 0.0
        while not stop_event.wait(_REDRAW_SECONDS):
            elapsed_seconds += _REDRAW_SECONDS
            bar = ("#" * round(_BAR_WIDTH * tracker.completed_fraction)).ljust(_BAR_WIDTH)
            _draw_line(f"functree: [{bar}] {tracker.stage} {tracker.completed_fraction:.0%} {elapsed_seconds:.0f}s")
        if elapsed_seconds:
            _draw_line("")

    stop_event, thread = threading.Event(), threading.Thread(target=redraw_bar, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()


def _draw_line(line: str) -> None:
    print(f"\r{line:<70}\r", end="", file=sys.stderr, flush=True)
