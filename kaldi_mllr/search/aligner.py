"""One utterance's transcript against its speech: the best path, and its words' times."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from dataclasses import dataclass, replace

from ..acoustic.lexicon import phone_graph
from ..acoustic.model import Gmms
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..base import limits
from ..base.arrays import Array
from ..corpus.corpus import Corpus
from ..corpus.folder_checks import checked_dictionary, graph_compiler, refuse_unknown
from ..corpus.vocabulary import Vocabulary, is_note
from ..errors import Unusable
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from .boundaries import posterior_bounds
from .timing import Timing

DOES_NOT_FIT = "its transcript does not fit"
# So few words can all be unknown and still be right, as a name or a title is.
_NAME_WORDS = 3
_RETRY_FACTOR = 10
# A longer recording has more room to go astray, and gets this many times the beam.
_LONG_FRAMES, _LONG_FACTOR = 6000, 4


@dataclass(frozen=True, eq=False)
class Aligned:
    """An utterance with an alignment as its posteriors, and that path's ``arcs`` in ``graph``."""

    utterance: Utterance
    graph: TrainingGraph
    arcs: Array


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

    def along(
        self, graph: TrainingGraph, utterance: Utterance, gmms: Gmms, features: Array
    ) -> Aligned | None:
        """``features`` are the utterance's, as ``gmms`` expect them."""
        search = self._compiler.aligner.search(graph.graph)
        usual = self._beam * (_LONG_FACTOR if len(features) > _LONG_FRAMES else 1)
        for beam in (usual, _RETRY_FACTOR * usual):
            if (arcs := search(gmms, features, beam)) is not None:
                post = Posteriors.from_alignment(graph.graph.ids[arcs])
                return Aligned(replace(utterance, posteriors=post), graph, arcs)
        return None

    def align(self, words: list[str], utterance: Utterance, gmms: Gmms, features: Array) -> Aligned:
        lexicon, numbers, unknown = self._dictionary
        seconds = len(features) * self._exp.framing.shift
        if not words:
            raise Unusable("its transcript is empty")
        if len(words) > _NAME_WORDS and not any(word in numbers for word in words):
            raise Unusable("none of its words is in the lexicon")
        if seconds > limits.UTTERANCE_SECONDS:
            raise Unusable(f"it is too long: the limit is {limits.UTTERANCE_SECONDS // 60} minutes")
        if 3 * len(words) <= len(features):
            graph = self._compiler(phone_graph(lexicon, [numbers.get(w, unknown) for w in words]))
            if aligned := self.along(graph, utterance, gmms, features):
                return aligned
        raise Unusable(f"{DOES_NOT_FIT}: {len(words)} words in {seconds:.1f} s")

    def transcript(
        self, aligned: Aligned, words: list[str], seconds: float, scored: tuple[Gmms, Array] | None
    ) -> Transcript:
        """With the GMMs and features that were ``scored``, boundaries follow their posteriors."""
        transitions, alignment = self._exp.model.transitions, aligned.utterance.posteriors.ids
        bounds, graph = transitions.phone_bounds(alignment), aligned.graph
        phones = transitions.phone_of[alignment[bounds[:-1]]].tolist()
        word_of = graph.words[graph.graph.targets[aligned.arcs[bounds[:-1]]]].tolist()
        if scored:
            bounds = posterior_bounds(transitions, *scored, alignment, bounds)
        return self._timing.transcript(phones, bounds, word_of, words, seconds)
