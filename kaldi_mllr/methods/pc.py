"""Principal-component MLLR, plain and weighted (Doh and Stern)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..acoustic.model import Gmms
from ..base.affine import unit
from ..base.arrays import Array, extend
from .equations import NormalEquations, packed_gram, solve_positive
from .structures import Solution, Structure


def _centred(gram: Array) -> Array:
    """Eliminate the bias (eq. 8 and 9): (dim, n + 1, n + 1) to (dim, n, n)."""
    mean = gram[:, :-1, -1:]
    return np.asarray(gram[:, :-1, :-1] - mean * mean.transpose(0, 2, 1) / gram[:, -1:, -1:])


def model_scatter(gmms: Gmms) -> Array:
    """The packed Gram matrix of the means, shared by all rows, with mixture weights as counts."""
    weights = (gmms.weights * (1 / gmms.variances).mean(axis=1) / gmms.num_pdfs)[:, None]
    return np.repeat(packed_gram(weights, extend(gmms.means)), gmms.dim, axis=0)


@dataclass(frozen=True, eq=False)
class Components(Structure):
    """A structure whose rows regress on the principal components of their free columns.

    ``scatter_of_model`` gives the eigenvectors; without it each row of each speaker has its own.
    """

    weighted: bool
    towards_identity: bool
    scatter_of_model: Array | None
    components: int | None
    share: float
    k: float | None
    rank: float

    def spectrum(self, packed: Array) -> tuple[Array, Array]:
        """Eigenvalues (dim, n), largest first, and eigenvectors (dim, n, n)."""
        if self.scatter_of_model is None:
            return self._eigen(packed)
        if "_shared" not in vars(self):
            vars(self)["_shared"] = self._eigen(self.scatter_of_model)
        shared: tuple[Array, Array] = vars(self)["_shared"]
        return shared

    def _eigen(self, packed: Array) -> tuple[Array, Array]:
        # The padding gets eigenvalues of -1, which keeps it apart from the real components.
        values, vectors = np.linalg.eigh(_centred(self.gram(packed)) - self.padding[:, :-1, :-1])
        return np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1]

    def _weights(self, values: Array) -> Array:
        sizes = self.free[:, :-1].sum(axis=1, keepdims=True)
        place = np.arange(values.shape[1])
        if self.weighted:
            at = np.clip((self.rank * sizes).astype(int), 0, np.maximum(sizes - 1, 0))
            k = np.take_along_axis(values, at, axis=1) if self.k is None else self.k
            weights = np.where(values + k > 0, values / np.maximum(values + k, 1e-300), 1)
        elif self.components is not None:
            weights = np.broadcast_to(place < self.components, values.shape)
        else:
            before = np.cumsum(values, axis=1) - values
            weights = (before < self.share * values.sum(axis=1, keepdims=True)) | (self.share == 1)
        return np.asarray(weights * (place < sizes), float)

    def solve(self, equations: NormalEquations) -> Solution | None:
        gram, target = self.gram(equations.packed), self.gather(equations.target)
        if not (gram[:, -1, -1] > 0).all():
            return None
        values, vectors = self.spectrum(equations.packed)
        weights = self._weights(values)
        mean = gram[:, :-1, -1] / gram[:, -1:, -1]
        scatter, centred = _centred(gram), target[:, :-1] - mean * target[:, -1:]
        origin = np.zeros_like(centred)
        if not self.towards_identity:
            origin = -self.gather(unit(len(self.mask)))[:, :-1]
            centred -= np.einsum("dij,dj->di", scatter, origin)
        kept = vectors * (weights > 0)[:, None, :]
        reduced = kept.transpose(0, 2, 1) @ scatter @ kept
        reduced += (weights == 0)[:, :, None] * np.eye(weights.shape[1])
        alphas = solve_positive(reduced, np.einsum("dij,di->dj", kept, centred))
        if alphas is None:
            return None
        slopes = origin + np.einsum("dij,dj->di", vectors, weights * alphas)
        bias = target[:, -1] / gram[:, -1, -1] - np.einsum("di,di->d", mean, slopes)
        change = self.scatter(np.column_stack([slopes, bias]))
        return Solution(change, float(weights.sum() + len(bias)))
