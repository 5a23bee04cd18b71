"""Accumulating a speaker's statistics from labelled speech, and adapting from them."""

from dataclasses import replace

import numpy as np

from ..acoustic.garbage import GarbageModel
from ..acoustic.posteriors import Posteriors
from ..acoustic.stats import NEGLIGIBLE_COUNT, Stats
from ..base.affine import apply_affine, invert, unit_transform
from ..base.arrays import Array
from ..base.spool import Spool
from ..io.enrolment_dir import EnrolmentDir, ScriptEnrolment
from ..methods.bayes import feature_space, model_space
from ..methods.bayes.rounds import capped
from ..methods.feature_space import accumulate
from ..methods.options import SILENCE_WEIGHTS
from ..speaker.accumulators import Accumulators, EnrolmentStats
from ..speaker.adaptation import Adaptation
from ..speaker.data import SpeakerData
from ..speaker.utterance import Utterance
from .choice import COMPARED_FRAMES, best_candidate
from .model import OpenedModel

# The most frames that are drawn to stand for an enrolment of the scripts.
_DRAWN_FRAMES = 20_000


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
        Spool(
            replace(interval, features=adaptation.features(interval.features))
            for interval in labelled
        ),
        Adaptation(refined=model.gmms(adaptation)),
        supervised=supervised,
        correlation=model_space.FRAME_CORRELATION,
    )
    stats = capped(speech, model_space.PDF_FRAMES).stats
    sums = Accumulators.sums_of(stats.take(stats.count > NEGLIGIBLE_COUNT), context.gmms, matrix)
    return Accumulators(cmvn, equations.packed, equations.target, equations.frames, sums)


def _drawn_accumulators(model: OpenedModel, enrolled: ScriptEnrolment) -> Accumulators | None:
    """The scripts keep a result and no sums, so speech is drawn from that result in their place."""
    if (count := min(int(enrolled.frames), _DRAWN_FRAMES)) < 1:
        return None
    gmms, rng = model.gmms(enrolled.adaptation), np.random.default_rng(0)
    drawn = rng.choice(
        gmms.num_gaussians, 4 * count, p=gmms.weights / gmms.weights.sum(dtype=float)
    )
    features = rng.normal(gmms.means[drawn], np.sqrt(gmms.variances[drawn]))
    if (matrix := enrolled.adaptation.feature_transform) is not None:
        features = apply_affine(invert(matrix.astype(float)), features)
    # Four frames stand for one, which halves the noise of drawing.
    weights = np.full(len(drawn), 0.25, np.float32)
    post = Posteriors(len(drawn), np.arange(len(drawn)), gmms.pdf_of[drawn], weights, by_pdf=True)
    speech = Spool([Utterance(features.astype(np.float32), post)])
    accumulated = learn(model, speech, enrolled.adaptation, enrolled.cmvn, supervised=False)
    # Sums would claim that each sound is just as a bare transform has it, and hold the model there.
    return (
        accumulated
        if enrolled.adaptation.refined
        else replace(accumulated, sums=Stats.empty(gmms.dim))
    )


def load_enrolment(
    model: OpenedModel, folder: EnrolmentDir, speaker: str
) -> tuple[EnrolmentStats, Adaptation | None]:
    """What the folder holds; and the adaptation too, where it holds that."""
    if stats := folder.stats(speaker):
        return stats, None
    if enrolled := folder.script_enrolment(speaker):
        given = adapted_to(model, None, enrolled.adaptation)
        given = given.with_details(frames=enrolled.frames, adapted=given.is_adapted)
        return EnrolmentStats(_drawn_accumulators(model, enrolled)), given
    return EnrolmentStats(), None


def adapted_to(
    model: OpenedModel, accumulated: Accumulators | None, given: Adaptation | None = None
) -> Adaptation:
    """From these statistics alone. What is ``given`` replaces the estimate."""
    adaptation = model.passes().with_enrolment(accumulated).adapt(Spool())
    if given is None:
        return adaptation
    matrix = (
        adaptation.feature_transform if given.feature_transform is None else given.feature_transform
    )
    adaptation = replace(adaptation, feature_transform=matrix, refined=given.refined)
    return replace(adaptation, refusal=None) if adaptation.is_adapted else adaptation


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
    return bool(best_candidate(scores))


def add_to_enrolment(
    model: OpenedModel, folder: EnrolmentDir, speaker: str, new: EnrolmentStats
) -> None:
    """Adds to what the folder holds now, which another run may have added to."""
    with folder.locked():
        old, supervised = load_enrolment(model, folder, speaker)[0], not new.decoded
        # That run may have had the same speech.
        if not new.digests(False) <= old.digests(supervised):
            folder.write(speaker, old + new)
