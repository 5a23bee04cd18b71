"""Accumulating a speaker's statistics from labelled speech, and adapting from them."""

from dataclasses import replace

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array, extend
from ..base.spool import Spool
from ..estimators.accumulators import Accumulators, EnrolmentStats
from ..estimators.adaptation import Adaptation
from ..estimators.auto import feature_space, model_space
from ..estimators.auto.rounds import capped
from ..estimators.fmllr import accumulate
from ..estimators.options import SILENCE_WEIGHTS
from ..estimators.predictive import expected_equations
from ..estimators.speech import SpeakerData
from ..estimators.utterance import Utterance
from ..gmm.stats import NEGLIGIBLE_COUNT, Stats
from .fit.choice import COMPARED_FRAMES, best_candidate
from .fit.garbage import GarbageModel
from .model import OpenedModel
from .one_pass import PassAdapter
from .stored.enrolment_dir import EnrolmentDir

_MAX_PRIOR_FRAMES = 20_000
# In nats a frame. Learning from rightly decoded words hardly ever costs a transcript this much.
_HARM = 0.5


def learn(
    model: OpenedModel,
    labelled: Spool[Utterance],
    adaptation: Adaptation,
    cmvn: Array,
    supervised: bool,
) -> Accumulators:
    """With the weights that the default method gives the frames, in each space."""
    context, matrix = model.adapter.context, adaptation.feature_transform
    matrix = unit_transform(context.gmms.dim) if matrix is None else matrix
    for_features = replace(context, silence_weight=SILENCE_WEIGHTS["feature"])
    speech = SpeakerData(
        for_features, labelled, Adaptation(feature_transform=matrix), supervised=supervised
    )
    equations = accumulate(capped(speech, feature_space.PDF_FRAMES))
    speech = SpeakerData(
        replace(context, silence_weight=1.0),
        Spool(replace(u, features=adaptation.features(u.features)) for u in labelled),
        Adaptation(refined=model.gmms(adaptation)),
        supervised=supervised,
        correlation=model_space.FRAME_CORRELATION,
    )
    stats = capped(speech, model_space.PDF_FRAMES).stats
    sums = Accumulators.sums_of(stats.take(stats.count > NEGLIGIBLE_COUNT), context.gmms, matrix)
    return Accumulators(cmvn, equations.packed, equations.target, equations.frames, sums)


def _as_prior(model: OpenedModel, result: Adaptation, cmvn: Array) -> Accumulators:
    """A folder that has only Kaldi's tables cannot be added to. Its result then counts as a prior
    for new speech, worth the frames that it came from: these are the sums that it expects."""
    context, gmms = model.adapter.context, model.gmms(result)
    matrix = (
        unit_transform(gmms.dim) if result.feature_transform is None else result.feature_transform
    )
    frames = min(result.details["frames"], _MAX_PRIOR_FRAMES)
    equations = expected_equations(context, gmms, frames).before(matrix.astype(float))
    counts = (frames * gmms.weights / gmms.weights.sum())[:, None]
    moments = counts * np.hstack([extend(gmms.means), gmms.means**2 + gmms.variances])
    stats = Stats(np.arange(gmms.num_gaussians), moments)
    # Sums would claim that each sound is just as a bare transform has it, and hold the model there.
    sums = (
        Accumulators.sums_of(stats, context.gmms, matrix)
        if result.refined
        else Stats.empty(gmms.dim)
    )
    return Accumulators(cmvn, equations.packed, equations.target, equations.frames, sums)


def load_enrolment(
    model: OpenedModel, folder: EnrolmentDir, speaker: str
) -> tuple[EnrolmentStats, Adaptation | None]:
    """The speaker's statistics, and what ``local/enrol_mllr.sh`` estimated if that still holds."""
    stats, result = folder.read(speaker, model.adapter.context.tree)
    if result is None:
        return stats or EnrolmentStats(), None
    # The unit adaptation has the parts that this model's tables need.
    unit = adapted_to(model, None)
    result = replace(
        result,
        transforms=result.transforms or unit.transforms,
        feature_transform=unit.feature_transform
        if result.feature_transform is None
        else result.feature_transform,
        details=unit.details | result.details,
    )
    return stats or EnrolmentStats(_as_prior(model, result, folder.cmvn(speaker))), result


def adapted_to(model: OpenedModel, accumulated: Accumulators | None) -> Adaptation:
    """From these statistics alone."""
    return PassAdapter(model).with_enrolment(accumulated).adapt(Spool())


def decoded_speech_hurts(
    model: OpenedModel,
    transcribed: Accumulators,
    trusted: Adaptation | None,
    rival: Adaptation | None,
) -> bool:
    """Whether the ``transcribed`` speech fits its own states clearly better under the ``rival``.

    Likelihood would always favour the one that learnt from it alone, so it takes the ratios.
    """
    sums = transcribed.sums
    # Each Gaussian's mean stands for its frames, as often as it was observed.
    shares = (np.arange(COMPARED_FRAMES * 10) + 0.5) / (COMPARED_FRAMES * 10)
    rows = np.cumsum(sums.count).searchsorted(shares * sums.frames).clip(max=len(sums.index) - 1)
    centres = (sums.first[rows] / sums.count[rows, None]).astype(np.float32)
    scores = []
    for adaptation in (trusted, rival):
        garbage = GarbageModel(model.gmms(adaptation), model.adapter.context.silence_pdfs)
        features = (adaptation or Adaptation()).features(centres)
        ratios, unit = garbage.ratios(features, garbage.gmms.pdf_of[sums.index[rows]], 1)
        scores.append(np.nan_to_num(ratios) * unit)
    return bool(best_candidate(scores, _HARM))


def add_to_enrolment(
    model: OpenedModel, folder: EnrolmentDir, speaker: str, new: EnrolmentStats
) -> None:
    """Adds to what the folder holds now, which another run may have added to."""
    with folder.locked():
        old, supervised = load_enrolment(model, folder, speaker)[0], not new.decoded
        # That run may have had the same speech.
        if not new.digests(False).keys() <= old.digests(supervised).keys():
            folder.write(speaker, old + new)
