"""A method that the user writes: one function from a speaker's statistics to an adaptation."""

import json
import os
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base.affine import unit_transform
from ..base.arrays import Array
from ..errors import KaldiMllrError
from ..gmm.model import Gmms
from ..gmm.regtree import RegressionTree
from .adaptation import Adaptation, Transforms
from .context import ModelContext
from .method import NUMERICAL_ERRORS, Estimator, MethodInputs
from .speech import SpeakerData

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True, eq=False, repr=False)
class SpeakerStats:
    """What a user's method is given: the unadapted model, and one speaker's statistics.

    Attributes
    ----------
    gmms : Gmms
        The unadapted model. Its arrays are read-only.
    tree : RegressionTree
    classes : ndarray of shape (gaussians,)
        Each Gaussian's base class in ``tree``.
    occupancy : ndarray of shape (gaussians,)
        The number of frames that each Gaussian accounts for.
    sums, squares : ndarray of shape (gaussians, dim)
        The sum of those frames, and of their squares.

    Examples
    --------
    >>> def map_means(stats):
    ...     means = (10 * stats.gmms.means + stats.sums) / (10 + stats.occupancy[:, None])
    ...     return km.Adaptation(refined=dataclasses.replace(stats.gmms, means=means))
    >>> adapter = km.Adapter.from_directory("exp/tri1", method=map_means)
    >>> next(adapter.adapt_directory("data/test", "exp/tri1_ali_test"))[1].is_adapted
    True
    """

    gmms: Gmms
    tree: RegressionTree
    classes: Array
    occupancy: Array
    sums: Array
    squares: Array

    def __repr__(self) -> str:
        return f"SpeakerStats({self.occupancy.sum():.0f} frames, {len(self.occupancy)} Gaussians)"


MethodFunction = Callable[[SpeakerStats], Adaptation | None]


def name_of(method: str | Callable[..., Any]) -> str:
    if isinstance(method, str):
        return method
    named = method if hasattr(method, "__qualname__") else getattr(method, "func", type(method))
    return f"{named.__module__}:{named.__qualname__}"


def described(error: Exception) -> str:
    """With the line that raised it, in the first file that is not ours."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if "importlib" not in frame.filename and not frame.filename.startswith(_PACKAGE)
    ]
    lines = [frame.lineno for frame in frames if frame.filename == frames[0].filename]
    where = f" ({frames[0].filename}, line {lines[-1]})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _speaker_stats(speech: SpeakerData) -> SpeakerStats:
    context, stats = speech.context, speech.stats
    gmms, dim = context.gmms, context.gmms.dim
    moments = np.zeros((gmms.num_gaussians, 2 * dim + 1))
    moments[stats.index] = stats.moments
    # A change in place would reach every later speaker.
    gmms = Gmms(*map(_read_only, (gmms.bounds, gmms.weights, gmms.means, gmms.variances)))
    occupancy, sums, squares = moments[:, dim], moments[:, :dim], moments[:, dim + 1 :]
    return SpeakerStats(gmms, context.tree, _read_only(context.classes), occupancy, sums, squares)


def _shaped(values: Any, shape: tuple[int, ...], name: str, dtype: Any) -> Array:
    if (array := np.asarray(values, dtype)).shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
    return array


def _checked_transforms(transforms: Transforms, context: ModelContext) -> Transforms:
    """With just the matrices that are used, and the unit transform in place of -1."""
    if not isinstance(transforms, Transforms):
        raise TypeError(f"transforms is a {type(transforms).__name__}, not a Transforms")
    unit, count = unit_transform(context.gmms.dim), len(transforms.matrices)
    matrices = _shaped(transforms.matrices, (count, *unit.shape), "matrices", float)
    of_class = _shaped(transforms.of_class, (context.tree.num_classes,), "of_class", np.int64)
    if not ((of_class >= -1) & (of_class < count)).all():
        raise ValueError(f"of_class has a number outside -1 to {count - 1}")
    used, of_class = np.unique(of_class, return_inverse=True)
    return Transforms(np.concatenate([matrices, unit[None]])[used], of_class)


def _checked_gmms(gmms: Gmms, model: Gmms) -> Gmms:
    if not isinstance(gmms, Gmms):
        raise TypeError(f"refined is a {type(gmms).__name__}, not a Gmms")
    parts = {
        name: _shaped(getattr(gmms, name), old.shape, name, old.dtype)
        for name in ("weights", "means", "variances")
        for old in [getattr(model, name)]
    }
    if (parts["variances"] <= 0).any() or (parts["weights"] < 0).any():
        raise ValueError("variances must be above 0, and weights cannot be below it")
    return replace(model, **parts)


def _checked(result: Adaptation | None, context: ModelContext) -> Adaptation:
    result = Adaptation() if result is None else result
    if not isinstance(result, Adaptation):
        raise TypeError(f"it is a {type(result).__name__}, not an Adaptation")
    if result.feature_transform is not None:
        raise ValueError("it has a feature_transform, and a method of your own adapts the model")
    transforms = context.identity("model").transforms
    if result.transforms is not None:
        transforms = _checked_transforms(result.transforms, context)
    refined = None if result.refined is None else _checked_gmms(result.refined, context.gmms)
    details = json.dumps(dict(result.details), default=lambda v: v.tolist(), allow_nan=False)
    return Adaptation(transforms, refined=refined, details={"user": json.loads(details)})


def build_user_method(inputs: MethodInputs) -> Estimator:
    function, min_count = inputs.files.function, inputs.values["mllr_min_count"] or 0
    assert function is not None
    name = name_of(function)

    def estimate(speech: SpeakerData) -> Adaptation:
        context = speech.context
        if speech.frames < min_count:
            return context.identity("model")
        stats = _speaker_stats(speech)
        try:
            result = function(stats)
        except (*NUMERICAL_ERRORS, KaldiMllrError, MemoryError):
            raise
        except Exception as error:
            raise KaldiMllrError(
                f"{name} raised {described(error)}.\nMend the function."
            ) from error
        try:
            adaptation = _checked(result, context)
        except (TypeError, ValueError, AttributeError) as error:
            raise KaldiMllrError(
                f"the result of {name} cannot be used: {error}.\n"
                "Return an Adaptation with transforms, refined GMMs or both, or else None."
            ) from error
        adapted = adaptation.gmms(context.gmms, context.classes)
        gain = speech.stats.auxiliary(adapted) - speech.stats.auxiliary(context.gmms)
        return adaptation.with_details(gain=gain / speech.frames)

    return estimate
