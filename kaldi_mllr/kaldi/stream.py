"""Kaldi's tokens and numbers, in binary and text mode."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from ..base import limits
from ..errors import KaldiMllrError

# Every text file is read through here, so numpy is loaded only when numbers are.
if TYPE_CHECKING:
    from ..base.arrays import Array

_CHUNK = 1 << 16
_NOT_SPACE = re.compile(rb"\S")
_SPACE = re.compile(rb"\s")
_INT = struct.Struct("<Bi")
# Kaldi puts a size byte before every binary number.
SIZED_INT = [("size", "u1"), ("value", "<i4")]


def decode(raw: bytes) -> str:
    """Keys are bytes to Kaldi; any that are not UTF-8 are written back unchanged."""
    return raw.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def shown(raw: bytes) -> str:
    return repr(raw[:40])[1:]


class Reader:
    """A buffered source of bytes whose errors name the file, the key and what was expected."""

    def __init__(self, read: Callable[[int], bytes], name: str, position: int = 0) -> None:
        self._read = read
        self._buffer = b""
        self._at = 0
        self._base = position
        self.name = name
        self.key: str | None = None
        self.kind = "a Kaldi object"
        self.binary = False

    def error(self, problem: str, cure: str = "") -> KaldiMllrError:
        where = self.name if self.key is None else f'{self.name}, key "{self.key}"'
        cure = cure or f"Check that it is whole and holds {self.kind}, or write it again."
        return KaldiMllrError(f"{where}: {problem}.\n{cure}")

    def tell(self) -> int:
        return self._base + self._at

    def _fill(self, size: int) -> bool:
        have = len(self._buffer) - self._at
        if have >= size:
            return True
        parts = [self._buffer[self._at :]]
        # In pieces, so that a header that lies costs no more memory than the file has bytes.
        while have < size and (part := self._read(min(max(size - have, _CHUNK), 1 << 20))):
            parts.append(part)
            have += len(part)
        self._base += self._at
        self._buffer, self._at = b"".join(parts), 0
        return have >= size

    def peek(self, size: int) -> bytes:
        self._fill(size)
        return self._buffer[self._at : self._at + size]

    def take(self, size: int) -> bytes:
        if not self._fill(size):
            raise self.error("the data ends too early")
        self._at += size
        return self._buffer[self._at - size : self._at]

    def skip_space(self) -> bool:
        """Move to the next visible byte; false at the end of the data."""
        while self._fill(1):
            if match := _NOT_SPACE.search(self._buffer, self._at):
                self._at = match.start()
                return True
            self._at = len(self._buffer)
        return False

    def word(self, what: str = "token") -> bytes:
        """The next run of visible bytes. The space after it stays."""
        if not self.skip_space():
            raise self.error("the data ends too early")
        self._fill(limits.KEY_BYTES + 1)
        stop = min(len(self._buffer), self._at + limits.KEY_BYTES + 1)
        match = _SPACE.search(self._buffer, self._at, stop)
        size = (match.start() if match else stop) - self._at
        if size > limits.KEY_BYTES:
            raise self.error(f"a {what} is longer than the limit of {limits.KEY_BYTES} bytes")
        return self.take(size)

    def until(self, mark: bytes, or_end: bool = False) -> bytes:
        """Text up to the byte ``mark``, which is consumed."""
        while (end := self._buffer.find(mark, self._at)) < 0:
            have = len(self._buffer) - self._at
            if have > limits.TEXT_ENTRY_BYTES:
                raise self.error(f"an entry is longer than {limits.TEXT_ENTRY_BYTES} bytes")
            self._fill(2 * have + 1)
            if len(self._buffer) - self._at == have:
                if or_end and have:
                    return self.take(have)
                raise self.error(f"the data ends before the closing {shown(mark)}")
        return self.take(end + 1 - self._at)[:-1]

    def line(self) -> bytes:
        """The rest of the line. As in Kaldi, the last one needs no newline."""
        return self.until(b"\n", or_end=True)

    def start(self) -> None:
        """Read the mark that opens a binary object, if it is there."""
        self.binary = self.peek(2) == b"\0B"
        if self.binary:
            self._at += 2

    def token(self) -> bytes:
        token = self.word()
        if self.binary:
            self.take(1)
        return token

    def expect(self, token: bytes) -> None:
        if self.binary and self.peek(len(token) + 1) == token + b" ":
            self._at += len(token) + 1
        elif (actual := self.token()) != token:
            raise self.error(f"expected {token.decode()}, found {shown(actual)}")

    def integer(self) -> int:
        if not self.binary:
            return int(self.numbers([self.word()], "i4")[0])
        size, value = _INT.unpack(self.take(5))
        if size != 4:
            raise self.error("expected a 32-bit integer")
        return int(value)

    def count(self, what: str, limit: int, minimum: int = 0) -> int:
        return self.bounded(self.integer(), what, limit, minimum)

    def bounded(self, value: int, what: str, limit: int, minimum: int = 0) -> int:
        if not minimum <= value <= limit:
            raise self.error(f"it claims {value} {what}; the limits are {minimum} to {limit}")
        return value

    def real(self) -> float:
        if not self.binary:
            return float(self.numbers([self.word()], "f4")[0])
        size = self.take(1)[0]
        if size not in (4, 8):
            raise self.error("expected a floating-point number")
        return float(struct.unpack("<f" if size == 4 else "<d", self.take(size))[0])

    def numbers(self, words: list[bytes], dtype: str) -> Array:
        import numpy as np

        try:
            with np.errstate(over="ignore"):
                return np.array(list(map(int if dtype == "i4" else float, words)), dtype)
        except (ValueError, OverflowError) as error:
            wanted = "integers" if dtype == "i4" else "numbers"
            raise self.error(f"expected {wanted} ({str(error)[:100]})") from error

    def integers(self, count: int) -> Array:
        """``count`` integers, each written on its own."""
        if not self.binary:
            return self.numbers([self.word() for _ in range(count)], "i4")
        import numpy as np

        items = np.frombuffer(self.take(5 * count), SIZED_INT)
        if (items["size"] != 4).any():
            raise self.error("expected 32-bit integers")
        return items["value"].copy()

    def integer_vector(self, what: str, limit: int) -> Array:
        """What Kaldi's ``WriteIntegerVector`` writes."""
        if self.binary:
            import numpy as np

            return np.frombuffer(self.take(4 * self.count(what, limit)), "<i4").copy()
        self.expect(b"[")
        words = self.until(b"]").split()
        self.bounded(len(words), what, limit)
        return self.numbers(words, "i4")


class Writer:
    """Collects one object's bytes."""

    def __init__(self, binary: bool) -> None:
        self.binary = binary
        self._parts: list[bytes] = [b"\0B"] if binary else []

    def raw(self, data: bytes) -> None:
        self._parts.append(data)

    def token(self, *tokens: str) -> None:
        self.raw("".join(f"{token} " for token in tokens).encode())

    def newline(self) -> None:
        if not self.binary:
            self.raw(b"\n")

    def line(self, token: str) -> None:
        self.token(token)
        self.newline()

    def integers(self, values: Iterable[int]) -> None:
        self.raw(b"".join(_INT.pack(4, v) if self.binary else b"%d " % v for v in values))

    def field(self, token: str, *values: int) -> None:
        self.token(token)
        self.integers(values)

    def real(self, value: float) -> None:
        self.raw(struct.pack("<Bf", 4, value) if self.binary else b"%.7g " % value)

    def integer_vector(self, values: Array) -> None:
        if self.binary:
            self.raw(_INT.pack(4, len(values)) + values.astype("<i4").tobytes())
        else:
            self.field("[", *values.tolist())
            self.raw(b"]\n")

    def value(self) -> bytes:
        return b"".join(self._parts)
