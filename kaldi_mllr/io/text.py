"""Text files as people save them: any line ending, a byte-order mark, UTF-16, blank lines."""

import codecs
import contextlib
import logging
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from ..base import limits
from ..errors import KaldiMllrError
from .files import FileName, Input, plain, write_bytes
from .stream import decode, encode

log = logging.getLogger(__name__)

_WESTERN = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
# ASCII only: to Kaldi a no-break space is part of a word.
_BLANKS = re.compile(r"[ \t\f\v]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def legible(raw: bytes, encoding: str | None, name: FileName = "") -> str:
    """What people typed: UTF-8, or else ``encoding``. A guess at that is named, given a
    ``name``."""
    with contextlib.suppress(UnicodeDecodeError):
        if not (encoding and b"\0" in raw):
            return raw.decode()
    if encoding is None:
        if name:
            log.warning(
                "%s is not UTF-8, so it is read as Windows-1252; if it has another encoding, give "
                "--encoding",
                name,
            )
        # Its five unused bytes must stay apart, or two words could become one.
        return "".join(_WESTERN[byte] for byte in raw)
    try:
        return raw.decode(encoding, "strict" if name else "surrogateescape")
    except UnicodeDecodeError:
        raise KaldiMllrError(
            f"{name} is neither UTF-8 nor {encoding}.\nGive its encoding as --encoding."
        ) from None


def read_text(name: FileName, limit: int = limits.TEXT_ENTRY_BYTES) -> str:
    """Kaldi's: bytes that are not UTF-8 pass through."""
    return _read(name, decode, limit)


def read_typed(name: FileName, encoding: str | None) -> str:
    """A transcript or a lexicon, as ``legible`` has it."""
    return _read(name, lambda raw: legible(raw, encoding, name), limits.TEXT_ENTRY_BYTES)


def _read(name: FileName, unmarked: Callable[[bytes], str], limit: int) -> str:
    with Input(name) as source:
        reader = source.reader
        reader.kind = "text"
        raw = reader.peek(limit + 1)
    if len(raw) > limit:
        raise reader.error(f"it is larger than the limit of {limit} bytes")
    encoding = next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)
    try:
        text = raw.decode(encoding) if encoding else unmarked(raw.removeprefix(codecs.BOM_UTF8))
    except UnicodeDecodeError:
        raise reader.error(f"it is not valid {encoding}", "Save it as UTF-8.") from None
    if "\0" in text:
        raise reader.error(
            "it holds zero bytes, so it is binary, or UTF-16 without a byte-order mark",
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
