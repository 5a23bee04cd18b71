"""Aligning a transcript that may not be what was said."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..acoustic.background import RIGHT_MARGIN, Background, worst_stretch
from ..acoustic.lexicon import PhoneArc, PhoneGraph
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..base.arrays import Array, run_bounds
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..speaker.utterance import Utterance
from .aligner import LONG_FRAMES, NAME_WORDS, Aligned, TranscriptAligner
from .gaps import GAP, GAP_COST, SKIP_COST, as_pauses, states_between, with_gaps

# In frames times words. Beyond the first, a beam finds the anchors before the full search between
# them. Beyond the second, that too has a beam.
_GAPS_BEAM, _SMALL_SEARCH, _LARGE_SEARCH = 120.0, 60_000, 10_000_000
# A frame is an anchor if the words gain so many nats in so many frames, both before and after it.
_SIDE_GAIN, _SIDE_FRAMES = 150.0, 120
# The words by which a search may differ from an anchor.
_SLACK = 2
_PAUSE_MARGIN = 0.3
# A transcript with this many flaws a word is sloppy, and its gaps and skips cost this share less.
_SLOPPY, _DISCOUNT = 0.04, 0.35
# Words fit by chance as well as right ones would for this share of the frames, or at most so many.
_CHANCE_SHARE, _CHANCE_FRAMES = 0.17, 33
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


def _unspoken(aligned: Aligned, words: list[str]) -> int:
    return len(words) - len(np.unique(aligned.positions[aligned.positions >= 0]))


def _runs(aligned: Aligned) -> tuple[Array, Array]:
    """The edges of the gaps and of the runs of words between them, and the nats that each gains."""
    edges = run_bounds(aligned.positions == GAP)
    return edges, np.add.reduceat(
        (aligned.margins - RIGHT_MARGIN) * (aligned.positions >= 0), edges[:-1]
    )


def _corridor(guide: Aligned | None, frames: int, count: int) -> Array:
    """(frames, 2): the first and last of ``count`` words that a ``guide``'s anchors allow."""
    if guide is None:
        return np.tile([0, count], (frames, 1))
    positions, at = guide.positions, np.arange(frames)
    totals = np.append(0, np.cumsum((guide.margins - RIGHT_MARGIN) * (positions >= 0)))
    before, after = (totals[(at + side).clip(0, frames)] for side in (-_SIDE_FRAMES, _SIDE_FRAMES))
    is_anchor = (np.minimum(totals[at] - before, after - totals[at]) > _SIDE_GAIN) & (
        positions >= 0
    )
    first = np.maximum.accumulate(np.where(is_anchor, positions - _SLACK, 0))
    last = np.minimum.accumulate(np.where(is_anchor, positions + _SLACK, count)[::-1])[::-1]
    return np.column_stack([first, last])


def _sloppiness(guide: Aligned | None, words: list[str]) -> float:
    """From 0 to 1, as a transcript proves to have flaws throughout."""
    if guide is None:
        return 0.0
    edges = run_bounds(guide.positions == GAP)
    flaws = (np.add.reduceat(guide.is_stray, edges[:-1], dtype=int) >= _CLICK_FRAMES[False]).sum()
    flaws += (np.diff(np.unique(guide.positions[guide.positions >= 0])) > 1).sum()
    return float(np.clip((flaws - 1) / (1 + _SLOPPY * len(words)), 0, 1))


def _by_chance(aligned: Aligned) -> Array:
    """For each frame, whether it is in a run of words that gains no more than some words would
    somewhere in the untranscribed speech on both sides of it."""
    edges, gains = _runs(aligned)
    strays = np.pad(np.add.reduceat(aligned.is_stray, edges[:-1], dtype=int), 1)
    room = np.minimum(_CHANCE_SHARE * (strays[:-2] + strays[2:]), _CHANCE_FRAMES)
    strays[[0, -1]] = 1
    is_island = (strays[:-2] > 0) & (strays[2:] > 0) & (room > 0) & (gains < gains.max())
    return np.repeat(is_island & (gains < room * aligned.usual_margin), np.diff(edges))


class FittingAligner(TranscriptAligner):
    """Finds the stretches of a transcript that fit, and leaves gaps for the rest."""

    def __init__(self, exp: ExpDir, lexicon: FileName, beam: float) -> None:
        super().__init__(exp, lexicon, beam)
        pause = self._dictionary.lexicon.silence
        self._pause = self._compiler.hmm((pause,) * self._compiler.tree.width)
        self._pause_pdfs = np.unique(
            exp.model.transitions.pdf_of[exp.model.transitions.phone_of == pause]
        )

    def _with_gaps(
        self,
        graph: TrainingGraph,
        words: list[str],
        utterance: Utterance,
        background: Background,
        features: Array,
        guide: Aligned | None,
    ) -> Aligned | None:
        """A beam can go astray, so what lies between the anchors of a ``guide`` is searched in
        full."""
        price = 1 - _DISCOUNT * _sloppiness(guide, words)
        gapped = with_gaps(graph, len(words), self._pause, price)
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

        def judged(ids: Array, path: Array) -> Aligned:
            labelled = replace(utterance, posteriors=Posteriors.from_alignment(ids))
            found = Aligned(labelled, graph, path, np.zeros(0), (path == GAP) & (speech > pause))
            return self.judged(found, words, background, features)

        def within(corridor: Array, beam: float) -> Aligned | None:
            arcs = search(background.gmms, given, beam, states_between(gapped, corridor))
            if arcs is None:
                return None
            found = judged(ids := gapped.graph.ids[arcs], path := positions[arcs])
            if not (dropped := _by_chance(found)).any():
                return found
            path = np.where(dropped, GAP, path)
            return judged(as_pauses(ids, path == GAP, self._pause), path)

        corridor, rough = _corridor(guide, len(features), len(words)), None
        if np.diff(corridor).sum() > (_LARGE_SEARCH if guide else _SMALL_SEARCH):
            rough = within(corridor, _GAPS_BEAM)
            corridor = _corridor(rough, len(features), len(words))
            if np.diff(corridor).sum() > _LARGE_SEARCH:
                return rough
        return within(corridor, np.inf) or rough

    def fitting(
        self,
        graph: TrainingGraph,
        words: list[str],
        utterance: Utterance,
        background: Background,
        features: Array,
        old: Aligned | None,
        is_first: bool,
    ) -> Aligned | None:
        """Forced, if no gap would gain anything. One that is long, or whose ``old`` alignment had
        gaps, starts with them."""
        gmms, is_long, found = background.gmms, len(features) > LONG_FRAMES, None
        if not (old and old.has_gaps) and not is_long:
            found = self.forced(graph, utterance, gmms, features, retries=False)
            found = found and self.judged(found, words, background, features)
            if found and worst_stretch(RIGHT_MARGIN - found.margins)[2] <= _WORTH_A_SEARCH:
                return found
        gapped = self._with_gaps(graph, words, utterance, background, features, found or old)
        if gapped and (is_long or not gapped.has_gaps):
            return gapped
        is_slight = (
            gapped
            and gapped.is_stray.sum() < _CLICK_FRAMES[is_first]
            and _unspoken(gapped, words) <= 2 * is_first
        )
        if gapped and not is_slight and not self.is_anothers(gapped, words):
            return gapped
        if not found:
            if not (found := self.forced(graph, utterance, gmms, features, retries=True)):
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
        if is_small and len(words) <= NAME_WORDS:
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
