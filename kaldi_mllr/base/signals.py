"""Stopping a command at any moment: a signal raises ``SystemExit``, and each block tidies up."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextlib.contextmanager
def stopped_by_signals(who: str) -> Iterator[None]:
    """A signal ends the process, with one line that names ``who`` was stopped."""
    received: list[int] = []

    def stop(number: int, _frame: object) -> None:
        received.append(number)
        raise SystemExit

    def said() -> int:
        with contextlib.suppress(OSError):
            line = f"ERROR ({who}) interrupted by {signal.Signals(received[0]).name}.\n"
            os.write(2, line.encode(errors="replace"))
        return 128 + received[0]

    # Python swallows an exception in a destructor, and the run would go on.
    sys.unraisablehook = lambda error: (
        os._exit(said()) if received else sys.__unraisablehook__(error)
    )
    # Under nohup or in the background, some are ignored on purpose.
    numbers = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    try:
        for number in numbers:
            signal.signal(number, stop)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        if received:
            raise SystemExit(said())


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
