"""Stopping a command at any moment.

A signal raises no exception in a command, since a library's callback or an import would swallow
it or take it for another fault. Its handler tidies up and ends the process.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_cleanups: list[Callable[[], object]] = []
_is_command = False


def is_command() -> bool:
    """Whether this process is our command, and not a user's program."""
    return _is_command


def ignore_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def stop_on_signals(who: str) -> None:
    """From now on a signal ends the process, with one line that names ``who`` was stopped."""
    global _is_command

    def stop(number: int, _frame: object) -> None:
        ignore_signals()
        for cleanup in reversed(_cleanups):
            with contextlib.suppress(OSError):
                cleanup()
        # Not through the log: the signal may have come in the middle of one of its lines.
        with contextlib.suppress(OSError):
            line = f"ERROR ({who}) interrupted by {signal.Signals(number).name}.\n"
            clear_bar = b"\r\033[K" if os.isatty(2) else b""
            os.write(2, clear_bar + line.encode(errors="replace"))
        os._exit(128 + number)

    _is_command = True
    # Under nohup or in the background, some are ignored on purpose.
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, stop)


def on_stop(cleanup: Callable[[], object]) -> Callable[[], object]:
    """For what lasts as long as the command."""
    if _is_command:
        _cleanups.append(cleanup)
    return cleanup


@contextlib.contextmanager
def finally_run(cleanup: Callable[[], object]) -> Iterator[None]:
    """When the block ends, or when a signal ends the command."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        with signals_held():
            _cleanups.remove(cleanup)
            cleanup()


@contextlib.contextmanager
def signals_held() -> Iterator[None]:
    """A signal takes effect only once the block has ended."""
    is_main, pending = threading.current_thread() is threading.main_thread(), list[int]()
    handlers = {n: old for n in STOP_SIGNALS if is_main and callable(old := signal.getsignal(n))}
    for number in handlers:
        signal.signal(number, lambda number, _: pending.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if pending:
            signal.raise_signal(pending[0])


def between_signals(items: Iterator[T]) -> Iterator[T]:
    """For items that a library makes with our callbacks, in which Ctrl-C would be lost."""
    while True:
        with signals_held():
            item = next(items, None)
        if item is None:
            return
        yield item


def end_with_parent(parent: int) -> None:
    """For a forked worker, even if its parent is killed outright."""
    if sys.platform == "linux":
        import ctypes

        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, int(signal.SIGKILL))
    if os.getppid() != parent:
        os._exit(1)
