"""Text files as people save them: any line ending, a byte-order mark, UTF-16, blank lines."""

import codecs
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from webencodings import Encoding, decode

from ..base import limits
from ..errors import KaldiMllrError
from .files import FileName, Input, plain, write_bytes
from .stream import encode

# ASCII only: to Kaldi a no-break space is part of a word.
_BLANKS = re.compile(r"[ \t\f\v]+")


def read_text(name: FileName, limit: int = limits.TEXT_ENTRY_BYTES) -> str:
    """Kaldi's: bytes that are not UTF-8 pass through."""
    return read_typed(name, "utf-8", limit, "surrogateescape")


def read_typed(
    name: FileName, encoding: str, limit: int = limits.TEXT_ENTRY_BYTES, errors: str = "strict"
) -> str:
    """What people typed: by its byte-order mark, or else in ``encoding``."""
    with Input(name) as source:
        reader = source.reader
        reader.kind = "text"
        raw = reader.peek(limit + 1)
    if len(raw) > limit:
        raise reader.error(f"it is larger than the limit of {limit} bytes")
    try:
        text: str = decode(raw, Encoding(encoding, codecs.lookup(encoding)), errors)[0]
    except UnicodeDecodeError as error:
        line = len((error.object[: error.start] + b".").splitlines())
        raise KaldiMllrError(
            f"{name}, line {line}: it is not valid {error.encoding}.\n"
            "Save it as UTF-8, or give its encoding, as in --encoding=cp1252."
        ) from error
    if "\0" in text:
        raise reader.error(
            "it holds zero bytes, so it is binary, UTF-32, or UTF-16 without a byte-order mark",
            "Give a text file, saved as UTF-8.",
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def split_words(text: str) -> list[str]:
    return [word for word in _BLANKS.split(text) if word]


def lines_of(
    text: str, keep_marks: bool = False, keep_tabs: bool = False
) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, trimmed, with its number.

    Files joined with cat have byte-order marks at the starts of lines.
    """
    for number, line in enumerate(text.split("\n"), 1):
        line = line if keep_marks else line.lstrip("\ufeff")
        if trimmed := line.strip(" \t\f\v"):
            yield number, line.strip(" \f\v") if keep_tabs else trimmed


def read_lines(name: FileName) -> Iterator[tuple[int, str]]:
    return lines_of(read_text(name))


def read_keyed(name: FileName, keep_marks: bool = False) -> dict[str, str]:
    """``key rest-of-line`` lines, in the file's order."""
    table: dict[str, str] = {}
    for number, line in lines_of(read_text(name), keep_marks):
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
    """``words.txt`` or ``phones.txt``. To Kaldi, a byte-order mark is part of a symbol."""
    table = {}
    for symbol, number in read_keyed(name, keep_marks=True).items():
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
