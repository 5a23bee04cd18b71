"""Text files as people save them: any line ending, a byte-order mark, UTF-16, blank lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from ..base import limits
from ..errors import KaldiMllrError
from .files import FileName, Input, plain, write_bytes
from .stream import decode, encode

# ASCII only: to Kaldi a no-break space is part of a word.
_BLANKS = re.compile(r"[ \t\f\v]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(name: FileName, limit: int = limits.TEXT_ENTRY_BYTES, legacy: bool = False) -> str:
    """Bytes that are not UTF-8 pass through, or with ``legacy`` are read as Windows-1252."""
    with Input(name) as source:
        reader = source.reader
        reader.kind = "text"
        raw = reader.peek(limit + 1)
    if len(raw) > limit:
        raise reader.error(f"it is larger than the limit of {limit} bytes")
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    try:
        text = raw.decode(encoding) if encoding else decode(raw, legacy)
    except UnicodeDecodeError:
        raise reader.error(f"it is not valid {encoding}", "Save it as UTF-8.") from None
    if "\0" in text:
        raise reader.error(
            "it holds zero bytes, so it is binary, or UTF-16 without a byte-order mark",
            "Give a text file, saved as UTF-8.",
        )
    # Files joined with cat carry marks in the middle.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def split_words(text: str) -> list[str]:
    return [word for word in _BLANKS.split(text) if word]


def read_lines(name: FileName, legacy: bool = False) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, trimmed, with its number."""
    for number, line in enumerate(read_text(name, legacy=legacy).split("\n"), 1):
        if line := line.strip(" \t\f\v"):
            yield number, line


def read_keyed(name: FileName) -> dict[str, str]:
    """``key rest-of-line`` lines, in the file's order."""
    table: dict[str, str] = {}
    for number, line in read_lines(name):
        key, *rest = _BLANKS.split(line, maxsplit=1)
        if len(encode(key)) > limits.KEY_BYTES:
            raise KaldiMllrError(
                f"{name}, line {number}: the key is longer than {limits.KEY_BYTES} bytes.\n"
                "Each line starts with a short key and a space."
            )
        if key in table:
            raise KaldiMllrError(
                f'{name}, line {number}: the key "{key}" is repeated.\nKeep one line for each key.'
            )
        table[key] = rest[0] if rest else ""
    return table


def read_lists(name: FileName) -> dict[str, list[str]]:
    return {key: split_words(rest) for key, rest in read_keyed(name).items()}


def read_numbers(name: FileName) -> list[int]:
    """A list such as ``silence.csl`` or ``oov.int``."""
    return [int(number) for number in re.findall("[0-9]{1,9}", read_text(name))]


def read_spk2utt(name: FileName) -> dict[str, list[str]]:
    speakers = read_lists(name)
    owner: dict[str, str] = {}
    for speaker, utterances in speakers.items():
        for utterance in utterances:
            if utterance in owner:
                raise KaldiMllrError(
                    f'{name}: "{utterance}" is listed under "{owner[utterance]}" and again under '
                    f'"{speaker}".\nList each utterance once. If this is utt2spk, give spk2utt.'
                )
            owner[utterance] = speaker
    return speakers


def read_symbols(name: FileName) -> dict[str, int]:
    """``words.txt`` or ``phones.txt``."""
    table = {}
    for symbol, number in read_keyed(name).items():
        if not re.fullmatch(r"[0-9]{1,10}", number):
            raise KaldiMllrError(
                f'{name}: "{symbol}" is followed by "{number}".\n'
                "Each line of a symbol table holds a symbol and its number."
            )
        table[symbol] = int(number)
    return table


def write_lines(path: Path, table: Mapping[str, object], sort: bool = True) -> None:
    """``key value`` lines, by default in Kaldi's order."""
    keys = sorted(table, key=encode) if sort else table
    write_bytes(plain(path), encode("".join(f"{key} {table[key]}".rstrip() + "\n" for key in keys)))
