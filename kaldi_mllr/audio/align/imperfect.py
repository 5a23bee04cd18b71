"""Aligning a transcript that may not be what was said."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...adapt.fit.verifier import STRONG_EVIDENCE, Verdict
from ...base.arrays import Array
from ...gmm.model import Gmms
from ...gmm.training_graph import TrainingGraph
from ...gmm.viterbi import ACOUSTIC_SCALE, Viterbi
from ...kaldi.files import FileName
from ...kaldi.folders.exp_dir import ExpDir
from ..lexicon.vocabulary import Word
from .aligned import Aligned
from .aligner import LONG_FRAMES, RETRY_FACTOR, AlignmentInput, TranscriptAligner
from .corridor import doubtful_passages, narrowed_to_ends, probed, word_bounds
from .gaps import GARBAGE, as_pauses, states_between, with_gaps

# Beams and costs are in units of evidence, which ``adapt/fit/verifier.py`` defines.
_GAPS_BEAM = 180.0
# In frames times words. A larger search first finds anchors with a beam, then goes between them.
_SMALL_SEARCH = 60_000
# A search larger than this has a beam between the anchors too.
_LARGE_SEARCH = 10_000_000
# That beam can leave out about so many words in a row. With more, it may have lost its place.
_BEAM_SKIPS = 25
# A pruned search advances by at most this many states, about twenty words, in a block of frames.
_AHEAD = 700
# A probe's gap cost is high and its skip cost is tiny, so it finds one run of words anywhere.
_PROBE_COSTS = (STRONG_EVIDENCE / 1.5, 0.01)
# With more of a long recording in doubt, forcing may have lost its place, so all is searched again.
_MENDED_SHARE = 0.5
# In nats: a gap must not replace an ordinary pause.
_PAUSE_MARGIN = 0.3


class _GapSearch(NamedTuple):
    gapped: TrainingGraph
    positions: Array
    viterbi: Viterbi
    nats_per_ratio: float

    def __call__(
        self, gmms: Gmms, features: Array, beam: float, corridor: Array
    ) -> tuple[Array, Array] | None:
        """Each frame's transition-id and word."""
        states = states_between(self.gapped, corridor)
        ahead = _AHEAD if np.isfinite(beam) else None
        arcs = self.viterbi(
            gmms, features, ACOUSTIC_SCALE * self.nats_per_ratio * beam, states, ahead
        )
        return None if arcs is None else (self.gapped.graph.ids[arcs], self.positions[arcs])


class GapAligner(TranscriptAligner):
    """Finds the stretches of a transcript that fit, and leaves gaps for the rest."""

    def __init__(self, exp: ExpDir, lexicon: FileName, beam: float, judges: bool) -> None:
        super().__init__(exp, lexicon, beam, judges)
        pause = self._dictionary.lexicon.silence
        self._pause = self._compiler.hmm((pause,) * self._compiler.tree.width)

    def _search(
        self, graph: TrainingGraph, words: list[Word], nats_per_ratio: float, *costs: float
    ) -> _GapSearch:
        gapped = with_gaps(
            graph, len(words), self._pause, *(nats_per_ratio * cost for cost in costs)
        )
        positions = gapped.words[gapped.graph.targets]
        uses_garbage_score = (positions == GARBAGE) | self._is_unknown(words, positions)
        viterbi = self._viterbi.search(gapped.graph, uses_garbage_score)
        return _GapSearch(gapped, positions, viterbi, nats_per_ratio)

    def _with_gaps(self, inputs: AlignmentInput, guide: Aligned | None) -> Aligned | None:
        """A beam can go astray, so what lies between the anchors of a ``guide`` is searched in
        full."""
        graph, words, _, garbage, features, calibration = inputs
        (garbage_scores, pause, is_pause, nats_per_ratio), count = garbage(features), len(words)
        gap_search = self._search(
            graph, words, nats_per_ratio, calibration.gap_cost, calibration.skip_cost
        )
        probe_search = cache(lambda: self._search(graph, words, nats_per_ratio, *_PROBE_COSTS))
        garbage_scores += calibration.threshold * nats_per_ratio
        with_garbage_score = np.column_stack(
            [features, np.maximum(garbage_scores, pause - _PAUSE_MARGIN)]
        )

        def scored(ids: Array, path: Array, frames: slice = slice(None)) -> Aligned:
            part = inputs._replace(features=features[frames])
            return self.scored(part, ids, path, ~is_pause[frames])

        def within(corridor: Array, beam: float) -> Aligned | None:
            if not (best := gap_search(garbage.gmms, with_garbage_score, beam, corridor)):
                return None
            if not (dropped := (aligned := scored(*best)).is_chance_match()).any():
                return aligned
            path = np.where(dropped, GARBAGE, aligned.positions)
            return scored(as_pauses(best[0], path == GARBAGE, self._pause), path)

        def probe(frames: slice, corridor: Array) -> Array:
            best = probe_search()(garbage.gmms, with_garbage_score[frames], np.inf, corridor)
            return word_bounds(best and scored(*best, frames), len(corridor), count, firm=True)

        corridor, beam_path = word_bounds(guide, len(features), count), None
        if np.diff(corridor).sum() > (_LARGE_SEARCH if guide else _SMALL_SEARCH):
            beam_path = within(corridor, _GAPS_BEAM)
            corridor = word_bounds(beam_path, len(features), count)
        if (last := beam_path or guide) and last.num_deleted > _BEAM_SKIPS:
            firm = word_bounds(last, len(features), count, firm=True)
            # If the last pass had no firm anchor, a match after adapting is only chance.
            is_hopeless = guide and guide.has_gaps and np.diff(firm).min() == count
            narrow = firm if is_hopeless else probed(firm, probe)
            has_anchors = (narrow != firm).any() or (not beam_path and np.diff(firm).min() < count)
            if has_anchors or np.diff(firm).sum() <= _LARGE_SEARCH:
                searched = within(narrowed_to_ends(narrow, _LARGE_SEARCH), np.inf)
                both = filter(None, (searched, beam_path))
                return max(both, key=lambda path: path.word_evidence.sum(), default=None)
        if np.diff(corridor).sum() > _LARGE_SEARCH:
            return beam_path
        return within(corridor, np.inf) or beam_path

    def _widely_forced(self, inputs: AlignmentInput) -> Aligned | None:
        """Unadapted, a far voice can pass for silence, and then every beam lags behind it."""
        is_small = len(inputs.features) * len(inputs.words) <= _LARGE_SEARCH
        return self.forced(inputs, [RETRY_FACTOR, *[np.inf] * is_small])

    def forced_if_possible(self, inputs: AlignmentInput) -> Aligned | None:
        """A long recording is first searched with gaps, since its transcript may be of a part."""
        if forced := self.forced(inputs, [1]):
            return forced
        gapped = self._with_gaps(inputs, None) if len(inputs.features) > LONG_FRAMES else None
        if gapped and gapped.verdict is Verdict.FITS:
            return gapped
        return self._widely_forced(inputs) or gapped or self._with_gaps(inputs, None)

    def _mended(self, inputs: AlignmentInput, forced: Aligned) -> Aligned | None:
        """With only its doubtful passages searched again, if those are a small part of it."""
        passages = [*doubtful_passages(forced, self._exp.model.transitions)]
        if sum(frames.stop - frames.start for frames, _ in passages) > _MENDED_SHARE * len(
            forced.ratios
        ):
            return None
        post = forced.utterance.posteriors
        ids, weights = post.ids.copy(), post.weights.copy()
        parts = [a.copy() for a in (forced.positions, forced.ratios, forced.is_inserted)]
        for frames, words in passages:
            text, features = inputs.words[words], inputs.features[frames]
            graph = self.graph(text, len(inputs.features), is_exact=True)
            passage = inputs._replace(graph=graph, words=text, features=features)
            if not (found := self._best(passage, self.forced(passage, [1]), None)):
                return None
            ids[frames], weights[frames] = (
                found.utterance.posteriors.ids,
                found.utterance.posteriors.weights,
            )
            positions = found.positions + words.start * (found.positions >= 0)
            for whole, part in zip(
                parts, (positions, found.ratios, found.is_inserted), strict=True
            ):
                whole[frames] = part
        utterance = replace(forced.utterance, posteriors=replace(post, ids=ids, weights=weights))
        positions, ratios, is_inserted = parts
        return replace(
            forced, utterance=utterance, positions=positions, ratios=ratios, is_inserted=is_inserted
        )

    def forced_or_gapped(self, inputs: AlignmentInput, old: Aligned | None) -> Aligned | None:
        """Forced, unless a search with gaps finds errors that the verifier upholds."""
        # On a long recording, forcing a transcript that is known to have errors only wastes time.
        is_long, had_gaps = len(inputs.features) > LONG_FRAMES, old and old.has_gaps
        forced = None if is_long and had_gaps else self.forced(inputs, [1])
        if forced and not forced.doubtful_stretches:
            return forced
        if forced and is_long and (mended := self._mended(inputs, forced)):
            return mended
        return self._best(inputs, forced, old)

    def _best(
        self, inputs: AlignmentInput, forced: Aligned | None, old: Aligned | None
    ) -> Aligned | None:
        is_long = len(inputs.features) > LONG_FRAMES
        gapped = self._with_gaps(inputs, old if old and old.has_gaps else forced or old)
        if gapped and not gapped.has_gaps:
            return gapped
        is_plausible = gapped and gapped.verdict > Verdict.MISMATCH
        if not forced and not (is_long and is_plausible):
            forced = self._widely_forced(inputs)
        if not (forced and gapped):
            return forced or gapped
        # An unknown word absorbs any speech here, so this path may be better even with no error.
        has_errors = gapped.num_errors or any(
            w.spelling not in self.vocabulary for w in inputs.words
        )
        is_better = has_errors and gapped.score > forced.score
        return gapped if is_better and is_plausible else forced
