"""Matrices and vectors. This is the only module that uses kaldiio.

kaldiio unpickles entries that start with ``PKL`` and trusts every size, so it is handed only the
bytes of one entry whose header has been checked. Text is parsed here, because kaldiio takes a
matrix for integers when its first number has no decimal point.
"""

import io
import re
import struct
from collections.abc import Iterable, Iterator

import numpy as np
from kaldiio.matio import read_matrix_or_vector

from ..base import limits
from ..base.arrays import Array
from .files import FileName, read_object
from .stream import Reader, Writer, shown
from .tables import Format

_PLAIN = {b"FM ": (4, 2), b"DM ": (8, 2), b"FV ": (4, 1), b"DV ": (8, 1)}
# The token's length, bytes per cell and bytes per column.
_COMPRESSED = {b"CM ": (3, 1, 8), b"CM2": (4, 2, 0), b"CM3": (4, 1, 0)}


def _check_shape(reader: Reader, rows: int, columns: int) -> None:
    reader.bounded(rows, "rows", limits.FRAMES)
    reader.bounded(columns, "columns", limits.MATRIX_COLUMNS)
    reader.bounded(rows * columns, "values", limits.MATRIX_CELLS)


def _read_binary(reader: Reader, ndim: int) -> Array:
    head = reader.peek(20)
    tag, head = head[:3], head.ljust(20, b"\0")
    if ndim == 2 and tag in _COMPRESSED and head[_COMPRESSED[tag][0] - 1] == ord(" "):
        start, cell, per_column = _COMPRESSED[tag]
        rows, columns = struct.unpack_from("<ii", head, start + 8)
        size = start + 16 + columns * (per_column + rows * cell)
    elif tag in _PLAIN and _PLAIN[tag][1] == ndim and head[3] == 4 and (ndim == 1 or head[8] == 4):
        rows = struct.unpack_from("<i", head, 4)[0]
        columns = struct.unpack_from("<i", head, 9)[0] if ndim == 2 else 1
        size = 3 + 5 * ndim + rows * columns * _PLAIN[tag][0]
    else:
        reader.take(3 + 5 * ndim)
        raise reader.error(f"expected a {('vector', 'matrix')[ndim - 1]}, found {shown(tag)}")
    _check_shape(reader, rows, columns)
    data = io.BytesIO(b"\0B" + reader.take(size))
    if tag in _PLAIN:
        return np.asarray(read_matrix_or_vector(data))
    if not rows * columns:
        # Kaldi pads the header of an empty compressed matrix with four more zeros.
        reader.take(4 if reader.peek(4) == bytes(4) else 0)
        return np.zeros((0, 0), np.float32)
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(read_matrix_or_vector(data), np.float32)


def _bracketed(reader: Reader) -> bytes:
    reader.skip_space()
    if reader.peek(1) != b"[":
        raise reader.error(f"expected [, found {shown(reader.peek(12))}")
    reader.take(1)
    return reader.until(b"]")


def read_vector(reader: Reader) -> Array:
    if reader.binary:
        return _read_binary(reader, 1)
    return reader.numbers(_bracketed(reader).split(), "f8")


def read_matrix(reader: Reader) -> Array:
    if reader.binary:
        return _read_binary(reader, 2)
    rows = [words for row in re.split(rb"[\n;]", _bracketed(reader)) if (words := row.split())]
    columns = len(rows[0]) if rows else 0
    if any(len(row) != columns for row in rows):
        raise reader.error("the rows of a matrix differ in length")
    _check_shape(reader, len(rows), columns)
    values = reader.numbers([word for row in rows for word in row], "f8")
    return values.reshape(len(rows), columns)


def _cut(reader: Reader, matrix: Array, text: str) -> Array:
    parts, slices = text.split(","), []
    # Kaldi lets a row range run three frames over, for the rounding of segment times.
    for part, size, slack in zip(parts, matrix.shape, (3, 0), strict=False):
        match = re.fullmatch(r"([0-9]{1,10}):([0-9]{1,10})", part)
        if part == ":":
            slices.append(slice(None))
        elif match and int(match[1]) <= int(match[2]) < size + slack and int(match[1]) < size:
            slices.append(slice(int(match[1]), int(match[2]) + 1))
    if len(slices) != len(parts):
        raise reader.error(
            f"the range [{text}] does not fit a matrix of {matrix.shape[0]} by {matrix.shape[1]}",
            "A range is [first-row:last-row], then optionally ,first-column:last-column.",
        )
    return matrix[tuple(slices)]


def binary_header(shape: tuple[int, ...]) -> bytes:
    tag = b"FV " if len(shape) == 1 else b"FM "
    return tag + b"".join(struct.pack("<Bi", 4, size) for size in shape)


def write_array(writer: Writer, array: Array) -> None:
    """A vector or a matrix, in single precision."""
    array = array.astype("<f4", copy=False)
    if writer.binary:
        writer.raw(binary_header(array.shape) + array.tobytes())
        return
    writer.raw(b" [" + _text_rows(array) + b"]\n")


def _text_rows(array: Array) -> bytes:
    # Nine digits, unlike Kaldi's seven, bring every single-precision number back unchanged.
    rows = [b"%.9g " * len(row) % tuple(row) for row in np.atleast_2d(array).tolist()]
    lead = b" " if array.ndim == 1 else b"\n  "
    return b"".join(lead + row for row in rows)


def matrix_parts(
    writer: Writer, matrix: tuple[tuple[int, int], Iterable[Array]]
) -> Iterator[bytes]:
    """The bytes of a matrix that is given as its shape and blocks of its rows."""
    shape, blocks = matrix
    yield writer.value() + (binary_header(shape) if writer.binary else b" [")
    for block in blocks:
        yield block.astype("<f4", copy=False).tobytes() if writer.binary else _text_rows(block)
    if not writer.binary:
        yield b"]\n"


def load_matrix(name: FileName) -> Array:
    return read_object(name, read_matrix, "a matrix")


MATRICES = Format("matrices", read_matrix, _cut)
