"""Lexicons: a lang folder's, or a text file of words and their phones."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import KaldiMllrError, first_few
from ...gmm.lexicon import (
    FstLexicon,
    Lexicon,
    Pronunciation,
    PronunciationLexicon,
    WithPlainUnknown,
    phone_graph,
)
from ...kaldi.files import FileName, plain, read_object
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.folders.mfa import POSITIONS
from ...kaldi.fst import read_fst
from ...kaldi.job_tables import existing
from ...kaldi.text import lines_of, read_lines, read_numbers, read_symbols, read_typed, split_words
from .phone_map import lines_to_fill, read_phone_map

log = logging.getLogger(__name__)
# The Montreal Forced Aligner's dictionaries have a few phones too rare for its models, which it
# leaves out. Up to this share of such entries is let through for those models.
_RARE_SHARE = 0.05
_NUMBER = re.compile(r"[0-9]*\.?[0-9]+(e-?[0-9]+)?")
_UNKNOWN = re.compile(r"(?i)[<[](unk|oov|spoken_noise)[]>]")
_NOISES = ("spn", "unk", "oov", "spoken_noise", "gbg", "garbage", "nsn", "noise")
# A word with more paths to say it than this is a language model of phones.
_MAX_ARCS = 200
_LANG = "Give a folder that utils/prepare_lang.sh made, such as data/lang."


class Dictionary(NamedTuple):
    """A lexicon with its words' numbers. ``unknown`` is the word that stands for all others.

    ``unknown_phones`` are those that the model lacks, each with the words that lose a
    pronunciation by it. With a phone map, ``lexicon_phones`` has for each word and pronunciation
    the lexicon's own phones, each with the number of the model's that stand for it.
    """

    lexicon: Lexicon
    words: dict[str, int]
    unknown: int
    unknown_phones: Mapping[str, list[str]] = {}
    lexicon_phones: Mapping[tuple[str, tuple[int, ...]], list[tuple[str, int]]] = {}


def _noise_phone(
    phones: Mapping[str, int], silences: list[int], pause: int, named: str = ""
) -> int:
    """The phone for unknown words: by its name, or any kind of silence but the ``pause``."""
    bare = [name for name in phones if not name.endswith(POSITIONS[:3])]
    bare = [name.removesuffix("_S") for name in bare]
    usual = [n for known in _NOISES for n in bare if n.lower().strip("<>[]") == known]
    pauses = {"sil", "sp", *(name.lower() for name, number in phones.items() if number == pause)}
    alone = _by_place(phones)["S"]
    others = [n for n in bare if alone.get(n, 0) in silences and n.lower() not in pauses]
    return next(filter(None, map(alone.get, (named, *usual, *others))), pause)


def read_lang(lang: FileName) -> Dictionary:
    symbols = read_symbols(plain(existing(lang, "words.txt", _LANG)))
    phones = read_symbols(plain(existing(lang, "phones.txt", _LANG)))
    start, endings, sizes, arcs = read_object(
        plain(path := existing(lang, "L.fst", _LANG)), read_fst, "a lexicon as an FST"
    )
    arcs = arcs.copy()
    arcs["input"][np.isin(arcs["input"], [n for name, n in phones.items() if name[0] == "#"])] = 0
    if not len(arcs) or not np.isin(arcs["input"], [0, *phones.values()]).all():
        raise KaldiMllrError(f"{path} has phones that phones.txt beside it does not.\n{_LANG}")
    lists = (Path(lang, "phones", name) for name in ("optional_silence.csl", "silence.csl"))
    silence = next((n for path in lists if path.exists() for n in read_numbers(plain(path))), 0)
    spoken = set(np.unique(arcs["output"]).tolist()) - {0}
    words = {word: number for word, number in symbols.items() if number in spoken}
    unknown = read_numbers(plain(existing(lang, "oov.int", _LANG)))
    if not spoken.intersection(unknown[:1]) or len(words) < len(spoken):
        raise KaldiMllrError(f"{path} does not go with words.txt and oov.int beside it.\n{_LANG}")
    lexicon: Lexicon = FstLexicon(start, endings, sizes, arcs, silence)
    paths = [
        (at, arc)
        for at, leaving in enumerate(phone_graph(lexicon, unknown[:1]).arcs)
        for arc in leaving
    ]
    if len(paths) > _MAX_ARCS or any(arc.target <= at for at, arc in paths):
        log.info("%s lets an unknown word be any phones; here it is one phone of noise.", path)
        listed = read_numbers(plain(existing(lang, "phones/silence.csl", _LANG)))
        noise, model_word = _noise_phone(phones, listed, silence), min(spoken - {unknown[0]})
        lexicon = WithPlainUnknown(lexicon, unknown[0], noise, model_word)
    return Dictionary(lexicon, words, unknown[0])


def read_align_lexicon(name: FileName) -> Lexicon:
    """``phones/align_lexicon.int``, in which word 0 has the optional silence."""
    words = defaultdict[int, list[Pronunciation]](list)
    for _, line in read_lines(name):
        word, *rest = (int(field) for field in line.split() if field.isdecimal())
        if rest[1:]:
            words[word].append(Pronunciation(tuple(rest[1:])))
    return PronunciationLexicon(words, words[0][0].phones[0] if 0 in words else 0)


def _composed_phones(line: str) -> str:
    """A phone is the same in any of Unicode's normal forms. The word stays as it is.

    Spaces pasted from a web page do not break a line, but they part its fields.
    """
    word, *rest = fields if len(fields := split_words(line)) > 1 else line.split() or [line]
    return " ".join([word.rstrip(), *unicodedata.normalize("NFC", " ".join(rest)).split()])


def _entries(
    name: FileName, phones: Container[str], encoding: str
) -> Iterator[tuple[str, list[float], list[str]]]:
    """Each line's word, its probabilities, and its phones."""
    lines = [
        (number, re.sub(r"\s#\s.*", "", line) if "#" in line else line)
        for number, line in lines_of(read_typed(name, encoding))
        if not line.startswith(";;;")
    ]
    # Then an entry can have several words.
    has_tabs = all("\t" in line for _, line in lines)
    for number, line in lines:
        word, *rest = line.split() if line.isascii() else split_words(_composed_phones(line))
        if has_tabs and " " in (head := line.partition("\t")[0].strip()):
            more = [*takewhile(lambda field: not _NUMBER.fullmatch(field), split_words(head)[1:])]
            word, rest = "_".join([word, *more]), rest[len(more) :]
        numbers: list[float] = []
        while len(rest) > 1 and rest[0] < ":" and len(numbers) < 4 and _NUMBER.fullmatch(rest[0]):
            if rest[0] in phones or f"{rest[0]}_B" in phones:
                break
            numbers.append(float(rest.pop(0)))
        if not rest:
            raise KaldiMllrError(
                f'{name}, line {number}: "{word[:60]}" has no phones.\n'
                "Each line of a lexicon has a word and then its phones."
            )
        # CMUdict numbers the variants, as in READ(2).
        yield re.sub(r"(?<=.)\([0-9]+\)$", "", word) if word[-1] == ")" else word, numbers, rest


def _by_place(phones: Mapping[str, int]) -> dict[str, Mapping[str, int]]:
    """For each of Kaldi's marks for the place in the word: a plain name's phone there."""
    phones = {unicodedata.normalize("NFC", name): number for name, number in phones.items()}
    return {
        mark: {**phones, **{name[:-2]: n for name, n in phones.items() if name[-2:] == f"_{mark}"}}
        for mark in "BIES"
    }


def _placed(names: list[str], by_place: dict[str, Mapping[str, int]]) -> tuple[int, ...]:
    """0 for an unknown phone."""
    marks = "S" if len(names) == 1 else f"B{'I' * (len(names) - 2)}E"
    return tuple([by_place[mark].get(name, 0) for name, mark in zip(names, marks, strict=True)])


class _Pronunciations(dict[int, list[Pronunciation]]):
    """Made for a word when it is first asked for, since a run needs few of a large lexicon's."""

    def __init__(self, by_place: dict[str, Mapping[str, int]], silence_probability: float) -> None:
        self._by_place, self._usual = by_place, Pronunciation((), 1.0, silence_probability)[1:]
        # Text, since lists would keep the garbage collector busy.
        self._lines: dict[int, str] = {}

    def add(self, word: int, numbers: list[float], phones: list[str]) -> None:
        line = f"{' '.join(map(str, numbers)) if numbers else ''}\t{' '.join(phones)}\n"
        self._lines[word] = self._lines.get(word, "") + line

    def __missing__(self, word: int) -> list[Pronunciation]:
        variants, usual = dict[tuple[int, ...], Pronunciation](), self._usual
        for line in self._lines.get(word, "").split("\n")[:-1]:
            columns, _, phones = line.partition("\t")
            numbers, placed = (
                [*map(float, columns.split())],
                _placed(phones.split(" "), self._by_place),
            )
            # As in the Montreal Forced Aligner, 0 in a column about silence means its default.
            given = [n or usual[at] * bool(at) for at, n in enumerate(numbers)]
            variants.setdefault(placed, Pronunciation(placed, *given, *usual[len(given) :]))
        return self.setdefault(word, [*variants.values()])


def check_phones(dictionary: Dictionary, name: FileName, exp: ExpDir) -> None:
    """Phones that the model lacks are an error."""
    if not (foreign := dictionary.unknown_phones):
        return
    listed = first_few(sorted(foreign, key=lambda phone: -len(foreign[phone])), 40)
    said = f"{name} has phones that {exp.name} does not: {listed}"
    said += f' (first in "{next(iter(foreign.values()))[0]}")'
    if exp.audio.phone_map:
        lines = "\n".join(lines_to_fill({phone: words[0] for phone, words in foreign.items()}))
        raise KaldiMllrError(
            f"{said}.\nAdd these lines to {exp.audio.phone_map}, each with the model's phones "
            f"before its #:\n{lines}"
        )
    if exp.mfa_settings and len(set().union(*foreign.values())) < _RARE_SHARE * len(
        dictionary.words
    ):
        log.warning("%s; those pronunciations are left out", said)
        return
    known, cure = {phone.partition("_")[0] for phone in exp.phones}, "Give"
    if any(phone.rstrip("012") in known for phone in foreign):
        cure = "Take the stress digits off, or give"
    elif any(phone.swapcase() in known for phone in foreign):
        cure = "Change the phones' case, or give"
    raise KaldiMllrError(
        f"{said}.\n{cure} a lexicon in the phones that the model was trained with. For another "
        'language give --phone-map; "kaldi-mllr validate" prints the lines to fill in.'
    )


def read_text_lexicon(name: FileName, exp: ExpDir) -> Dictionary:
    """Kaldi's ``lexicon.txt`` or ``lexiconp.txt``, CMUdict, or a Montreal Forced Aligner's."""
    phones, settings = exp.phones, exp.mfa_settings
    usual = (settings.get("optional_silence_phone"), "sil", "SIL")
    silences = [
        *(phones[n] for n in usual if n in phones),
        *exp.silence_phones,
        *exp.model.transitions.likely_silence,
    ]
    if not phones or not silences:
        raise KaldiMllrError(
            f"{exp.name} has no phones.txt that names its phones and its silence.\n"
            "Copy it there from the lang folder, or give that folder as the lexicon."
        )
    silence = silences[0]
    words, foreign, by_place = dict[str, int](), dict[str, list[str]](), _by_place(phones)
    mapped = (
        read_phone_map(exp.audio.phone_map, by_place["S"], exp.audio.encoding)
        if exp.audio.phone_map
        else {}
    )
    lexicon_phones: dict[tuple[str, tuple[int, ...]], list[tuple[str, int]]] = {}
    pronunciations = _Pronunciations(by_place, settings.get("silence_probability", 0.5))
    anywhere = {phone for phone in by_place["S"] if all(phone in t for t in by_place.values())}
    for word, numbers, spelt in _entries(name, {*phones, *mapped}, exp.audio.encoding):
        names = spelt
        if mapped or not anywhere.issuperset(spelt):
            names = [part for phone in spelt for part in mapped.get(phone, [phone])]
            if not all(placed := _placed(names, by_place)):
                for lacking in (phone for phone, n in zip(names, placed, strict=True) if not n):
                    foreign.setdefault(lacking, []).append(word)
                continue
            if mapped:
                lexicon_phones.setdefault(
                    (word, placed), [(p, len(mapped.get(p, [p]))) for p in spelt]
                )
        pronunciations.add(words.setdefault(word, len(words) + 1), numbers, names)
    if not words and not foreign:
        raise KaldiMllrError(f"{name} lists no words.\nPut a word and its phones on each line.")
    bracketed = (word for word in words if word[0] in "<[")
    unknown = next((words[word] for word in bracketed if _UNKNOWN.fullmatch(word)), len(words) + 1)
    noise = _noise_phone(phones, silences, silence, settings.get("oov_phone", ""))
    if unknown > len(words):
        pronunciations[unknown] = [Pronunciation((noise,))]
    endings = (settings.get(f"final_{kind}_correction", 1.0) for kind in ("silence", "non_silence"))
    initial = settings.get("initial_silence_probability", 0.5)
    lexicon = PronunciationLexicon(pronunciations, silence, initial, (next(endings), next(endings)))
    return Dictionary(lexicon, words, unknown, foreign, lexicon_phones)
