"""Classes of phones for a phonetic tree: from a user's file, or from a lang folder."""

import re
from pathlib import Path

from ..errors import KaldiMllrError
from .files import FileName, plain
from .job_tables import existing
from .text import read_lines, read_symbols, split_words

# Stress digits and word-position marks, as in AH0_B.
_MARKS = re.compile(r"[0-9]?(_[BEIS])?$")


def without_position(phone: str) -> str:
    return re.sub("(?<=.)_[BEIS]$", "", phone)


def read_phone_classes(name: FileName, symbols: dict[str, int] | None = None) -> list[list[int]]:
    """One class a line, optionally after ``name:``. A bare phone stands for its variants too."""
    variants: dict[str, set[int]] = {}
    for symbol, number in (symbols or {}).items():
        for spelling in (symbol, symbol.rsplit("_", 1)[0], _MARKS.sub("", symbol)):
            variants.setdefault(spelling, set()).add(number)
    classes = []
    for number, line in read_lines(name):
        words = split_words(line.partition("#")[0])
        if words and words[0].endswith(":") and words[0] not in variants:
            words = words[1:]
        phones: set[int] = set()
        for word in words:
            if word not in variants and not re.fullmatch("[0-9]{1,9}", word):
                cure = "Spell it as phones.txt does." if symbols else "For names, add --lang-dir."
                raise KaldiMllrError(f'{name}, line {number}: unknown phone "{word}".\n{cure}')
            phones |= variants.get(word) or {int(word)}
        classes += [sorted(phones)] if phones else []
    if not classes:
        raise KaldiMllrError(f"{name} lists no phones.\nPut one class of phones on each line.")
    return classes


def read_lang_symbols(lang: FileName) -> dict[str, int]:
    return read_symbols(plain(existing(lang, "phones.txt", "Give a folder such as data/lang.")))


def read_lang_classes(lang: FileName) -> list[list[int]]:
    """The lang folder's own groups: its extra questions, and its sets of tied phones."""
    read_lang_symbols(lang)
    paths = [Path(lang, "phones", name) for name in ("extra_questions.int", "sets.int")]
    usable = [path for path in paths if path.exists() and path.read_bytes().strip()]
    return [group for path in usable for group in read_phone_classes(plain(path))]
