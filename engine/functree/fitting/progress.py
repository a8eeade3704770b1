"""Progress reporting from the threads of a fit."""

from threading import get_ident

from functree.fitting.problem import Progress


def make_thread_safe_progress(progress: Progress) -> Progress:
    """Wrap ``progress`` for any thread. Only the creating thread forwards a fraction, which never decreases.

    After ``progress`` raises, every later call raises too, which stops the other threads.
    """
    owner_thread, max_fraction = get_ident(), 0.0
    failures: list[BaseException] = []

    def report_progress(fraction: float) -> None:
        nonlocal max_fraction
        if failures:
            raise failures[0]
        if get_ident() == owner_thread:
            max_fraction = max(max_fraction, fraction)
            try:
                progress(max_fraction)
            except BaseException as failure:
                failures.append(failure)
                raise

    return report_progress
