"""Constrained MLLR: one transform of the features, with its log-determinant, by row updates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.affine import unit
from ..base.arrays import Array, extend
from ..speaker.adaptation import Adaptation
from ..speaker.data import Speech
from .equations import SEEN, packed_gram, packed_index, solve_positive
from .mdl import CodeLength, parameter_length, weigh
from .options import Options
from .structures import Structure

# As many sweeps over the rows as gmm-est-fmllr makes.
SWEEPS = 40
_MAX_CONDITION = 1e9


@dataclass(frozen=True, eq=False)
class FeatureEquations:
    """The auxiliary function is ``frames log|A| + Σ_d w_d · (target[d] - gram[d] w_d / 2)``."""

    frames: float
    packed: Array
    target: Array

    @cached_property
    def gram(self) -> Array:
        return self.packed.take(packed_index(self.target.shape[1]), axis=1)

    def objective(self, matrix: Array) -> float:
        curvature = (self.gram @ matrix[:, :, None])[:, :, 0]
        quadratic = np.vdot(matrix, self.target - 0.5 * curvature)
        return float(self.frames * np.linalg.slogdet(matrix[:, :-1])[1] + quadratic)

    def gain(self, matrix: Array) -> float:
        return self.objective(matrix) - self.objective(unit(len(matrix)))


def accumulate(speech: Speech, precision: type = np.float64) -> FeatureEquations:
    dim = speech.setup.gmms.dim
    packed, target = np.zeros((dim, (dim + 1) * (dim + 2) // 2)), np.zeros((dim, dim + 1))
    total = 0.0
    for batch, shares in speech.shared():
        total += float(batch.weights.sum(dtype=float))
        order = np.argsort(batch.frames, kind="stable")
        form, frames = batch.expected_form(speech.setup.gmms, shares)[order], batch.frames[order]
        if (np.diff(frames) == 0).any():
            frames, starts = np.unique(frames, return_index=True)
            form = np.add.reduceat(form, starts)
        vectors: Array = extend(batch.features[frames]).astype(precision)
        packed += packed_gram(-2 * form[:, dim + 1 :].astype(precision), vectors)
        target += form[:, :dim].T @ vectors
    return FeatureEquations(total, packed, target)


def update_rows(start: Array, frames: float, modes: Array, spreads: Array, sweeps: int) -> Array:
    """Maximise ``frames log|A|`` plus a Gaussian in each row, one row at a time.

    Row d's Gaussian has mean ``modes[d]`` and covariance ``spreads[d]``. A mask is zeros in the
    covariance, and a prior makes it narrower, so this serves every method.
    """
    matrix, dim = start.copy(), len(start)
    rows = list(zip(matrix, modes, spreads[:, :, :dim], strict=True))
    for _ in range(sweeps):
        # Row d of this is proportional to the cofactors of row d.
        inverse, before = np.linalg.inv(matrix[:, :dim]).T.copy(), matrix.copy()
        for d, (row, mode, spread) in enumerate(rows):
            cofactors = inverse[d]
            direction = spread.dot(cofactors)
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


def is_sound(matrix: Array) -> bool:
    """Finite and invertible, also once rounded to single precision."""
    if not np.isfinite(matrix).all():
        return False
    return bool(np.linalg.cond(matrix[:, :-1].astype(np.float32).astype(float)) < _MAX_CONDITION)


def solve_masked(equations: FeatureEquations, structure: Structure) -> Array | None:
    """The maximum-likelihood transform under a mask; None if the equations are singular."""
    identity, gram = unit(len(equations.target)), structure.gram(equations.packed)
    gram += structure.padding
    slope = equations.target - np.einsum("ddj->dj", equations.gram[:, :-1])
    if (rows := solve_positive(gram, structure.gather(slope))) is None:
        return None
    pick = structure.scatter(np.eye(gram.shape[1])[:, None] + np.zeros(rows.shape))
    spreads = pick.transpose(1, 2, 0) @ np.linalg.inv(gram) @ pick.transpose(1, 0, 2)
    modes = identity + structure.scatter(rows)
    matrix = update_rows(identity, equations.frames, modes, spreads, SWEEPS)
    return matrix if is_sound(matrix) else None


def estimate_masked(
    speech: Speech, structures: Sequence[Structure], options: Options
) -> Adaptation:
    """One structure's transform, or the MDL choice or average of several."""
    equations, gmms = accumulate(speech), speech.setup.gmms
    several = options.method.startswith("mdl")
    seen = (speech.stats.count > SEEN).sum() if options.min_gaussians else np.inf
    solved = [
        (structure, matrix)
        for structure in structures
        if speech.frames >= structure.min_count - 1e-3 and seen >= structure.min_gaussians
        if (matrix := solve_masked(equations, structure)) is not None
    ]
    if not solved:
        return Adaptation(feature_transform=unit(gmms.dim))
    matrix = solved[0][1]
    details: dict[str, Any] = {"structure": solved[0][0].name}
    if several:
        unadapted, lengths = speech.stats.auxiliary(gmms), []
        for structure, candidate in solved:
            l1 = -unadapted - equations.gain(candidate)
            if options.mdl_data == "frames":
                adapted = speech.under(Adaptation(feature_transform=candidate))
                l1 = -replace(adapted, hard=False).log_likelihood()
            # With one transform there is nothing for L3 to encode.
            l2 = parameter_length(float(structure.mask.sum()), speech.frames)
            lengths.append(CodeLength(l1, l2, 0.0))
        weights, records = weigh([structure.name for structure, _ in solved], lengths, options)
        matrix = np.tensordot(weights, [candidate for _, candidate in solved], 1)
        if not is_sound(matrix):
            matrix = solved[weights.argmax()][1]
        details = {"candidates": records}
    gain = equations.gain(matrix) / speech.frames
    return Adaptation(feature_transform=matrix).noting(**details, gain=gain)
