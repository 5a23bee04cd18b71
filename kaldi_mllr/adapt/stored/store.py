"""Our own files: priors, fuzzy weights and training statistics.

A file is one line of JSON (kind, version, facts, each array's name and shape, a checksum)
followed by the arrays as little-endian doubles, or singles where the line says so. Nothing in it is
executable.
"""

import json
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...errors import KaldiMllrError, check_version
from ...estimators.auto.trained_prior import add_sums
from ...kaldi.files import FileName, read_object, write_bytes
from ...kaldi.stream import Reader

MAGIC = b"<KALDI-MLLR> "
VERSION = 1


@dataclass(frozen=True, eq=False)
class Store:
    """``metadata`` say what the arrays were made for, such as the model's fingerprint."""

    kind: str
    metadata: dict[str, str]
    arrays: dict[str, Array]
    name: str = "the stored file"

    def require(self, kind: str, cure: str, **metadata: str) -> None:
        if self.kind != kind:
            raise KaldiMllrError(f"{self.name} holds {self.kind}, not {kind}.\n{cure}")
        for field, value in metadata.items():
            if self.metadata.get(field) != value:
                raise KaldiMllrError(f"{self.name} was made for another {field}.\n{cure}")

    def array(self, name: str, *shape: int) -> Array:
        """The array, which must have this shape; -1 allows any size."""
        array = self.arrays.get(name)
        if (
            array is None
            or array.ndim != len(shape)
            or any(want not in (-1, have) for want, have in zip(shape, array.shape, strict=True))
        ):
            raise KaldiMllrError(f'{self.name}: "{name}" is missing or misshapen.\nMake it again.')
        return array


def _checksum(header: dict[str, Any], payload: bytes) -> int:
    described = {key: value for key, value in header.items() if key != "crc32"}
    return zlib.crc32(payload, zlib.crc32(json.dumps(described, sort_keys=True).encode()))


def parse_store(reader: Reader) -> Store:
    if reader.peek(len(MAGIC)) != MAGIC or b"\n" not in reader.peek(1 << 16):
        raise reader.error("it does not start as kaldi-mllr's own files do")
    try:
        header = json.loads(reader.until(b"\n")[len(MAGIC) :])
        check_version(reader.name, header["version"], VERSION)
        shapes = {str(name): tuple(map(int, shape)) for name, shape in header["arrays"]}
        kind = np.dtype("<f4" if header.get("singles") else "<f8")
        sizes = [
            reader.bounded(kind.itemsize * math.prod(shape), "bytes", limits.STORE_BYTES)
            for shape in shapes.values()
        ]
        payload = reader.take(reader.bounded(sum(sizes), "bytes", limits.STORE_BYTES))
        if header["crc32"] != _checksum(header, payload):
            raise reader.error("its checksum is wrong, so it was damaged")
        flat = np.frombuffer(payload, kind)
        if not np.isfinite(flat).all():
            raise reader.error("it holds NaN")
        parts = np.split(flat, np.cumsum(sizes[:-1], dtype=np.int64) // kind.itemsize)
        arrays = {
            name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)
        }
        metadata = {str(key): str(value) for key, value in header["facts"].items()}
        return Store(str(header["kind"]), metadata, arrays, reader.name)
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise reader.error("its header is damaged") from error


def read_store(name: FileName, kind: str) -> Store:
    return read_object(name, parse_store, kind)


def write_store(name: FileName, store: Store, singles: bool = False) -> None:
    payload = b"".join(
        array.astype("<f4" if singles else "<f8").tobytes() for array in store.arrays.values()
    )
    header: dict[str, Any] = {
        "kind": store.kind,
        "version": VERSION,
        "facts": store.metadata,
        "arrays": [[key, list(array.shape)] for key, array in store.arrays.items()],
    }
    header |= {"singles": True} if singles else {}
    header["crc32"] = _checksum(header, payload)
    write_bytes(name, MAGIC + json.dumps(header).encode() + b"\n" + payload)


def summed(names: Iterable[FileName], kind: str, cure: str) -> Store:
    """Several jobs' statistics. Arrays whose names start with "sketch" may differ in length."""
    total: Store | None = None
    for store in (read_store(name, kind) for name in names):
        store.require(kind, cure, **(total.metadata if total else {}))
        for name, array in total.arrays.items() if total else ():
            store.array(name, *(-1, *array.shape[1:]) if name.startswith("sketch") else array.shape)
        total = replace(total, arrays=add_sums(total.arrays, store.arrays)) if total else store
    assert total
    return total
