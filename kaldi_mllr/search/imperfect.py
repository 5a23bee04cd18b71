"""Aligning a transcript that may not be what was said."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..acoustic.background import RIGHT_MARGIN, Background, worst_stretch
from ..acoustic.lexicon import PhoneArc, PhoneGraph
from ..acoustic.model import Gmms
from ..acoustic.posteriors import Posteriors
from ..acoustic.training_graph import TrainingGraph
from ..acoustic.viterbi import Viterbi
from ..base.arrays import Array
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..speaker.utterance import Utterance
from .aligner import LONG_FRAMES, NAME_WORDS, Aligned, TranscriptAligner
from .anchors import by_chance, gap_price, open_words, runs, unspoken
from .gaps import GAP, GAP_COST, SKIP_COST, as_pauses, states_between, with_gaps
from .probes import probed, without_strays

# In frames times words. Beyond the first, a beam finds the anchors before the full search between
# them. Beyond the second, that too has a beam.
_GAPS_BEAM, _SMALL_SEARCH, _LARGE_SEARCH = 120.0, 60_000, 10_000_000
# That beam can leave out about so many words in a row. With more, it may have lost its place.
_BEAM_SKIPS = 25
# A long recording is first tried with this beam, which is quick but cannot skip a sentence. It has
# kept its place if no more than this share of the words, or of the frames, is left over.
_QUICK_BEAM, _LEFT_OVER = 30.0, 0.02
# The states that each beam looks ahead: those of about five words, and of twenty.
_AHEAD = {_QUICK_BEAM: 175, _GAPS_BEAM: 700}
# A probe may start at any word, the earlier if two fit alike, but has to be of words in a row.
_PROBE_COSTS = (200.0, 0.1)
_PAUSE_MARGIN = 0.3
# So little that does not fit is a click or a breath, and no missing word. In a first pass
# a word or two may also be what adapting has most to learn from.
_CLICK_FRAMES = {False: 15, True: 100}
# A run of words that gains this many nats was surely said, if it is the best of so few runs. The
# best that chance gives grows with the logarithm of their number.
_ANCHOR, _FEW_RUNS = 700.0, 6
# What a transcript must gain over itself in reverse, in nats for the root of its frames.
# Less will do in a first pass, since adapting will show whether it was right; and with a
# model too small to tell well.
_SMALL_MODEL = 4000
_IN_ORDER = {False: 70.0, True: 10.0}
# Once adapted, right words explain their frames at least as well as any speech would.
_LEAST_MARGIN = 0.0
# A stretch that falls short by fewer nats is not worth the search with gaps.
_WORTH_A_SEARCH = 100.0


class _GapSearch(NamedTuple):
    gapped: TrainingGraph
    positions: Array
    viterbi: Viterbi

    def __call__(
        self, gmms: Gmms, features: Array, beam: float, corridor: Array
    ) -> tuple[Array, Array] | None:
        """Each frame's transition-id and word."""
        states = states_between(self.gapped, corridor)
        arcs = self.viterbi(gmms, features, beam, states, _AHEAD.get(beam))
        return None if arcs is None else (self.gapped.graph.ids[arcs], self.positions[arcs])


class FittingAligner(TranscriptAligner):
    """Finds the stretches of a transcript that fit, and leaves gaps for the rest."""

    def __init__(self, exp: ExpDir, lexicon: FileName, beam: float) -> None:
        super().__init__(exp, lexicon, beam)
        pause = self._dictionary.lexicon.silence
        self._pause = self._compiler.hmm((pause,) * self._compiler.tree.width)
        self._pause_pdfs = np.unique(
            exp.model.transitions.pdf_of[exp.model.transitions.phone_of == pause]
        )

    def _search(self, graph: TrainingGraph, words: list[str], *costs: float) -> _GapSearch:
        gapped = with_gaps(graph, len(words), self._pause, *costs)
        positions = gapped.words[gapped.graph.targets]
        is_given = (positions == GAP) | self._is_unknown(words, positions)
        return _GapSearch(gapped, positions, self._compiler.aligner.search(gapped.graph, is_given))

    def _with_gaps(
        self,
        graph: TrainingGraph,
        words: list[str],
        utterance: Utterance,
        background: Background,
        features: Array,
        guide: Aligned | None,
        is_first: bool,
    ) -> Aligned | None:
        """A beam can go astray, so what lies between the anchors of a ``guide`` is searched in
        full."""
        price, count = gap_price(guide, words), len(words)
        usual = self._search(graph, words, price * GAP_COST, price * SKIP_COST)
        anywhere = cache(lambda: self._search(graph, words, *_PROBE_COSTS))
        speech = background(features) + RIGHT_MARGIN
        pause = background.pause(features, self._pause_pdfs)
        # A gap must not replace an ordinary pause.
        given = np.column_stack([features, np.maximum(speech, pause - _PAUSE_MARGIN)])

        def judged(ids: Array, path: Array, frames: slice = slice(None)) -> Aligned:
            labelled = replace(utterance, posteriors=Posteriors.from_alignment(ids))
            is_stray = (path == GAP) & (speech[frames] > pause[frames])
            found = Aligned(labelled, graph, path, np.zeros(0), is_stray)
            return self.judged(found, words, background, features[frames])

        def within(corridor: Array, beam: float) -> Aligned | None:
            if not (best := usual(background.gmms, given, beam, corridor)):
                return None
            if not (dropped := by_chance(found := judged(*best))).any():
                return found
            path = np.where(dropped, GAP, found.positions)
            return judged(as_pauses(best[0], path == GAP, self._pause), path)

        def probe(frames: slice, corridor: Array) -> Array:
            best = anywhere()(background.gmms, given[frames], np.inf, corridor)
            return open_words(best and judged(*best, frames), len(corridor), count, firm=True)

        corridor, rough = open_words(guide, len(features), count), None
        quick = None if guide or len(features) <= LONG_FRAMES else within(corridor, _QUICK_BEAM)
        if quick and max(unspoken(quick, words) / count, quick.is_stray.mean()) <= _LEFT_OVER:
            exact = None if is_first else within(open_words(quick, len(features), count), np.inf)
            return exact or quick
        if np.diff(corridor).sum() > (_LARGE_SEARCH if guide else _SMALL_SEARCH):
            rough = within(corridor, _GAPS_BEAM)
            corridor = open_words(rough, len(features), count)
        if (last := rough or guide) and unspoken(last, words) > _BEAM_SKIPS:
            firm = open_words(last, len(features), count, firm=True)
            # Where an earlier pass found nothing firm, adapting has only learnt to fit by chance.
            is_hopeless = guide and guide.has_gaps and np.diff(firm).min() == count
            narrow = firm if is_hopeless else probed(firm, probe)
            if (narrow != firm).any() or np.diff(firm).sum() <= _LARGE_SEARCH:
                found = within(without_strays(narrow, _LARGE_SEARCH), np.inf)
                both = filter(None, (found, rough))
                return max(both, key=lambda each: runs(each)[1].sum(), default=None)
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
            found = self.forced(graph, utterance, gmms, features, 1)
            found = found and self.judged(found, words, background, features)
            if found and worst_stretch(RIGHT_MARGIN - found.margins)[2] <= _WORTH_A_SEARCH:
                return found
        guide = found or old
        gapped = self._with_gaps(graph, words, utterance, background, features, guide, is_first)
        if gapped and (is_long or not gapped.has_gaps):
            return gapped
        is_slight = (
            gapped
            and gapped.is_stray.sum() < _CLICK_FRAMES[is_first]
            and unspoken(gapped, words) <= 2 * is_first
        )
        if gapped and not is_slight and not self.is_anothers(gapped, words):
            return gapped
        if not found:
            if not (found := self.forced(graph, utterance, gmms, features)):
                return gapped
            found = self.judged(found, words, background, features)
        if gapped and self._gives_unknown_more(gapped, found, words):
            return gapped
        if is_slight and not (
            gapped and self.is_anothers(gapped, words) and unspoken(gapped, words)
        ):
            return found
        return self._if_in_order(found, words, background, features, is_first) or gapped

    def _gives_unknown_more(self, gapped: Aligned, forced: Aligned, words: list[str]) -> bool:
        """Among gaps an unknown word takes any speech, so no stray frame shows what is missing."""
        was_known = (forced.positions >= 0) & ~self._is_unknown(words, forced.positions)
        taken = (was_known & self._is_unknown(words, gapped.positions)).sum()
        return bool(taken >= _CLICK_FRAMES[True]) and not self.is_anothers(gapped, words)

    def _if_in_order(
        self,
        found: Aligned,
        words: list[str],
        background: Background,
        features: Array,
        is_first: bool,
    ) -> Aligned | None:
        """Far from the model nothing fits, but the right words still fit best in their own order.

        A small model cannot tell so few words apart, so those are kept, but not adapted on.
        """
        gmms, utterance = background.gmms, found.utterance
        is_small = gmms.num_gaussians < _SMALL_MODEL
        is_lenient = is_first or is_small
        if not is_lenient and found.margins[found.positions >= 0].mean() < _LEAST_MARGIN:
            return None
        decoy = self.forced(self._backwards(found, words), utterance, gmms, features, np.inf)
        if not decoy:
            return found
        backwards = words[::-1] if len(words) > NAME_WORDS else words
        gain = (found.margins - self.judged(decoy, backwards, background, features).margins).sum()
        if gain >= _IN_ORDER[is_lenient] * np.sqrt(len(features)):
            return found
        if is_small and len(words) <= NAME_WORDS:
            post = replace(utterance.posteriors, weights=0 * utterance.posteriors.weights)
            return replace(found, utterance=replace(utterance, posteriors=post))
        return None

    def _backwards(self, aligned: Aligned, words: list[str]) -> TrainingGraph:
        """The same words in reverse, which fit as well as the transcript if it is another's. Of a
        few words, the phones."""
        if len(words) > NAME_WORDS:
            return self.graph(words[::-1], len(aligned.positions))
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
        positions, (edges, gains) = aligned.positions, runs(aligned)
        gaps = (positions[edges[:-1]] == GAP).sum()
        costs = GAP_COST * gaps + SKIP_COST * unspoken(aligned, words)
        unexplained = (aligned.is_stray | self._is_unknown(words, positions)).sum()
        sure = _ANCHOR * math.log(max(gaps, _FEW_RUNS), _FEW_RUNS)
        return bool(gains.max() < sure and gains.sum() < costs + 2 * unexplained)
