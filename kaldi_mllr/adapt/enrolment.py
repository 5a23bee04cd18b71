"""Learning a speaker's past from labelled speech, and starting from it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..acoustic.background import Background
from ..acoustic.fit import own_scores
from ..acoustic.posteriors import Posteriors
from ..acoustic.stats import NEGLIGIBLE_COUNT, Stats
from ..base.affine import apply_affine, invert, unit_transform
from ..base.arrays import Array
from ..base.spool import Spool
from ..io.enrolment_dir import ByScript, EnrolmentDir
from ..methods.bayes import feature_space, model_space
from ..methods.bayes.rounds import capped
from ..methods.feature_space import accumulate
from ..methods.options import SILENCE_WEIGHTS
from ..speaker.adaptation import Adaptation
from ..speaker.data import SpeakerData
from ..speaker.past import Memory, Past
from ..speaker.utterance import Utterance
from .model import OpenedModel

# The most frames that are drawn to stand for an enrolment of the scripts.
_DRAWN_FRAMES = 20_000
# The most heard Gaussians stand for a past.
_JUDGED_GAUSSIANS = 1000


def learn(
    model: OpenedModel,
    labelled: Spool[Utterance],
    adaptation: Adaptation,
    cmvn: Array,
    supervised: bool,
) -> Past:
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
        Spool(replace(each, features=adaptation.features(each.features)) for each in labelled),
        Adaptation(refined=model.gmms(adaptation)),
        supervised=supervised,
        correlation=model_space.FRAME_CORRELATION,
    )
    stats = capped(speech, model_space.PDF_FRAMES).stats
    sums = Past.sums_of(stats.take(stats.count > NEGLIGIBLE_COUNT), context.gmms, matrix)
    return Past(cmvn, equations.packed, equations.target, equations.frames, sums)


def _drawn_past(model: OpenedModel, found: ByScript) -> Past | None:
    """The scripts keep a result and no sums, so speech is drawn from that result in their place."""
    if (count := min(int(found.frames), _DRAWN_FRAMES)) < 1:
        return None
    gmms, rng = model.gmms(found.adaptation), np.random.default_rng(0)
    drawn = rng.choice(
        gmms.num_gaussians, 4 * count, p=gmms.weights / gmms.weights.sum(dtype=float)
    )
    features = rng.normal(gmms.means[drawn], np.sqrt(gmms.variances[drawn]))
    if (matrix := found.adaptation.feature_transform) is not None:
        features = apply_affine(invert(matrix.astype(float)), features)
    # Four frames stand for one, which halves the noise of drawing.
    weights = np.full(len(drawn), 0.25, np.float32)
    post = Posteriors(len(drawn), np.arange(len(drawn)), gmms.pdf_of[drawn], weights, by_pdf=True)
    speech = Spool([Utterance(features.astype(np.float32), post)])
    past = learn(model, speech, found.adaptation, found.cmvn, supervised=False)
    # Sums would claim that each sound is just as a bare transform has it, and hold the model there.
    return past if found.adaptation.refined else replace(past, sums=Stats.empty(gmms.dim))


def recall(
    model: OpenedModel, folder: EnrolmentDir, speaker: str
) -> tuple[Memory, Adaptation | None]:
    """What the folder holds; and the adaptation too, where it holds that."""
    if memory := folder.memory(speaker):
        return memory, None
    if found := folder.by_script(speaker):
        details = {"frames": found.frames, "adapted": True}
        return Memory(_drawn_past(model, found)), adapted_to(
            model, None, found.adaptation
        ).with_details(**details)
    return Memory(), None


def adapted_to(
    model: OpenedModel, past: Past | None, given: Adaptation | None = None
) -> Adaptation:
    """From the past alone. What is ``given`` replaces the estimate."""
    found = model.passes().after(past).adapt(Spool())
    if given is None:
        return found
    matrix = found.feature_transform if given.feature_transform is None else given.feature_transform
    return replace(found, feature_transform=matrix, refined=given.refined)


def clarity(model: OpenedModel, heard: Past, adaptation: Adaptation | None) -> float:
    """By how many nats a frame the speech once ``heard`` fits its own pdfs better than their
    rivals."""
    sums = heard.sums.take(np.sort(np.argsort(-heard.sums.count)[:_JUDGED_GAUSSIANS]))
    centres = sums.first / sums.count[:, None]
    gmms = model.gmms(adaptation)
    features = (adaptation or Adaptation()).features(centres.astype(np.float32))
    margins = own_scores(gmms, features, gmms.pdf_of[sums.index]) - Background(gmms)(features)
    return float(np.average(margins, weights=sums.count))


def remember(model: OpenedModel, folder: EnrolmentDir, speaker: str, new: Memory) -> None:
    """Adds to what the folder holds now, which another run may have added to."""
    with folder.locked():
        folder.write(speaker, recall(model, folder, speaker)[0] + new)
