"""Which speakers a decoding pass takes, and whether it searches again or only rescores lattices."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..base.option import OptionGroup, option
from ..errors import KaldiMllrError

_PASSES, _DESCENT_PASSES = 4, 8
# Rescoring changes about as large a share of the words as the lattices were in doubt about. Twice
# that, and more words than they expected to be wrong, means that the model has moved beyond them,
# and that the right words may be missing.
RESCORE_ABOVE = 1.0
SEARCH_ABOVE = 2.0
# The more speech there is, the more the model learns from better words, and a search pays sooner.
RISK_HALVING_WORDS = 3000
# However sure the lattices are, a pass that changes fewer words than this is the last.
MIN_UNCERTAINTY = 0.01


@dataclass(frozen=True, kw_only=True)
class FoldOptions(OptionGroup):
    """How a speaker's speech is divided and adapted to in each pass."""

    cv_folds: int = option(
        16,
        "Without transcripts: the maximum number of parts that a speaker's speech is divided "
        "into. Each is decoded with a model adapted on the others. With 1, one model is adapted "
        "on all.",
        minimum=1,
        maximum=1000,
    )
    descend: bool = option(False, "Without transcripts: go one level down the tree in each pass.")


@dataclass(frozen=True, kw_only=True)
class PassOptions(FoldOptions):
    """How often to decode and adapt."""

    passes: int | None = option(
        None,
        "Without transcripts: the maximum number of times to adapt and decode again. It stops "
        f"earlier if the words no longer change. By default {_PASSES}, or {_DESCENT_PASSES} with "
        "--descend.",
        minimum=1,
        maximum=1000,
    )

    @property
    def limit(self) -> int:
        return self.passes or (_DESCENT_PASSES if self.descend else _PASSES)

    def refuse(self) -> None:
        """For when there are alignments."""
        if self != PassOptions():
            raise KaldiMllrError(
                "--passes, --descend and --cv-folds decode the speech again, without transcripts.\n"
                "With alignments, use --iterations."
            )


@dataclass(frozen=True)
class Change:
    """How many of a speaker's words a pass changed.

    The lattices that it started from had this ``uncertainty``, and expected ``risk`` word errors.
    """

    changed: int
    words: int
    uncertainty: float = 0.0
    risk: float = 0.0

    @property
    def is_unexpected(self) -> bool:
        return self.changed > self.risk > 0

    @staticmethod
    def between(
        before: Iterable[Sequence[str]],
        after: Iterable[Sequence[str]],
        uncertainty: float = 0.0,
        risk: float = 0.0,
    ) -> Change:
        """From each utterance's words."""
        changed = words = 0
        for old, new in zip(before, after, strict=True):
            words += max(len(old), len(new))
            if old != new:
                edits = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
                changed += sum(max(b - a, d - c) for tag, a, b, c, d in edits if tag != "equal")
        return Change(min(changed, words), words, uncertainty, risk)


@dataclass(frozen=True)
class Schedule:
    """The one stopping rule. With ``until_same`` every pass searches, until no word changes.

    With ``drafts``, a search may use a stand-in, if a rescoring can follow to replace its scores.
    """

    limit: int
    until_same: bool = False
    has_lattices: bool = True
    drafts: bool = False

    def is_draft(self, number: int, change: Change | None = None) -> bool:
        """Not after a ``change`` beyond the risk, which may mean that the stand-in was poor."""
        if change and change.is_unexpected:
            return False
        return self.drafts and number < self.limit and not self.searches(number + 1)

    def searches(self, number: int) -> bool:
        return self.until_same or not self.has_lattices or number % 2 == 1

    def should_run(self, number: int, change: Change) -> bool:
        """Whether pass ``number`` should take a speaker whose last one made this change."""
        if number > self.limit:
            return False
        # The first pass's lattices are too narrow to say much about doubt.
        if self.until_same or (number == 2 and not self.searches(number)):
            return change.changed > 0
        expected = max(change.uncertainty, MIN_UNCERTAINTY) * change.words
        if self.searches(number):
            risk = change.risk / (1 + change.words / RISK_HALVING_WORDS)
            return change.changed > max(SEARCH_ABOVE * expected, risk)
        return change.changed > RESCORE_ABOVE * expected
