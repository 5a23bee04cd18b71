"""What a speaker's earlier speech left: sums that can be added to."""

from __future__ import annotations

import hashlib
import re
import unicodedata
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.affine import invert
from ..base.arrays import Array
from ..gmm.model import Gmms
from ..gmm.stats import Stats

# Frames that were decoded are forgotten beyond this many, so that a change is followed.
DECODED_FRAMES = 30_000
# The sums of a speaker's Gaussians take at most this many bytes. The rarest ones are dropped.
_MAX_BYTES = 4_300_000
# Sums count a frame for about half of what the equations do, so this is half of the speech.
_SUMS_SHARE = 0.25
Digest = tuple[float, float, float]


def digest_of(features: Array, text: str = "") -> Digest:
    """Two numbers for an utterance's raw features, and one for its words, or 0 if it has none.

    Single precision holds each.
    """
    speech = hashlib.sha256(features.astype("<f4").tobytes()).digest()
    said = ascii(re.findall(r"\w+", unicodedata.normalize("NFC", text).casefold()))
    words = zlib.crc32(said.encode()) % (2**24 - 1) + 1 if text else 0
    return int.from_bytes(speech[:3], "big"), int.from_bytes(speech[3:6], "big"), words


def _moved(sums: Stats, matrix: Array) -> Array:
    return sums.moments[:, : sums.dim + 1] @ matrix.T


@dataclass(frozen=True, eq=False)
class Accumulators:
    """``cmvn`` is Kaldi's (2, cepstra + 1). ``packed``, ``target`` and ``frames`` are fMLLR's
    equations.

    ``sums`` hold Σγx of the features before any transform, so that they serve under a new one.
    Squares cannot be moved so: in their place are those of the distance from the model's mean.
    ``digests`` (utterances, 3) tell which speech it has, so that none is added twice.
    """

    cmvn: Array
    packed: Array
    target: Array
    frames: float
    sums: Stats
    digests: Array = field(default_factory=lambda: np.zeros((0, 3), np.float32))

    @staticmethod
    def sums_of(stats: Stats, gmms: Gmms, transform: Array) -> Stats:
        """From the statistics of features that have been through ``transform``."""
        means, counts = gmms.means[stats.index], stats.count[:, None]
        squares = stats.second - means * (2 * stats.first - counts * means)
        return Stats(stats.index, np.hstack([_moved(stats, invert(transform)), counts, squares]))

    @property
    def has_sums(self) -> bool:
        """For most of its speech. A feature transform that was enrolled leaves only equations."""
        return self.sums.frames > _SUMS_SHARE * self.frames

    def of_speech(self, digests: Iterable[Digest]) -> Accumulators:
        return replace(self, digests=np.array(list(digests), np.float32).reshape(-1, 3))

    def transformed(self, transform: Array) -> Accumulators:
        moments = np.hstack([_moved(self.sums, transform), self.sums.moments[:, self.sums.dim :]])
        return replace(self, sums=Stats(self.sums.index, moments))

    def stats(self, gmms: Gmms) -> Stats:
        sums, moments = self.sums, self.sums.moments.astype(float)
        means = gmms.means[sums.index]
        moments[:, sums.dim + 1 :] += means * (2 * sums.first - sums.count[:, None] * means)
        return Stats(sums.index, moments)

    def scaled(self, factor: float) -> Accumulators:
        parts = (
            self.cmvn * factor,
            self.packed * factor,
            self.target * factor,
            self.frames * factor,
        )
        return Accumulators(
            *parts, Stats(self.sums.index, self.sums.moments * factor), self.digests
        )

    def __add__(self, other: Accumulators) -> Accumulators:
        # An enrolment of the scripts may come without a cepstral mean.
        cmvn = (
            self.cmvn + other.cmvn
            if self.cmvn.size == other.cmvn.size
            else max(self.cmvn, other.cmvn, key=np.size)
        )
        parts = (self.packed + other.packed, self.target + other.target, self.frames + other.frames)
        digests = np.concatenate([self.digests, other.digests])
        return Accumulators(cmvn, *parts, self.sums + other.sums, digests)


def _sum(first: Accumulators | None, second: Accumulators | None) -> Accumulators | None:
    return first + second if first and second else first or second


@dataclass(frozen=True, eq=False)
class EnrolmentStats:
    """What was learnt from transcripts stays apart, so that wrong words can never spoil it."""

    transcribed: Accumulators | None = None
    decoded: Accumulators | None = None

    @property
    def whole(self) -> Accumulators | None:
        """Beside transcripts, decoded speech counts half."""
        return _sum(
            self.transcribed, self.decoded and self.decoded.scaled(0.5 if self.transcribed else 1)
        )

    def digests(self, supervised: bool) -> dict[tuple[float, float], float]:
        """The speech that it need not learn from, and its words. A transcript does add to what was
        decoded."""
        parts = filter(None, (None if supervised else self.decoded, self.transcribed))
        return {(a, b): words for part in parts for a, b, words in part.digests.tolist()}

    def __add__(self, new: EnrolmentStats) -> EnrolmentStats:
        old = self.decoded
        if old and new.decoded:
            room = max(DECODED_FRAMES - new.decoded.frames, 0)
            old = old.scaled(min(1, room / max(old.frames, 1)))
        if (decoded := _sum(old, new.decoded)) and decoded.frames > DECODED_FRAMES:
            decoded = decoded.scaled(DECODED_FRAMES / decoded.frames)
        return EnrolmentStats(_sum(self.transcribed, new.transcribed), decoded)._trimmed()

    def _trimmed(self) -> EnrolmentStats:
        if not (parts := [part for part in (self.transcribed, self.decoded) if part]):
            return self
        counts = np.sort(np.concatenate([[0], *(part.sums.count for part in parts)]))[::-1]
        room = _MAX_BYTES // (4 * (parts[0].sums.moments.shape[1] + 1))
        minimum = max(counts[min(room, len(counts) - 1)], 1e-3)
        return EnrolmentStats(
            *(
                p and replace(p, sums=p.sums.take(p.sums.count > minimum))
                for p in (self.transcribed, self.decoded)
            )
        )
