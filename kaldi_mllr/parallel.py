"""Spreading speakers over cores, with results in order and a bounded number in flight."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any, TypeVar

from .errors import KaldiMllrError

T = TypeVar("T")
R = TypeVar("R")
_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_function: Any = None


def all_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(function: Any, parent: int) -> None:
    global _function
    _function = function
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _call(item: Any) -> Any:
    return _function(item)


def ordered_map(
    function: Callable[[T], R],
    items: Iterable[T],
    workers: int,
    portable: Callable[[T], bool] = lambda _: True,
) -> Generator[R, None, None]:
    """``map`` over forked processes: the arithmetic is too fine-grained for Python's threads.

    Items that are not ``portable`` are worked on in this process.
    """
    if workers == 1:
        yield from map(function, items)
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (function, os.getpid()))
    pending: deque[Future[R]] = deque()
    finished = False
    try:
        # A signal that came during a fork would be lost. Workers and the pool's threads keep
        # this mask, so that signals reach only the thread that cleans up.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
        try:
            pool.submit(int).result()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for item in items:
            if portable(item):
                pending.append(pool.submit(_call, item))
            else:
                pending.append(Future())
                pending[-1].set_result(function(item))
            while len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
        finished = True
    except BrokenExecutor:
        raise KaldiMllrError(
            "a worker process was killed, most likely for lack of memory.\nLower --num-threads."
        ) from None
    finally:
        if not finished:
            for child in set(multiprocessing.active_children()) - others:
                child.kill()
        pool.shutdown(wait=finished, cancel_futures=True)
