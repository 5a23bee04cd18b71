"""The few seconds of a speaker that are enough for a feature transform to align with."""

from collections.abc import Iterable

import numpy as np

from ..base.arrays import Array
from ..base.spool import Spool
from ..estimators.utterance import Utterance

# A feature transform from more speech moves no boundary.
_ENOUGH_FRAMES, _MIN_STRETCHES = 1200, 5
# If adapting gives this share of the frames another phone, it started from a poor alignment.
_MAX_CHANGED_SHARE = 0.15


def of(utterances: Spool[Utterance]) -> Spool[Utterance]:
    """The shortest utterance of each stretch of the speaker's recordings, or all of them."""
    lengths, count = np.array([len(u.features) for u in utterances]), _MIN_STRETCHES
    while lengths.sum() > _ENOUGH_FRAMES and count < len(lengths):
        stretches = np.array_split(np.arange(len(lengths)), count)
        chosen = [int(stretch[lengths[stretch].argmin()]) for stretch in stretches]
        if lengths[chosen].sum() >= _ENOUGH_FRAMES:
            return utterances.select(chosen)
        count += 1 + count // 4
    return utterances


def is_enough(aligned: Iterable[Utterance]) -> bool:
    """Whether enough of a sample has aligned."""
    return sum(utterance.posteriors.weights.sum() for utterance in aligned) > _ENOUGH_FRAMES / 2


def has_settled(before: Iterable[Utterance], after: Iterable[Utterance], phone_of: Array) -> bool:
    """Whether the utterances that both have are aligned much alike."""
    old, moved, frames = {u.key: phone_of[u.posteriors.ids] for u in before}, 0, 0
    for utterance in after:
        if (phones := old.pop(utterance.key, None)) is not None:
            moved += int((phones != phone_of[utterance.posteriors.ids]).sum())
            frames += len(phones)
        if not old:
            break
    return moved < _MAX_CHANGED_SHARE * max(frames, 1)
