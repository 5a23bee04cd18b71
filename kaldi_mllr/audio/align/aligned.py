"""One utterance's alignment, and what the verifier says of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...adapt.fit.verifier import (
    STRONG_EVIDENCE,
    WEAK_EVIDENCE,
    Calibration,
    Verdict,
    is_long_stay,
)
from ...base.arrays import Array, bounds_of, run_bounds
from ...estimators.utterance import Utterance
from ...gmm.lexicon import BETWEEN_WORDS
from ...gmm.training_graph import TrainingGraph
from .gaps import GARBAGE

# Shorter untranscribed speech counts as a click or a breath, not as an insertion.
MIN_INSERTION_FRAMES = 15
# What a search finds in a few words, for each frame of other speech that it could choose from.
_CHANCE_EVIDENCE = 0.15


@dataclass(frozen=True, eq=False)
class Aligned:
    """An utterance with an alignment as its posteriors, whose weights are 0 in the gaps.

    ``graph`` is that of the transcript, and ``optional`` marks the words of its choices.
    By frame there are: the word's position, or ``BETWEEN_WORDS`` or ``GARBAGE``; the ratio against
    the garbage model; and whether it is speech in a gap. Such speech has the ratio of chance.
    Pauses and unknown words have NaN.
    """

    utterance: Utterance
    graph: TrainingGraph
    optional: Array
    positions: Array
    ratios: Array
    is_inserted: Array
    calibration: Calibration

    @property
    def num_words(self) -> int:
        return len(self.optional)

    def of_words(self, kept: list[int]) -> Aligned:
        """For a transcript with only the words at these positions."""
        numbers = np.append(np.full(self.num_words, GARBAGE), [GARBAGE, BETWEEN_WORDS])
        numbers[kept] = np.arange(len(kept))
        return replace(self, optional=self.optional[kept], positions=numbers[self.positions])

    @cached_property
    def doubtful_stretches(self) -> list[slice]:
        """Where a gap may fit better, or chosen words fit no better than by chance."""
        wrong = self.calibration.wrong_stretches(self.ratios, self.calibration.gap_cost)
        if not self.optional.any():
            return wrong
        edges = run_bounds(is_chosen := np.append(self.optional, [False, False])[self.positions])
        weak = np.flatnonzero(np.add.reduceat(self.word_evidence * is_chosen, edges[:-1]) < 0)
        return wrong + [slice(*edges[at : at + 2].tolist()) for at in weak.tolist()]

    @property
    def has_gaps(self) -> bool:
        return bool((self.positions == GARBAGE).any())

    @property
    def word_evidence(self) -> Array:
        """By frame, and 0 outside the words."""
        return self.calibration.evidence(self.ratios) * (self.positions >= 0)

    @property
    def runs(self) -> tuple[Array, Array, Array]:
        """The edges of the gaps and of the runs of words between them. For each of these, its
        words' evidence and its frames of inserted speech."""
        edges = run_bounds(self.positions == GARBAGE)
        evidence, inserted = self.word_evidence, self.is_inserted.astype(int)
        return edges, np.add.reduceat(evidence, edges[:-1]), np.add.reduceat(inserted, edges[:-1])

    @property
    def _deletions(self) -> Array:
        """The words left out before each spoken word, and after the last."""
        if not self.has_gaps:
            return np.zeros(1, int)
        spoken = np.unique(self.positions[self.positions >= 0])
        left_out = ~self.optional
        left_out[spoken] = False
        return np.diff(bounds_of(left_out)[np.append(spoken, [self.num_words])], prepend=0)

    @property
    def num_deleted(self) -> int:
        return int(self._deletions.sum())

    @property
    def num_deletions(self) -> int:
        """The runs of deleted words."""
        return int((self._deletions > 0).sum())

    @property
    def num_errors(self) -> int:
        _, _, inserted = self.runs
        return int((inserted >= MIN_INSERTION_FRAMES).sum()) + self.num_deletions

    def is_chance_match(self) -> Array:
        """Marks the frames of runs of words so weak that they could match the inserted speech
        around them by chance."""
        edges, evidence, inserted = self.runs
        before, after = np.append([0], inserted[:-1]), np.append(inserted[1:], [0])
        chance_evidence = np.minimum(_CHANCE_EVIDENCE * (before + after), STRONG_EVIDENCE)
        before[0] = after[-1] = 1
        is_island = (before > 0) & (after > 0) & (chance_evidence > 0) & (evidence < evidence.max())
        # Without unspoken words to choose from, a search has little chance.
        return np.repeat(
            is_island & (evidence < chance_evidence) & (self.num_deleted > 0), np.diff(edges)
        )

    @property
    def score(self) -> float:
        """To compare two paths through one transcript: the ratios, less what the errors cost."""
        calibration = self.calibration
        costs = calibration.gap_cost * self.num_errors
        costs += calibration.skip_cost * np.sqrt(self._deletions).sum()
        return float(np.nansum(self.ratios - calibration.threshold) - costs)

    @property
    def _judged(self) -> Array:
        is_steady = is_long_stay(self.utterance.posteriors.ids) & ~self.is_inserted
        return np.where(is_steady, np.nan, self.ratios)

    @cached_property
    def log_odds(self) -> float:
        """That the transcript belongs to this recording.

        One strong run of words is enough, since the recording may be an excerpt of a long text.
        """
        if self.num_deleted and not (self.positions >= 0).any():
            return -math.inf
        calibration = self.calibration
        costs = calibration.gap_cost * self.num_errors + calibration.skip_cost * self.num_deleted
        whole = calibration.log_odds(self._judged, costs)
        if not self.has_gaps:
            return whole
        # The best that chance gives grows with the logarithm of the number of runs.
        _, runs, _ = self.runs
        by_chance = STRONG_EVIDENCE * math.log(1.4 * max(len(runs) / 2, 6))
        return max(whole, calibration.in_nats(float(runs.max()) - by_chance))

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self.log_odds)

    @property
    def sure_words(self) -> Array:
        """(words,) booleans: spoken, clear of any doubtful stretch, and not beside an insertion."""
        # The last two entries absorb the positions BETWEEN_WORDS (-1) and GARBAGE (-2).
        is_sure = np.zeros(self.num_words + 2, bool)
        is_sure[self.positions[self.positions >= 0]] = True
        for frames in self.calibration.wrong_stretches(
            np.where(self.is_inserted, np.nan, self.ratios), WEAK_EVIDENCE
        ):
            is_sure[self.positions[frames]] = False
        edges, _, inserted = self.runs
        for at in np.flatnonzero(inserted >= MIN_INSERTION_FRAMES).tolist():
            neighbours = [max(edges[at] - 1, 0), min(edges[at + 1], edges[-1] - 1)]
            is_sure[self.positions[neighbours]] = False
        return is_sure[:-2]
