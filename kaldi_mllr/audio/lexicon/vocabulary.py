"""From a written word to a lexicon's entry, for transcripts, sentences and language models."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import filterfalse, groupby, takewhile
from typing import NamedTuple

from ...kaldi.stream import encode
from ...kaldi.text import split_words

_APOSTROPHES = str.maketrans(dict.fromkeys("’‘`´ʼ＇", "'"))
# Symbols that are spoken, so that they count as words and not as punctuation.
_SPOKEN = "&%@#"
# Punctuation that belongs to a word when it stands inside one.
_INSIDE = "'’‘`´＇\"·׳״_*"
_BRACKETS = ("[]", "{}", "【】", "［］", "〔〕", "｛｝", "＜＞", "（）")
# Round brackets also hold the ends of words, as in "word(s)".
_ROUND = r"(?<![\w(])\({1,2}[^()]{1,600}\){1,2}(?!\w)"
_NOTE = re.compile(
    "("
    + "".join(rf"\{a}[^\{a}\{b}\n]{{1,200}}\{b}|" for a, b in map(tuple, _BRACKETS))
    + rf"<[^<>\s][^<>\n]{{,200}}>|{_ROUND})"
)
# The broken-off start of a word: before a space, or before more of itself, as in "g-g-greasy".
_BROKEN = re.compile(r"(?i)\W*([^\W\d_]+)([-‐‑])(?:\W*$|(?=\1))")
_JOINTS = ("", "-", "‐", "‑")
_NOTE_GAP = "\0"
_SENTENCE_MARKS = ("<s>", "</s>")
# No entry with punctuation has more letters than this, and none with spaces has more words.
_MAX_LETTERS, _MAX_PHRASE = 64, 6
# A lexicon is Turkic if more than this share of its words have ı or İ.
_TURKIC_SHARE = 0.02


class Word(NamedTuple):
    """``spelling`` is the lexicon's, if it has the word. ``written`` is the transcript's.

    ``bare`` is that without the punctuation which was taken off. A later part of a written word has
    the ``joint`` before it: a hyphen, or nothing. A note has the number of words that follow it as
    its other ``reading``: the speech has either it, or those, or neither.
    """

    spelling: str
    written: str
    bare: str = ""
    joint: str | None = None
    reading: int | None = None


def is_note(word: str) -> bool:
    """Such as [cough], which is a sound and not the word "cough", or a broken-off "w-"."""
    return bool(_NOTE.fullmatch(word) or _BROKEN.fullmatch(word))


def settled(words: Sequence[Word], is_spoken: Callable[[int], bool]) -> Iterator[int]:
    """The positions that are left once each note, by its position, is read as words or is not."""
    at = 0
    while at < len(words):
        stop = at + 1 + (words[at].reading or 0)
        yield from range(at + 1, stop) if stop > at + 1 and is_spoken(at) else [at]
        at = stop


def without_notes(counts: Counter[str]) -> Counter[str]:
    return Counter({word: count for word, count in counts.items() if not is_note(word)})


def _composed(word: str) -> str:
    return word if word.isascii() else unicodedata.normalize("NFC", word.translate(_APOSTROPHES))


def _plain(word: str) -> str:
    """Without what is invisible, and with ligatures and wide letters spelt out."""
    if word.isascii():
        return word
    visible = "".join(c for c in _composed(word) if unicodedata.category(c) != "Cf")
    return unicodedata.normalize("NFKC", visible)


def _lower(normal: Callable[[str], str], is_turkic: bool, word: str) -> str:
    """In Turkic languages the capital of ı is I, and that of i is İ."""
    return normal(word).replace("I", "ı" if is_turkic else "i").replace("İ", "i").lower()


def _is_punctuation(character: str) -> bool:
    kind = unicodedata.category(character)
    return (
        kind[0] in "PZ" or kind in ("Cc", "Cf") or character in "`´⁄"
    ) and character not in _SPOKEN


def _punctuation(token: str) -> tuple[list[bool], list[bool]]:
    """For each character: whether it is punctuation, and whether it may be taken off.

    One that joins a word, as in "o'clock" or "3.5", may not.
    """
    is_mark, is_loose = [_is_punctuation(c) for c in token], [False] * len(token)
    for run in ([*run] for mark, run in groupby(range(len(token)), is_mark.__getitem__) if mark):
        marks, around = token[run[0] : run[-1] + 1], token[run[0] - 1] + token[run[-1] + 1 :][:1]
        is_inner = run[0] > 0 and len(around) == 2
        if is_inner and len(marks) == 1 and marks in ".,:٫٬" and around.isdecimal():
            is_mark[run[0]] = False
        elif not is_inner or any(
            c == "\u200b" or (unicodedata.category(c) != "Cf" and c not in _INSIDE) for c in marks
        ):
            is_loose[run[0] : run[-1] + 1] = [True] * len(run)
    return is_mark, is_loose


class Vocabulary:
    """Finds a lexicon's entries for what was typed, whatever its case and punctuation.

    ``encoding`` is that of any words, or of any text, whose bytes are not UTF-8.
    """

    def __init__(self, words: Iterable[str], encoding: str = "utf-8") -> None:
        self._words, self._encoding = dict.fromkeys(words), encoding
        self._indexes: dict[object, dict[str, list[str]]] = {}
        self._read: dict[str, list[Word]] = {}

    def __contains__(self, word: object) -> bool:
        return word in self._words

    def _legible(self, word: str) -> str:
        """Kaldi's own files pass their bytes through, which only ``encoding`` makes letters."""
        has_bytes = not word.isascii() and re.search("[\udc80-\udcff]", word)
        return encode(word).decode(self._encoding, "surrogateescape") if has_bytes else word

    @cached_property
    def _others(self) -> list[str]:
        return [*filterfalse(str.isascii, self._words)]

    @cached_property
    def _turkic_share(self) -> float:
        return sum("ı" in word or "İ" in word for word in self._others) / max(len(self._words), 1)

    @cached_property
    def _caseless(self) -> list[Callable[[str], str]]:
        """The ways to ignore case, in the order that suits the lexicon's language."""
        is_turkic = self._turkic_share > _TURKIC_SHARE
        ways = [is_turkic, not is_turkic] if self._turkic_share else [False]
        return [partial(_lower, normal, way) for normal in (_composed, _plain) for way in ways]

    def _capitals(self, word: str) -> str:
        return _plain(word).replace("i", "İ" if self._turkic_share > _TURKIC_SHARE else "I").upper()

    @cached_property
    def _ascii(self) -> dict[str, str]:
        """By their small letters, with spaces between. Most words need no other index."""
        index: dict[str, str] = {}
        for word in filter(str.isascii, self._words):
            small = word.lower()
            index[small] = f"{index[small]} {word}" if small in index else word
        return index

    def _alike(self, key: Callable[[str], str], form: str) -> list[str]:
        if key not in self._indexes:
            index = self._indexes[key] = {}
            for word in self._others:
                index.setdefault(key(self._legible(word)), []).append(word)
        wanted = key(form)
        plain = self._ascii.get(wanted.replace("İ", "i").replace("ı", "i").lower(), "").split()
        return [word for word in plain if key(word) == wanted] + self._indexes[key].get(wanted, [])

    def _match(self, form: str) -> str | None:
        """The nearest spelling: the same letters, then in another case, then in plainer letters."""
        if form in self._words or not form:
            return form or None
        if not form.isascii() and (entries := self._alike(_composed, form)):
            return entries[0]
        for key in self._caseless:
            if entries := self._alike(key, form):
                # A capital may only open a sentence, so the small letters come first.
                return min(entries, key=lambda word: (word != word.lower(), word.isupper()))
        # In capitals ß is SS. In small letters they are different words.
        entries = [w for w in self._alike(self._capitals, form) if form.isupper() or w.isupper()]
        return entries[0] if len(entries) == 1 else None

    def _note(self, note: str) -> str:
        """The lexicon may have it in other brackets, as <unk> for [unk]."""
        inner = note[1:-1].strip("()")
        forms = (note, *(f"{a}{inner}{b}" for a, b in ("[]", "<>", "{}", "()")))
        return next(filter(None, map(self._match, forms)), note)

    def _split(self, token: str) -> list[Word]:
        """Entries and unknown words, which meet at punctuation. Of all ways to divide the token, it
        has the fewest unknown letters, then the fewest marks taken off, then the fewest parts."""
        is_mark, is_loose = _punctuation(token)
        cuts = [
            at
            for at in range(len(token) + 1)
            if at in (0, len(token)) or any(is_mark[at - 1 : at + 1])
        ]
        best: dict[int, tuple[tuple[int, int, int], int, Word | None]] = {0: ((0, 0, 0), 0, None)}

        def offer(start: int, end: int, unknown: int, word: Word | None) -> None:
            letters, marks, parts = best[start][0]
            cost = (letters + unknown, marks + (word is None), parts + bool(word))
            if end not in best or cost < best[end][0]:
                best[end] = (cost, start, word)

        for number, start in enumerate(cuts[:-1]):
            if start not in best:
                continue
            if is_loose[start]:
                offer(start, start + 1, 0, None)
            elif not start or is_loose[start - 1]:
                end = next((at for at in cuts[number:-1] if is_loose[at]), len(token))
                offer(start, end, end - start, Word(token[start:end], token[start:end]))
            for end in cuts[number + 1 : number + _MAX_LETTERS]:
                has_letters = end - start <= _MAX_LETTERS and not all(is_mark[start:end])
                if has_letters and (entry := self._match(token[start:end])):
                    offer(start, end, 0, Word(entry, token[start:end]))
        words, at, following = list[Word](), len(token), 0
        while at:
            end, (_, at, word) = at, best[at]
            if word and words and token[end:following] in _JOINTS:
                words[-1] = words[-1]._replace(joint=token[end:following])
            if word:
                words, following = [*words, word._replace(bare=word.written)], at
        return [words[0]._replace(written=token)] if len(words) == 1 else words[::-1]

    def _choice(self, note: Word, said: str) -> list[Word]:
        """The note, and then its other reading if the lexicon has any of that."""
        read = self.read(said)
        words = [read[at]._replace(reading=None) for at in settled(read, lambda _: True)]
        words *= any(word.spelling in self._words for word in words)
        return [note._replace(reading=len(words)), *words]

    def _words_of(self, token: str) -> Iterator[Word]:
        if _NOTE.fullmatch(token):
            entry, written = (
                self._note(token.replace(_NOTE_GAP, "_")),
                token.replace(_NOTE_GAP, " "),
            )
            if entry in self._words:
                yield Word(entry, written)
            elif entry.lower() not in _SENTENCE_MARKS:
                yield from self._choice(Word(entry, written), written[1:-1].strip("()"))
        elif spelling := self._match(token):
            yield Word(spelling, token)
        elif len(parts := _NOTE.split(token)) > 1:
            yield from (word for part in parts for word in self._words_of(part))
        elif (start := _BROKEN.match(token)) and self._lacks(token):
            yield from self._choice(Word(start[1] + start[2], start[0]), start[1])
            yield from self._words_of(token[start.end() :])
        else:
            yield from self._split(token)

    def _lacks(self, token: str) -> bool:
        """Whether no entry has its first hyphen, as that of "re-read," does."""
        return not any(
            re.search("[-‐‑]", w.spelling) and w.spelling in self._words
            for w in self._split(token)[:1]
        )

    def _with_phrases(self, words: list[Word]) -> Iterator[Word]:
        """An unknown word may be part of an entry of several, such as ICE_CREAM."""
        at = 0
        while at < len(words):
            if (size := words[at].reading) is not None:
                yield from words[at : (at := at + size + 1)]
                continue
            plain = [*takewhile(lambda word: word.reading is None, words[at : at + _MAX_PHRASE])]
            runs = (plain[:size] for size in range(len(plain), 1, -1))
            for run in (run for run in runs if any(w.spelling not in self._words for w in run)):
                if len(run) > 1 and (entry := self._match("_".join(w.spelling for w in run))):
                    yield Word(entry, " ".join(word.written for word in run))
                    at += len(run)
                    break
            else:
                yield words[at]
                at += 1

    def read(self, text: str) -> list[Word]:
        """Words that the lexicon lacks stay as typed, without punctuation.

        A word of the lexicon matches byte for byte.
        """
        tokens = split_words(text.replace("\n", " "))
        if all(token in self._words for token in tokens):
            return [Word(token, self._legible(token)) for token in tokens]

        # Brackets can also be letters, as in Buckwalter's spelling of Arabic.
        def joined(note: re.Match[str]) -> str:
            start = text.rfind(" ", 0, note.start()) + 1
            opening = text[start : note.end()].split()[0]
            return note[0] if opening in self._words else _NOTE_GAP.join(note[0].split())

        words = []
        for token in split_words(_NOTE.sub(joined, text).replace("\n", " ")):
            if token in self._words:
                words.append(Word(token, self._legible(token)))
                continue
            for part in self._legible(token).split():
                if part not in self._read:
                    self._read[part] = list(self._words_of(part))
                words += self._read[part]
        return list(self._with_phrases(words))

    def words(self, text: str) -> list[str]:
        """Where no audio can decide: round brackets hold words, and all else that may is a note."""
        return self.readings(text)[0]

    def readings(self, text: str) -> list[list[str]]:
        """That one, and any other with only notes."""
        read = self.read(text)
        asides = [*settled(read, lambda at: re.match(r"\([^(]", read[at].written) is not None)]
        notes = [*settled(read, lambda _: False)]
        return [
            [read[at].spelling for at in kept] for kept in [asides, notes][: 1 + (asides != notes)]
        ]
