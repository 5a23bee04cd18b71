"""OpenFst's binary FSTs: training graphs in full, and decoding graphs enough to check them."""

from __future__ import annotations

import heapq
import struct
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array, bounds_of
from ..gmm.viterbi import Graph
from .files import FileName, open_output, plain, read_object
from .stream import Reader
from .tables import Format

MAGIC = struct.pack("<i", 2125659606)
_ARC = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("target", "<i4")])
_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("empty", "<u4", 2)])
Arcs = list[list[tuple[int, int, float, int]]]


def _name(reader: Reader) -> bytes:
    return reader.take(reader.bounded(struct.unpack("<i", reader.take(4))[0], "letters", 4096))


def _skip_symbols(reader: Reader) -> None:
    reader.take(4)
    _name(reader)
    for _ in range(struct.unpack("<qq", reader.take(16))[1]):
        _name(reader)
        reader.take(8)


def _read_vector_states(reader: Reader, count: int) -> tuple[Array, Array, bytes]:
    """In words of 4 bytes, a state has its final cost, 2 that count its arcs, and 4 for each."""
    starts, at, wanted = list[int](), 0, 1 << 14
    while True:
        raw = reader.peek(4 * wanted)
        words = memoryview(raw[: len(raw) // 4 * 4]).cast("I")
        last = len(words) - 3
        for _ in range(count - len(starts)):
            if at > last:
                break
            starts.append(at)
            at += 3 + 4 * (words[at + 1] + (words[at + 2] << 32))
        if len(starts) == count or len(words) < wanted:
            break
        reader.bounded(at // 4, "arcs", 10 * limits.GRAPH_STATES)
        wanted *= 4
    if len(starts) < count:
        raise reader.error("the data ends too early")
    values = np.frombuffer(
        reader.take(4 * reader.bounded(at, "words", 50 * limits.GRAPH_STATES)), "<i4"
    )
    heads = np.array(starts, np.int64)
    arcs = np.delete(values, (heads[:, None] + np.arange(3)).ravel())
    return values[heads].view("<f4"), values[heads + 1], arcs.tobytes()


def read_fst(reader: Reader) -> tuple[int, Array, Array, Array]:
    """The start state, each state's final cost and number of arcs, and all arcs in order."""
    if reader.take(4) != MAGIC:
        raise reader.error("this is not a binary FST")
    kind, arc_type = _name(reader), _name(reader)
    version, flags, _, start, count, total = struct.unpack("<iiQqqq", reader.take(40))
    if arc_type != b"standard" or kind not in (b"vector", b"const"):
        raise reader.error("this is not a vector or const FST with standard arcs")
    reader.bounded(count, "states", limits.GRAPH_STATES)
    for _ in range((flags & 3).bit_count()):
        _skip_symbols(reader)
    if kind == b"const":
        padding = 16 if flags & 4 or version == 1 else 1
        reader.take(-reader.tell() % padding)
        states = np.frombuffer(reader.take(_STATE.itemsize * count), _STATE)
        reader.take(-reader.tell() % padding)
        raw = reader.take(16 * reader.bounded(total, "arcs", 10 * limits.GRAPH_STATES))
        endings, sizes = states["final"], states["arcs"]
        if not np.array_equal(bounds_of(sizes), np.append(states["first"], [total])):
            raise reader.error("the states' arcs do not add up")
    else:
        endings, sizes, raw = _read_vector_states(reader, count)
    arcs = np.frombuffer(raw, _ARC)
    sound = (arcs["target"] >= 0) & (arcs["target"] < count) & (arcs["input"] >= 0)
    sound &= np.abs(arcs["cost"]) < limits.MAGNITUDE
    if count and not (sound.all() and 0 <= start < count and (endings > -limits.MAGNITUDE).all()):
        raise reader.error("the graph has an arc that leads nowhere, or a cost that is NaN")
    return start, endings, sizes.astype(np.int64), arcs


def graph_labels(name: FileName) -> tuple[int, Array, int]:
    """The largest input label, those on self-loops, and the largest output label.

    OpenFst aborts on a damaged file, so it is read here first.
    """

    def read(reader: Reader) -> tuple[int, Array, int]:
        _, _, sizes, arcs = read_fst(reader)
        if not len(arcs):
            raise reader.error("the graph is empty")
        loops = arcs["input"][arcs["target"] == np.repeat(np.arange(len(sizes), dtype="i4"), sizes)]
        return int(arcs["input"].max()), np.unique(loops[loops > 0]), int(arcs["output"].max())

    return read_object(plain(name), read, "a decoding graph")


def _closure(arcs: Arcs, state: int) -> dict[int, float]:
    """The states that empty arcs lead to, with their costs."""
    reached: dict[int, float] = {}
    queue = [(0.0, state)]
    while queue:
        cost, state = heapq.heappop(queue)
        if state not in reached:
            reached[state] = cost
            for label, _, more, target in arcs[state]:
                if label == 0:
                    heapq.heappush(queue, (cost + more, target))
    return reached


def read_graph(reader: Reader) -> Graph:
    start, endings, sizes, flat = read_fst(reader)
    if not (count := len(sizes)):
        return Graph.from_arcs([], np.full(1, np.inf))
    arcs: Arcs = [leaving.tolist() for leaving in np.split(flat, bounds_of(sizes)[1:-1])]
    number = {start: 0, 0: start}
    taken, final = [], np.full(count, np.inf)
    for state in range(count):
        source = number.get(state, state)
        for via, cost in _closure(arcs, state).items():
            final[source] = min(final[source], cost + endings[via])
            taken += [
                (source, number.get(target, target), label, cost + more)
                for label, _, more, target in arcs[via]
                if label
            ]
    return Graph.from_arcs(taken, final)


GRAPHS = Format("binary training graphs", read_graph)


class Fst(NamedTuple):
    """State 0 is the start. ``arcs`` are in any order; ``final`` is each state's cost of ending."""

    sources: Array
    arcs: Array
    final: Array

    @staticmethod
    def of(rows: list[tuple[int, int, int, float, int]], final: dict[int, float]) -> Fst:
        """From (source, input, output, cost, target), and the states that can end."""
        table = np.array(rows, [("source", "<i4"), *_ARC.descr])
        costs = np.full(max(table["source"].max(), table["target"].max()) + 1, np.inf, np.float32)
        costs[list(final)] = list(final.values())
        return Fst(table["source"], table[list(_ARC.names or ())].astype(_ARC), costs)


def load_fst(name: FileName) -> Fst:
    start, final, sizes, arcs = read_object(plain(name), read_fst, "a graph")
    number = np.arange(len(final), dtype=np.int32)
    number[[0, start]], arcs = (start, 0), arcs.copy()
    arcs["target"] = number[arcs["target"]]
    return Fst(np.repeat(number, sizes), arcs, final[number])


def write_fst(name: FileName, fst: Fst) -> None:
    """As a const FST, which is what utils/mkgraph.sh leaves."""
    count, states = len(fst.final), np.zeros(len(fst.final), _STATE)
    states["final"], states["arcs"] = fst.final, np.bincount(fst.sources, minlength=count)
    states["first"] = bounds_of(states["arcs"])[:-1]
    for column, side in enumerate(("input", "output")):
        states["empty"][:, column] = np.bincount(fst.sources[fst.arcs[side] == 0], minlength=count)
    names = b"".join(struct.pack("<i", len(word)) + word for word in (b"const", b"standard"))
    with open_output(plain(name)) as write:
        write(MAGIC + names + struct.pack("<iiQqqq", 2, 0, 1, 0, count, len(fst.arcs)))
        write(states.tobytes())
        write(fst.arcs[np.argsort(fst.sources, kind="stable")].tobytes())
