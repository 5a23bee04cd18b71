"""Alignments, posteriors, pdf posteriors and Gaussian posteriors."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..gmm.posteriors import Posteriors
from .matrix import read_vector
from .stream import SIZED_INT, Reader, Writer
from .tables import Format

# Read as an integer, a float that is neither zero nor denormal is negative or at least this.
_FLOAT_BITS = 1 << 23


def read_alignment(reader: Reader) -> Array:
    if reader.binary:
        return reader.integers(reader.count("frames", limits.FRAMES))
    return reader.numbers(reader.line().split(), "i4")


def write_alignment(writer: Writer, alignment: Array) -> None:
    if writer.binary:
        writer.integers([len(alignment)])
    writer.integers(alignment.tolist())
    writer.newline()


def _frame_starts(values: Array, count: int) -> Array | None:
    """Where each frame's size stands among the numbers, then the end; None if they run out.

    Sizes are the numbers that neither look like a weight nor precede one. The guess is checked,
    and a weight of zero, which spoils it, falls back to a walk.
    """
    weight = (values < 0) | (values >= _FLOAT_BITS)
    weight[:-1] |= weight[1:].copy()
    starts = np.flatnonzero(~weight)[:count]
    ends = starts + 1 + 2 * values[starts]
    if len(starts) and starts[0] == 0 and np.array_equal(starts[1:], ends[:-1]):
        if len(starts) == count:
            return np.append(starts, ends[-1])
        if ends[-1] >= len(values):
            return None
    numbers, walk = values.tolist(), [0]
    for _ in range(count):
        if walk[-1] >= len(numbers):
            return None
        # Negative sizes are refused by the caller.
        walk.append(walk[-1] + 1 + 2 * max(numbers[walk[-1]], 0))
    return np.array(walk)


def _read_double_post(reader: Reader, count: int) -> tuple[Array, Array, Array]:
    """From a Kaldi that was built in double precision."""
    sizes, pairs = [], []
    for _ in range(count):
        sizes.append(reader.count("entries in a frame", limits.ENTRIES_PER_FRAME))
        pairs += [(reader.integer(), reader.real()) for _ in range(sizes[-1])]
    ids, weights = np.array(pairs).reshape(-1, 2).T
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(sizes, np.int64), ids.astype(np.int32), weights.astype(np.float32)


def _read_binary_post(reader: Reader) -> tuple[Array, Array, Array]:
    count = reader.count("frames", limits.FRAMES)
    want = 3 * count
    while True:
        raw = reader.peek(5 * want)
        items = np.frombuffer(raw, SIZED_INT, len(raw) // 5)
        foreign = items["size"] != 4
        available = int(foreign.argmax()) if foreign.any() else len(items)
        values = items["value"][:available].astype(np.int64)
        starts = _frame_starts(values, count)
        if starts is not None and starts[-1] <= available:
            break
        if available < len(items) and items["size"][available] == 8:
            return _read_double_post(reader, count)
        if available < want:
            raise reader.error("the entry ends before its last frame")
        want *= 4
    reader.take(5 * int(starts[-1]))
    sizes = values[starts[:-1]]
    if count and not 0 <= sizes.min() <= sizes.max() <= limits.ENTRIES_PER_FRAME:
        raise reader.error("a frame claims an impossible number of entries")
    pairs = np.delete(values[: starts[-1]], starts[:-1]).astype(np.int32)
    return sizes, pairs[0::2], pairs[1::2].view(np.float32)


def _read_text_post(reader: Reader) -> tuple[Array, Array, Array]:
    *groups, tail = reader.line().split(b"]")
    frames = [group.split() for group in groups]
    if tail.strip() or any(len(words) % 2 == 0 or words[0] != b"[" for words in frames):
        raise reader.error("expected frames of the form [ id weight ... ]")
    words = [word for frame in frames for word in frame[1:]]
    sizes = np.array([len(frame) // 2 for frame in frames], np.int64)
    return sizes, reader.numbers(words[0::2], "i4"), reader.numbers(words[1::2], "f4")


def read_post(reader: Reader) -> Posteriors:
    sizes, ids, weights = (_read_binary_post if reader.binary else _read_text_post)(reader)
    return Posteriors(len(sizes), np.repeat(np.arange(len(sizes)), sizes), ids, weights)


def _frame_bounds(post: Posteriors) -> list[tuple[int, int]]:
    return list(pairwise(np.searchsorted(post.frames, np.arange(post.num_frames + 1)).tolist()))


def write_post(writer: Writer, post: Posteriors) -> None:
    if writer.binary:
        writer.integers([post.num_frames])
    for a, b in _frame_bounds(post):
        if writer.binary:
            writer.integers([b - a])
        else:
            writer.token("[")
        for index, weight in zip(post.ids[a:b].tolist(), post.weights[a:b].tolist(), strict=True):
            writer.integers([index])
            writer.real(weight)
        if not writer.binary:
            writer.token("]")
    writer.newline()


def read_gpost(reader: Reader) -> Posteriors:
    count = reader.count("frames", limits.FRAMES)
    frames, pdfs, vectors = [], [], []
    for frame in range(count):
        for _ in range(reader.count("entries in a frame", limits.ENTRIES_PER_FRAME)):
            frames.append(frame)
            pdfs.append(reader.integer())
            vectors.append(read_vector(reader))
    sizes = np.array([len(vector) for vector in vectors], np.int64)
    entry = np.repeat(np.arange(len(sizes)), sizes)
    with np.errstate(all="ignore"):
        parts = np.concatenate([np.zeros(0), *vectors])
        weights = np.bincount(entry, parts, len(sizes))
        gaussian_posteriors = (parts / np.where(weights == 0, 1, weights)[entry]).astype(np.float32)
        weights = weights.astype(np.float32)
    ids = np.array(pdfs, np.int32)
    return Posteriors(
        count, np.array(frames, np.int64), ids, weights, True, sizes, gaussian_posteriors
    )


def _hinted(kind: str) -> str:
    return f"{kind} (--post-type names other kinds)"


POSTERIORS: dict[str, Format[Posteriors]] = {
    "post": Format(_hinted("posteriors"), read_post),
    "ali": Format(_hinted("alignments"), lambda r: Posteriors.from_alignment(read_alignment(r))),
    "pdf-post": Format(_hinted("pdf posteriors"), lambda r: replace(read_post(r), by_pdf=True)),
    "gpost": Format(_hinted("Gaussian posteriors"), read_gpost),
}
