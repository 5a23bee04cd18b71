"""Standard coordinates (eq. 1), and the changes that warping the frequency axis makes in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.affine import unit_transform
from ...base.arrays import Array
from ...speaker.context import ModelContext

# Kaldi's default, which nearly every recipe keeps. With another the warps are merely less apt.
_LIFTER = 22
_NUM_WARPS = 3
# Assumed between neighbouring frames, to get from LDA features back to cepstra.
_FRAME_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class StandardCoordinates:
    """Coordinates in which speech is centred and a typical Gaussian has unit variance (eq. 1).

    Priors are stated in these, so no strength depends on how the features are scaled. ``centre``
    (c) and ``scale`` (s) are (dim,), as is ``mean_variances``: how far the means lie apart in them.
    """

    centre: Array
    scale: Array
    mean_variances: Array

    @staticmethod
    def of(context: ModelContext) -> StandardCoordinates:
        """From the Gaussians of speech, each counted by its mixture weight."""
        gmms = context.gmms
        weights = (gmms.weights + 1e-9) * (1e-9 + ~context.silence_pdfs[gmms.pdf_of])
        weights /= weights.sum()
        centre, scale = weights @ gmms.means, np.sqrt(weights @ gmms.variances)
        return StandardCoordinates(centre, scale, weights @ (gmms.means - centre) ** 2 / scale**2)

    @cached_property
    def to_standard(self) -> Array:
        """(dim + 1, dim + 1): takes ``[x, 1]`` to standard coordinates."""
        matrix = np.diag(np.append(1 / self.scale, 1))
        matrix[:-1, -1] = -self.centre / self.scale
        return matrix

    def matrix(self, change: Array) -> Array:
        """Kaldi's ``[A | b]`` for a change W in standard coordinates; both are (dim, dim + 1)."""
        return unit_transform(len(change)) + self.scale[:, None] * (change @ self.to_standard)

    @cached_property
    def num_cepstra(self) -> int | None:
        """The size of a block, if the features are cepstra followed by their deltas.

        Each order of deltas varies far less than the one before; LDA features all vary alike.
        """
        for orders in (4, 3, 2):
            if len(self.scale) % orders == 0 and len(self.scale) >= 4 * orders:
                blocks = self.scale.reshape(orders, -1)
                ratios = blocks[1:] / blocks[:-1]
                if ratios.max() < 0.8 and (ratios.max(axis=1) < 2.5 * ratios.min(axis=1)).all():
                    return int(blocks.shape[1])
        return None

    def warps(self, lda: Array | None) -> Array:
        """(n, dim, dim + 1): the changes that smooth warps of the frequency axis make.

        ``lda`` is ``final.mat``. n is 0 if the features cannot be traced back to cepstra.
        """
        dim, size = len(self.scale), self.num_cepstra
        if lda is not None and (size := _spliced_size(lda.shape[1])):
            frames = lda.shape[1] // size
            projection, lag = lda[:, : frames * size], np.arange(frames)
            # Back to spliced cepstra by regression, given that neighbouring frames are alike.
            covariance = np.kron(_FRAME_CORRELATION ** np.abs(lag[:, None] - lag), np.eye(size))
            regression = (
                covariance @ projection.T @ np.linalg.pinv(projection @ covariance @ projection.T)
            )
            changes = [
                projection @ np.kron(np.eye(frames), w) @ regression for w in cepstral_warps(size)
            ]
        elif size:
            changes = [np.kron(np.eye(dim // size), warp) for warp in cepstral_warps(size)]
        else:
            return np.zeros((0, dim, dim + 1))
        return np.pad(changes * (self.scale / self.scale[:, None]), ((0, 0), (0, 0), (0, 1)))


def _spliced_size(columns: int) -> int | None:
    """13 cepstra, or 16 with pitch, in an odd number of frames; the matrix may be affine."""
    for size in (13, 16):
        if columns % size <= 1 and columns // size % 2:
            return size
    return None


def cepstral_warps(size: int) -> list[Array]:
    """What moving the spectrum by sin(kω) / k does to liftered cepstra, to first order.

    The spectrum is Σ c_n cos(nω), so it changes by -Σ n c_n sin(nω) sin(kω) / k.
    """
    lifter = 1 + _LIFTER / 2 * np.abs(np.sin(np.pi * np.arange(size) / _LIFTER))
    lifter[0] *= np.sqrt(2)
    warps = []
    for k in range(1, _NUM_WARPS + 1):
        warp = np.zeros((size + k, size))
        for n in range(1, size):
            warp[abs(n - k), n] -= n / (2 * k)
            warp[n + k, n] += n / (2 * k)
        warps.append(warp[:size] * lifter[:, None] / lifter)
    return warps
