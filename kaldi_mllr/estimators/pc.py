"""Principal-component MLLR, plain and weighted (Doh and Stern)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array, extend
from ..base.options import OptionGroup, option
from ..gmm.model import Gmms
from .equations import NormalEquations, packed_gram, solve_positive
from .structures import Solution, Structure, structure_names

# The values of k that are tried, as multiples of the largest eigenvalue.
_K_GRID = np.logspace(-8, 2, 41)
# Errors in the means that were observed count this many times those in the whole model's. The
# speaker's next words are more like the former.
_OBSERVED_WEIGHT = 3.0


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
        "Along a dropped component, A is the identity or zero. The paper has zero.",
        ("identity", "zero"),
        used=_when_candidate("pc", "wpc"),
    )


@dataclass(frozen=True, kw_only=True)
class PcOptions(BasisOptions):
    """How many components are kept."""

    pc_components: int | None = option(
        None,
        "For pc: the number of components. By default it is estimated from each speaker's speech.",
        minimum=1,
        used=_when_candidate("pc"),
    )
    pc_share: float | None = option(
        None,
        "For pc without --pc-components: keep this fraction of the eigenvalues' sum.",
        maximum=1,
        used=_when_candidate("pc"),
    )


@dataclass(frozen=True, kw_only=True)
class WpcOptions(BasisOptions):
    """How the components are weighted."""

    wpc_k: float | None = option(
        None,
        "For wpc: k in the weights λ/(λ+k). By default it is estimated from each speaker's speech.",
        used=_when_candidate("wpc"),
    )
    wpc_rank: float | None = option(
        None,
        "For wpc without --wpc-k: a fraction, and not a number of components. k is the "
        "eigenvalue that far down the list, largest first.",
        maximum=1,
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


def _unit_trace(scatter: Array) -> Array:
    return np.asarray(scatter / np.maximum(np.einsum("dii->d", scatter), 1e-300)[:, None, None])


def _damping(values: Array, k: Array | float) -> Array:
    """Eq. 12."""
    return np.where(values + k > 0, values / np.maximum(values + k, 1e-300), 1)


def _grid_weights(values: Array) -> Array:
    """(dim, grid, n): the weights under each k of the grid."""
    return _damping(values[:, None], (values[:, :1] * _K_GRID)[:, :, None])


def posterior_slopes(
    spectrum: tuple[Array, Array], target: Array, squares: Array, points: float
) -> Array:
    """(dim, n): the posterior mean of each row of ``A - I``, under a prior centred on zero.

    This is ridge regression whose noise and k maximise the marginal likelihood (MacKay, 1992).
    All arguments are the speaker's own, with the bias eliminated.
    """
    values, vectors = spectrum
    moments = np.einsum("dij,di->dj", vectors, target)
    ks = values[:, :1, None] * _K_GRID[:, None] + 1e-300
    alphas = moments[:, None] / (values[:, None] + ks)
    unexplained = np.maximum(squares[:, None] - np.einsum("dkj,dj->dk", alphas, moments), 1e-300)
    cost = points * np.log(unexplained) + np.log1p(values[:, None] / ks).sum(axis=2)
    return np.asarray(np.einsum("dij,dj->di", vectors, _best(alphas, cost)))


def _best(candidates: Array, cost: Array) -> Array:
    """(dim, candidates, n) to (dim, n): each row's cheapest."""
    return np.asarray(candidates[np.arange(len(cost)), cost.argmin(axis=1)])


@dataclass(frozen=True, eq=False)
class Components(Structure):
    """A structure whose rows regress on the principal components of their free columns.

    ``model_gram`` is from ``model_scatter``. The components are its own with ``model_basis``, and
    otherwise those of each row of each speaker. ``components`` or ``share``, and ``k`` or ``rank``,
    are the options of those names; without them each row gets its own constant.
    """

    weighted: bool
    towards_identity: bool
    model_basis: bool
    model_gram: Array
    components: int | None
    share: float | None
    k: float | None
    rank: float | None

    @cached_property
    def _model_scatter(self) -> Array:
        return _centred(self.gram(self.model_gram))

    @cached_property
    def _model_spectrum(self) -> tuple[Array, Array]:
        return self._eigen(self.model_gram)

    def spectrum(self, packed: Array) -> tuple[Array, Array]:
        """Eigenvalues (dim, n), largest first, and eigenvectors (dim, n, n)."""
        return self._model_spectrum if self.model_basis else self._eigen(packed)

    def _eigen(self, packed: Array) -> tuple[Array, Array]:
        # The padding gets eigenvalues of -1, which keeps it apart from the real components.
        values, vectors = np.linalg.eigh(_centred(self.gram(packed)) - self.padding[:, :-1, :-1])
        return np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1]

    @cached_property
    def _is_real(self) -> Array:
        """(dim, n) booleans: false for the components that are only padding."""
        return np.asarray(np.sort(self.free[:, :-1], axis=1)[:, ::-1])

    def _given_weights(self, values: Array) -> Array | None:
        """(dim, n): how much of each component the options keep, if they say."""
        if self.weighted and self.k is not None:
            return _damping(values, self.k)
        if self.weighted and self.rank is not None:
            sizes = self._is_real.sum(axis=1, keepdims=True)
            at = np.clip((self.rank * sizes).astype(int), 0, np.maximum(sizes - 1, 0))
            return _damping(values, np.take_along_axis(values, at, axis=1))
        if not self.weighted and self.components is not None:
            return np.broadcast_to(np.arange(values.shape[1]) < self.components, values.shape)
        if not self.weighted and self.share is not None:
            before = np.cumsum(values, axis=1) - values
            total = values.sum(axis=1, keepdims=True)
            return np.asarray((before < self.share * total) | (self.share == 1))
        return None

    def _chosen_weights(
        self, spectrum: tuple[Array, Array], scatter: Array, target: Array, expected: Array
    ) -> Array:
        """(dim, n): the weights with the lowest expected squared error in the adapted means.

        That is the paper's criterion (section 4), which needs the true slopes. Under their
        posterior, the best estimate is the one nearest to its mean, ``expected``.
        """
        (values, vectors), size = spectrum, target.shape[1]
        reduced = vectors.transpose(0, 2, 1) @ scatter @ vectors
        reduced += np.eye(size) * 1e-12 * np.einsum("dii->d", reduced)[:, None, None]
        # The regressions on the first 1, 2, ... components all come from one factorisation.
        inverse = np.linalg.inv(np.linalg.cholesky(reduced + 1e-300 * np.eye(size)))
        steps = inverse @ (vectors.transpose(0, 2, 1) @ target[:, :, None])
        alphas = np.cumsum(steps * inverse, axis=1)
        if self.weighted:
            weights = _grid_weights(values)
            alphas = weights * alphas[:, -1:]
        else:
            alphas = np.pad(alphas, ((0, 0), (1, 0), (0, 0)))
            weights = np.broadcast_to(np.tri(size + 1, size, -1), alphas.shape)
        errors = alphas @ vectors.transpose(0, 2, 1) - expected[:, None]
        metric = _unit_trace(self._model_scatter) + _OBSERVED_WEIGHT * _unit_trace(scatter)
        return _best(weights, np.einsum("dkj,dkj->dk", errors @ metric, errors))

    def solve(self, equations: NormalEquations) -> Solution | None:
        gram, target = self.gram(equations.packed), self.gather(equations.target)
        if not (gram[:, -1, -1] > 0).all():
            return None
        values, vectors = spectrum = self.spectrum(equations.packed)
        mean = gram[:, :-1, -1] / gram[:, -1:, -1]
        scatter, centred = _centred(gram), target[:, :-1] - mean * target[:, -1:]
        origin = np.zeros_like(centred)
        if not self.towards_identity:
            origin = -self.gather(unit_transform(len(self.mask)))[:, :-1]
        from_origin = centred - np.einsum("dij,dj->di", scatter, origin)
        if (weights := self._given_weights(values)) is None:
            speaker_spectrum = self._eigen(equations.packed) if self.model_basis else spectrum
            squares = equations.squares - target[:, -1] ** 2 / gram[:, -1, -1]
            expected = posterior_slopes(
                speaker_spectrum, centred, squares, max(equations.points - 1, 0)
            )
            weights = self._chosen_weights(spectrum, scatter, from_origin, expected - origin)
        weights = np.asarray(weights * self._is_real, float)
        kept = vectors * (weights > 0)[:, None, :]
        reduced = kept.transpose(0, 2, 1) @ scatter @ kept
        reduced += (weights == 0)[:, :, None] * np.eye(weights.shape[1])
        alphas = solve_positive(reduced, np.einsum("dij,di->dj", kept, from_origin))
        if alphas is None:
            return None
        slopes = origin + np.einsum("dij,dj->di", vectors, weights * alphas)
        bias = target[:, -1] / gram[:, -1, -1] - np.einsum("di,di->d", mean, slopes)
        change = self.scatter(np.column_stack([slopes, bias]))
        return Solution(change, float(weights.sum() + len(bias)))
