"""A speaker as read from disk, ready for a task."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

from ..base.arrays import Array
from ..base.spool import Spool
from ..estimators.accumulators import Accumulators
from ..estimators.adaptation import Adaptation
from ..estimators.utterance import Labels, Utterance
from .folders.features import RawFeatures
from .wav_scp import Header

if TYPE_CHECKING:
    from ..audio.fine_spectrum import FineSpectrum


@dataclass(frozen=True, eq=False)
class Speaker:
    """``applied_transform`` is an fMLLR matrix that the utterances have already been through.

    By utterance: the length in ``seconds`` where it is known, the ``texts`` as they were typed,
    why one ``failed`` to load, and the ``headers`` of the audio that it is cut from.
    Speech that has been decoded already has those labels as ``first``, and its ``unadapted`` words.
    For enrolment and for refining boundaries there are the ``raw_utterances``, and the ``cmvn``
    statistics that normalised them. An enrolled speaker has ``accumulated`` statistics.
    """

    key: str
    utterances: Spool[Utterance]
    initial: Adaptation | None = None
    applied_transform: Array | None = None
    seconds: Mapping[str, float] = field(default_factory=dict)
    texts: Mapping[str, str] = field(default_factory=dict)
    failed: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, Header] = field(default_factory=dict)
    first: Mapping[str, Labels] = field(default_factory=dict)
    unadapted: Mapping[str, list[str]] = field(default_factory=dict)
    raw_utterances: Spool[RawFeatures] = field(default_factory=Spool)
    accumulated: Accumulators | None = None
    cmvn: Array | None = None

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {utterance.key: number for number, utterance in enumerate(self.utterances)}

    def without_spectra(self) -> Speaker:
        """Aligning this one leaves its boundaries unrefined."""
        return replace(
            self, raw_utterances=Spool(replace(raw, spectrum=None) for raw in self.raw_utterances)
        )

    def spectrum(self, key: str) -> FineSpectrum | None:
        if not len(self.raw_utterances):
            return None
        return self.raw_utterances[self._positions[key]].spectrum
