"""A speaker as read from disk, ready to be adapted to."""

from __future__ import annotations

from dataclasses import dataclass

from ..base.arrays import Array
from ..base.spool import Spool
from ..speaker.adaptation import Adaptation
from ..speaker.utterance import Utterance


@dataclass(frozen=True, eq=False)
class LoadedSpeaker:
    """``applied_transform`` is an fMLLR matrix that the utterances have already been through."""

    key: str
    utterances: Spool[Utterance]
    initial: Adaptation | None = None
    applied_transform: Array | None = None
