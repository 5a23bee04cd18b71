"""Principal-component MLLR, plain and weighted (Doh and Stern)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..acoustic.model import Gmms
from ..base.affine import unit_transform
from ..base.arrays import Array, extend
from ..base.option import OptionGroup, option
from .equations import NormalEquations, packed_gram, solve_positive
from .structures import Solution, Structure, structure_names


def _when_candidate(*kinds: str) -> Callable[[Mapping[str, Any]], bool]:
    """Where a method chooses among structures, an option counts only if its kind is among them."""
    return lambda o: "candidates" not in o or not set(kinds).isdisjoint(structure_names(o))


@dataclass(frozen=True, kw_only=True)
class BasisOptions(OptionGroup):
    """For both kinds of principal components."""

    pc_basis: str = option(
        "speaker",
        "Whose eigenvectors to use.",
        ("model", "speaker"),
        used=_when_candidate("pc", "wpc"),
    )
    pc_target: str = option(
        "identity",
        "What dropped components leave: zero is the published form.",
        ("identity", "zero"),
        used=_when_candidate("pc", "wpc"),
    )


@dataclass(frozen=True, kw_only=True)
class PcOptions(BasisOptions):
    """How many components are kept."""

    pc_components: int | None = option(
        None, "For pc: the number of components.", least=1, used=_when_candidate("pc")
    )
    pc_share: float = option(
        0.99,
        "For pc without --pc-components: keep this share of the eigenvalues.",
        most=1,
        used=_when_candidate("pc"),
    )


@dataclass(frozen=True, kw_only=True)
class WpcOptions(BasisOptions):
    """How the components are weighted."""

    wpc_k: float | None = option(
        None, "For wpc: k in the weights λ/(λ+k).", used=_when_candidate("wpc")
    )
    wpc_rank: float = option(
        0.4,
        "For wpc without --wpc-k: k is the eigenvalue this far down the list.",
        most=1,
        used=_when_candidate("wpc"),
    )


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

    ``basis`` is the model's ``spectrum``; without it each row of each speaker has its own.
    """

    weighted: bool
    towards_identity: bool
    components: int | None
    share: float
    k: float | None
    rank: float
    basis: tuple[Array, Array] | None = None

    def spectrum(self, packed: Array) -> tuple[Array, Array]:
        """Eigenvalues (dim, n), largest first, and eigenvectors (dim, n, n)."""
        return self.basis or self._eigen(packed)

    def _eigen(self, packed: Array) -> tuple[Array, Array]:
        # The padding gets eigenvalues of -1, which keeps it apart from the real components.
        values, vectors = np.linalg.eigh(_centred(self.gram(packed)) - self.padding[:, :-1, :-1])
        return np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1]

    def _weights(self, values: Array) -> Array:
        """(dim, n): how much of each component is kept."""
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
            origin = -self.gather(unit_transform(len(self.mask)))[:, :-1]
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
