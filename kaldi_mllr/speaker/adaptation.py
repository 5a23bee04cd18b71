"""What every method ends in."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import pairwise
from typing import Any

import numpy as np

from ..acoustic.model import Gmms
from ..base.affine import apply_affine, unit_transform
from ..base.arrays import Array, run_bounds


@dataclass(frozen=True, eq=False)
class Transforms:
    """Kaldi's ``<MLLRXFORM>``.

    ``matrices`` is (transforms, dim, dim + 1), each ``[A | b]``. ``of_class`` gives each base
    class its transform, or -1 to leave it as it is.
    """

    matrices: Array
    of_class: Array

    def __repr__(self) -> str:
        return f"<Transforms: {len(self.matrices)} for {len(self.of_class)} base classes>"

    @staticmethod
    def identity(dim: int, num_classes: int) -> Transforms:
        return Transforms(unit_transform(dim)[None], np.zeros(num_classes, np.int64))

    def per_class(self) -> Array:
        """(classes, dim, dim + 1)."""
        return np.concatenate([self.matrices, unit_transform(self.matrices.shape[1])[None]])[
            self.of_class
        ]

    def apply(self, means: Array, classes: Array) -> Array:
        """Transform ``means`` (n, dim), whose base classes are ``classes`` (n,)."""
        chosen = self.of_class[classes]
        order = np.argsort(chosen, kind="stable")
        moved = means.copy()
        for a, b in pairwise(run_bounds(chosen[order]).tolist()):
            rows = order[a:b]
            if chosen[rows[0]] >= 0:
                moved[rows] = apply_affine(self.matrices[chosen[rows[0]]], means[rows])
        return moved

    def adapt(self, gmms: Gmms, classes: Array) -> Gmms:
        return replace(gmms, means=self.apply(gmms.means, classes))


class Refusal(Enum):
    """Why a speaker was not adapted to."""

    FAILED = "the estimate was not finite"
    MISFIT = "the speech does not fit its states"
    NOT_ASKED = "no passes were asked for"
    NO_SPEECH = "none of the speech could be used"
    NO_WORDS = "the first pass found no words; listen to the speech, or widen the beam"
    NO_ITERATIONS = "no iterations were chosen"
    TOO_LITTLE = "too little speech"


@dataclass(frozen=True, eq=False)
class Adaptation:
    """One speaker's result: ``transforms`` in model space, a ``feature_transform``, or both.

    ``refined`` is the adapted model where it holds more than the transforms can.
    ``details`` says why the result was chosen, in values that JSON can hold. ``refusal`` says why
    nothing was adapted, if nothing was.
    """

    transforms: Transforms | None = None
    feature_transform: Array | None = None
    refined: Gmms | None = None
    details: dict[str, Any] = field(default_factory=dict)
    refusal: Refusal | None = field(default=None, kw_only=True, repr=False)

    def __repr__(self) -> str:
        parts = (
            n
            for n in ("transforms", "feature_transform", "refined")
            if getattr(self, n) is not None
        )
        frames = self.details.get("frames", 0)
        return f"<Adaptation: {', '.join(parts) or 'empty'}; {frames:.0f} frames>"

    def with_details(self, **details: Any) -> Adaptation:
        return replace(self, details={**self.details, **details})

    noting = with_details  # its name in release 0.1

    def gmms(self, original: Gmms, classes: Array) -> Gmms:
        """The GMMs to decode with; ``classes`` (gaussians,) is each one's base class."""
        if self.refined is not None:
            return self.refined
        return original if self.transforms is None else self.transforms.adapt(original, classes)

    def features(self, features: Array) -> Array:
        """Features as the adapted model expects them."""
        if self.feature_transform is None:
            return features
        return apply_affine(self.feature_transform.astype(np.float32), features)

    @property
    def matrices(self) -> Array:
        """(transforms, dim, dim + 1), in either space; for moved Gaussians alone, the unit."""
        if self.transforms is not None:
            return self.transforms.matrices
        if self.feature_transform is not None:
            return self.feature_transform[None]
        assert self.refined is not None
        return unit_transform(self.refined.dim)[None]

    @property
    def is_identity(self) -> bool:
        return self.refined is None and bool(
            (self.matrices == unit_transform(self.matrices.shape[1])).all()
        )

    @property
    def is_adapted(self) -> bool:
        """In either space. Where it has both, ``is_identity`` speaks of the model alone."""
        if not self.is_identity or (matrix := self.feature_transform) is None:
            return not self.is_identity
        return bool((matrix != unit_transform(len(matrix))).any())

    def within(self, bound: float) -> bool:
        """False if anything that would be written is NaN or beyond ``bound``."""
        parts = [self.matrices]
        if self.refined is not None:
            parts += [self.refined.means, self.refined.variances, self.refined.weights]
        return all(-bound < part.min(initial=0) <= part.max(initial=0) < bound for part in parts)

    @property
    def log_determinant(self) -> float:
        if self.feature_transform is None:
            return 0.0
        return float(np.linalg.slogdet(self.feature_transform[:, :-1])[1])
