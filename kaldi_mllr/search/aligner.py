"""One utterance's transcript against its speech: the best path, and its words' times."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..acoustic.background import RIGHT_MARGIN, Background, worst_stretch
from ..acoustic.lexicon import PhoneArc, PhoneGraph, phone_graph
from ..acoustic.model import Gmms
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..base import limits
from ..base.arrays import Array, run_bounds
from ..corpus.corpus import Corpus
from ..corpus.folder_checks import checked_dictionary, graph_compiler, refuse_unknown
from ..corpus.vocabulary import Vocabulary, Word, is_note
from ..errors import Unusable, counted
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from .boundaries import posterior_bounds
from .confidence import aligned_rows
from .gaps import GAP, GAP_COST, SKIP_COST, with_gaps
from .timing import Timing

DOES_NOT_FIT = "its transcript does not fit"
# So few words can all be unknown and still be right, as a name or a title is.
_NAME_WORDS = 3
_RETRY_FACTOR = 10
# A longer recording has more room to go astray, and gets this many times the beam.
LONG_FRAMES, _LONG_FACTOR = 6000, 4
# A search with gaps has a beam only beyond so many frames times words.
_GAPS_BEAM, _EXACT = 120.0, 1_000_000
# Fewer frames between two sure runs leave a beam no room to go astray.
_ASTRAY_FRAMES = 800
_PAUSE_MARGIN = 0.3
# So little that does not fit is a click or a breath, and no missing word. In a first pass
# a word or two may also be what adapting has most to learn from.
_CLICK_FRAMES = {False: 15, True: 100}
# A run of words that gains this many nats was surely said.
_ANCHOR = 700.0
# What a transcript must gain over its phones in reverse, in nats for the root of its frames.
# Less will do in a first pass, since adapting will show whether it was right; and with a
# model too small to tell well.
_SMALL_MODEL = 4000
_IN_ORDER = {False: 70.0, True: 10.0}
# A stretch that falls short by fewer nats is not worth the search with gaps.
_WORTH_A_SEARCH = 100.0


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


def _unspoken(aligned: Aligned, words: list[str]) -> int:
    return len(words) - len(np.unique(aligned.positions[aligned.positions >= 0]))


def _runs(aligned: Aligned) -> tuple[Array, Array]:
    """The edges of the gaps and of the runs of words between them, and the nats that each gains."""
    edges = run_bounds(aligned.positions == GAP)
    return edges, np.add.reduceat(
        (aligned.margins - RIGHT_MARGIN) * (aligned.positions >= 0), edges[:-1]
    )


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
        self._pause = self._compiler.hmm((pause,) * self._compiler.tree.width)
        self._pause_pdfs = np.unique(
            exp.model.transitions.pdf_of[exp.model.transitions.phone_of == pause]
        )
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
        if len(words) > _NAME_WORDS and not any(word in numbers for word in words):
            raise Unusable("none of its words is in the lexicon")
        if frames * self._exp.framing.shift > limits.UTTERANCE_SECONDS:
            raise Unusable(f"it is too long: the limit is {limits.UTTERANCE_SECONDS // 60} minutes")
        if 3 * len(words) > frames:
            raise self.misfit(words, frames)
        return self._compiler(phone_graph(lexicon, [numbers.get(w, unknown) for w in words]))

    def misfit(self, words: list[str], frames: int) -> Unusable:
        seconds = frames * self._exp.framing.shift
        return Unusable(f"{DOES_NOT_FIT}: {counted(len(words), 'word')} in {seconds:.1f} s")

    def forced(
        self, graph: TrainingGraph, utterance: Utterance, gmms: Gmms, features: Array, retries: bool
    ) -> Aligned | None:
        """Every word, as Kaldi aligns. ``features`` are the utterance's, as ``gmms`` expect
        them."""
        search = self._compiler.aligner.search(graph.graph)
        usual = self._beam * (_LONG_FACTOR if len(features) > LONG_FRAMES else 1)
        for beam in (usual, _RETRY_FACTOR * usual)[: 1 + retries]:
            if (arcs := search(gmms, features, beam)) is not None:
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

    def _with_gaps(
        self,
        graph: TrainingGraph,
        words: list[str],
        utterance: Utterance,
        background: Background,
        features: Array,
        exact: int,
    ) -> Aligned | None:
        gapped = with_gaps(graph, len(words), self._pause)
        positions = gapped.words[gapped.graph.targets]
        search = self._compiler.aligner.search(
            gapped.graph, (positions == GAP) | self._is_unknown(words, positions)
        )
        speech, pause = (
            background(features) + RIGHT_MARGIN,
            background.pause(features, self._pause_pdfs),
        )
        # A gap must not replace an ordinary pause.
        given = np.column_stack([features, np.maximum(speech, pause - _PAUSE_MARGIN)])
        arcs = search(
            background.gmms, given, np.inf if len(features) * len(words) < exact else _GAPS_BEAM
        )
        if arcs is None:
            return None
        post, path = Posteriors.from_alignment(gapped.graph.ids[arcs]), positions[arcs]
        is_stray = (path == GAP) & (speech > pause)
        found = Aligned(replace(utterance, posteriors=post), graph, path, np.zeros(0), is_stray)
        return self.judged(found, words, background, features)

    def _between_anchors(
        self, rough: Aligned, words: list[str], background: Background, features: Array
    ) -> Aligned:
        """A beam can go astray in long speech. So what lies between sure runs is searched in
        full."""
        ids, positions, is_stray = (
            a.copy() for a in (rough.utterance.posteriors.ids, rough.positions, rough.is_stray)
        )
        edges, gains = _runs(rough)
        cuts = [
            0,
            *edges[np.flatnonzero(gains > _ANCHOR)[:, None] + np.arange(2)].ravel().tolist(),
            len(ids),
        ]
        for start, stop in zip(cuts[::2], cuts[1::2], strict=True):
            first, later = max(positions[:start].max(initial=-1), -1) + 1, positions[stop:]
            own = words[first : later[later >= 0].min(initial=len(words))]
            if stop - start < _ASTRAY_FRAMES or not own:
                continue
            with contextlib.suppress(Unusable):
                graph, part = self.graph(own, stop - start), rough.utterance.part(start, stop)
                if found := self._with_gaps(
                    graph, own, part, background, features[start:stop], 30 * _EXACT
                ):
                    ids[start:stop], is_stray[start:stop] = (
                        found.utterance.posteriors.ids,
                        found.is_stray,
                    )
                    positions[start:stop] = found.positions + first * (found.positions >= 0)
        utterance = replace(rough.utterance, posteriors=Posteriors.from_alignment(ids))
        return self.judged(
            replace(rough, utterance=utterance, positions=positions, is_stray=is_stray),
            words,
            background,
            features,
        )

    def fitting(
        self,
        graph: TrainingGraph,
        words: list[str],
        utterance: Utterance,
        background: Background,
        features: Array,
        had_gaps: bool,
        is_first: bool,
    ) -> Aligned | None:
        """Forced, if no gap would gain anything. One that is long, or ``had_gaps``, starts with
        them."""
        gmms, is_long, found = background.gmms, len(features) > LONG_FRAMES, None
        if not had_gaps and not is_long:
            found = self.forced(graph, utterance, gmms, features, retries=False)
            found = found and self.judged(found, words, background, features)
            if found and worst_stretch(RIGHT_MARGIN - found.margins)[2] <= _WORTH_A_SEARCH:
                return found
        gapped = self._with_gaps(graph, words, utterance, background, features, _EXACT)
        if gapped and len(features) * len(words) >= _EXACT:
            gapped = self._between_anchors(gapped, words, background, features)
        if gapped and (is_long or not gapped.has_gaps):
            return gapped
        is_slight = (
            gapped
            and gapped.is_stray.sum() < _CLICK_FRAMES[is_first]
            and _unspoken(gapped, words) <= 2 * is_first
        )
        if gapped and not is_slight and not self.is_anothers(gapped, words):
            return gapped
        if not (found := found or self.forced(graph, utterance, gmms, features, retries=True)):
            return gapped
        found = self.judged(found, words, background, features)
        if is_slight and not (
            gapped and self.is_anothers(gapped, words) and _unspoken(gapped, words)
        ):
            return found
        return self._if_in_order(found, words, background, features, is_first) or gapped

    def _if_in_order(
        self,
        found: Aligned,
        words: list[str],
        background: Background,
        features: Array,
        is_first: bool,
    ) -> Aligned | None:
        """Far from the model nothing fits, but the right phones still fit best in their own order.

        A small model cannot tell so few words apart, so those are kept, but not adapted on.
        """
        gmms, utterance = background.gmms, found.utterance
        if not (decoy := self.forced(self._backwards(found), utterance, gmms, features, True)):
            return found
        gain = (found.margins - self.judged(decoy, words, background, features).margins).sum()
        is_small = gmms.num_gaussians < _SMALL_MODEL
        if gain >= _IN_ORDER[is_first or is_small] * np.sqrt(len(features)):
            return found
        if is_small and len(words) <= _NAME_WORDS:
            post = replace(utterance.posteriors, weights=0 * utterance.posteriors.weights)
            return replace(found, utterance=replace(utterance, posteriors=post))
        return None

    def _backwards(self, aligned: Aligned) -> TrainingGraph:
        """The same phones of speech in reverse."""
        transitions, ids = self._exp.model.transitions, aligned.utterance.posteriors.ids
        starts = transitions.phone_bounds(ids)[:-1]
        phones = transitions.phone_of[ids[starts]]
        phones[aligned.positions[starts] >= 0] = phones[aligned.positions[starts] >= 0][::-1]
        steps = zip(phones.tolist(), aligned.positions[starts].tolist(), strict=True)
        arcs = [[PhoneArc(at, phone, word, 0.0)] for at, (phone, word) in enumerate(steps, 1)]
        return self._compiler(PhoneGraph([*arcs, []], [*[np.inf] * len(arcs), 0.0]))

    def is_anothers(self, aligned: Aligned, words: list[str]) -> bool:
        """Whether the transcript is of another recording. Some words always fit by chance, but then
        no run of them is surely right, and together they gain less than their gaps cost."""
        positions, (edges, gains) = aligned.positions, _runs(aligned)
        costs = GAP_COST * (positions[edges[:-1]] == GAP).sum() + SKIP_COST * _unspoken(
            aligned, words
        )
        unexplained = (aligned.is_stray | self._is_unknown(words, positions)).sum()
        return bool(gains.max() < _ANCHOR and gains.sum() < costs + 2 * unexplained)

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
        return replace(found, rows=rows)
