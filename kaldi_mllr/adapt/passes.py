"""Adapting without transcripts: search, adapt, and search again while the words change.

The search is a hook: Kaldi's lattice decoders for the recipe script, or the embedded decoder.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, Protocol, runtime_checkable

from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation, Refusal
from ..estimators.options import Options
from ..estimators.utterance import Utterance, uncertainty
from ..kaldi.speaker import Speaker
from .fit.choice import is_foreign
from .fit.verifier import Verdict
from .model import OpenedModel
from .one_pass import PassAdapter
from .schedule import Change, FoldOptions, Progress, Schedule
from .scores import SpeakerScores
from .stand_in import StandIn

log = logging.getLogger(__name__)
# For a speaker who is far from the model, the beam can prune every path but silence.
_RETRY_BEAM_SCALE = 3


class Scored(NamedTuple):
    """A speaker to search, with the ``scores`` that come from ``adaptation``.

    A later pass replaces a draft, so it may have rough scores or a stand-in's, and a narrow search.
    """

    speaker: Speaker
    adaptation: Adaptation | None
    scores: SpeakerScores
    is_draft: bool = False


class Search(Protocol):
    """Finds words, and keeps what it last found for each speaker."""

    def first(self, speakers: Iterable[Speaker]) -> None:
        """Before any pass: unadapted, or as enrolled."""

    def search(self, scored: Iterable[Scored], beam_scale: float = 1) -> None: ...

    def words(self, name: str) -> list[list[str]]:
        """Those of each of the speaker's utterances."""

    def labelled(self, speaker: Speaker, for_rescoring: bool = False) -> Spool[Utterance]:
        """The utterances with their posteriors."""


@runtime_checkable
class Rescoring(Protocol):
    """A search that keeps lattices."""

    def rescore(self, names: Sequence[str], scored: Iterable[Scored]) -> None: ...

    def risks(self, names: Sequence[str]) -> dict[str, float]:
        """The word errors that the lattices expected before they were last rescored."""


def unsupervised(options: Options, folds: FoldOptions) -> Options:
    """The options for labels that come from these passes."""
    if folds.descend and options.values.get("tying") == "cv":
        raise KaldiMllrError("--descend ties by level, which --tying=cv does not.\nDrop one.")
    options = replace(options, supervised=False)
    is_folded = folds.cv_folds > 1 and options.space == "model"
    return options.for_cross_validation() if is_folded else options


class Passes:
    """Decodes each utterance with a model adapted on the speaker's other speech."""

    def __init__(self, model: OpenedModel, folds: FoldOptions, schedule: Schedule) -> None:
        self.model, self._folds = model, folds
        self.schedule = schedule
        self._stand_in = StandIn(model, folds)

    def start(self, speaker: Speaker) -> Scored:
        """Before any pass: unadapted, or as enrolled."""
        return Scored(speaker, speaker.initial, self.model.scores(speaker.initial))

    def first_draft(self, speaker: Speaker) -> Scored:
        """The same, with cheaper scores if a pass is to follow."""
        if not self._last_pass(speaker, 0):
            return self.start(speaker)
        initial = speaker.initial or Adaptation()
        scores = SpeakerScores.of(self._stand_in.gmms(speaker.initial), initial.feature_transform)
        return Scored(speaker, speaker.initial, scores, is_draft=True)

    def run(
        self, names: Sequence[str], load: Callable[[str], Speaker], search: Search, done: int = 0
    ) -> dict[str, Progress]:
        """Each pass takes all the speakers that need it, so a search loads its graph once a pass.

        ``done`` counts the adapted passes that are behind the search's first words.
        """
        progress = self._first_pass(names, load, search, done)
        for number in range(done + 1, max(self.schedule.limit, done + 1) + 1):
            taken = {n: p for n, p in progress.items() if self.schedule.takes(number, p)}
            if taken:
                before = {name: search.words(name) for name in taken}
                self._pass(number, taken, load, search)
                self._note_changes(number, taken, before, search)
        return progress

    def _first_pass(
        self, names: Sequence[str], load: Callable[[str], Speaker], search: Search, done: int
    ) -> dict[str, Progress]:
        progress = {}

        def speakers() -> Iterator[Speaker]:
            for speaker in map(load, names):
                progress[speaker.key] = Progress(self._last_pass(speaker, done))
                yield speaker

        search.first(speakers())
        if wordless := [name for name in names if not any(search.words(name))]:
            search.search(map(self.start, map(load, wordless)), _RETRY_BEAM_SCALE)
        return progress | {name: Progress(0) for name in wordless if not any(search.words(name))}

    def _is_foreign(self, speaker: Speaker) -> bool:
        """Its words would be nonsense, and adapting to them would only hide that."""
        gmms, some = self.model.gmms(None), [*islice(speaker.utterances, 3)]
        return (
            not speaker.initial and bool(some) and all(is_foreign(gmms, u.features) for u in some)
        )

    def _last_pass(self, speaker: Speaker, done: int) -> int:
        if self._is_foreign(speaker):
            return 0
        if not speaker.initial:
            return self.schedule.limit and max(self.schedule.limit, done + 1)
        frames = sum(len(utterance.features) for utterance in speaker.utterances)
        enrolled = speaker.accumulated.frames if speaker.accumulated else 0.0
        return self.schedule.enrolled_limit(frames, enrolled)

    def _pass(
        self,
        number: int,
        taken: dict[str, Progress],
        load: Callable[[str], Speaker],
        search: Search,
    ) -> None:
        scored = (self._adapt(number, load(name), state, search) for name, state in taken.items())
        if self.schedule.searches(number):
            search.search(scored)
        else:
            assert isinstance(search, Rescoring)
            search.rescore(list(taken), scored)

    def _adapt(self, number: int, speaker: Speaker, state: Progress, search: Search) -> Scored:
        speech = search.labelled(speaker, for_rescoring=not self.schedule.searches(number))
        is_draft = self.schedule.is_draft(number, state)
        passes = self._stand_in.passes(speaker.accumulated, is_draft)
        adaptation, scores = passes.scores(
            speech, self._initial(speaker, state), number, state.verdict
        )
        state.number, state.adaptation, state.is_draft = number, adaptation, is_draft
        if adaptation.is_adapted and self.model.options.entry.backs_off:
            # Such a method adapts only on speech that fits, and better words fit no worse.
            state.verdict = Verdict.FITS
        if self.schedule.has_lattices:
            # A job's speakers wait for each other, and their models would not fit the memory.
            matrix = adaptation.feature_transform
            state.adaptation = None if matrix is None else Adaptation(feature_transform=matrix)
            state.uncertainty, adaptation = uncertainty(speech), replace(adaptation, refined=None)
        return Scored(replace(speaker, utterances=speech), adaptation, scores, state.is_draft)

    def _initial(self, speaker: Speaker, state: Progress) -> Adaptation | None:
        return state.adaptation or speaker.initial or self.model.start

    def _note_changes(
        self,
        number: int,
        taken: dict[str, Progress],
        before: dict[str, list[list[str]]],
        search: Search,
    ) -> None:
        changes = {
            name: Change.between(before[name], search.words(name), state.uncertainty)
            for name, state in taken.items()
        }
        risks: dict[str, float] = {}
        if isinstance(search, Rescoring) and not self.schedule.searches(number):
            # Risks take time, and matter only to a speaker whose words have not settled.
            unsettled = [n for n in taken if number < taken[n].limit and not changes[n].is_settled]
            risks = search.risks(unsettled)
        for name, state in taken.items():
            state.change = replace(changes[name], risk=risks.get(name, 0.0))
        log.debug(
            "Pass %d changed %d of %d words.",
            number,
            sum(change.changed for change in changes.values()),
            sum(change.words for change in changes.values()),
        )

    def last(self, speaker: Speaker, state: Progress) -> Adaptation:
        """The last pass's estimate from all the speech; without a pass, the enrolment or none."""
        adaptation = state.adaptation or speaker.initial
        if adaptation is None:
            refusal = Refusal.NO_WORDS if len(speaker.utterances) else Refusal.NO_SPEECH
            adaptation = PassAdapter(self.model).unadapted(refusal)
            if self._is_foreign(speaker):
                adaptation = replace(adaptation, refusal=Refusal.MISMATCH).with_details(fits=False)
        return adaptation.with_details(passes=state.number)

    def final(
        self, speaker: Speaker, state: Progress, search: Search, without_fmllr: bool
    ) -> Adaptation:
        """Estimated again, from the last words. ``without_fmllr`` is ``PassAdapter``'s."""
        if not state.number:
            return self.last(speaker, state)
        passes = PassAdapter(self.model, self._folds, without_fmllr).with_enrolment(
            speaker.accumulated
        )
        speech = search.labelled(speaker)
        adaptation = passes.adapt(
            speech, self._initial(speaker, state), state.number, state.verdict
        )
        doubt = {"doubt": uncertainty(speech)} if self.schedule.has_lattices else {}
        return adaptation.with_details(passes=state.number, **doubt)
