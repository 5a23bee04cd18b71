"""Which speakers a decoding pass takes, and whether it searches again or only rescores lattices."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from .fit.verifier import Verdict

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
# An enrolled speaker with under _NEW_FRAMES new frames gets no pass if new / enrolled frames is
# below _NO_PASS_SHARE, and one pass if it is below _ONE_PASS_SHARE.
_NEW_FRAMES, _NO_PASS_SHARE, _ONE_PASS_SHARE = 3000, 0.25, 4.0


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
    def expected(self) -> float:
        """The words that rescoring those lattices would usually change."""
        return max(self.uncertainty, MIN_UNCERTAINTY) * self.words

    @property
    def is_settled(self) -> bool:
        return self.changed <= RESCORE_ABOVE * self.expected

    @property
    def is_unexpected(self) -> bool:
        return self.changed > self.risk > 0

    @staticmethod
    def between(
        before: Iterable[Sequence[str]], after: Iterable[Sequence[str]], uncertainty: float = 0.0
    ) -> Change:
        """From each utterance's words."""
        changed = words = 0
        for old, new in zip(before, after, strict=True):
            words += max(len(old), len(new))
            if old != new:
                edits = difflib.SequenceMatcher(None, old, new, autojunk=False).get_opcodes()
                changed += sum(max(b - a, d - c) for tag, a, b, c, d in edits if tag != "equal")
        return Change(min(changed, words), words, uncertainty)


@dataclass(eq=False)
class Progress:
    """A speaker who may have passes up to ``limit``, after the one of this ``number``.

    That pass made the ``adaptation`` from labels of this ``uncertainty``, and then this ``change``.
    """

    limit: int
    number: int = 0
    change: Change | None = None
    is_draft: bool = False
    adaptation: Adaptation | None = None
    uncertainty: float = 0.0
    verdict: Verdict | None = None


@dataclass(frozen=True)
class Schedule:
    """The one stopping rule. With lattices, odd passes search and even ones rescore.

    With ``until_same`` every pass searches, until no word changes. With ``keeps_enrolled``, an
    enrolled speaker gets no pass. A search that another pass will follow is a cheaper draft.
    Without lattices, drafts go on while they change more of the words than ``draft_noise``.
    """

    limit: int
    until_same: bool = False
    has_lattices: bool = True
    keeps_enrolled: bool = False
    draft_noise: float = 0.04

    def searches(self, number: int) -> bool:
        return self.until_same or not self.has_lattices or number % 2 == 1

    def enrolled_limit(self, frames: int, enrolled_frames: float) -> int:
        """The passes that so much new speech is worth."""
        if self.keeps_enrolled or frames < min(_NO_PASS_SHARE * enrolled_frames, _NEW_FRAMES):
            return 0
        return 1 if frames < min(_ONE_PASS_SHARE * enrolled_frames, _NEW_FRAMES) else self.limit

    def takes(self, number: int, speaker: Progress) -> bool:
        """Whether pass ``number`` takes this speaker. A draft's scores must be replaced, and
        without lattices one full search is enough."""
        if speaker.change and not (speaker.is_draft or self.has_lattices or self.until_same):
            return False
        return number <= speaker.limit and (speaker.is_draft or self._gains(number, speaker))

    def _gains(self, number: int, speaker: Progress) -> bool:
        if (change := speaker.change) is None:
            return True
        # The first pass's lattices are too narrow to say much about doubt.
        if self.until_same or (number == 2 and not self.searches(number)):
            return change.changed > 0
        if not self.has_lattices:
            return change.changed > self.draft_noise * change.words
        if self.searches(number):
            risk = change.risk / (1 + change.words / RISK_HALVING_WORDS)
            return change.changed > max(SEARCH_ABOVE * change.expected, risk)
        # Lattices that have been rescored gain from a second time only if the first changed much.
        is_fresh = speaker.number == number - 1
        return not change.is_settled and (is_fresh or change.is_unexpected)

    def is_draft(self, number: int, speaker: Progress) -> bool:
        """Whether pass ``number`` may search this speaker with cheaper scores."""
        if number >= speaker.limit or not self.searches(number):
            return False
        if not self.has_lattices:
            # Otherwise this pass runs only to replace a draft.
            return self._gains(number, speaker)
        # A change beyond the risk may mean that the last draft was poor.
        is_poor = speaker.change and speaker.change.is_unexpected
        return not is_poor and not self.searches(number + 1)
