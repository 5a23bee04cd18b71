"""Constrained MLLR: one transform of the features, with its log-determinant, by row updates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.affine import invert, unit_transform
from ..base.arrays import Array, RunSums, extend, run_bounds
from .adaptation import Adaptation
from .candidates import make_structures
from .equations import MIN_OCCUPANCY, packed_gram, packed_index, solve_positive
from .mdl import CodeLength, parameter_length, weigh
from .method import Estimator, MethodInputs
from .speech import SpeakerData
from .structures import Structure

# As many sweeps over the rows as gmm-est-fmllr makes.
SWEEPS = 40
_MAX_CONDITION = 1e9
# As in steps/decode_fmllr.sh.
SILENCE_WEIGHT = 0.01


@dataclass(frozen=True, eq=False)
class FeatureEquations:
    """The auxiliary function is ``frames log|A| + Σ_d w_d · (target[d] - gram[d] w_d / 2)``.

    ``gram`` is (dim, dim + 1, dim + 1), stored as ``packed`` triangles; ``target`` is
    (dim, dim + 1).
    """

    frames: float
    packed: Array
    target: Array

    @cached_property
    def gram(self) -> Array:
        return self.packed.take(packed_index(self.target.shape[1]), axis=1)

    @property
    def slope(self) -> Array:
        """(dim, dim + 1): the gradient at the unit transform, without the determinant's."""
        return self.target - np.einsum("ddj->dj", self.gram[:, :-1])

    def objective(self, matrix: Array) -> float:
        curvature = (self.gram @ matrix[:, :, None])[:, :, 0]
        quadratic = np.vdot(matrix, self.target - 0.5 * curvature)
        return float(self.frames * np.linalg.slogdet(matrix[:, :-1])[1] + quadratic)

    def gain(self, matrix: Array) -> float:
        return self.objective(matrix) - self.objective(unit_transform(len(matrix)))

    def before(self, matrix: Array) -> "FeatureEquations":
        """Those of the features as they were before they went through ``matrix``."""
        undo = np.vstack([invert(matrix), np.eye(len(matrix) + 1)[-1]])
        rows, columns = np.triu_indices(len(undo))
        packed = (undo @ self.gram @ undo.T)[:, rows, columns]
        return FeatureEquations(self.frames, packed, self.target @ undo.T)


def accumulate(speech: SpeakerData, precision: type = np.float64) -> FeatureEquations:
    """The equations of Kaldi's fMLLR, summed in ``precision``."""
    dim = speech.context.gmms.dim
    packed, target = np.zeros((dim, (dim + 1) * (dim + 2) // 2)), np.zeros((dim, dim + 1))
    total = 0.0
    if accumulated := speech.accumulated:
        packed = packed + accumulated.packed
        target = target + accumulated.target
        total = accumulated.frames
    for batch, gaussian_posteriors in speech.scored_batches():
        total += float(batch.weights.sum(dtype=float))
        order = np.argsort(batch.frames, kind="stable")
        frames, bounds = batch.frames[order], run_bounds(batch.frames[order])
        form = batch.expected_form(speech.context.gmms, gaussian_posteriors).take(order, axis=0)
        if len(bounds) <= len(frames):
            frames, form = frames[bounds[:-1]], RunSums(bounds)(form)
        vectors: Array = extend(batch.features[frames]).astype(precision)
        packed += packed_gram(-2 * form[:, dim + 1 :].astype(precision), vectors)
        target += form[:, :dim].T @ vectors
    return FeatureEquations(total, packed, target)


def update_rows(
    start: Array, frames: float, modes: Array, covariances: Array, sweeps: int
) -> Array:
    """Maximise ``frames log|A|`` plus a Gaussian in each row, one row at a time.

    Row d's Gaussian has mean ``modes[d]`` and covariance ``covariances[d]``. A mask is zeros in the
    covariance, and a prior makes it narrower, so this serves every method.
    """
    matrix, dim = start.copy(), len(start)
    rows = list(zip(matrix, modes, covariances[:, :, :dim], strict=True))
    for _ in range(sweeps):
        # Row d of this is proportional to the cofactors of row d.
        inverse, before = np.linalg.inv(matrix[:, :dim]).T.copy(), matrix.copy()
        for d, (row, mode, covariance) in enumerate(rows):
            cofactors = inverse[d]
            direction = covariance.dot(cofactors)
            a, b = float(cofactors.dot(direction[:dim])), float(cofactors.dot(mode[:dim]))
            # Of the quadratic's two roots, the one with the sign of b scores higher.
            root = (b * b + 4 * a * frames) ** 0.5
            step = 2 * frames / (b + root if b >= 0 else b - root)
            np.add(mode, step * direction, row)
            overlap = inverse.dot(row[:dim])
            ratio = float(overlap[d])
            overlap[d] -= 1
            inverse -= overlap[:, None] * (cofactors / ratio)
        if np.abs((matrix - before)[:, :dim] @ inverse.T).max() < 1e-4:
            break
    return matrix


def is_invertible(matrix: Array) -> bool:
    """Finite and invertible, also once rounded to single precision."""
    if not np.isfinite(matrix).all():
        return False
    return bool(np.linalg.cond(matrix[:, :-1].astype(np.float32).astype(float)) < _MAX_CONDITION)


def solve_masked(equations: FeatureEquations, structure: Structure) -> Array | None:
    """The maximum-likelihood transform under a mask; None if the equations are singular."""
    identity, gram = unit_transform(len(equations.target)), structure.gram(equations.packed)
    gram += structure.padding
    if (rows := solve_positive(gram, structure.gather(equations.slope))) is None:
        return None
    pick = structure.scatter(np.eye(gram.shape[1])[:, None] + np.zeros(rows.shape))
    covariances = pick.transpose(1, 2, 0) @ np.linalg.inv(gram) @ pick.transpose(1, 0, 2)
    modes = identity + structure.scatter(rows)
    matrix = update_rows(identity, equations.frames, modes, covariances, SWEEPS)
    return matrix if is_invertible(matrix) else None


def _solve_each(
    speech: SpeakerData,
    equations: FeatureEquations,
    structures: Sequence[Structure],
    inputs: MethodInputs,
) -> list[tuple[Structure, Array]]:
    """The structures that the speech is enough for, each with its transform."""
    seen = (speech.stats.count > MIN_OCCUPANCY).sum() if inputs.values["min_gaussians"] else np.inf
    return [
        (structure, matrix)
        for structure in structures
        if speech.frames >= structure.min_count - 1e-3 and seen >= structure.min_gaussians
        if (matrix := solve_masked(equations, structure)) is not None
    ]


def build_constrained(inputs: MethodInputs) -> Estimator:
    """One structure's transform."""
    structures = make_structures(inputs)

    def estimate(speech: SpeakerData) -> Adaptation:
        equations = accumulate(speech)
        if not (solved := _solve_each(speech, equations, structures, inputs)):
            return speech.context.identity("feature")
        ((structure, matrix),) = solved
        details = {"structure": structure.name, "gain": equations.gain(matrix) / speech.frames}
        return Adaptation(feature_transform=matrix, details=details)

    return estimate


def build_constrained_mdl(inputs: MethodInputs) -> Estimator:
    """The transform with the shortest description, or with ``eta`` an average of all."""
    structures = make_structures(inputs)

    def estimate(speech: SpeakerData) -> Adaptation:
        equations = accumulate(speech)
        if not (solved := _solve_each(speech, equations, structures, inputs)):
            return speech.context.identity("feature")
        unadapted, lengths = speech.stats.auxiliary(speech.context.gmms), []
        for structure, candidate in solved:
            l1 = -unadapted - equations.gain(candidate)
            if inputs.values["mdl_data"] == "frames":
                adapted = speech.with_adaptation(Adaptation(feature_transform=candidate))
                l1 = -replace(adapted, hard=False).log_likelihood()
            # With one transform there is nothing for L3 to encode.
            l2 = parameter_length(float(structure.mask.sum()), speech.frames)
            lengths.append(CodeLength(l1, l2, 0.0))
        names = [structure.name for structure, _ in solved]
        weights, records = weigh(names, lengths, inputs.values.get("eta"))
        matrix = np.tensordot(weights, [candidate for _, candidate in solved], 1)
        if not is_invertible(matrix):
            matrix = solved[weights.argmax()][1]
        details = {"candidates": records, "gain": equations.gain(matrix) / speech.frames}
        return Adaptation(feature_transform=matrix, details=details)

    return estimate
