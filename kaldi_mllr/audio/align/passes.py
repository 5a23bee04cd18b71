"""Aligning one speaker in passes: align, adapt, and align again."""

import copy
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ...adapt import sample
from ...adapt.fit.choice import best_on_utterances, outliers
from ...adapt.fit.garbage import GarbageModel
from ...adapt.fit.guards import Verified, warn_of
from ...adapt.fit.verifier import Calibration, Verdict
from ...adapt.model import OpenedModel
from ...adapt.one_pass import PassAdapter
from ...adapt.stand_in import StandIn
from ...base.log import progress
from ...base.pool import ordered_map
from ...base.spool import Spool
from ...errors import Unusable
from ...estimators.accumulators import Accumulators
from ...estimators.adaptation import Adaptation, Refusal
from ...estimators.options import Options
from ...estimators.speech import SpeakerData
from ...estimators.utterance import Utterance
from ...kaldi.speaker import Speaker
from ..lexicon.vocabulary import Word
from .aligned import Aligned
from .aligner import RETRY_FACTOR, AlignmentInput, TranscriptMismatch
from .imperfect import GapAligner

T = TypeVar("T")
Words = dict[str, list[Word]]
# With fewer frames, fMLLR is iterated, with realignment between the iterations.
_SHORT_FRAMES = 800
# Another pass follows if the errors just found lower the gap cost by more than this share.
_COST_DROP = 0.15
# Doubts about more than this share of the utterances may be the fault of a transform from a sample.
_DOUBTED_SHARE = 0.03
MAX_PASSES = 4
# The log odds that outweigh an earlier verdict.
_ACQUITTED = 6.0
# Before anything is measured. It serves only to search a transcript that cannot be forced.
_UNKNOWN = Calibration.assumed(0.7)


def map_utterances(work: Callable[[int], T], count: int, workers: int, doing: str) -> Iterator[T]:
    return progress(ordered_map(work, range(count), workers), count, "utterances", doing)


@dataclass(frozen=True, eq=False)
class Pass:
    """What aligned under the adaptation that was ``used``, and why the rest did not.

    ``verdict`` is the speaker's.
    """

    used: Adaptation
    calibration: Calibration
    aligned: Spool[Aligned]
    failed: dict[str, Unusable]
    verdict: Verdict = Verdict.FITS

    @property
    def is_judged(self) -> bool:
        return self.calibration is not _UNKNOWN

    def counted(self, calibration: Calibration) -> Calibration:
        """With this pass's counts of errors and words."""
        counts = [
            (a.num_errors, a.num_deletions, a.num_words - a.num_deleted) for a in self.aligned
        ]
        errors, deletions, words = np.sum([(0, 0, 0), *counts], axis=0).tolist()
        wrong = sum(a.verdict is Verdict.MISMATCH for a in self.aligned) if self.is_judged else 0
        return calibration.counting(errors, deletions, words, wrong / (len(counts) + 2))


class AlignmentPasses:
    """Makes ``num_passes`` passes. With None, it adapts until the alignment has settled.

    What was said is always decided under the default method's feature transform, since any freer
    adaptation would learn a wrong transcript too. With ``is_draft`` the adaptation only serves to
    label the speech, and with ``searches_stand_in`` a large model is searched through its stand-in.
    With ``tries_model`` the GMMs are adapted only if that suits held-out speech.
    """

    def __init__(
        self,
        model: OpenedModel,
        aligner: GapAligner,
        num_passes: int | None,
        is_draft: bool,
        searches_stand_in: bool,
        tries_model: bool = False,
    ) -> None:
        self._tries_model = tries_model
        self.model, self.aligner, self._is_draft = model, aligner, is_draft
        self._until_settled = num_passes is None
        self.num_passes = MAX_PASSES if num_passes is None else num_passes
        options, self._is_exact = model.options, model.options.exact_transcripts
        self._fmllr_is_result = options.space == "feature" and options.entry.backs_off
        fmllr = model.adapter if self._fmllr_is_result else model.fmllr
        if fmllr is None or not fmllr.options.entry.backs_off:
            shared = ("exact_transcripts", "silence_phones", "lda_matrix")
            default = Options(space="feature", **{name: getattr(options, name) for name in shared})
            fmllr = OpenedModel(model.exp or model.model, default).adapter
        self._fmllr = fmllr
        self._stand_in = StandIn(model)
        self.search_gmms = self._stand_in.gmms if searches_stand_in else model.gmms

    def for_seeking(self) -> "AlignmentPasses":
        """Whatever the options, these allow for speech that the transcript lacks."""
        other = copy.copy(self)
        other._is_exact, other._until_settled, other.num_passes = False, True, MAX_PASSES
        return other

    def unadapted(self, utterances: Spool[Utterance], words: Words) -> Pass:
        """Aligns once without adapting."""
        return self._pass(utterances, words, Spool(), self.model.start or Adaptation(), None, 1)

    def run(
        self,
        utterances: Spool[Utterance],
        words: Words,
        count: int,
        workers: int,
        speaker: Speaker | None = None,
    ) -> tuple[Adaptation, Pass]:
        """The last estimate, and the last pass.

        ``count`` is the most passes for this attempt. Only a first attempt has the ``speaker``,
        whose enrolment it starts from, and only that attempt warns.
        """
        initial, accumulated = (speaker.initial, speaker.accumulated) if speaker else (None, None)
        start = initial or self.model.start or Adaptation()
        if not count:
            adaptation = initial or PassAdapter(self.model).unadapted(Refusal.NOT_ASKED)
            last = self._pass(utterances, words, Spool(), start, None, workers)
            if self.num_passes:
                calibration = self._calibration(self._speech(last), start)
                return adaptation, self._pass(
                    utterances, words, last.aligned, start, calibration, workers
                )
            return adaptation, self._taken_as_right(last)
        last = self._first_pass(utterances, words, start, workers)
        verified = Verified(Verdict.DOUBTFUL, Spool())
        for number in range(1, count + 1):
            before, speech = last, self._speech(last)
            if verified.verdict is Verdict.FITS:
                verified = Verified(Verdict.FITS, speech)
            else:
                verified = self._verified(labelled := self._fmllr.speech(speech, start), number)
            verdict, speech = verified.verdict, self._settled(verified.utterances)
            adaptation = self._estimate_fmllr(speech, last.used, number, verdict, accumulated)
            used = adaptation if adaptation.is_adapted else verified.trial or last.used
            calibration = before.counted(verified.calibration or self._calibration(speech, used))
            last = self._pass(utterances, words, before.aligned, used, calibration, workers)
            last = replace(last, verdict=verdict)
            # A speaker is not refused for the first pass's few utterances alone.
            is_decided = verdict is Verdict.FITS or len(before.aligned) == len(last.aligned)
            if self._until_settled and is_decided and self._has_settled(before, last):
                break
            if not len(self._speech(last)):
                break
        if speaker:
            warn_of(verified._replace(left_out=()), labelled)
        if self._fmllr_is_result:
            return adaptation, last
        passes = self._stand_in.passes(accumulated, self._is_draft)
        if self._tries_model and not self._model_space_helps(passes, last):
            identity = passes.adapt(Spool(), last.used, 1, verdict)
            return replace(adaptation, transforms=identity.transforms), last
        adaptation = passes.adapt(self._settled(self._speech(last)), last.used, 1, verdict)
        return adaptation, self._realigned(last, words, adaptation, workers)

    def _taken_as_right(self, last: Pass) -> Pass:
        """Without adapting a speaker cannot be judged, but an utterance can beside the others."""
        ratio = self._fmllr.verifier.sampled_ratio(
            self._fmllr.speech(self._speech(last), last.used)
        )
        usual = Calibration.assumed(1.0, chance=min(ratio - 1, 0))
        return replace(last, aligned=Spool(replace(a, calibration=usual) for a in last.aligned))

    def _verified(self, speech: SpeakerData, number: int) -> Verified:
        """Each further pass is another chance for a few wrong words, so it must show more."""
        verified = self._fmllr.verified(speech, warns=False)
        if number > 1 and verified.calibration and verified.calibration.speaker_odds < _ACQUITTED:
            return verified._replace(verdict=min(verified.verdict, Verdict.DOUBTFUL))
        return verified

    def _model_space_helps(self, passes: PassAdapter | StandIn, last: Pass) -> bool:
        """Whether GMMs adapted on half of the speech fit the other half clearly better than the
        feature transform alone does, which has seen both."""
        speech, context = self._settled(self._speech(last)), self.model.adapter.context
        if len(speech) == 1:
            (whole,), half = speech, len(next(iter(speech)).features) // 2
            speech = Spool([whole.part(0, half), whole.part(half, 2 * half)])
        train, held_out = (speech.select(range(at, len(speech), 2)) for at in (0, 1))
        rival = passes.adapt(train, last.used, 1, last.verdict)
        pairs = [(self.model.gmms(candidate), candidate) for candidate in (last.used, rival)]
        return bool(best_on_utterances(context, held_out, pairs))

    def _calibration(self, speech: Spool[Utterance], adaptation: Adaptation) -> Calibration:
        return self._fmllr.verifier.calibration(self._fmllr.speech(speech, adaptation))

    def _speech(self, last: Pass) -> Spool[Utterance]:
        """Without the utterances whose verdict is worse than the speaker's."""
        pdf_of, keeps_all = (
            self.model.model.transitions.pdf_of,
            self._is_exact or not last.is_judged,
        )
        least = max(last.verdict, Verdict.DOUBTFUL)
        kept = (aligned for aligned in last.aligned if keeps_all or aligned.verdict >= least)
        return Spool(aligned.utterance.where_weighted(pdf_of) for aligned in kept)

    def _settled(self, speech: Spool[Utterance]) -> Spool[Utterance]:
        """Converting to pdf posteriors stops the estimator from realigning."""
        if not self._is_long(speech):
            return speech
        pdf_of = self.model.model.transitions.pdf_of
        return Spool(replace(u, posteriors=u.posteriors.compact(pdf_of, 0)) for u in speech)

    def _is_long(self, speech: Iterable[Utterance]) -> bool:
        frames = sum(utterance.posteriors.weights.sum() for utterance in speech)
        return bool(frames > _SHORT_FRAMES) and self.model.options.iterations == "1"

    def _estimate_fmllr(
        self,
        speech: Spool[Utterance],
        initial: Adaptation,
        number: int,
        verdict: Verdict,
        accumulated: Accumulators | None,
    ) -> Adaptation:
        quick = number == 1 and self._is_long(speech)
        if self._fmllr_is_result and not quick:
            return self._stand_in.passes(accumulated, self._is_draft).adapt(
                speech, initial, number, verdict
            )
        return self._fmllr.adapt(speech, initial, quick, verdict, accumulated)

    def _has_settled(self, before: Pass, after: Pass) -> bool:
        used = after.calibration
        if after.counted(used).gap_cost < (1 - _COST_DROP) * used.gap_cost:
            return False
        doubted = (aligned.verdict < Verdict.FITS for aligned in after.aligned)
        if (
            len(before.aligned) < (count := len(after.aligned))
            and sum(doubted) > _DOUBTED_SHARE * count
        ):
            return False
        old, new = ((aligned.utterance for aligned in side.aligned) for side in (before, after))
        return sample.has_settled(old, new, self.model.model.transitions.phone_of)

    def upheld(self, last: Pass, overruled: Container[str], words: Words) -> Pass:
        """Without the wrong transcripts. One that was ``overruled`` before must plainly fit."""
        if self._is_exact or not self.num_passes:
            return last
        kept, failed = [], dict(last.failed)
        for number, aligned in enumerate(last.aligned):
            key = aligned.utterance.key
            if aligned.verdict is Verdict.MISMATCH or (
                key in overruled and aligned.log_odds < _ACQUITTED
            ):
                failed[key] = self.aligner.mismatch(words[key], len(aligned.positions))
            else:
                kept.append(number)
        return replace(last, aligned=last.aligned.select(kept), failed=failed)

    def outlier_keys(self, last: Pass) -> set[str]:
        context, plain = self.model.adapter.context, self.search_gmms(None)
        used = replace(last.used, refined=self.search_gmms(last.used))
        numbers = outliers(context, (aligned.utterance for aligned in last.aligned), used, plain)
        keys = {aligned.utterance.key for aligned in last.aligned.select(numbers)}
        return keys | {
            key for key, why in last.failed.items() if isinstance(why, TranscriptMismatch)
        }

    def _garbage(self, adaptation: Adaptation) -> GarbageModel:
        return GarbageModel(self.search_gmms(adaptation), self.model.adapter.context.silence_pdfs)

    def _pass(
        self,
        utterances: Spool[Utterance],
        words: Words,
        earlier: Spool[Aligned],
        adaptation: Adaptation,
        calibration: Calibration | None,
        workers: int,
    ) -> Pass:
        """The graphs of an ``earlier`` pass serve again. Without a ``calibration`` nothing can
        be judged, so each transcript is forced if it can be."""
        positions, failed = {aligned.utterance.key: n for n, aligned in enumerate(earlier)}, {}
        garbage, aligner, known = self._garbage(adaptation), self.aligner, calibration or _UNKNOWN

        def work(number: int) -> Aligned | tuple[str, Unusable]:
            utterance = utterances[number]
            key, features = utterance.key, adaptation.features(utterance.features)
            old = next(iter(earlier.select([positions[key]]))) if key in positions else None
            try:
                graph = (
                    old.graph if old else aligner.graph(words[key], len(features), self._is_exact)
                )
            except Unusable as why:
                return key, why
            inputs = AlignmentInput(graph, words[key], utterance, garbage, features, known)
            if not self.num_passes or self._is_exact:
                beam_scales = (1, RETRY_FACTOR, np.inf) if self._is_exact else (1, RETRY_FACTOR)
                aligned = aligner.forced(inputs, beam_scales)
            elif calibration:
                aligned = aligner.forced_or_gapped(inputs, old)
            else:
                aligned = aligner.forced_if_possible(inputs)
            return aligned or old or (key, aligner.mismatch(words[key], len(features)))

        def aligned() -> Iterator[Aligned]:
            for outcome in map_utterances(work, len(utterances), workers, "aligning"):
                if isinstance(outcome, Aligned):
                    yield outcome
                else:
                    failed[outcome[0]] = outcome[1]

        return Pass(adaptation, known, Spool(aligned()), failed)

    def _first_pass(
        self, utterances: Spool[Utterance], words: Words, start: Adaptation, workers: int
    ) -> Pass:
        """Unadapted, of as many utterances as adapting needs."""
        some = sample.of(utterances)
        first = self._pass(some, words, Spool(), start, None, workers)
        if len(some) == len(utterances) or sample.is_enough(a.utterance for a in first.aligned):
            return first
        return self._pass(utterances, words, Spool(), start, None, workers)

    def _realigned(self, last: Pass, words: Words, adaptation: Adaptation, workers: int) -> Pass:
        """The same words and ratios, with their times under the final adaptation."""
        used = adaptation if adaptation.is_adapted else last.used
        garbage = self._garbage(used)

        def work(number: int) -> Aligned:
            old = last.aligned[number]
            if old.has_gaps:
                return old
            features, transcript = used.features(old.utterance.features), words[old.utterance.key]
            new = self.aligner.forced(
                AlignmentInput(
                    old.graph, transcript, old.utterance, garbage, features, old.calibration
                )
            )
            return replace(new, ratios=old.ratios) if new else old

        aligned = Spool(map_utterances(work, len(last.aligned), workers, "aligning"))
        return replace(last, used=used, aligned=aligned)
