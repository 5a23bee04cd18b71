"""One file with the words of several recordings: a line for each, or a table with titles."""

from __future__ import annotations

import csv
import logging
import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path

from ..errors import KaldiMllrError
from .files import plain
from .stream import encode
from .text import legible, lines_of, read_text, read_typed

log = logging.getLogger(__name__)

_TEXT_COLUMNS = ("sentence", "text", "transcript", "transcription", "words")
_FILE_COLUMN = re.compile("path|file|audio|wav")
# Spreadsheets put a heading, a comment or "sep=;" above the titles.
_TITLES_WITHIN = 20


def comparable(name: str) -> str:
    """Names that look alike pair up: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name)


def _stem(name: str, stems: set[str]) -> str | None:
    name = comparable(name.replace("\\", "/").rpartition("/")[2])
    return next((each for each in (name, name.rpartition(".")[0]) if each in stems), None)


def _name_and_words(line: str) -> tuple[str, str]:
    if "|" in line.split()[0]:
        return line.partition("|")[0], line.rpartition("|")[2]
    name, *rest = re.split(r"\t" if "\t" in line else r"[ ,;]", line, maxsplit=1)
    return name.strip('"'), "".join(rest)


def _cells(lines: list[str], mark: str) -> Iterable[list[str]]:
    return csv.reader(lines, delimiter=mark) if mark in ",;" else (n.split(mark) for n in lines)


def _rows(lines: list[str], stems: set[str]) -> Iterator[tuple[str, str]]:
    """A name and its words from each line: apart by |, a tab, a comma or spaces, or in columns."""
    above = takewhile(lambda n: not _stem(_name_and_words(n)[0], stems), lines[:_TITLES_WITHIN])
    unclear = ""
    for number, line in enumerate(above):
        for mark in "\t,;|":
            titles = [title.strip('" ').lower() for title in line.split(mark)]
            said = next((titles.index(title) for title in _TEXT_COLUMNS if title in titles), None)
            named = [n for n, title in enumerate(titles) if _FILE_COLUMN.search(title)]
            if said is not None and len(titles) > 1 and (named or not number or "id" in titles):
                key = named[0] if named else int(not said)
                rows = _cells(lines[number + 1 :], mark)
                yield from ((row[key], row[said]) for row in rows if len(row) > max(key, said))
                return
            # With a digit or a dot, it is more likely the line of a recording that is not here.
            if mark != "|" and named and len(titles) > 2 and not re.search(r"[.\d]", line):
                unclear = line
    for name, words in map(_name_and_words, lines):
        if unclear and _stem(name, stems):
            raise KaldiMllrError(f'give the words the title "text"; the titles are {unclear}')
        yield name, words


def read_transcript_list(path: Path, stems: set[str], encoding: str | None) -> dict[str, str]:
    """The file's lines for recordings of these names. Most files are no such list."""

    def entries(text: str) -> dict[str, str]:
        rows = _rows([line for _, line in lines_of(text)], stems)
        return {stem: words for name, words in rows if words and (stem := _stem(name, stems))}

    try:
        # Read quietly first, so that only a list of ours gets a warning about its encoding.
        if path.stat().st_size < 1 << 28 and entries(
            legible(encode(read_text(plain(path))), encoding)
        ):
            return entries(read_typed(plain(path), encoding))
    except (KaldiMllrError, OSError, csv.Error) as error:
        if path.suffix:
            log.warning("%s is left out: %s", path, str(error).splitlines()[0])
    return {}
