"""Which adaptation suits this speech? One comparison of their scores on the same frames."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import TypeVar

import numpy as np

from ...base.arrays import Array, bounds_of
from ...estimators.adaptation import Adaptation
from ...estimators.context import ModelContext
from ...estimators.utterance import Utterance
from ...gmm.likelihood import aligned_scores, expand
from ...gmm.model import Gmms

R = TypeVar("R")
# One speaker's utterances get at most this many separate transforms.
MAX_TRANSFORMS = 4
# The frames that a comparison looks at, and the utterances that are scored in one step.
COMPARED_FRAMES, _BATCH_UTTERANCES = 100, 16
# A rival must gain this many nats a frame, since a smaller gain changes few words; and this many
# standard errors, since neighbouring frames are alike.
_MIN_GAIN, _STANDARD_ERRORS = 1.0, 2.0
# In squared standard deviations for each dimension. Far voices and loud noise stay below it.
_FOREIGN_DISTANCE = 10.0


def best_candidate(scores: Sequence[Array], min_gain: float = _MIN_GAIN) -> int:
    """The best candidate, from each one's scores in nats. The first stands unless it is beaten."""
    gains = np.array(scores, float) - scores[0]
    means, errors = gains.mean(axis=1), gains.std(axis=1) / np.sqrt(gains.shape[1])
    return int((means * (means > np.maximum(min_gain, _STANDARD_ERRORS * errors))).argmax())


def frame_scores(
    gmms: Gmms, adaptation: Adaptation, features: Array, pdfs: Array | None = None
) -> Array:
    """Log-likelihoods, with log|det A|. Without ``pdfs``, each frame takes its best Gaussian."""
    moved = adaptation.features(features)
    if pdfs is None:
        return (expand(moved) @ gmms.linear_form.T).max(axis=1) + adaptation.log_determinant
    return aligned_scores(gmms, moved, pdfs) + adaptation.log_determinant


def is_foreign(gmms: Gmms, features: Array) -> bool:
    """Whether no sound at all would give such features, by how far they lie from the model."""
    sample = slice(None, None, 1 + gmms.num_gaussians // 1000)
    means, variances = gmms.means[sample], gmms.variances[sample]
    distances = (features - means.mean(axis=0)) ** 2 / (means.var(axis=0) + variances.mean(axis=0))
    return bool(np.median(distances.mean(axis=1)) > _FOREIGN_DISTANCE)


def _samples(
    context: ModelContext, utterances: Iterable[Utterance]
) -> Iterator[tuple[int, Array, Array]]:
    """The position, some frames of speech and their pdfs, of each utterance that has enough."""
    for number, utterance in enumerate(utterances):
        post = utterance.posteriors
        spoken = np.flatnonzero(~context.is_silence(post) & (post.weights > 0.5))
        if len(spoken := spoken[:: 1 + len(spoken) // COMPARED_FRAMES]) >= COMPARED_FRAMES / 10:
            yield number, utterance.features[post.frames[spoken]], context.pdfs_of(post)[spoken]


def best_on_utterances(
    context: ModelContext,
    utterances: Iterable[Utterance],
    candidates: Sequence[tuple[Gmms, Adaptation]],
) -> int:
    """The index of the best candidate, judged on the first utterances that have enough speech."""
    if not (samples := list(islice(_samples(context, utterances), 4 * _BATCH_UTTERANCES))):
        return 0
    _, frames, labels = zip(*samples, strict=True)
    return best_candidate(
        [frame_scores(*pair, np.vstack(frames), np.hstack(labels)) for pair in candidates]
    )


def outliers(
    context: ModelContext, utterances: Iterable[Utterance], adaptation: Adaptation, unadapted: Gmms
) -> list[int]:
    """The positions of those that the ``unadapted`` GMMs suit better than ``adaptation`` does."""
    candidates = [(adaptation.gmms(context.gmms, context.classes), adaptation)]
    candidates.append((unadapted, Adaptation()))
    samples, positions = _samples(context, utterances), list[int]()
    while batch := list(islice(samples, _BATCH_UTTERANCES)):
        numbers, frames, labels = zip(*batch, strict=True)
        scores = [frame_scores(*pair, np.vstack(frames), np.hstack(labels)) for pair in candidates]
        parts = np.split(np.array(scores), bounds_of(np.array([*map(len, labels)]))[1:-1], axis=1)
        positions += [
            number for number, part in zip(numbers, parts, strict=True) if best_candidate([*part])
        ]
    return positions


def split_off_outliers(
    count: int, attempt: Callable[[list[int], int], tuple[R, Iterable[int]]]
) -> Iterator[tuple[list[int], R]]:
    """Utterances that a speaker's transform does not suit, such as those of another microphone,
    start again with one of their own.

    ``attempt`` takes some of the ``count`` positions and the number of attempts before it. It gives
    a result, and the positions that this does not suit. Those are tried again. Yields the accepted
    positions and the result of each attempt.
    """
    remaining = list(range(count))
    for number in range(MAX_TRANSFORMS + 1):
        result, positions = attempt(remaining, number)
        rejected = set(positions) if number < MAX_TRANSFORMS else set()
        yield [position for position in remaining if position not in rejected], result
        if not (remaining := sorted(rejected)):
            return
