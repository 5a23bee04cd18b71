"""Aligning a transcript that may not be what was said."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..acoustic.model import Gmms
from ..acoustic.training_graph import TrainingGraph
from ..acoustic.verifier import STRONG_EVIDENCE, Calibration, Verdict
from ..acoustic.viterbi import ACOUSTIC_SCALE, Viterbi
from ..base.arrays import Array
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from .aligned import Aligned
from .aligner import LONG_FRAMES, RETRY_FACTOR, AlignmentInput, TranscriptAligner
from .corridor import narrowed_to_ends, open_words, probed
from .gaps import GARBAGE, as_pauses, states_between, with_gaps

# Beams and costs are in the evidence of the verifier.
_GAPS_BEAM = 180.0
# In frames times words. A larger search first finds anchors with a beam, then goes between them.
_SMALL_SEARCH = 60_000
# A search larger than this has a beam between the anchors too.
_LARGE_SEARCH = 10_000_000
# That beam can leave out about so many words in a row. With more, it may have lost its place.
_BEAM_SKIPS = 25
# The states that it looks ahead: those of about twenty words.
_AHEAD = 700
# A probe may start at any word, the earlier if two fit alike, but has to be of words in a row.
_PROBE_COSTS = (STRONG_EVIDENCE / 1.5, 0.01)
# In nats: a gap must not replace an ordinary pause.
_PAUSE_MARGIN = 0.3


class _GapSearch(NamedTuple):
    gapped: TrainingGraph
    positions: Array
    viterbi: Viterbi
    unit: float

    def __call__(
        self, gmms: Gmms, features: Array, beam: float, corridor: Array
    ) -> tuple[Array, Array] | None:
        """Each frame's transition-id and word."""
        states = states_between(self.gapped, corridor)
        ahead = _AHEAD if np.isfinite(beam) else None
        arcs = self.viterbi(gmms, features, ACOUSTIC_SCALE * self.unit * beam, states, ahead)
        return None if arcs is None else (self.gapped.graph.ids[arcs], self.positions[arcs])


class GapAligner(TranscriptAligner):
    """Finds the stretches of a transcript that fit, and leaves gaps for the rest."""

    def __init__(self, exp: ExpDir, lexicon: FileName, beam: float) -> None:
        super().__init__(exp, lexicon, beam)
        pause = self._dictionary.lexicon.silence
        self._pause = self._compiler.hmm((pause,) * self._compiler.tree.width)

    def _search(
        self, graph: TrainingGraph, words: list[str], unit: float, *costs: float
    ) -> _GapSearch:
        gapped = with_gaps(graph, len(words), self._pause, *(unit * cost for cost in costs))
        positions = gapped.words[gapped.graph.targets]
        is_given = (positions == GARBAGE) | self._is_unknown(words, positions)
        viterbi = self._compiler.aligner.search(gapped.graph, is_given)
        return _GapSearch(gapped, positions, viterbi, unit)

    def _with_gaps(
        self, inputs: AlignmentInput, guide: Aligned | None, calibration: Calibration
    ) -> Aligned | None:
        """A beam can go astray, so what lies between the anchors of a ``guide`` is searched in
        full."""
        graph, words, _, garbage, features = inputs
        (speech, pause, is_pause, unit), count = garbage(features), len(words)
        usual = self._search(graph, words, unit, calibration.gap_cost, calibration.skip_cost)
        anywhere = cache(lambda: self._search(graph, words, unit, *_PROBE_COSTS))
        speech += calibration.threshold * unit
        given = np.column_stack([features, np.maximum(speech, pause - _PAUSE_MARGIN)])

        def verified(ids: Array, path: Array, frames: slice = slice(None)) -> Aligned:
            part = inputs._replace(features=features[frames])
            return self.verified(part, ids, path, ~is_pause[frames])

        def within(corridor: Array, beam: float) -> Aligned | None:
            if not (best := usual(garbage.gmms, given, beam, corridor)):
                return None
            if not (dropped := (aligned := verified(*best)).by_chance()).any():
                return aligned
            path = np.where(dropped, GARBAGE, aligned.positions)
            return verified(as_pauses(best[0], path == GARBAGE, self._pause), path)

        def probe(frames: slice, corridor: Array) -> Array:
            best = anywhere()(garbage.gmms, given[frames], np.inf, corridor)
            return open_words(best and verified(*best, frames), len(corridor), count, firm=True)

        corridor, rough = open_words(guide, len(features), count), None
        if np.diff(corridor).sum() > (_LARGE_SEARCH if guide else _SMALL_SEARCH):
            rough = within(corridor, _GAPS_BEAM)
            corridor = open_words(rough, len(features), count)
        if (last := rough or guide) and last.num_deleted > _BEAM_SKIPS:
            firm = open_words(last, len(features), count, firm=True)
            # Where an earlier pass found nothing firm, adapting has only learnt to fit by chance.
            is_hopeless = guide and guide.has_gaps and np.diff(firm).min() == count
            narrow = firm if is_hopeless else probed(firm, probe)
            has_anchors = (narrow != firm).any() or (not rough and np.diff(firm).min() < count)
            if has_anchors or np.diff(firm).sum() <= _LARGE_SEARCH:
                searched = within(narrowed_to_ends(narrow, _LARGE_SEARCH), np.inf)
                both = filter(None, (searched, rough))
                return max(both, key=lambda path: path.word_evidence.sum(), default=None)
        if np.diff(corridor).sum() > _LARGE_SEARCH:
            return rough
        return within(corridor, np.inf) or rough

    def forced_or_gapped(
        self, inputs: AlignmentInput, old: Aligned | None, calibration: Calibration
    ) -> Aligned | None:
        """Forced, unless a search with gaps finds flaws that the verifier upholds."""
        # On a long recording, forcing a transcript that is known to be flawed only wastes time.
        is_long, had_gaps = len(inputs.features) > LONG_FRAMES, old and old.has_gaps
        forced = None if is_long and had_gaps else self.forced(inputs, [1])
        if forced and not calibration.flawed(forced.ratios, calibration.gap_cost):
            return forced
        # Before any calibration the path serves only to adapt on, where stretches can be cut.
        if forced and calibration == Calibration() and forced.verdict(calibration) is Verdict.FITS:
            return forced
        gapped = self._with_gaps(inputs, old if had_gaps else forced or old, calibration)
        if gapped and not gapped.has_gaps:
            return gapped
        is_plausible = gapped and gapped.verdict(calibration) > Verdict.MISMATCH
        if not forced and not (is_long and is_plausible):
            forced = self.forced(inputs, [RETRY_FACTOR])
        if not (forced and gapped):
            return forced or gapped
        # Among gaps an unknown word takes any speech, so no flaw shows what it stands for.
        has_flaws = gapped.num_flaws or any(word not in self.vocabulary for word in inputs.words)
        is_better = has_flaws and gapped.score(calibration) > forced.score(calibration)
        return gapped if is_better and is_plausible else forced
