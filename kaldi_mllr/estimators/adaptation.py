"""What every method ends in."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.affine import apply_affine, unit_transform
from ..base.arrays import Array, run_bounds
from ..gmm.model import Gmms


@dataclass(frozen=True, eq=False)
class Transforms:
    """One speaker's MLLR transforms of the means, as in Kaldi's ``<MLLRXFORM>``.

    Parameters
    ----------
    matrices : ndarray of shape (transforms, dim, dim + 1)
        Each is ``[A | b]``, and moves a mean ``m`` to ``A m + b``.
    of_class : ndarray of shape (base classes,)
        The number of each base class's transform, or -1 to leave its means as they are.

    Examples
    --------
    >>> km.Transforms(np.eye(39, 40)[None], np.array([-1, 0, 0]))
    <Transforms: 1 for 3 base classes>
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
    """Why the model was not adapted to a speaker. The value is the reason in words.

    Examples
    --------
    >>> km.Adapter("exp/tri1/final.mdl").adapt([]).refusal is km.Refusal.NO_SPEECH
    True
    """

    FAILED = "the estimate was not finite"
    MISMATCH = "the speech does not fit its states"
    NOT_ASKED = "no passes were asked for"
    NO_SPEECH = "none of the speech could be used"
    NO_WORDS = "the first pass found no words"
    NO_ITERATIONS = "no iterations were chosen"
    TOO_LITTLE = "too little speech"


@dataclass(frozen=True, eq=False)
class Adaptation:
    """The result of adapting to one speaker.

    Parameters
    ----------
    transforms : Transforms, optional
        The transforms of the means, in model space.
    feature_transform : ndarray of shape (dim, dim + 1), optional
        The transform of the features, as fMLLR has it.
    refined : Gmms, optional
        The adapted GMMs, if the method changed more than ``transforms`` can express.
    details : dict
        How the result came about, with the keys of ``details.jsonl``.
    refusal : Refusal, optional
        Why nothing was adapted, if nothing was.

    Examples
    --------
    >>> adapter = km.Adapter.from_directory("exp/tri1")
    >>> _, adaptation = next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    >>> adaptation.is_adapted, adaptation.details["method"]
    (True, 'auto')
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
        """(transforms, dim, dim + 1): ``transforms``, or ``feature_transform``, or the identity."""
        if self.transforms is not None:
            return self.transforms.matrices
        if self.feature_transform is not None:
            return self.feature_transform[None]
        assert self.refined is not None
        return unit_transform(self.refined.dim)[None]

    @property
    def is_identity(self) -> bool:
        """Whether ``matrices`` change nothing, and there are no ``refined`` GMMs."""
        return self.refined is None and bool(
            (self.matrices == unit_transform(self.matrices.shape[1])).all()
        )

    @property
    def is_adapted(self) -> bool:
        """Whether it changes either the model or the features."""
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
        """What ``feature_transform`` adds to the log-likelihood of each frame."""
        if self.feature_transform is None:
            return 0.0
        return float(np.linalg.slogdet(self.feature_transform[:, :-1])[1])
