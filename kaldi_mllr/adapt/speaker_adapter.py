"""One method in one space, with the guards and the iterations around it."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.spool import Spool
from ..estimators.accumulators import Accumulators
from ..estimators.adaptation import Adaptation, Refusal
from ..estimators.folds import Folds
from ..estimators.held_out import SharesWork, held_out
from ..estimators.iteration import choose_iterations, held_out_gains, iterates
from ..estimators.method import NUMERICAL_ERRORS, MethodInputs
from ..estimators.options import Options
from ..estimators.speech import SpeakerData
from ..estimators.user_method import name_of
from ..estimators.utterance import Utterance
from ..gmm.model import Gmms
from .fit.guards import SpeakerVerifier, Verified, check_coverage, warn_of
from .fit.verifier import Verdict
from .scores import FoldGmms

# Posteriors with more competing entries a frame than this come from lattices.
_LATTICE_ENTRIES = 0.01


class SpeakerAdapter:
    """Runs the method that ``options`` name. It returns the identity transform where that fails."""

    def __init__(self, inputs: MethodInputs, options: Options) -> None:
        self.inputs, self.context, self.options = inputs, inputs.context, options
        self._method = options.estimator(inputs)
        self.verifier = SpeakerVerifier(inputs)

    def gmms(self, adaptation: Adaptation) -> Gmms:
        return adaptation.gmms(self.context.gmms, self.context.classes)

    def _guarded(self, estimate: Callable[[], Adaptation]) -> Adaptation:
        """The estimate, or the identity transform if the arithmetic breaks down."""
        with contextlib.suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):
            if (adaptation := estimate()).within(limits.MAGNITUDE):
                return adaptation
        return self._identity(Refusal.FAILED).with_details(failed=True)

    def _identity(self, refusal: Refusal | None = None) -> Adaptation:
        return replace(self.context.identity(self.options.space), refusal=refusal)

    def _estimate(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < 1e-3:
            return self._identity()
        return self._guarded(lambda: self._method(speech))

    def speech(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        accumulated: Accumulators | None = None,
    ) -> SpeakerData:
        """The utterances as the method takes them."""
        supervised = self.options.supervised
        if supervised is None:
            counts = [(u.posteriors.num_competing, u.posteriors.num_frames) for u in utterances]
            supervised = (
                sum(competing - _LATTICE_ENTRIES * frames for competing, frames in counts) <= 0
            )
        hard = self.inputs.values.get("criterion") == "least-squares"
        return SpeakerData(
            self.context, utterances, initial, hard, supervised, accumulated=accumulated
        )

    def _num_iterations(self, speech: SpeakerData) -> tuple[int, dict[str, Any]]:
        """How many to make, and the details of that choice."""
        options = self.options
        if options.iterations != "auto":
            return int(options.iterations), {}
        if not speech.frames:
            return 0, {}
        gains = held_out_gains(self._estimate, speech, options.max_iterations, options.folds)
        notes = {"held_out_gains": [gain / speech.frames for gain in gains]}
        return choose_iterations(gains, speech.frames), notes

    def _iterate(self, speech: SpeakerData, count: int) -> Adaptation:
        if not count:
            return self._identity(Refusal.NO_ITERATIONS if speech.frames else None)
        return next(islice(iterates(self._estimate, speech), count - 1, None))

    def _with_summary(
        self, adaptation: Adaptation, speech: SpeakerData, count: int, notes: dict[str, Any]
    ) -> Adaptation:
        summary = {
            "method": name_of(self.options.method),
            "space": self.options.space,
            **({"predictive": True} if self.options.is_predictive else {}),
            "supervised": speech.supervised,
            "utterances": len(speech.utterances),
            "frames": speech.frames,
            "iterations": count,
            "adapted": not adaptation.is_identity,
            "gain": 0.0,
        }
        refusal = adaptation.refusal
        if adaptation.is_identity and not refusal:
            refusal = Refusal.TOO_LITTLE if len(speech.utterances) else Refusal.NO_SPEECH
        return replace(adaptation, details=summary | notes | adaptation.details, refusal=refusal)

    def verified(self, speech: SpeakerData, warns: bool = True, cuts: bool = True) -> Verified:
        """The verdict. Transcribed speech loses what does not fit, if the method backs off."""
        verified = self.verifier(speech, cuts and self._backs_off(speech) and speech.supervised)
        if warns:
            warn_of(verified, speech)
        return verified

    def _backs_off(self, speech: SpeakerData) -> bool:
        is_exact = self.options.exact_transcripts and speech.supervised
        return self.options.entry.backs_off and not is_exact

    def refuses(self, verdict: Verdict, utterances: Spool[Utterance]) -> bool:
        """Whether the method leaves a speaker with this verdict unadapted."""
        return verdict is not Verdict.FITS and self._backs_off(self.speech(utterances))

    def adapt(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        quick: bool = False,
        verdict: Verdict | None = None,
        accumulated: Accumulators | None = None,
    ) -> Adaptation:
        """``initial`` decides the first Gaussian posteriors; the result does not build on it.

        Speech that comes with its ``verdict`` is not verified again.
        """
        if verdict is None:
            verdict, utterances, *_ = self.verified(self.speech(utterances, initial))
        speech = replace(self.speech(utterances, initial, accumulated), quick=quick)
        if self.refuses(verdict, utterances):
            return self._with_summary(self._identity(Refusal.MISMATCH), speech, 0, {"fits": False})
        count, notes = self._num_iterations(speech)
        adaptation = self._iterate(speech, count)
        if not self.options.entry.backs_off:
            check_coverage(speech, adaptation)
        if verdict is Verdict.MISMATCH and not self.options.exact_transcripts:
            notes["fits"] = False
        return self._with_summary(adaptation, speech, count, notes)

    def held_out(self, speech: SpeakerData, folds: Folds) -> tuple[Adaptation, FoldGmms]:
        """The adaptation from all the speech, and what makes the GMMs without each fold."""
        (count, notes), last = self._num_iterations(speech), speech
        if count > 1:
            last = speech.with_adaptation(self._iterate(speech, count - 1)).realigned()

        without = None

        def estimate() -> Adaptation:
            nonlocal without
            if isinstance(self._method, SharesWork):
                whole, without = self._method.held_out(last, folds)
            else:
                whole, without = held_out(self._estimate, last, folds)
            return whole

        whole = self._identity(Refusal.NO_ITERATIONS if speech.frames and not count else None)
        if count and speech.frames >= 1e-3:
            whole = self._guarded(estimate)
        # Not the whole itself, which is as large as the model and may be dropped before this.
        fold_adaptation = None if whole.is_identity else without

        def gmms(fold: int, pdfs: Array | None) -> Gmms:
            if fold_adaptation is None:
                return self.context.gmms
            return self.gmms(self._guarded(lambda: fold_adaptation(fold, pdfs)))

        return self._with_summary(whole, speech, count, notes), gmms
