"""Standard coordinates (eq. 1), and the changes that warping the frequency axis makes in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...base.affine import unit_transform
from ...base.arrays import Array, slices
from ..context import ModelContext

# Kaldi's default, which nearly every recipe keeps. With another the warps are merely less apt.
_LIFTER = 22
_NUM_WARPS = 3
# Assumed between neighbouring frames, to get from LDA features back to cepstra.
_FRAME_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class StandardCoordinates:
    """Coordinates in which speech is centred and a typical Gaussian has unit variance (eq. 1).

    Priors are stated in these, so no strength depends on how the features are scaled. ``centre``
    (c), ``scale`` (s) and ``variances_of_means``, which is in these coordinates, are (dim,).
    """

    centre: Array
    scale: Array
    variances_of_means: Array

    @staticmethod
    def of(context: ModelContext) -> StandardCoordinates:
        """From the Gaussians of speech, each counted by its mixture weight."""
        gmms = context.gmms
        weights = (gmms.weights + 1e-9) * (1e-9 + ~context.silence_pdfs[gmms.pdf_of])
        weights /= weights.sum()
        centre, variances, squares = np.zeros((3, gmms.dim))
        for rows in slices(len(weights)):
            means = gmms.means[rows].astype(float)
            centre += weights[rows] @ means
            squares += weights[rows] @ means**2
            variances += weights[rows] @ gmms.variances[rows]
        spread = np.maximum(squares - centre**2, 0) / variances
        return StandardCoordinates(centre, np.sqrt(variances), spread)

    @cached_property
    def to_standard(self) -> Array:
        """(dim + 1, dim + 1): takes ``[x, 1]`` to standard coordinates."""
        matrix = np.diag(np.append(1 / self.scale, [1]))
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
        dim, num_cepstra = len(self.scale), self.num_cepstra
        if lda is not None and (num_cepstra := _spliced_size(lda.shape[1])):
            frames = lda.shape[1] // num_cepstra
            projection, lag = lda[:, : frames * num_cepstra], np.arange(frames)
            # Back to spliced cepstra by regression, given that neighbouring frames are alike.
            covariance = np.kron(
                _FRAME_CORRELATION ** np.abs(lag[:, None] - lag), np.eye(num_cepstra)
            )
            regression = (
                covariance @ projection.T @ np.linalg.pinv(projection @ covariance @ projection.T)
            )
            changes = [
                projection @ np.kron(np.eye(frames), w) @ regression
                for w in cepstral_warps(num_cepstra)
            ]
        elif num_cepstra:
            changes = [
                np.kron(np.eye(dim // num_cepstra), warp) for warp in cepstral_warps(num_cepstra)
            ]
        else:
            return np.zeros((0, dim, dim + 1))
        # The bias is zero: a warp leaves the centre of speech where it is.
        return np.pad(changes * (self.scale / self.scale[:, None]), ((0, 0), (0, 0), (0, 1)))


def _spliced_size(columns: int) -> int | None:
    """13 cepstra, or 16 with pitch, in an odd number of frames; the matrix may be affine.

    Pitch features are warped like cepstra, which only makes the warps less apt.
    """
    for num_cepstra in (13, 16):
        if columns % num_cepstra <= 1 and columns // num_cepstra % 2:
            return num_cepstra
    return None


def cepstral_warps(num_cepstra: int) -> list[Array]:
    """What moving the spectrum by sin(kω) / k does to liftered cepstra, to first order.

    The spectrum is Σ c_n cos(nω), so it changes by -Σ n c_n sin(nω) sin(kω) / k.
    """
    # Kaldi's has no abs, which matters only past 22 cepstra, where its lifter crosses zero.
    lifter = 1 + _LIFTER / 2 * np.abs(np.sin(np.pi * np.arange(num_cepstra) / _LIFTER))
    # The DCT scales C0 otherwise than the rest.
    lifter[0] *= np.sqrt(2)
    warps = []
    for k in range(1, _NUM_WARPS + 1):
        warp = np.zeros((num_cepstra + k, num_cepstra))
        for n in range(1, num_cepstra):
            warp[abs(n - k), n] -= n / (2 * k)
            warp[n + k, n] += n / (2 * k)
        warps.append(warp[:num_cepstra] * lifter[:, None] / lifter)
    return warps
