"""One pass over a speaker: a feature transform, the method on top of it, and scores."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, NamedTuple

from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.accumulators import Accumulators
from ..estimators.adaptation import Adaptation, Refusal
from ..estimators.folds import Folds
from ..estimators.utterance import Utterance
from .fit.choice import MAX_TRANSFORMS, outliers, split_off_outliers
from .fit.guards import Verified
from .fit.verifier import Verdict
from .model import OpenedModel
from .schedule import FoldOptions
from .scores import SpeakerScores
from .speaker_adapter import SpeakerAdapter

_Group = tuple[Adaptation, SpeakerScores]
# So few utterances that a transform does not suit have hardly changed it.
_HARMLESS_SHARE = 0.05


class _Pass(NamedTuple):
    """What pass ``number`` adapts on. ``initial`` is an earlier pass's result."""

    utterances: Spool[Utterance]
    initial: Adaptation | None
    number: int
    verdict: Verdict


class PassAdapter:
    """Adapts in the model's space, on top of any feature transform.

    ``without_fmllr`` has no effect on a SAT model, which needs that transform.
    """

    def __init__(
        self, model: OpenedModel, folds: FoldOptions | None = None, without_fmllr: bool = False
    ) -> None:
        adapter, options, folds = model.adapter, model.options, folds or FoldOptions()
        if folds.descend and ("tying" not in options.values or options.space == "feature"):
            raise KaldiMllrError(
                "--descend ties by level, which auto and feature space do not.\n"
                "Name a method, such as --method=structured, and use model space."
            )
        self._adapter, self._folds, self._gmms = adapter, folds, model.model.gmms
        self._start, self._fmllr = (
            model.start,
            None if without_fmllr and not model.start else model.fmllr,
        )
        self._accumulated: Accumulators | None = None
        self._variants = {"{}": adapter}

    def with_enrolment(self, accumulated: Accumulators | None) -> PassAdapter:
        """A copy that adds the speaker's enrolled statistics to those of the new speech."""
        other = copy.copy(self)
        other._accumulated = accumulated
        if accumulated and accumulated.has_sums and not self._start:
            # fMLLR from stored sums harms a model adapted on them, so only a SAT model keeps it.
            other._fmllr = None
        return other

    def _moved_accumulators(self, fmllr: Adaptation | None) -> Accumulators | None:
        if not (self._accumulated and fmllr):
            return self._accumulated
        return (
            self._accumulated.transformed(fmllr.matrices[0])
            if len(self._accumulated.sums.index)
            else None
        )

    def _adapter_of(self, number: int, initial: Adaptation | None) -> SpeakerAdapter:
        options, inputs, changes = self._adapter.options, self._adapter.inputs, dict[str, Any]()
        if self._folds.descend:
            # Level 1 only sets silence apart. No word would change, and the passes would stop.
            changes |= {"tying": "fixed", "level": 0 if number <= 1 else number}
        if number > 1 and not (initial or self._fmllr) and options.iterations == "1":
            # No earlier adaptation gives the Gaussian posteriors, so run one more iteration.
            changes |= {"iterations": "2"}
        if (name := repr(changes)) not in self._variants:
            inputs = replace(inputs, values={**inputs.values, **changes})
            self._variants[name] = SpeakerAdapter(inputs, options.updated(**changes))
        return self._variants[name]

    def verified(
        self, utterances: Spool[Utterance], initial: Adaptation | None, cuts: bool = True
    ) -> Verified:
        first = self._fmllr or self._adapter
        return first.verified(
            first.speech(utterances, self._initial_for_first_stage(initial)), cuts=cuts
        )

    def _initial_for_first_stage(self, initial: Adaptation | None) -> Adaptation | None:
        if self._fmllr and initial and initial.feature_transform is not None:
            return Adaptation(feature_transform=initial.feature_transform)
        return initial

    def _transform(self, work: _Pass) -> Adaptation | None:
        """The feature transform, if there is one in either space."""
        adapter, initial = self._fmllr, self._initial_for_first_stage(work.initial)
        if self._adapter.options.space == "feature":
            adapter = self._adapter_of(work.number, initial)
        if adapter is None:
            return None
        return adapter.adapt(
            work.utterances, initial, verdict=work.verdict, accumulated=self._accumulated
        )

    @staticmethod
    def _after_fmllr(
        work: _Pass, fmllr: Adaptation | None
    ) -> tuple[Spool[Utterance], Adaptation | None]:
        """The utterances and the start for the model, after any feature transform."""
        if fmllr is None:
            return work.utterances, work.initial
        return Spool(replace(u, features=fmllr.features(u.features)) for u in work.utterances), None

    @staticmethod
    def _joined(adaptation: Adaptation, fmllr: Adaptation | None) -> Adaptation:
        if fmllr is None:
            return adaptation
        joined = replace(adaptation, feature_transform=fmllr.feature_transform)
        joined = replace(joined, refusal=None) if joined.is_adapted else joined
        beneath = {f"fmllr_{name}": fmllr.details[name] for name in ("method", "gain")}
        return joined.with_details(adapted=joined.is_adapted, **beneath)

    def _adapt_model(self, work: _Pass, fmllr: Adaptation | None) -> Adaptation:
        if fmllr and self._adapter.options.space == "feature":
            return fmllr
        adapter = self._adapter_of(work.number, work.initial)
        accumulated = self._moved_accumulators(fmllr)
        adaptation = adapter.adapt(
            *self._after_fmllr(work, fmllr), verdict=work.verdict, accumulated=accumulated
        )
        return self._joined(adaptation, fmllr)

    def adapt(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        number: int = 1,
        verdict: Verdict | None = None,
    ) -> Adaptation:
        """From all the speech, in pass ``number``. ``initial`` is an earlier pass's result."""
        if verdict is None:
            verdict, utterances, *_ = self.verified(utterances, initial)
        work = _Pass(utterances, initial, number, verdict)
        return self._adapt_model(work, self._transform(work))

    def unadapted(self, refusal: Refusal) -> Adaptation:
        """The unit transforms, with the details of any result."""
        return replace(self.adapt(Spool()), refusal=refusal)

    def _outliers(self, utterances: Spool[Utterance], transform: Adaptation | None) -> list[int]:
        if transform is None or transform.is_identity:
            return []
        context = (self._fmllr or self._adapter).context
        unadapted = (self._start or Adaptation()).gmms(context.gmms, context.classes)
        positions = outliers(context, utterances, transform, unadapted)
        return positions if len(positions) < len(utterances) or self._accumulated else []

    def _scores(self, work: _Pass, fmllr: Adaptation | None) -> _Group:
        has_folds = self._adapter.options.space == "model" and self._folds.cv_folds > 1
        if not has_folds or self._adapter.refuses(work.verdict, work.utterances):
            whole = self._adapt_model(work, fmllr)
            gmms = whole.gmms(self._gmms, self._adapter.context.classes)
            return whole, SpeakerScores.of(gmms, whole.feature_transform)
        adapter = self._adapter_of(work.number, work.initial)
        speech = adapter.speech(*self._after_fmllr(work, fmllr), self._moved_accumulators(fmllr))
        folds = Folds.of(speech, self._folds.cv_folds)
        whole, fold_gmms = adapter.held_out(speech, folds)
        whole = self._joined(whole, fmllr).with_details(folds=folds.count)
        return whole, SpeakerScores.by_fold(fold_gmms, folds, whole.feature_transform)

    def scores(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        number: int = 1,
        verdict: Verdict | None = None,
    ) -> tuple[Adaptation, SpeakerScores]:
        """Like ``adapt``, but also returns the scores to decode the speech with.

        In model space each fold is scored by GMMs that were adapted on the other folds. A feature
        transform has too few parameters to learn single mistakes, so the folds share it.
        Utterances that it does not suit get a transform of their own.
        """
        known = (
            self.verified(utterances, initial, cuts=False).verdict if verdict is None else verdict
        )

        def attempt(remaining: list[int], num_earlier: int) -> tuple[_Group | None, list[int]]:
            passes, start = (
                (self.with_enrolment(None), self._start) if num_earlier else (self, initial)
            )
            work = _Pass(utterances.select(remaining), start, number, known)
            fmllr = passes._transform(work)
            outlying = (
                passes._outliers(work.utterances, fmllr) if num_earlier + 1 < MAX_TRANSFORMS else []
            )
            if len(outlying) == len(remaining) > 0:
                return None, remaining
            if outlying:
                rest = work.utterances.select(sorted({*range(len(remaining))} - {*outlying}))
                work = work._replace(utterances=rest)
            if len(outlying) > _HARMLESS_SHARE * len(remaining):
                fmllr = passes._transform(work)
            return passes._scores(work, fmllr), [remaining[n] for n in outlying]

        groups = [
            (kept, group) for kept, group in split_off_outliers(len(utterances), attempt) if group
        ]
        kept, (whole, _) = groups[0]
        if len(groups) > 1:
            whole = whole.with_details(set_apart=len(utterances) - len(kept))
        return whole, SpeakerScores.joined([(kept, scores) for kept, (_, scores) in groups])
