"""One file with the words or the speakers of several recordings."""

import contextlib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from ....errors import Unusable
from .columns import (
    MARKS,
    TITLES_WITHIN,
    Row,
    cells_of,
    columns_of,
    is_number,
    segment_of,
    stm_segments,
    timed_labels,
    titled_rows,
    words_column,
)
from .segment import Segment

IsRecording = Callable[[str], bool]
Entries = list[tuple[str, Segment]]
_SPHINX = re.compile(r"(?P<text>.*?)\s*\((?P<name>[^()\s]+)\)")
_FESTIVAL = re.compile(r'\(\s*(?P<name>\S+)\s+"(?P<text>.*)"\s*\)')


class Listing(NamedTuple):
    """Each entry has a recording's name as it was written. ``is_titled`` if the file itself says
    that it holds words. Words with an ``objection`` are used only if the user names the file."""

    entries: Entries
    is_titled: bool = True
    objection: str = ""


def _of_rows(rows: Iterator[Row] | list[Row], is_recording: IsRecording) -> Listing:
    return Listing([(r["name"], segment_of(r)) for r in rows if is_recording(r.get("name", ""))])


def _speakers(path: Path, lines: Sequence[str]) -> Iterator[Row]:
    """Kaldi's two tables, and Sphinx's paths, in which the last folder is the speaker."""
    for first, *rest in map(str.split, lines):
        if path.name == "utt2spk":
            yield from ({"name": first, "speaker": speaker} for speaker in rest[:1])
        elif path.name == "spk2utt":
            yield from ({"name": name, "speaker": first} for name in rest)
        elif path.suffix == ".fileids" and "/" in first:
            yield {"name": first, "speaker": first.split("/")[-2]}


def _json_rows(lines: Sequence[str]) -> Iterator[Row]:
    for line in lines:
        with contextlib.suppress(ValueError, AttributeError, RecursionError):
            titles, cells = zip(*json.loads(line).items(), strict=True)
            yield {kind: str(cells[at]) for kind, at in columns_of(titles).items()}


def _name_and_rest(line: str) -> tuple[str, str, str]:
    """And the mark between them."""
    mark = "|" if re.match(r"[^\s|]+ *\|", line) else "\t" if "\t" in line else "[ ,;]"
    name, *rest = re.split(f"({mark.replace('|', '[|]')})", line, maxsplit=1)
    return (name.strip('" '), *rest) if rest else (name, "", "")  # type: ignore[return-value]


def _words(names: list[str], rests: list[str], mark: str) -> list[str]:
    lines = [name + mark + rest for name, rest in zip(names, rests, strict=True)]
    rows = [row[1:] for row in cells_of(lines, mark)] if mark and mark in MARKS else []
    if len({*map(len, rows)}) != 1 or not rows[0]:
        return [rest.rpartition("|")[2] for rest in rests] if mark == "|" else rests
    return [*words_column([*zip(*rows, strict=True)])]


def _untitled(lines: Sequence[str], above: Sequence[str], is_recording: IsRecording) -> Listing:
    """A name and its words on each line. ``above`` are the lines before the first of them."""
    rows = [parts for parts in map(_name_and_rest, lines) if is_recording(parts[0]) and parts[2]]
    if not rows:
        return Listing([])
    names, marks, rests = map(list, zip(*rows, strict=True))
    if len(labels := timed_labels([f"{n}{m}{rest}" for n, m, rest in rows]) or []) == len(names):
        labels = [
            s._replace(speaker="" if s.speaker == n else s.speaker)
            for n, s in zip(names, labels, strict=True)
        ]
        return Listing([*zip(names, labels, strict=True)], False)
    texts, objection = _words(names, rests, marks[0]), ""
    titles = [line for line in above[-1:] if "name" in columns_of(line.split(marks[0]))]
    titles = [line for line in titles if marks[0] != " " and not re.search(r"[.\d]", line)]
    if all(map(is_number, texts)):
        objection = "it has only a number for each recording"
    elif titles and titles[0].count(marks[0]) > 1:
        raise Unusable(
            f'give the words the title "text", or give --columns; the titles are {titles[0]}'
        )
    return Listing([*zip(names, map(Segment, texts), strict=True)], False, objection)


def read_list(path: Path, lines: Sequence[str], is_recording: IsRecording, columns: str) -> Listing:
    """The entries that name a recording, by the first layout in which any does."""
    if re.match(r"(utt|spk|reco)2|.*\.fileids$", path.name):
        return _of_rows(_speakers(path, lines), is_recording)
    if stm := [entry for entry in stm_segments(lines) if is_recording(entry[0])]:
        return Listing(stm, False)
    above = [*takewhile(lambda n: not is_recording(_name_and_rest(n)[0]), lines[:TITLES_WITHIN])]
    layouts: list[Callable[[], Iterator[Row] | list[Row]]] = [
        lambda: _json_rows(lines if lines and lines[0].startswith("{") else []),
        lambda: titled_rows(lines, len(above), columns) or [],
        lambda: (m.groupdict() for m in map(_FESTIVAL.fullmatch, lines) if m),
        lambda: (m.groupdict() for n in lines if n[-1] == ")" and (m := _SPHINX.fullmatch(n))),
    ]
    for rows in layouts:
        if (listing := _of_rows(rows(), is_recording)).entries:
            return listing
    return _untitled(lines, above, is_recording)
