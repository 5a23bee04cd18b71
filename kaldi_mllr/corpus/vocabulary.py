"""From a transcript as people type it to the words of a lexicon."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator

_APOSTROPHES = str.maketrans(dict.fromkeys("’‘`´ʼ", "'"))
# Symbols that are spoken, so that they count as words and not as punctuation.
_SPOKEN = "&%@#"


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word.translate(_APOSTROPHES)).casefold()


def _is_punctuation(character: str) -> bool:
    kind = unicodedata.category(character)
    return (kind[0] in "PZC" and kind != "Cs" and character not in _SPOKEN) or character in "`´"


def _stripped(token: str, kept: str = "") -> str:
    return token.strip("".join(c for c in token if _is_punctuation(c) and c not in kept))


class Vocabulary:
    """Finds a lexicon's spelling of what was typed, whatever its case and punctuation."""

    def __init__(self, words: Iterable[str]) -> None:
        self._words = dict.fromkeys(words)
        self._folded = {_folded(word): word for word in reversed(self._words)}

    def __contains__(self, word: str) -> bool:
        return word in self._words

    def _find(self, token: str) -> str | None:
        """As it stands; then without the punctuation around it, apostrophes and stops last."""
        for form in (token, *(_stripped(token, kept) for kept in ("'’.", "'’", ""))):
            if found := form if form in self._words else self._folded.get(_folded(form)):
                return found
        return None

    def _clitics(self, word: str) -> list[str] | None:
        """Two words that meet at an apostrophe, as in "dog" and "'s", or "l'" and "eau"."""
        head, mark, tail = _folded(word).rpartition("'")
        for pair in ((head, mark + tail), (head + mark, tail)):
            if head and tail and all(part in self._folded for part in pair):
                return [self._folded[part] for part in pair]
        return None

    def _words_of(self, token: str) -> Iterator[str]:
        if re.fullmatch(r"\[\w+\]|\{\w+\}|<\w+>", note := _stripped(token, "[]{}")):
            # A note such as [cough] is a sound, and not the word "cough".
            yield note if note in self._words else self._folded.get(_folded(note), note)
        elif found := self._find(token):
            yield found
        elif len(parts := re.split(r"[-‐‑–—―/…]|\.{2,}|[,.;:!?](?=\D)", _stripped(token))) > 1:
            for part in parts:
                yield from self._words_of(part)
        elif parts[0]:
            yield from self._clitics(parts[0]) or parts

    def words(self, text: str) -> list[str]:
        """In the lexicon's spelling. Those that it lacks stay as typed, without punctuation."""
        text = re.sub(r"\[\w[\w ]{,60}\]", lambda note: "_".join(note[0].split()), text)
        return [word for token in text.split() for word in self._words_of(token)]
