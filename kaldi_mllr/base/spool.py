"""A list that moves to a temporary file when it grows large, so that memory stays flat."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..errors import KaldiMllrError

T = TypeVar("T")
MEMORY_BYTES, _ALIGNMENT = 10 << 20, 16


def discard(file: IO[bytes]) -> None:
    """Closing writes what is buffered, which fails again on a full disk."""
    with contextlib.suppress(OSError):
        file.close()


class _Stored(NamedTuple):
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return tuple(f.name for f in dataclasses.fields(kind)) if dataclasses.is_dataclass(kind) else ()


def _size(value: Any) -> int:
    """The bytes of the arrays in nested dataclasses."""
    size = 0
    for part in (getattr(value, name) for name in _field_names(value.__class__)):
        if isinstance(part, np.ndarray):
            size += part.nbytes
        elif part is not None:
            size += _size(part)
    return value.nbytes if isinstance(value, np.ndarray) else size


def _walk(value: Any, kind: type, change: Any) -> Any:
    """A copy of nested dataclasses, with ``change`` applied to each field of type ``kind``."""
    if isinstance(value, kind):
        return change(value)
    if names := _field_names(value.__class__):
        return type(value)(*[_walk(getattr(value, name), kind, change) for name in names])
    return value


class Spool(Generic[T]):
    """Holds dataclasses of arrays. The file has no name, so even a kill leaves nothing behind."""

    def __init__(self, items: Iterable[T] = ()) -> None:
        self._items: list[Any] = []
        self._bytes = 0
        # The file is closed once this spool and all selections from it are gone.
        self._owner = set[None]()
        self._file: IO[bytes] | None = None
        for item in items:
            self.append(item)

    def append(self, item: T) -> None:
        if self._bytes + (size := _size(item)) <= MEMORY_BYTES:
            self._bytes += size
            self._items.append(item)
        else:
            self._items.append(_walk(item, np.ndarray, self._keep))

    def extend(self, items: Iterable[T]) -> Spool[T]:
        """Appends them, and returns their selection."""
        start = len(self)
        for item in items:
            self.append(item)
        return self.select(range(start, len(self)))

    @property
    def in_memory(self) -> bool:
        return self._file is None

    def _keep(self, array: Any) -> Any:
        self._bytes += array.nbytes
        if self._bytes <= MEMORY_BYTES or not array.size:
            return array
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self._owner, discard, self._file)
            self._file.write(bytes(-self._file.tell() % _ALIGNMENT))
            stored = _Stored(self._file.tell(), array.dtype, array.shape)
            self._file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise KaldiMllrError(
                f"cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}.\n"
                "Set TMPDIR to a folder with free space."
            ) from error
        return stored

    def _fetch(self, stored: _Stored) -> Any:
        assert self._file
        size = stored.dtype.itemsize * math.prod(stored.shape)
        if size > MEMORY_BYTES // 4:
            # Only the part that is looked at then takes memory.
            start = stored.offset - stored.offset % mmap.ALLOCATIONGRANULARITY
            length = stored.offset - start + size
            pages = mmap.mmap(self._file.fileno(), length, access=mmap.ACCESS_READ, offset=start)
            return np.frombuffer(pages, stored.dtype, offset=stored.offset - start).reshape(
                stored.shape
            )
        raw = os.pread(self._file.fileno(), size, stored.offset)
        return np.frombuffer(raw, stored.dtype).reshape(stored.shape)

    def select(self, numbers: Iterable[int]) -> Spool[T]:
        """The items at these positions, without a copy of their arrays."""
        view = copy.copy(self)
        view._items = [self._items[number] for number in numbers]
        return view

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, number: int) -> T:
        item = self._items[number]
        return item if self.in_memory else _walk(item, _Stored, self._fetch)

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))
