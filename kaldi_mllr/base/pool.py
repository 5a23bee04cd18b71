"""Spreading speakers over cores, with results in order and a bounded number in flight.

``ProcessPoolExecutor`` hangs at exit if a worker is killed while it sends a result.
"""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from ..errors import KaldiMllrError
from .signals import STOP_SIGNALS, signals_held

T = TypeVar("T")
R = TypeVar("R")


def all_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Kept(logging.Handler):
    records: list[logging.LogRecord]

    def emit(self, record: logging.LogRecord) -> None:
        self.records.append(record)


def _serve(
    function: Callable[[Any], Any], line: Connection, inherited: list[Connection], parent: int
) -> None:
    # Even if the parent is killed outright. Elsewhere a worker ends once its item is done.
    if sys.platform == "linux":
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, int(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
    # Signals are left to the parent. Unlike a mask, a handler is not passed on to commands.
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    # With only the parent holding the other ends, its death ends the loop.
    for other in inherited:
        other.close()
    # The parent prints what is logged here, so that it can count repeats.
    logger, kept = logging.getLogger("kaldi_mllr"), _Kept()
    logger.handlers, logger.propagate = [kept], False
    with contextlib.suppress(EOFError, OSError):
        while True:
            item, kept.records = line.recv(), []
            try:
                outcome: tuple[Any, Exception | None] = (function(item), None)
            except Exception as error:
                outcome = (None, error)
            line.send((*outcome, kept.records))


def _widen(line: Connection) -> None:
    """Room for a whole speaker, so that sending one is a single copy and not many hand-overs."""
    with (
        contextlib.suppress(OSError),
        socket.fromfd(line.fileno(), socket.AF_UNIX, socket.SOCK_STREAM) as end,
    ):
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)


@contextlib.contextmanager
def _workers(function: Callable[[Any], Any], count: int) -> Iterator[list[Connection]]:
    context, lines, processes = multiprocessing.get_context("fork"), list[Connection](), list[Any]()

    try:
        with signals_held():
            for _ in range(count):
                ours, theirs = context.Pipe()
                _widen(ours)
                _widen(theirs)
                lines.append(ours)
                arguments = (function, theirs, lines, os.getpid())
                (process := context.Process(target=_serve, args=arguments)).start()
                processes.append(process)
                theirs.close()
        yield lines
    except (EOFError, ConnectionError) as error:
        raise KaldiMllrError(
            "a worker process was killed, most likely for lack of memory.\n"
            "Lower --num-threads, or use a larger machine."
        ) from error
    finally:
        for process in processes:
            process.kill()
            process.join()
        for line in lines:
            line.close()


def stoppable(function: Callable[[], None]) -> None:
    """For minutes inside a library, which hold signals up: it is left to a worker.

    A program with threads cannot fork safely, and has to wait.
    """
    if threading.active_count() > 1 or multiprocessing.current_process().daemon:
        return function()
    with _workers(lambda _: function(), 1) as (line,):
        line.send(None)
        _received(line)


def _received(line: Any) -> Any:
    result, error, records = line.recv()
    for record in records:
        logging.getLogger(record.name).handle(record)
    if error:
        raise error
    return result


def ordered_map(
    function: Callable[[T], R],
    items: Iterable[T],
    workers: int,
    portable: Callable[[T], bool] = lambda _: True,
) -> Generator[R, None, None]:
    """``map`` over forked processes: the arithmetic is too fine-grained for Python's threads.

    Items that are not ``portable`` are worked on in this process.
    """
    if isinstance(items, Sized):
        workers = min(workers, len(items))
    if workers <= 1:
        yield from map(function, items)
        return
    busy: dict[Any, int] = {}
    ready: dict[int, R] = {}
    due = 0

    def collect() -> None:
        line: Any = wait(list(busy))[0]
        ready[busy.pop(line)] = _received(line)

    def release() -> Iterator[R]:
        nonlocal due
        while due in ready:
            due += 1
            yield ready.pop(due - 1)

    with _workers(function, workers) as lines:
        for number, item in enumerate(items):
            while len(busy) == workers or (len(ready) > 2 * workers and due not in ready):
                collect()
            if portable(item):
                line = next(line for line in lines if line not in busy)
                line.send(item)
                busy[line] = number
            else:
                ready[number] = function(item)
            yield from release()
        while busy:
            collect()
            yield from release()
