"""One utterance's transcript against its speech: the best path, and its words' times."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Container, Iterator, Sequence, Sized
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...adapt.fit.garbage import GarbageModel
from ...adapt.fit.verifier import Calibration, mask_long_durations
from ...base import limits
from ...base.arrays import Array
from ...errors import Unusable, counted
from ...estimators.utterance import Utterance
from ...gmm.hmm import ViterbiAligner
from ...gmm.lexicon import PhoneArc, PhoneGraph, phone_graph
from ...gmm.model import Gmms
from ...gmm.posteriors import Posteriors
from ...gmm.training_graph import TrainingGraph
from ...kaldi.files import FileName
from ...kaldi.folders.checks import graph_compiler, refuse_unknown
from ...kaldi.folders.exp_dir import ExpDir
from ..corpus.corpus import AudioCorpus
from ..lexicon.dictionary import checked_dictionary
from ..lexicon.vocabulary import Vocabulary, Word, settled, without_notes
from ..results.transcript import Interval, Transcript, WordRow
from .aligned import Aligned
from .boundaries import posterior_bounds
from .choices import are_optional, successors_of
from .confidence import aligned_rows, cap_unknown_confidence, onset_features
from .corridor import PROBE_FRAMES
from .gaps import GARBAGE, inserted_speech
from .pronunciation import phone_scores
from .refinement import MIN_PHONE_SECONDS, spaced
from .timing import Timing

# So few words can all be unknown and still be right, as a name or a title is.
_NAME_WORDS = 3
RETRY_FACTOR = 10
# Where a phone may last one frame, words that were not said could hide in a few. So a skipped state
# counts as a frame that does not fit: by this cost in a search, and by this ratio in judging.
_SKIP_COST, _SKIP_RATIO = 2.0, -1.5
# The longest text that a recording is sought in, if it cannot hold all of it.
_MAX_WORDS = 10_000
# A longer recording has more room to go astray, so where the beam fails it gets this many times.
LONG_FRAMES, _LONG_FACTOR = 6000, 4


class TranscriptMismatch(Unusable):
    """The transcript is not what was said."""


def _mismatch(words: Sized, seconds: float) -> TranscriptMismatch:
    return TranscriptMismatch(
        f"its transcript does not fit: {counted(len(words), 'word')} in {seconds:.1f} s"
    )


def check_transcript(
    words: list[str], known: Container[str], frames: int, shift: float, is_exact: bool = False
) -> None:
    """What rules it out before any search. ``shift`` is the seconds from frame to frame."""
    if not words:
        raise Unusable("its transcript is empty")
    if len(words) > _NAME_WORDS and not is_exact and not any(word in known for word in words):
        raise Unusable("none of its words is in the lexicon")
    if frames * shift > limits.UTTERANCE_SECONDS:
        raise Unusable(f"it is too long: the limit is {limits.UTTERANCE_SECONDS // 60} minutes")
    may_be_excerpt = frames >= PROBE_FRAMES and len(words) <= _MAX_WORDS
    if 3 * len(words) > frames and not may_be_excerpt:
        raise _mismatch(words, frames * shift)


def _as_written(words: list[Word], rows: list[WordRow]) -> list[Interval]:
    """The spoken ones, with the parts of a written word joined again."""
    intervals, follows_spoken = list[Interval](), False
    for word, (_, _, start, end, _) in zip(words, (r for r in rows if r.written), strict=True):
        label = word.bare or word.written
        if start is not None and end is not None:
            if word.joint is not None and follows_spoken:
                label, start = intervals[-1].label + word.joint + label, intervals.pop().start
            intervals.append(Interval(label, start, end))
        follows_spoken = start is not None
    return intervals


class AlignmentInput(NamedTuple):
    """That an utterance says these words. ``features`` are its own, as the GMMs expect them."""

    graph: TrainingGraph
    words: list[Word]
    utterance: Utterance
    garbage: GarbageModel
    features: Array
    calibration: Calibration


class TranscriptAligner:
    """``lexicon`` is a lang folder or a file. Unless it ``judges``, it aligns as Kaldi does."""

    def __init__(self, exp: ExpDir, lexicon: FileName, beam: float, judges: bool) -> None:
        self._viterbi = ViterbiAligner(exp.model.transitions, _SKIP_COST * judges)
        self._exp, self._beam, self._compiler = exp, beam, graph_compiler(exp)
        self._dictionary, names = checked_dictionary(lexicon, exp)
        self._phones, self._judges = names, judges
        self.vocabulary = Vocabulary(self._dictionary.words, exp.audio.encoding)
        self.lexicon_name = os.fspath(lexicon)
        said = phone_graph(self._dictionary.lexicon, [self._dictionary.unknown]).arcs
        pause = self._dictionary.lexicon.silence
        is_noise = any(arc.phone != pause for arcs in said for arc in arcs)
        self.unknown_as = "noise" if is_noise else "silence"
        self.framing, self._timing = exp.framing, Timing(exp.framing, names)
        self.pause = self._timing.name_of(pause)

    def check_vocabulary(self, corpus: AudioCorpus) -> None:
        """Before any work, on a sample of the transcripts. One that is not UTF-8 is named here."""
        keys, words = list(corpus.utt2spk), Counter[str]()
        for key in keys if corpus.is_kaldis else keys[:: 1 + len(keys) // 500]:
            with contextlib.suppress(Unusable):
                words.update(self.vocabulary.words(corpus.transcript(key)))
        refuse_unknown(without_notes(words), self.vocabulary, corpus.path, self.lexicon_name)

    def graph(self, words: list[Word], frames: int, is_exact: bool = False) -> TrainingGraph:
        lexicon, numbers, unknown, *_ = self._dictionary
        least = [words[at].spelling for at in settled(words, lambda _: False)]
        check_transcript(least, self.vocabulary, frames, self._exp.framing.shift, is_exact)
        said = [numbers.get(word.spelling, unknown) for word in words]
        return self._compiler(phone_graph(lexicon, said, successors_of(words)))

    def mismatch(self, words: list[Word], frames: int) -> TranscriptMismatch:
        return _mismatch(words, frames * self._exp.framing.shift)

    def forced(
        self, inputs: AlignmentInput, beam_scales: Sequence[float] = (1, RETRY_FACTOR)
    ) -> Aligned | None:
        """Every word, as Kaldi aligns, with the first multiple of the beam that finds a path."""
        graph, _, _, garbage, features, _ = inputs
        search = self._viterbi.search(graph.graph, is_rough=self._judges)
        if len(features) > LONG_FRAMES:
            beam_scales = [*[1] * (1 in beam_scales), *(_LONG_FACTOR * n for n in beam_scales)]
        for factor in beam_scales:
            if (arcs := search(garbage.gmms, features, factor * self._beam)) is not None:
                positions = graph.words[graph.graph.targets[arcs]]
                return self.scored(inputs, graph.graph.ids[arcs], positions)
        return None

    def of_phones(self, said: Transcript, gmms: Gmms, features: Array) -> Array | None:
        """The transition-ids of just these phones, if the model has them all."""
        starts, ends = (
            {round(w.start, 3) for w in said.words},
            {round(w.end, 3) for w in said.words},
        )
        arcs = []
        for at, (label, start, end) in enumerate(said.phones):
            place = "IBES"[(round(start, 3) in starts) + 2 * (round(end, 3) in ends)]
            names = [label] if label == self.pause else [f"{label}_{place}", label]
            if not (phone := next(filter(None, map(self._phones.get, names)), 0)):
                return None
            arcs.append([PhoneArc(at + 1, phone, 0, 0.0)])
        graph = self._compiler(PhoneGraph([*arcs, []], [*[np.inf] * len(arcs), 0.0])).graph
        path = self._viterbi.search(graph)(gmms, features, RETRY_FACTOR * self._beam)
        return None if path is None else graph.ids[path]

    def _is_unknown(self, words: list[Word], positions: Array) -> Array:
        return np.array([*(word.spelling not in self.vocabulary for word in words), False, False])[
            positions
        ]

    def scored(
        self, inputs: AlignmentInput, ids: Array, positions: Array, is_sound: Array | bool = False
    ) -> Aligned:
        """A path with its ratios. An unknown word is any speech, so it is neither good nor bad."""
        graph, words, utterance, garbage, features, calibration = inputs
        ratios, _ = garbage.ratios(features, pdfs := self._exp.model.transitions.pdf_of[ids])
        ratios = mask_long_durations(ratios, pdfs) + _SKIP_RATIO * self._viterbi.skipped[ids]
        is_inserted = inserted_speech(positions, len(words), is_sound, features)
        ratios[self._is_unknown(words, positions) | (positions == GARBAGE)] = np.nan
        ratios[is_inserted] = calibration.chance
        post = replace(Posteriors.from_alignment(ids), weights=(positions != GARBAGE).astype("f4"))
        labelled = replace(utterance, posteriors=post)
        return Aligned(
            labelled, graph, are_optional(words), positions, ratios, is_inserted, calibration
        )

    def transcript(
        self,
        aligned: Aligned,
        words: list[Word],
        seconds: float,
        gmms: Gmms,
        features: Array,
        by_posterior: bool,
    ) -> Transcript:
        """With ``by_posterior``, boundaries follow their posteriors and not the frames."""
        transitions, alignment = self._exp.model.transitions, aligned.utterance.posteriors.ids
        bounds = transitions.phone_bounds(alignment)
        phones = transitions.phone_of[alignment[bounds[:-1]]].tolist()
        word_of = aligned.positions[bounds[:-1]].tolist()
        means, spreads = posterior_bounds(transitions, gmms, features, alignment, bounds)
        moved = bounds
        if by_posterior:
            # A gap's states say nothing about its speech, so its ends stay.
            is_gap = np.array([GARBAGE, *word_of, GARBAGE]) == GARBAGE
            moved = np.where(is_gap[:-1] | is_gap[1:], bounds, means)
            moved = spaced(moved, MIN_PHONE_SECONDS / self._exp.framing.shift)
        spellings = [word.spelling for word in words]
        timed = self._timing.transcript(phones, moved, word_of, spellings, seconds)
        labels = [phone.label for phone in timed.phones]
        onsets = onset_features(aligned, labels, bounds, spreads, features)
        rows = aligned_rows(timed, words, aligned, onsets, self._exp.framing)
        positions = aligned.positions[bounds[:-1]]
        scores = phone_scores(gmms, features, transitions.pdf_of[alignment], bounds, aligned)
        scores[(positions < 0) | self._is_unknown(words, positions)] = np.nan
        spans = [*self._lexicon_phones(labels, phones, word_of, spellings)]
        means = np.add.reduceat(scores, [a for _, a, _ in spans]) / [b - a for _, a, b in spans]
        return replace(
            timed,
            phones=[
                Interval(p, timed.phones[a].start, timed.phones[b - 1].end) for p, a, b in spans
            ],
            scores=[None if math.isnan(score) else score for score in means.round(2).tolist()],
            rows=list(cap_unknown_confidence(rows, self.vocabulary)),
            written=_as_written(words, rows),
        )

    def _lexicon_phones(
        self, labels: list[str], phones: list[int], word_of: list[int], words: list[str]
    ) -> Iterator[tuple[str, int, int]]:
        """Each with its range of the model's. Under a phone map, one may span several."""
        for word, group in groupby(range(len(phones)), word_of.__getitem__):
            at, *rest = group
            said = (words[word], tuple(phones[at : at + 1 + len(rest)])) if word >= 0 else ("", ())
            usual = [(labels[n], 1) for n in (at, *rest)]
            for label, count in self._dictionary.lexicon_phones.get(said, usual):
                yield label, at, (at := at + count)
