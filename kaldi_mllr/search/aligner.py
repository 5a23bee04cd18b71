"""One utterance's transcript against its speech: the best path, and its words' times."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..acoustic.background import RIGHT_MARGIN, Background
from ..acoustic.lexicon import phone_graph
from ..acoustic.model import Gmms
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..base import limits
from ..base.arrays import Array
from ..corpus.corpus import Corpus
from ..corpus.folder_checks import checked_dictionary, graph_compiler, refuse_unknown
from ..corpus.vocabulary import Vocabulary, Word, is_note
from ..errors import Unusable, counted
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from .boundaries import posterior_bounds
from .confidence import aligned_rows, doubting_unknown
from .gaps import GAP
from .probes import PROBE_FRAMES
from .timing import Timing

DOES_NOT_FIT = "its transcript does not fit"
# So few words can all be unknown and still be right, as a name or a title is.
NAME_WORDS = 3
_RETRY_FACTOR = 10
# The longest text that a recording is sought in, if it cannot hold all of it.
_MOST_WORDS = 10_000
# A longer recording has more room to go astray, and gets this many times the beam.
LONG_FRAMES, _LONG_FACTOR = 6000, 4


@dataclass(frozen=True, eq=False)
class Aligned:
    """An utterance with an alignment as its posteriors, whose weights are 0 where it does not fit.

    ``graph`` is the transcript's own. By frame: the word's position, or ``BETWEEN_WORDS`` or
    ``GAP``; ``Background.margins``, if they were looked at; and whether it is untranscribed speech.
    """

    utterance: Utterance
    graph: TrainingGraph
    positions: Array
    margins: Array
    is_stray: Array

    @property
    def has_gaps(self) -> bool:
        return bool((self.positions == GAP).any())

    @property
    def usual_margin(self) -> float:
        """Of the known words, since an unknown one has a constant."""
        margins = self.margins[(self.positions >= 0) & (self.margins != RIGHT_MARGIN)]
        return float(np.median(margins)) if len(margins) else 0.0


class TranscriptAligner:
    """``lexicon`` is a lang folder or a text file."""

    def __init__(self, exp: ExpDir, lexicon: FileName, beam: float) -> None:
        self._exp, self._beam, self._compiler = exp, beam, graph_compiler(exp)
        self._dictionary, names = checked_dictionary(lexicon, exp)
        self.vocabulary = Vocabulary(self._dictionary.words, exp.audio.encoding)
        self.lexicon_name = os.fspath(lexicon)
        said = phone_graph(self._dictionary.lexicon, [self._dictionary.unknown]).arcs
        pause = self._dictionary.lexicon.silence
        is_noise = any(arc.phone != pause for arcs in said for arc in arcs)
        self.unknown_as = "noise" if is_noise else "silence"
        self._timing = Timing(exp.framing, names)

    def check_vocabulary(self, corpus: Corpus) -> None:
        """Before any work, on a sample of the transcripts. One that is not UTF-8 is named here."""
        keys, words = list(corpus.utt2spk), Counter[str]()
        for key in keys if corpus.is_kaldis else keys[:: 1 + len(keys) // 500]:
            with contextlib.suppress(Unusable):
                words.update(
                    self.vocabulary.words(corpus.transcript(key), str(corpus.path / "text"))
                )
        spoken = Counter({word: count for word, count in words.items() if not is_note(word)})
        refuse_unknown(spoken, self.vocabulary, corpus.path, self.lexicon_name)

    def graph(self, words: list[str], frames: int) -> TrainingGraph:
        lexicon, numbers, unknown = self._dictionary
        if not words:
            raise Unusable("its transcript is empty")
        if len(words) > NAME_WORDS and not any(word in numbers for word in words):
            raise Unusable("none of its words is in the lexicon")
        if frames * self._exp.framing.shift > limits.UTTERANCE_SECONDS:
            raise Unusable(f"it is too long: the limit is {limits.UTTERANCE_SECONDS // 60} minutes")
        may_be_excerpt = frames >= PROBE_FRAMES and len(words) <= _MOST_WORDS
        if 3 * len(words) > frames and not may_be_excerpt:
            raise self.misfit(words, frames)
        return self._compiler(phone_graph(lexicon, [numbers.get(w, unknown) for w in words]))

    def misfit(self, words: list[str], frames: int) -> Unusable:
        seconds = frames * self._exp.framing.shift
        return Unusable(f"{DOES_NOT_FIT}: {counted(len(words), 'word')} in {seconds:.1f} s")

    def forced(
        self,
        graph: TrainingGraph,
        utterance: Utterance,
        gmms: Gmms,
        features: Array,
        widening: float | None = None,
    ) -> Aligned | None:
        """Every word, as Kaldi aligns. ``features`` are the utterance's, as ``gmms`` expect
        them. Without a ``widening`` it tries the usual beam, and then a wider."""
        search = self._compiler.aligner.search(graph.graph)
        usual = self._beam * (_LONG_FACTOR if len(features) > LONG_FRAMES else 1)
        for factor in [widening] if widening else [1, _RETRY_FACTOR]:
            if (arcs := search(gmms, features, factor * usual)) is not None:
                post = Posteriors.from_alignment(graph.graph.ids[arcs])
                positions, none = graph.words[graph.graph.targets[arcs]], np.zeros(len(arcs), bool)
                return Aligned(
                    replace(utterance, posteriors=post), graph, positions, np.zeros(0), none
                )
        return None

    def _is_unknown(self, words: list[str], positions: Array) -> Array:
        return np.array([*(word not in self.vocabulary for word in words), False, False])[positions]

    def judged(
        self, aligned: Aligned, words: list[str], background: Background, features: Array
    ) -> Aligned:
        """With its margins. An unknown word is any speech, so it is neither good nor bad."""
        post, positions = aligned.utterance.posteriors, aligned.positions
        margins = background.margins(features, self._exp.model.transitions.pdf_of[post.ids])
        margins[self._is_unknown(words, positions) | (positions == GAP)] = RIGHT_MARGIN
        weights = (positions != GAP).astype(np.float32)
        utterance = replace(aligned.utterance, posteriors=replace(post, weights=weights))
        return replace(aligned, utterance=utterance, margins=margins)

    def transcript(
        self, aligned: Aligned, words: list[Word], seconds: float, scored: tuple[Gmms, Array] | None
    ) -> Transcript:
        """With the GMMs and features that were ``scored``, boundaries follow their posteriors."""
        transitions, alignment = self._exp.model.transitions, aligned.utterance.posteriors.ids
        bounds = transitions.phone_bounds(alignment)
        phones = transitions.phone_of[alignment[bounds[:-1]]].tolist()
        word_of = aligned.positions[bounds[:-1]].tolist()
        if scored:
            # A gap's states say nothing about its speech, so its ends stay.
            is_gap = np.array([GAP, *word_of, GAP]) == GAP
            moved = posterior_bounds(transitions, *scored, alignment, bounds)
            bounds = np.maximum.accumulate(np.where(is_gap[:-1] | is_gap[1:], bounds, moved))
        found = self._timing.transcript(
            phones, bounds, word_of, [w.spelling for w in words], seconds
        )
        rows = aligned_rows(
            found, words, aligned.positions, aligned.margins, aligned.is_stray, self._exp.framing
        )
        return replace(found, rows=list(doubting_unknown(rows, self.vocabulary)))
