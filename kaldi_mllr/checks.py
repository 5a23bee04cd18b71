"""Whether an utterance fits the model. A wrong model is an error; a bad utterance is skipped."""

from __future__ import annotations

import numpy as np

from . import limits
from .arrays import Array, run_bounds
from .errors import KaldiMllrError
from .model import Model, Transitions
from .posteriors import Posteriors
from .speech import Utterance


def check_features(features: Array, model: Model, what: str, model_name: str) -> None:
    have, want = features.shape[1], model.gmms.dim
    if have == want or not features.size:
        return
    cure = "Give the features as the model was trained on them"
    if have < want:
        step = "add-deltas" if want % have == 0 else "splice-feats and transform-feats"
        cure = f"These look like raw MFCCs: pipe them through {step}"
    raise KaldiMllrError(
        f"{what} have {have} dimensions, but {model_name} expects {want}.\n"
        f'{cure}, or use "kaldi-mllr adapt", which does it for you.'
    )


def check_posteriors(post: Posteriors, model: Model, what: str, model_name: str) -> None:
    if not len(post.ids):
        return
    kind, low, high = "transition-id", 1, len(model.transitions.log_probs) - 1
    if post.by_pdf:
        kind, low, high = "pdf", 0, model.gmms.num_pdfs - 1
    cure = (
        "Give posteriors or alignments made with this model, and name their kind with --post-type."
    )
    for found in (post.ids.min(), post.ids.max()):
        if not low <= found <= high:
            raise KaldiMllrError(
                f"{what} hold {kind} {found}, but {model_name} has {low} to {high}.\n{cure}"
            )
    if post.sizes is not None and not np.array_equal(post.sizes, model.gmms.sizes[post.ids]):
        raise KaldiMllrError(f"{what} have other numbers of Gaussians than {model_name}.\n{cure}")


def defect(utterance: Utterance) -> str | None:
    """Why the utterance cannot be used, if it cannot."""
    features, post = utterance.features, utterance.posteriors
    if len(features) != post.num_frames:
        return f"it has {len(features)} frames of features and {post.num_frames} of posteriors"
    if not features.size:
        return "it has no frames"
    if not -limits.MAGNITUDE < features.min() <= features.max() < limits.MAGNITUDE:
        return "its features hold NaN or huge values"
    for weights in (post.weights, post.shares):
        if weights is not None and len(weights) and not 0 <= weights.min() <= weights.max() < 1e6:
            return "its posteriors hold NaN, negative or huge values"
    return None


def follows_topology(alignment: Array, transitions: Transitions) -> bool:
    """Whether most stays in a state have an exit, which another model's alignment would lack."""
    starts = run_bounds(transitions.tuple_of[alignment])[:-1]
    left = np.logical_or.reduceat(~transitions.is_loop[alignment], starts)
    return bool(left.sum() + 2 >= 0.9 * len(left))
