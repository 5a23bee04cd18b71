"""One pass over a speaker: a feature transform, the method on top of it, and scores."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from ..acoustic.model import Gmms
from ..base import limits
from ..base.arrays import Array
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..methods.held_out import HeldOut, SharesWork, held_out
from ..methods.iteration import choose_iterations, held_out_gains, iterates
from ..methods.method import NUMERICAL_ERRORS, MethodInputs
from ..methods.options import Options
from ..methods.user_method import name_of
from ..speaker.adaptation import Adaptation
from ..speaker.data import SpeakerData
from ..speaker.folds import Folds
from ..speaker.past import Past
from ..speaker.scores import FoldGmms, SpeakerScores
from ..speaker.utterance import Utterance
from .guards import FitCheck, check_coverage, fits_at_a_glance, is_steady, warn_misfit
from .harm import MOST_TRANSFORMS, harmed
from .mistranscribed import what_fits
from .schedule import FoldOptions

# Posteriors with more competing entries a frame than this come from lattices.
_LATTICE_ENTRIES = 0.01
# With less than this share of the speech fitting, or twice that after adapting, it fits by chance.
_LEAST_SHARE = 0.25


class SpeakerAdapter:
    """One method in one space, with the guards around it."""

    def __init__(self, inputs: MethodInputs, options: Options) -> None:
        self.inputs, self.context, self.options = inputs, inputs.context, options
        self._method = options.entry.spaces[options.space](inputs)
        self._fits = FitCheck(inputs)

    def gmms(self, adaptation: Adaptation) -> Gmms:
        return adaptation.gmms(self.context.gmms, self.context.classes)

    def _guarded(self, estimate: Callable[[], Adaptation]) -> Adaptation:
        """The estimate, or the unit transform if the arithmetic breaks down."""
        with contextlib.suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):
            if (adaptation := estimate()).within(limits.MAGNITUDE):
                return adaptation
        return self.context.identity(self.options.space).with_details(failed=True)

    def _estimate(self, speech: SpeakerData) -> Adaptation:
        if speech.frames < 1e-3:
            return self.context.identity(self.options.space)
        return self._guarded(lambda: self._method(speech))

    def speech(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        past: Past | None = None,
    ) -> SpeakerData:
        """The utterances as the method takes them."""
        supervised = self.options.supervised
        if supervised is None:
            counts = [(u.posteriors.num_competing, u.posteriors.num_frames) for u in utterances]
            supervised = (
                sum(competing - _LATTICE_ENTRIES * frames for competing, frames in counts) <= 0
            )
        hard = self.inputs.values.get("criterion") == "least-squares"
        return SpeakerData(self.context, utterances, initial, hard, supervised, past=past)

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
            return self.context.identity(self.options.space)
        return next(islice(iterates(self._estimate, speech), count - 1, None))

    def _described(
        self, adaptation: Adaptation, speech: SpeakerData, count: int, notes: dict[str, Any]
    ) -> Adaptation:
        summary = {
            "method": name_of(self.options.method),
            "space": self.options.space,
            "supervised": speech.supervised,
            "utterances": len(speech.utterances),
            "frames": speech.frames,
            "iterations": count,
            "adapted": not adaptation.is_identity,
            "gain": 0.0,
        }
        return replace(adaptation, details=summary | notes | adaptation.details)

    def _trusted(self, speech: SpeakerData) -> tuple[SpeakerData, bool]:
        """What fits its transcripts, before or after adapting on that; and whether it can teach."""
        if is_steady(speech):
            warn_misfit(speech, fits=False)
            return speech, False
        fitting, share = what_fits(speech)
        if self._fits.may_be_chance(speech, share):
            warn_misfit(speech, fits=False)
            return speech, False
        if is_little := share <= 2 * _LEAST_SHARE:
            if self._fits.is_only_far(speech):
                return speech, True
            if not self._fits(speech):
                return speech, False
        if _LEAST_SHARE < share < 1:
            adapted = self._estimate(replace(speech, utterances=fitting, quick=True))
            fitting, share = what_fits(speech.with_adaptation(adapted))
        if share <= 2 * _LEAST_SHARE:
            warn_misfit(speech, fits=False)
            return speech, False
        speech = speech if share == 1 else replace(speech, utterances=fitting)
        return speech, is_little or self._fits(speech)

    def adapt(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        quick: bool = False,
        fits: bool = False,
        past: Past | None = None,
    ) -> Adaptation:
        """``initial`` decides the first Gaussian posteriors; the result does not build on it.

        ``fits`` says that the speech is already known to fit its states.
        """
        speech = replace(self.speech(utterances, initial, past), quick=quick)
        backs_off = self.options.entry.backs_off
        if backs_off and speech.supervised and not fits and not fits_at_a_glance(speech):
            speech, fits = self._trusted(speech)
        else:
            fits = fits or self._fits(speech)
        count, notes = self._num_iterations(speech) if fits or not backs_off else (0, {})
        adaptation = self._iterate(speech, count)
        if not backs_off and not adaptation.is_identity:
            check_coverage(speech, adaptation)
        return self._described(adaptation, speech, count, notes | ({} if fits else {"fits": False}))

    def held_out(
        self, speech: SpeakerData, folds: Folds, checked: bool
    ) -> tuple[Adaptation, FoldGmms]:
        """The adaptation from all the speech, and what makes the GMMs without each fold."""
        if not checked:
            self._fits(speech)
        (count, notes), last = self._num_iterations(speech), speech
        if count > 1:
            last = speech.with_adaptation(self._iterate(speech, count - 1)).realigned()

        @cache
        def estimates() -> HeldOut:
            if isinstance(self._method, SharesWork):
                return self._method.held_out(last, folds)
            return held_out(self._estimate, last, folds)

        whole = self.context.identity(self.options.space)
        if count and speech.frames >= 1e-3:
            whole = self._guarded(lambda: estimates().whole)
        is_adapted = not whole.is_identity

        def gmms(fold: int, pdfs: Array | None) -> Gmms:
            if not is_adapted:
                return self.context.gmms
            return self.gmms(self._guarded(lambda: estimates().without(fold, pdfs)))

        return self._described(whole, speech, count, notes), gmms


class PassAdapter:
    """Adapts in ``adapter``'s space, on top of a feature transform from any ``fmllr``.

    ``gmms`` are those to score with when only the features are adapted. ``start`` is as for
    ``OpenedModel``.
    """

    def __init__(
        self,
        adapter: SpeakerAdapter,
        fmllr: SpeakerAdapter | None,
        folds: FoldOptions,
        gmms: Gmms,
        start: Adaptation | None,
    ) -> None:
        options = adapter.options
        if folds.descend and ("tying" not in options.values or options.space == "feature"):
            raise KaldiMllrError(
                "--descend ties by level, which auto and feature space do not.\n"
                "Name a method, such as --method=structured, and use model space."
            )
        self._adapter, self._fmllr, self._folds, self._gmms = adapter, fmllr, folds, gmms
        self._start = start
        self._past: Past | None = None
        self._variants = {"{}": adapter}

    def after(self, past: Past | None) -> PassAdapter:
        """One that counts this earlier speech of the speaker too."""
        other = copy.copy(self)
        other._past = past
        if past and past.has_sums and not self._start:
            # Only a SAT model needs it then, and from sums alone it does more harm than good.
            other._fmllr = None
        return other

    def _moved_past(self, fmllr: Adaptation | None) -> Past | None:
        if not (self._past and fmllr):
            return self._past
        return self._past.through(fmllr.matrices[0]) if len(self._past.sums.index) else None

    def _adapter_of(self, number: int, initial: Adaptation | None) -> SpeakerAdapter:
        options, inputs, changes = self._adapter.options, self._adapter.inputs, dict[str, Any]()
        if self._folds.descend:
            # Level 1 only sets silence apart, which would leave the words the same and end it.
            changes |= {"tying": "fixed", "level": 0 if number <= 1 else number}
        if number > 1 and not (initial or self._fmllr) and options.iterations == "1":
            # No earlier model is at hand to share the frames among Gaussians: estimate one.
            changes |= {"iterations": "2"}
        if (name := repr(changes)) not in self._variants:
            inputs = replace(inputs, values={**inputs.values, **changes})
            self._variants[name] = SpeakerAdapter(inputs, options.updated(**changes))
        return self._variants[name]

    def _in_features(
        self, utterances: Spool[Utterance], initial: Adaptation | None
    ) -> tuple[Spool[Utterance], Adaptation | None, Adaptation | None]:
        """The utterances and the start for the model, and the feature transform, if any."""
        if self._fmllr is None:
            return utterances, initial, None
        if initial and initial.feature_transform is not None:
            initial = Adaptation(feature_transform=initial.feature_transform)
        found = self._fmllr.adapt(utterances, initial, past=self._past)
        return (
            Spool(replace(u, features=found.features(u.features)) for u in utterances),
            None,
            found,
        )

    @staticmethod
    def _joined(adaptation: Adaptation, fmllr: Adaptation | None) -> Adaptation:
        if fmllr is None:
            return adaptation
        return replace(adaptation, feature_transform=fmllr.feature_transform).with_details(
            adapted=adaptation.details["adapted"] or fmllr.details["adapted"],
            fmllr_gain=fmllr.details["gain"],
        )

    def adapt(
        self, utterances: Spool[Utterance], initial: Adaptation | None = None, number: int = 1
    ) -> Adaptation:
        """From all the speech, in pass ``number``. ``initial`` is an earlier pass's result."""
        adapter = self._adapter_of(number, initial)
        return self._on_top(adapter, *self._in_features(utterances, initial))

    def _on_top(
        self,
        adapter: SpeakerAdapter,
        utterances: Spool[Utterance],
        initial: Adaptation | None,
        fmllr: Adaptation | None,
    ) -> Adaptation:
        fits = fmllr is not None and "fits" not in fmllr.details
        return self._joined(
            adapter.adapt(utterances, initial, fits=fits, past=self._moved_past(fmllr)), fmllr
        )

    def _harmed(self, utterances: Spool[Utterance], transform: Adaptation | None) -> list[int]:
        if transform is None or transform.is_identity:
            return []
        context = (self._fmllr or self._adapter).context
        unadapted = (self._start or Adaptation()).gmms(context.gmms, context.classes)
        found = harmed(context, utterances, transform, unadapted)
        return found if len(found) < len(utterances) or self._past else []

    def scores(
        self,
        utterances: Spool[Utterance],
        initial: Adaptation | None = None,
        number: int = 1,
        splits: int = MOST_TRANSFORMS - 1,
    ) -> tuple[Adaptation, SpeakerScores]:
        """The same, with scores under which no stretch of speech has taught its own model.

        A feature transform has too few parameters to learn single mistakes, so folds share it.
        Utterances that it harms are adapted to as another speaker's, up to ``splits`` times.
        """
        adapter, whole = self._adapter_of(number, initial), None
        moved, start, fmllr = self._in_features(utterances, initial)
        if adapter.options.space == "feature":
            whole = adapter.adapt(moved, start, past=self._past)
        if splits and (apart := self._harmed(utterances, whole or fmllr)):
            rest = sorted({*range(len(utterances))} - {*apart})
            alone = self.after(None)
            own, other = alone.scores(utterances.select(apart), self._start, number, splits - 1)
            if not rest:
                return own, other
            whole, usual = self.scores(utterances.select(rest), initial, number, 0)
            return whole.with_details(set_apart=len(apart)), usual.joined(rest, other, apart)
        if whole or self._folds.cv_folds == 1:
            whole = whole or self._on_top(adapter, moved, start, fmllr)
            gmms = whole.gmms(self._gmms, adapter.context.classes)
            return whole, SpeakerScores.of(gmms, whole.feature_transform)
        speech = adapter.speech(moved, start, self._moved_past(fmllr))
        folds = Folds.of(speech, self._folds.cv_folds)
        whole, fold_gmms = adapter.held_out(speech, folds, checked=fmllr is not None)
        whole = self._joined(whole, fmllr).with_details(folds=folds.count)
        return whole, SpeakerScores.by_fold(fold_gmms, folds, whole.feature_transform)
