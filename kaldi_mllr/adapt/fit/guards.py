"""Whether speech is safe to adapt on: it must fit its states, and cover enough of the model.

``adapt/fit/verifier.py`` defines ratios, evidence and verdicts.
"""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from ...base.affine import unit_transform
from ...base.arrays import Array
from ...base.spool import Spool
from ...errors import first_few
from ...estimators.adaptation import Adaptation
from ...estimators.context import ModelContext
from ...estimators.method import NUMERICAL_ERRORS, Estimator, MethodFiles, MethodInputs
from ...estimators.options import SILENCE_WEIGHTS, Options
from ...estimators.speech import SpeakerData
from ...estimators.utterance import Utterance
from .decoys import decoys_of
from .garbage import GarbageModel
from .verifier import (
    DECODED,
    DECODED_RATIO,
    TRUSTED,
    WORD_FRAMES,
    Calibration,
    Verdict,
    is_long_stay,
    mask_long_durations,
    mean_ratio,
)

log = logging.getLogger(__name__)
# The quick check samples this many frames, which gives the mean ratio to about 0.1.
_SAMPLE_FRAMES = 100
# A verdict alone, without the wrong stretches, needs no more frames than this.
_VERDICT_FRAMES = 4000
# No wrong transcript reaches this mean ratio. Below it, the full check measures chance.
_CLEAR_RATIO = 0.75
# Speech is judged in pieces of about so many frames, and a few of them get a decoy.
_PIECE_FRAMES, _DECOY_FRAMES = 400, 1500
# A transform can learn the words of so few frames, which are then judged in up to so many folds.
_LEARNABLE_FRAMES, _FOLDS = 300, 4
# A row of a transform wants this many more HMM states observed than it has entries, or else this
# share of all states.
_SPARE_STATES, _MAX_STATE_SHARE = 12, 0.6
_ADVICE_IF_SUPERVISED = {
    True: "check the transcripts, and that the lang folder, alignments and features are this "
    "model's",
    False: "if it is speech, the features may not be those of this model's training, such as "
    "MFCCs for a PLP model",
}


class Verified(NamedTuple):
    """A speaker's verdict, and the ``utterances`` without any stretches that do not fit.

    ``left_out`` has the first and last frames of those, by utterance. Speech that did not
    plainly fit was judged under a ``trial`` transform, and has a ``calibration``.
    """

    verdict: Verdict
    utterances: Spool[Utterance]
    left_out: tuple[tuple[str, int, int], ...] = ()
    trial: Adaptation | None = None
    calibration: Calibration | None = None


def _who(speech: SpeakerData) -> str:
    """Arrays come without a speaker's name."""
    for utterance in speech.utterances:
        return (
            f'"{utterance.speaker}"' if utterance.speaker else f'the speaker of "{utterance.key}"'
        )
    return "the speaker"


def _labelled(context: ModelContext, utterance: Utterance) -> tuple[Array, Array]:
    """The frames that have one likely pdf, and those pdfs."""
    post = utterance.posteriors
    cells, entry = np.unique(
        post.frames * context.gmms.num_pdfs + context.pdfs_of(post), return_inverse=True
    )
    return np.divmod(cells[np.bincount(entry, post.weights) > 0.5], context.gmms.num_pdfs)


def _without(context: ModelContext, utterance: Utterance, stretches: list[slice]) -> Utterance:
    post = utterance.posteriors
    is_kept = np.ones(post.num_frames, bool)
    for frames in stretches:
        is_kept[frames] = False
    weighted = replace(post, weights=post.weights * is_kept[post.frames])
    return replace(utterance, posteriors=weighted).where_weighted(context.model.transitions.pdf_of)


def _pieces(count: int) -> list[slice]:
    edges = np.linspace(0, count, 1 + max(round(count / _PIECE_FRAMES), 1)).astype(int).tolist()
    return list(starmap(slice, pairwise(edges)))


def _wrong_stretches(ratios: list[Array], calibration: Calibration) -> list[list[slice]]:
    """Each utterance's wrong stretches, and its pieces that are in doubt.

    Those found lower the cost of others. That is done only once, or a few odd words of an accent
    could cause more and more speech to be rejected.
    """
    errors, words = 0, sum(int(np.isfinite(row).sum()) for row, _ in ratios) // WORD_FRAMES
    for _ in range(2):
        # A stretch pays the gap cost at each end.
        cost = 2 * calibration.counting(errors, 0, words).gap_cost
        wrong = [calibration.wrong_stretches(row, cost) for row, _ in ratios]
        errors = sum(map(len, wrong))
    for (_, row), stretches in zip(ratios, wrong, strict=True):
        odds = ((piece, calibration.log_odds(row[piece])) for piece in _pieces(len(row)))
        stretches += [piece for piece, right in odds if Verdict.of(right) < Verdict.FITS]
    return wrong


class SpeakerVerifier:
    """Tells speech that is far from the model from speech that is not what its states say.

    A feature transform mends the former, and has too few parameters to learn the latter.
    """

    def __init__(self, inputs: MethodInputs) -> None:
        self._inputs, self._context = inputs, inputs.context

    @cached_property
    def _garbage(self) -> GarbageModel:
        return GarbageModel(self._context.gmms, self._context.silence_pdfs)

    @cached_property
    def _estimator(self) -> tuple[ModelContext, Estimator]:
        """The default method's feature transform, whichever method is to follow."""
        default, files = Options(space="feature"), MethodFiles(lda=self._inputs.files.lda)
        context = replace(self._context, silence_weight=SILENCE_WEIGHTS["feature"])
        return context, default.estimator(MethodInputs(context, default.values, files))

    def _transform(self, speech: SpeakerData) -> Adaptation:
        context, estimate = self._estimator
        with contextlib.suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):
            return estimate(replace(speech, context=context, quick=True, hard=False))
        return Adaptation()

    def _adapted(self, speech: SpeakerData, trial: Adaptation) -> SpeakerData:
        """A transform can learn a few wrong words, so each is judged by one from other words.

        The fewer those are, the poorer it is, and the more ``trial`` counts beside it.
        """
        if speech.num_frames > _LEARNABLE_FRAMES or not speech.supervised:
            return speech.with_adaptation(trial)
        labels = (_labelled(self._context, utterance)[1] for utterance in speech.utterances)
        said = [frozenset(pdfs[~self._context.silence_pdfs[pdfs]].tolist()) for pdfs in labels]
        folds = np.array([[*dict.fromkeys(said)].index(words) % _FOLDS for words in said])
        if (count := len({*folds})) < 2:
            return speech.with_adaptation(trial)
        others = (speech.utterances.select(np.flatnonzero(folds != n)) for n in range(count))
        held_out = [self._transform(replace(speech, utterances=part)) for part in others]

        def moved(utterance: Utterance, fold: int) -> Utterance:
            own, other = (side.features(utterance.features) for side in (trial, held_out[fold]))
            return replace(utterance, features=other + (own - other) / count)

        return replace(speech, utterances=Spool(map(moved, speech.utterances, folds)), current=None)

    def _garbage_for(self, adaptation: Adaptation) -> GarbageModel:
        gmms = adaptation.gmms(self._context.gmms, self._context.classes)
        if gmms is self._context.gmms:
            return self._garbage
        return GarbageModel(gmms, self._context.silence_pdfs)

    def sampled_ratio(self, speech: SpeakerData, frames: int = _SAMPLE_FRAMES) -> float:
        """The mean ratio of a sample of the frames of speech, under the current adaptation."""
        count, features, pdfs = len(speech.utterances), [], []
        chosen = speech.utterances.select(range(0, count, max(1, 8 * count // frames)))
        for utterance in chosen:
            at, labels = _labelled(self._context, utterance)
            spoken = np.flatnonzero(~self._context.silence_pdfs[labels])
            taken = spoken[:: max(1, len(spoken) * len(chosen) // frames)]
            features.append(utterance.features[at[taken]])
            pdfs.append(labels[taken])
        if not sum(map(len, pdfs)):
            return 1.0
        current = speech.current or Adaptation()
        moved = current.features(np.concatenate(features))
        return mean_ratio(self._garbage_for(current).ratios(moved, np.concatenate(pdfs), 1)[0])

    def _ratios(self, speech: SpeakerData) -> Iterator[Array]:
        """(2, frames) for each utterance: to find wrong stretches by, and to judge it by."""
        current = speech.current or Adaptation()
        garbage = self._garbage_for(current)
        for utterance in speech.utterances:
            at, pdfs = _labelled(self._context, utterance)
            ratios = np.full((2, len(utterance.features)), np.nan, np.float32)
            if len(at):
                known, _ = garbage.ratios(current.features(utterance.features[at]), pdfs)
                ratios[:, at] = mask_long_durations(known, pdfs)
                ratios[1, at[is_long_stay(pdfs) & speech.supervised]] = np.nan
            # A decoder takes much of a far voice for pauses, which says nothing against its words.
            if not speech.supervised:
                ratios[:, at[self._context.silence_pdfs[pdfs]]] = np.nan
            yield ratios

    def _calibrated(self, speech: SpeakerData, ratios: list[Array]) -> Calibration:
        if not speech.supervised:
            return DECODED
        places = [(n, piece) for n, row in enumerate(ratios) for piece in _pieces(len(row))]
        places = [(n, piece) for n, piece in places if np.isfinite(ratios[n][piece]).any()]
        step = 1 + sum(piece.stop - piece.start for _, piece in places) // _DECOY_FRAMES
        current, sample = speech.current or Adaptation(), []
        for number, piece in places[step // 2 :: step]:
            part = speech.utterances[number].part(piece.start, piece.stop)
            at, pdfs = _labelled(self._context, part)
            sample.append((current.features(part.features[at]), pdfs))
        if not sample:
            return Calibration.assumed(1.0)
        measured = decoys_of(self._garbage_for(current), sample)
        return Calibration.fitted([ratios[number][piece] for number, piece in places], *measured)

    def calibration(self, speech: SpeakerData) -> Calibration:
        """Under the current adaptation. Speech that plainly fits needs no decoy."""
        if (ratio := self.sampled_ratio(speech, 3 * _SAMPLE_FRAMES)) >= _CLEAR_RATIO:
            return Calibration.assumed(ratio)
        return self._calibrated(speech, [judged for _, judged in self._ratios(speech)])

    def __call__(self, speech: SpeakerData, may_cut: bool) -> Verified:
        """It adapts first, and then judges. With ``may_cut``, what does not fit is left out."""
        if self.sampled_ratio(speech) >= (_CLEAR_RATIO if may_cut else 2 * DECODED_RATIO):
            return Verified(Verdict.FITS, speech.utterances)
        judged, count = speech, len(speech.utterances)
        if not may_cut:
            step = 1 + speech.num_frames // _VERDICT_FRAMES
            judged = replace(speech, utterances=speech.utterances.select(range(0, count, step)))
        trial = self._transform(judged)
        judged = self._adapted(judged, trial).realigned()
        both = [*self._ratios(judged)]
        ratios = [row for _, row in both]
        calibration = self._calibrated(judged, ratios)
        wrong = _wrong_stretches(both, calibration) if may_cut else [[] for _ in ratios]
        odds = calibration.speaker_odds if may_cut else calibration.log_odds(np.concatenate(ratios))
        verdict = Verdict.of(odds, TRUSTED)
        verified = Verified(verdict, speech.utterances, (), trial, calibration)
        if verdict is not Verdict.FITS or not any(wrong):
            return verified
        pairs = [*zip((utterance.key for utterance in speech.utterances), wrong, strict=True)]
        left_out = tuple((key, at.start, at.stop - 1) for key, spans in pairs for at in spans)
        cut = zip(speech.utterances, wrong, strict=True)
        kept = (_without(self._context, u, spans) if spans else u for u, spans in cut)
        return verified._replace(utterances=Spool(kept), left_out=left_out)


def warn_of(verified: Verified, speech: SpeakerData) -> None:
    if verified.verdict is not Verdict.FITS:
        is_mismatch = verified.verdict is Verdict.MISMATCH
        how = "does not fit the states given" if is_mismatch else "fits the states given poorly"
        log.warning(
            "%s %s: %s",
            _who(speech),
            how,
            _ADVICE_IF_SUPERVISED[speech.supervised],
        )
    if verified.left_out:
        log.warning(
            "not adapted on, since these frames do not fit their transcripts: %s; "
            "--exact-transcripts keeps them",
            first_few([f"{key}[{first}:{last}]" for key, first, last in verified.left_out], 8),
        )


def check_coverage(speech: SpeakerData, adaptation: Adaptation) -> None:
    """Warns if too few sounds were observed for the transform's rows, however often each was."""
    counts = speech.context.state_counts(speech.pdf_counts())
    changed = adaptation.matrices != unit_transform(speech.context.gmms.dim)
    if not (counts > 0).any() or not changed.any():
        return
    shares = counts[counts > 0] / counts.sum()
    effective_states = float(np.exp(-shares @ np.log(shares)))
    if effective_states < min(
        changed.sum(axis=2).max() + _SPARE_STATES, _MAX_STATE_SHARE * len(counts)
    ):
        log.warning(
            "%s covers only about %.0f of the model's %d phone states, too few "
            "for this structure, which may do harm; give more varied speech, or use --method=auto",
            *(_who(speech), effective_states, len(counts)),
        )
