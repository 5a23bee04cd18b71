"""Which word each phone of a decoded path belongs to. A decoding graph does not say."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...estimators.utterance import Labels
from ...gmm.lexicon import BETWEEN_WORDS, Lexicon, phone_graph
from ...kaldi.files import plain
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.folders.mfa import POSITIONS
from ...kaldi.text import read_symbols
from ..align.timing import Timing
from ..lexicon.files import read_align_lexicon, read_lang
from ..results.transcript import Interval, Transcript
from .decoder import Decoder

log = logging.getLogger(__name__)


def _find_lexicon(graph: Path, exp: ExpDir, symbols: Mapping[str, int]) -> Lexicon | None:
    """The one that utils/mkgraph.sh leaves, or else a lang folder's with the same words."""
    if (path := graph / "phones/align_lexicon.int").exists():
        return read_align_lexicon(plain(path))
    for recipe in exp.recipe_folders():
        for lang in (fst.parent for fst in sorted(recipe.glob("data/lang*/L.fst"))):
            if (lang / "words.txt").exists() and read_symbols(plain(lang / "words.txt")) == symbols:
                log.info("Using the lexicon in %s for the times of words.", lang)
                return read_lang(lang).lexicon
    return None


class WordTimer:
    """Times a hypothesis, by the phones' word-position marks, or by a lexicon."""

    def __init__(self, decoder: Decoder, silence: Sequence[int]) -> None:
        graph, exp, symbols, names = decoder.folder, decoder.exp, decoder.symbols, decoder.phones
        self._symbols, self._silence, self._transitions = symbols, silence, exp.model.transitions
        self._timing = Timing(exp.framing, names)
        self._marks = {n: name[-1] for name, n in names.items() if name.endswith(POSITIONS)}
        self._lexicon = None if self._marks else _find_lexicon(graph, exp, symbols)
        if not self._marks and self._lexicon is None:
            log.warning(
                "%s has no phones/align_lexicon.int, so where two words meet without a pause is "
                "only a guess; copy that file from the lang folder",
                graph,
            )

    def _by_position_marks(self, phones: Sequence[int], count: int) -> list[int] | None:
        started = np.cumsum([self._marks.get(phone) in ("B", "S") for phone in phones]).tolist()
        if started[-1] != count:
            return None
        pairs = zip(phones, started, strict=True)
        return [n - 1 if phone in self._marks else BETWEEN_WORDS for phone, n in pairs]

    def _evenly(self, phones: Sequence[int], count: int) -> list[int]:
        spoken = [at for at, phone in enumerate(phones) if phone not in self._silence]
        spoken = spoken if len(spoken) >= count else list(range(len(phones)))
        words = [BETWEEN_WORDS] * len(phones)
        for rank, at in enumerate(spoken if count else ()):
            words[at] = rank * count // len(spoken)
        return words

    def __call__(self, hypothesis: Labels, seconds: float) -> Transcript:
        words, bounds = hypothesis.words, self._transitions.phone_bounds(hypothesis.alignment)
        phones, matched = (
            self._transitions.phone_of[hypothesis.alignment[bounds[:-1]]].tolist(),
            None,
        )
        if self._marks:
            matched = self._by_position_marks(phones, len(words))
        elif self._lexicon:
            matched = phone_graph(self._lexicon, [self._symbols[w] for w in words]).words_of(phones)
        # Also for a path that stops inside a word.
        word_of = matched or self._evenly(phones, len(words))
        timed = self._timing.transcript(phones, bounds, word_of, words, seconds)
        # The words are the decoder's, so one that got no phone stays, without any length.
        spans = dict(zip(sorted({*word_of} - {BETWEEN_WORDS}), timed.words, strict=True))
        end = 0.0
        spoken = []
        for number, word in enumerate(words):
            spoken.append(span := spans.get(number, Interval(word, end, end)))
            end = span.end
        return replace(timed, words=spoken)
