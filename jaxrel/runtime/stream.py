"""Runs batches on every core, and returns their results in order."""

import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")
_PATIENCE = 1.5  # seconds before a progress bar is worth showing
# The next three constants decide where a run may stop, and so the result of a given seed.
_GROWTH = 4  # a batch is about this many times smaller than all the earlier batches together
_FIRST_PARTS = 8
_LATE_GROWTH = 48  # the same for long batches, so that no worker waits long for the last one
_DIVISIBLE = 4096  # a smaller first batch is not split


class Batch(NamedTuple):
    """A range of sample numbers."""

    start: int
    size: int


Job: TypeAlias = list[Batch]  # consecutive batches, which one device runs in one call


def batches(
    total: int, first: int, largest: int, start: int = 0, *, in_the_end: int = 0
) -> Iterator[Batch]:
    """Yield batches from `start` to `total`, with sizes that grow as the run gets longer.

    A run stops only between batches. The batches do not depend on timing or on the number of
    threads, so the answer does not either. A large first batch is split into parts, so that a run
    that ends after it still has several points on its convergence plot.

    In a long run, the batches may grow slowly beyond `largest`, up to `in_the_end`.
    """
    while start < total:
        most = max(largest, min(start // _LATE_GROWTH // largest * largest, in_the_end))
        size = min(max(first, start // _GROWTH // first * first), most, total - start)
        if start < first and first >= _DIVISIBLE:
            size = min(size, max(start, first // _FIRST_PARTS), first - start)
        yield Batch(start, size)
        start += size


def in_order(
    work: Callable[..., T], jobs: Iterable[tuple[Any, ...]], threads: int, ahead: int = 0
) -> Generator[T, None, None]:
    """Yield `work(*job)` for each job in order, with a few running ahead.

    Close it to stop early.
    """
    if threads == 1 and not ahead:
        yield from (work(*job) for job in jobs)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxrel")
    pending: deque[Future[T]] = deque()
    try:
        for job in jobs:
            pending.append(pool.submit(work, *job))
            if len(pending) > threads + 1 + ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def progress() -> Iterator[Callable[[float, str], None]]:
    """Provide a function that updates a progress bar, given the share done and a caption.

    The bar is drawn only on a terminal, and only for long runs.
    """
    started = time.monotonic()
    shown: list[Any] = []
    with ExitStack() as stack:

        def update(share: float, caption: str) -> None:
            if not shown:
                if time.monotonic() - started < _PATIENCE or not sys.stderr.isatty():
                    return
                from rich.console import Console
                from rich.progress import Progress

                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                shown.extend((stack.enter_context(bar), bar.add_task(caption, total=1)))
            shown[0].update(shown[1], completed=share, description=caption)

        yield update
