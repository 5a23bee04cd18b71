"""Which speakers a decoding pass takes, and whether it searches again or only rescores lattices."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..speaker.utterance import Utterance

PASSES = 4
DESCENT_PASSES = 8
# Rescoring changes about as large a share of the words as the lattices were in doubt about. Twice
# that means that the model has moved beyond them, and that the right words may be missing.
RESCORE_ABOVE = 1.0
SEARCH_ABOVE = 2.0
# However sure the lattices are, a pass that changes fewer words than this is the last.
MIN_DOUBT = 0.01


def doubt(utterances: Iterable[Utterance]) -> float:
    """The share of the posteriors' weight that is not on its frame's likeliest entry."""
    best = total = 0.0
    for post in (utterance.posteriors for utterance in utterances):
        largest = np.zeros(post.num_frames, np.float32)
        np.maximum.at(largest, post.frames, post.weights)
        best, total = best + largest.sum(dtype=float), total + post.weights.sum(dtype=float)
    return max(1 - best / total, 0.0) if total else 0.0


@dataclass(frozen=True)
class Change:
    """How many of a speaker's words a pass changed, and the ``doubt`` that it started from."""

    changed: int
    words: int
    doubt: float = 0.0

    @staticmethod
    def between(
        before: Iterable[Sequence[str]], after: Iterable[Sequence[str]], doubt: float = 0.0
    ) -> Change:
        """From each utterance's words."""
        changed = words = 0
        for old, new in zip(before, after, strict=True):
            words += max(len(old), len(new))
            if old != new:
                edits = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
                changed += sum(max(b - a, d - c) for tag, a, b, c, d in edits if tag != "equal")
        return Change(min(changed, words), words, doubt)

    def calls_for(self, number: int, search: bool) -> bool:
        """Whether pass ``number`` should take the speaker."""
        if number == 2 and not search:
            # The first pass's lattices are too narrow to say much about doubt.
            return self.changed > 0
        expected = max(self.doubt, MIN_DOUBT) * self.words
        return self.changed > (SEARCH_ABOVE if search else RESCORE_ABOVE) * expected
