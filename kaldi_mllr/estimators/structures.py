"""Transforms under a mask (Cui and Alwan, section II)."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.options import OptionGroup, option
from ..errors import KaldiMllrError
from .equations import NormalEquations, packed_index, solve_positive

# As structures, these are the full one, regressed on principal components.
COMPONENT_KINDS = frozenset({"pc", "wpc"})


@dataclass(frozen=True, kw_only=True)
class StructureOptions(OptionGroup):
    """For the methods that estimate one structure."""

    structure: str | None = option(
        None,
        "bias, diagonal, band-N, blocks-N, blocks-A+B+..., full or mask:FILE. By default band-3 "
        "for structured, blocks-3 for fuzzy, and full for pc and wpc.",
        exclusive=True,
    )


class Solution(NamedTuple):
    """``change`` is ``[A - I | b]``; ``parameters`` counts its effective free entries."""

    change: Array
    parameters: float


def structure_names(values: Mapping[str, Any]) -> list[str]:
    """The structures that a method's options name: its candidates, or its only one."""
    names = values.get("candidates", values.get("structure") or "full")
    return [name.strip() for name in names.split(",")] if "candidates" in values else [names]


def named_mask(name: str, dim: int) -> Array:
    """(dim, dim + 1) booleans, true where ``[A | b]`` is free."""
    index = np.arange(dim)
    band = re.fullmatch(r"band-([0-9]{0,5}[13579])", {"diagonal": "band-1"}.get(name, name))
    blocks = re.fullmatch(r"blocks-([1-9][0-9]{0,2}(?:\+[1-9][0-9]{0,2})*)", name)
    if name in ("full", "bias"):
        square: Array = np.full((dim, dim), name == "full")
    elif band:
        square = np.abs(index[:, None] - index) <= int(band[1]) // 2
    elif blocks and "+" not in name:
        block = index * int(blocks[1]) // dim
        square = block[:, None] == block
    elif blocks and sum(sizes := [int(size) for size in blocks[1].split("+")]) == dim:
        block = np.repeat(np.arange(len(sizes)), sizes)
        square = block[:, None] == block
    else:
        raise KaldiMllrError(
            f'"{name}" is not a structure for {dim} dimensions.\nGive bias, diagonal, band-N with '
            f"N odd, blocks-N, blocks-A+B+... with sizes that add up to {dim}, full or mask:FILE."
        )
    return np.pad(square, ((0, 0), (0, 1)), constant_values=True)


@dataclass(frozen=True, eq=False)
class Structure:
    """Which entries of ``[A | b]`` are free, and how much speech that takes.

    Rows are solved together, each padded to the longest: ``columns`` and ``free`` are
    (dim, width), with the padding first so that a free bias is always last.
    """

    name: str
    mask: Array
    min_count: float
    min_gaussians: int

    @cached_property
    def columns(self) -> Array:
        return np.argsort(self.mask, axis=1, kind="stable")[:, -self.mask.sum(axis=1).max() :]

    @cached_property
    def free(self) -> Array:
        return np.take_along_axis(self.mask, self.columns, axis=1)

    @cached_property
    def _cells(self) -> Array:
        dim, size = self.mask.shape
        cells = packed_index(size)[self.columns[:, :, None], self.columns[:, None, :]]
        return cells + np.arange(dim)[:, None, None] * (size * (size + 1) // 2)

    @cached_property
    def padding(self) -> Array:
        """(dim, width, width): ones on the diagonal where a row has no entry."""
        return ~self.free[:, :, None] * np.eye(self.free.shape[1])

    def gather(self, rows: Array) -> Array:
        """(..., dim, dim + 1) to (..., dim, width)."""
        return np.asarray(rows[..., np.arange(len(self.mask))[:, None], self.columns] * self.free)

    def scatter(self, rows: Array) -> Array:
        full = np.zeros((*rows.shape[:-1], self.mask.shape[1]))
        full[..., np.arange(len(self.mask))[:, None], self.columns] = rows * self.free
        return full

    def gram(self, packed: Array) -> Array:
        """(dim, width, width), with zeros in the padding."""
        gram = packed.take(self._cells)
        return gram if self.free.all() else gram * (self.free[:, :, None] & self.free[:, None, :])

    def solve(self, equations: NormalEquations) -> Solution | None:
        """The maximum-likelihood change with zeros outside the mask (eq. 11); None if singular."""
        gram = self.gram(equations.packed)
        gram += self.padding
        rows = solve_positive(gram, self.gather(equations.target))
        return None if rows is None else Solution(self.scatter(rows), float(self.mask.sum()))
