"""A corpus's features as a model expects them."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...base.log import progress
from ...base.pool import ordered_map
from ...base.spool import Spool
from ...errors import KaldiMllrError, Unusable
from ...gmm.features import cmvn_stats
from ..matrix import MATRICES
from ..tables import open_table
from ..wav_scp import Header
from .corpus import Corpus
from .exp_dir import ExpDir

if TYPE_CHECKING:
    from ...audio.fine_spectrum import FineSpectrum


@dataclass(frozen=True, eq=False)
class RawFeatures:
    """Features before the pipeline, or else why there are none.

    The lengths are known for audio. ``muted`` frames have been filled in.
    The ``spectrum`` is there only if boundaries are to be refined.
    """

    features: Array | None = None
    seconds: float = 0.0
    header: Header = Header()  # noqa: RUF009
    muted: Array | None = None
    problem: str = ""
    spectrum: FineSpectrum | None = None

    @property
    def flaw(self) -> str:
        """Why the features cannot be used, if they cannot."""
        if self.features is not None and np.abs(self.features).max() < limits.MAGNITUDE:
            return ""
        return self.problem or "its features hold NaN or huge values"

    @property
    def observed(self) -> Array:
        """The frames that count towards a cepstral mean."""
        assert self.features is not None
        return self.features if self.muted is None else self.features[~self.muted]


class FeatureSource(contextlib.ExitStack):
    """Ask for one speaker's utterances together: cepstral means may have to be computed over them.

    It gives an utterance's features, and what they were made from. ``last_stats`` are the CMVN
    statistics that it used.
    """

    def __init__(self, corpus: Corpus, exp: ExpDir) -> None:
        super().__init__()
        self._corpus, self._exp = corpus, exp
        self._feats = self._cmvn = None
        if corpus.places:
            table = open_table(f"scp:{corpus.table}", MATRICES, places=corpus.places)
            self._feats = self.enter_context(table)
            if exp.pipeline.norm_means and (corpus.path / "cmvn.scp").exists():
                table = open_table(f"scp:{corpus.file('cmvn.scp')}", MATRICES)
                self._cmvn = self.enter_context(table)
        self._speaker: str | None = None
        self._kept: Spool[RawFeatures] = Spool()
        self._positions: dict[str, int] = {}
        self._stats: Array | None = None
        self.last_stats: Array | None = None

    def _read(self, key: str) -> RawFeatures:
        stored, table = self._feats.get(key) if self._feats else None, self._corpus.table
        if stored is None or not stored.size:
            return RawFeatures(problem=f"it has no features in {table}")
        self._exp.check_width(stored.shape[1], f'{table}: "{key}" has')
        return RawFeatures(stored)

    def usable(self, keys: list[str], workers: int, failed: dict[str, str]) -> Spool[RawFeatures]:
        """The features of those keys that are not added to ``failed``."""

        def usable_raws() -> Iterator[RawFeatures]:
            raw_utterances = ordered_map(self._read, keys, 1 if self._feats else workers)
            for key, raw in zip(
                keys, progress(raw_utterances, len(keys), "utterances", "reading"), strict=True
            ):
                if flaw := raw.flaw:
                    failed[key] = flaw
                else:
                    yield raw

        return Spool(usable_raws())

    def _read_speaker(self, speaker: str, workers: int) -> None:
        keys = self._corpus.spk2utt.get(speaker, [])
        self._kept = Spool(ordered_map(self._read, keys, 1 if self._feats else workers))
        self._speaker, self._positions = speaker, {key: n for n, key in enumerate(keys)}
        observed = (raw.observed for raw in self._kept if raw.features is not None)
        self._stats = cmvn_stats(x for x in observed if np.abs(x).max() < limits.MAGNITUDE)

    def _stored_stats(self, speaker: str, width: int) -> Array | None:
        if not self._cmvn:
            return None
        stats = self._cmvn.get(speaker)
        if stats is None or stats.shape != (2, width + 1) or not stats[0, -1] >= 1:
            raise KaldiMllrError(
                f'{self._corpus.file("cmvn.scp")} has no usable statistics for "{speaker}".\n'
                f"Run steps/compute_cmvn_stats.sh {self._corpus.path}"
            )
        return stats

    def raw(self, key: str) -> RawFeatures:
        if key not in self._positions:
            return self._read(key)
        return self._kept[self._positions[key]]

    def __call__(self, speaker: str, key: str, workers: int = 1) -> tuple[Array, RawFeatures]:
        is_stored = self._feats and (self._cmvn or not self._exp.pipeline.norm_means)
        if not is_stored and speaker != self._speaker:
            self._read_speaker(speaker, workers)
        raw = self.raw(key)
        if raw.features is None:
            raise Unusable(raw.problem)
        stats = self._stored_stats(speaker, raw.features.shape[1]) if is_stored else self._stats
        with np.errstate(all="ignore"):
            if stats is None:
                stats = cmvn_stats([raw.features])
            self.last_stats = stats
            return self._exp.pipeline(raw.features, stats), raw
