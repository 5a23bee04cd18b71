"""What a command shows as it runs: log lines with repeats summed up, and progress bars."""

import contextlib
import logging
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from ..errors import first_few

T = TypeVar("T")
# Warnings of one kind that are printed in full.
_SHOWN = 3
_log = logging.getLogger("kaldi_mllr")


def printable(text: str) -> str:
    """A name with control characters would drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)


class _Console(logging.StreamHandler):  # type: ignore[type-arg]
    """Warnings are of one kind if they share their template and any ``kind`` attribute."""

    def __init__(self, who: str, shows_all: bool) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter(f"%(levelname)s ({who}) %(message)s"))
        self.bar: Any = None
        self._shows_all = shows_all
        self._said: set[str] = set()
        # For each kind, whom each warning is about and its text.
        self._records: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and isinstance(record.args, tuple) and record.args:
            if (message := record.getMessage()) in self._said:
                return
            self._said.add(message)
            records = self._records[str(record.msg), getattr(record, "kind", "")]
            records.append((str(record.args[0]), message))
            if len(records) > _SHOWN and not self._shows_all:
                return
        elif record.levelno >= logging.ERROR:
            self.sum_up()
        if self.bar is not None:
            self.bar.clear()
        super().emit(record)

    def sum_up(self) -> None:
        hidden = [r for r in self._records.values() if len(r) > _SHOWN and not self._shows_all]
        self._records.clear()
        for records in hidden:
            names = [name for name, _ in records]
            said = f"{records[0][1]}; the same for {len(names) - _SHOWN} more: "
            said += f"{first_few(names[_SHOWN:], 12)} (--verbose=1 shows each)"
            super().emit(logging.LogRecord(_log.name, logging.WARNING, "", 0, said, None, None))


@contextlib.contextmanager
def console(who: str, verbosity: int) -> Iterator[None]:
    """Below 0 only warnings and errors are shown; above it, every warning and a line a speaker."""
    handler, before = _Console(who, verbosity > 0), _log.level
    logging.addLevelName(logging.INFO, "LOG")
    logging.addLevelName(logging.DEBUG, "VLOG")
    _log.setLevel(
        logging.DEBUG if verbosity > 0 else logging.WARNING if verbosity else logging.INFO
    )
    _log.addHandler(handler)
    try:
        yield
    finally:
        handler.sum_up()
        _log.removeHandler(handler)
        _log.setLevel(before)


def progress(items: Iterable[T], total: int | None, unit: str, doing: str = "") -> Iterator[T]:
    """With a bar on a terminal, unless the command is quiet."""
    shown = next((handler for handler in _log.handlers if isinstance(handler, _Console)), None)
    if shown is None or _log.level > logging.INFO or not (sys.stderr and sys.stderr.isatty()):
        yield from items
        return
    from tqdm import tqdm

    # tqdm's helper thread would be copied, mid-flight, into every forked worker.
    tqdm.monitor_interval = 0
    outer = shown.bar
    with tqdm(items, doing, total, leave=False, unit=f" {unit}", delay=0.5) as shown.bar:
        try:
            yield from shown.bar
        finally:
            shown.bar = outer
