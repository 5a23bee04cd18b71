"""From a transcript as people type it to the words of a lexicon."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from ..io.stream import encode
from ..io.text import legible, split_words

_APOSTROPHES = str.maketrans(dict.fromkeys("’‘`´ʼ＇", "'"))
# Symbols that are spoken, so that they count as words and not as punctuation.
_SPOKEN = "&%@#"
# Punctuation that belongs to a word when it stands inside one.
_INSIDE = "'’‘`´＇\"·׳״_*"
_NOTE = re.compile(
    r"(\[[^][\n]{1,200}\]|\{[^{}\n]{1,200}\}|<[^<>\s][^<>\n]{,200}>|【[^【】\n]{1,200}】|［[^［］\n]{1,200}］)"
)
_NOTE_GAP = "\0"
_ZERO_WIDTH_SPACE = "\u200b"


class Word(NamedTuple):
    """``spelling`` is the lexicon's, if it has the word. ``written`` is the transcript's."""

    spelling: str
    written: str


def is_note(word: str) -> bool:
    """Such as [cough], which is a sound and not the word "cough"."""
    return bool(_NOTE.fullmatch(word))


def _composed(word: str) -> str:
    return word if word.isascii() else unicodedata.normalize("NFC", word.translate(_APOSTROPHES))


def _plain(word: str) -> str:
    """Without what is invisible, and with ligatures and wide letters spelt out."""
    if word.isascii():
        return word
    visible = "".join(c for c in _composed(word) if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFKC", visible)


def _is_punctuation(character: str) -> bool:
    kind = unicodedata.category(character)
    return (
        kind[0] in "PZ" or kind in ("Cc", "Cf") or character in "`´"
    ) and character not in _SPOKEN


def _stripped(token: str, kept: str = "") -> str:
    return token.strip("".join(c for c in token if _is_punctuation(c) and c not in kept))


def _parts(token: str) -> list[str]:
    """Cut at the punctuation of any script, but not inside a number such as 3.5."""

    def cuts(at: int) -> bool:
        character, around = token[at], token[at - 1 : at] + token[at + 1 : at + 2]
        if character in ".,:٫٬" and len(around) == 2 and around.isdecimal():
            return False
        is_mark = unicodedata.category(character)[0] == "P" and character not in _INSIDE + _SPOKEN
        return is_mark or character in (_ZERO_WIDTH_SPACE, "⁄")

    runs = groupby(range(len(token)), cuts)
    return ["".join(token[at] for at in run) for is_cut, run in runs if not is_cut]


class Vocabulary:
    """Finds a lexicon's spelling of what was typed, whatever its case and punctuation.

    ``encoding`` is that of any words, or of any text, whose bytes are not UTF-8.
    """

    def __init__(self, words: Iterable[str], encoding: str | None = None) -> None:
        self._words, self._encoding = dict.fromkeys(words), encoding
        self._indexes: dict[int, dict[str, list[str]]] = {}
        self._read: dict[str, list[Word]] = {}

    def __contains__(self, word: object) -> bool:
        return word in self._words

    def _legible(self, word: str, name: str = "") -> str:
        return word if word.isascii() else legible(encode(word), self._encoding, name)

    @cached_property
    def _is_turkic(self) -> bool:
        """Then the capital of ı is I, and that of i is İ."""
        return 50 * sum("ı" in word or "İ" in word for word in self._words) > len(self._words)

    def _lower(self, word: str) -> str:
        return (word.replace("I", "ı") if self._is_turkic else word).replace("İ", "i").lower()

    def _capitals(self, word: str) -> str:
        return (word.replace("i", "İ") if self._is_turkic else word).upper()

    def _alike(self, number: int, key: Callable[[str], str], form: str) -> list[str]:
        if number not in self._indexes:
            index = self._indexes[number] = {}
            for word in self._words:
                index.setdefault(key(self._legible(word)), []).append(word)
        return self._indexes[number].get(key(form), [])

    def match(self, form: str) -> str | None:
        """The nearest spelling: the same letters, then in another case, then in plainer letters."""
        if form in self._words or not form:
            return form or None
        if not form.isascii() and (found := self._alike(0, _composed, form)):
            return found[0]
        for number, normal in ((1, _composed), (2, _plain)):
            if found := self._alike(number, lambda word: self._lower(normal(word)), form):  # noqa: B023
                # A capital may only open a sentence, so the small letters come first.
                return min(found, key=lambda word: (word != word.lower(), word.isupper()))
        # In capitals ß is SS. In small letters they are different words.
        found = self._alike(3, lambda word: self._capitals(_plain(word)), form)
        found = [word for word in found if form.isupper() or word.isupper()]
        return found[0] if len(found) == 1 else None

    def _find(self, token: str) -> str | None:
        """As it stands; then without the punctuation around it, apostrophes and stops last."""
        forms = dict.fromkeys([token, *(_stripped(token, kept) for kept in ("'’.", "'’", ""))])
        return next(filter(None, map(self.match, forms)), None)

    def _clitics(self, word: str) -> list[Word] | None:
        """Two words that meet at an apostrophe, as in "dog" and "'s", or "l'" and "eau"."""
        at = word.translate(_APOSTROPHES).rfind("'")
        for cut in (at, at + 1) if 0 < at < len(word) - 1 else ():
            if (head := self.match(word[:cut])) and (tail := self.match(word[cut:])):
                return [Word(head, word[:cut]), Word(tail, word[cut:])]
        return None

    def _words_of(self, token: str) -> Iterator[Word]:
        if is_note(token):
            note = token.replace(_NOTE_GAP, "_")
            yield Word(self.match(note) or note, token.replace(_NOTE_GAP, " "))
        elif found := self.match(token):
            yield Word(found, token)
        elif len(parts := _NOTE.split(token)) > 1:
            yield from (word for part in parts for word in self._words_of(part))
        elif found := self._find(token):
            yield Word(found, token)
        elif len(parts := _parts(bare := _stripped(token))) > 1:
            yield from (word for part in parts for word in self._words_of(part))
        elif bare:
            yield from self._clitics(bare) or [Word(bare, token)]

    def read(self, text: str, name: str = "") -> list[Word]:
        """Words that the lexicon lacks stay as typed, without punctuation.

        A word of the lexicon matches byte for byte. ``name`` is for a guess at another's encoding.
        """
        tokens = split_words(text.replace("\n", " "))
        if not all(token in self._words for token in tokens):
            # Brackets can also be letters, as in Buckwalter's spelling of Arabic.
            def joined(note: re.Match[str]) -> str:
                start = text.rfind(" ", 0, note.start()) + 1
                opening = text[start : note.end()].split()[0]
                return note[0] if opening in self._words else _NOTE_GAP.join(note[0].split())

            tokens = split_words(_NOTE.sub(joined, text).replace("\n", " "))
        found = []
        for token in tokens:
            if token in self._words:
                found.append(Word(token, self._legible(token)))
                continue
            for part in self._legible(token, name).split():
                if part not in self._read:
                    self._read[part] = list(self._words_of(part))
                found += self._read[part]
        return found

    def words(self, text: str, name: str = "") -> list[str]:
        return [word.spelling for word in self.read(text, name)]
