"""Which of a model's phones stand for each phone of another language."""

import re
import unicodedata
from collections.abc import Container, Mapping

from ...errors import KaldiMllrError
from ...kaldi.files import FileName, plain
from ...kaldi.text import lines_of, read_typed


def read_phone_map(name: FileName, known: Container[str], encoding: str) -> dict[str, list[str]]:
    """``known`` are the model's phones. A phone with nothing after it is not mapped yet."""
    table: dict[str, list[str]] = {}
    for number, line in lines_of(unicodedata.normalize("NFC", read_typed(plain(name), encoding))):
        if not (fields := re.sub(r"(^|\s)#\s.*", "", line).split())[1:]:
            continue
        phone, *theirs = fields
        if lacking := next((name for name in theirs if name not in known), None):
            raise KaldiMllrError(
                f'{name}, line {number}: the model has no phone "{lacking}".\n'
                "Each line has a phone of the lexicon and then the model's phones for it, which "
                '"kaldi-mllr info <model>" lists.'
            )
        if table.setdefault(phone, theirs) != theirs:
            raise KaldiMllrError(
                f'{name}, line {number}: "{phone}" is mapped a second time.\nKeep one of the lines.'
            )
    return table


def lines_to_fill(examples: Mapping[str, str]) -> list[str]:
    """For each phone, with a word that has it, a line of a map that lacks the model's phones."""
    return [f"{phone:8} # as in {word}" for phone, word in examples.items()]
