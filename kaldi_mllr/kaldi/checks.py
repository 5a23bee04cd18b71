"""Whether input fits the model. A wrong model is an error; a bad utterance is skipped."""

import contextlib
import logging
import re
from itertools import islice
from typing import Any

import numpy as np

from ..base import limits
from ..base.arrays import Array, run_bounds
from ..errors import KaldiMllrError, Unusable
from ..estimators.utterance import Utterance
from ..gmm.model import Gmms, Model, Transitions
from ..gmm.posteriors import Posteriors
from ..gmm.viterbi import Graph
from .posteriors import POSTERIORS
from .tables import read_table

log = logging.getLogger(__name__)

_FEW_SKIPPED = 5


def _check_features(features: Array, model: Model, what: str, model_name: str) -> None:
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


def _check_posteriors(post: Posteriors, model: Model, what: str, model_name: str) -> None:
    if not len(post.ids):
        return
    kind, low, high = "transition-id", 1, len(model.transitions.log_probs) - 1
    if post.by_pdf:
        kind, low, high = "pdf", 0, model.gmms.num_pdfs - 1
    cure = (
        "Give posteriors or alignments made with this model, and name their kind with --post-type."
    )
    for extreme in (post.ids.min(), post.ids.max()):
        if not low <= extreme <= high:
            raise KaldiMllrError(
                f"{what} hold {kind} {extreme}, but {model_name} has {low} to {high}.\n{cure}"
            )
    if post.sizes is not None and not np.array_equal(post.sizes, model.gmms.sizes[post.ids]):
        raise KaldiMllrError(f"{what} have other numbers of Gaussians than {model_name}.\n{cure}")


def _defect(utterance: Utterance) -> str | None:
    """Why the utterance cannot be used, if it cannot."""
    features, post = utterance.features, utterance.posteriors
    if len(features) != post.num_frames:
        return f"it has {len(features)} frames of features and {post.num_frames} of posteriors"
    if not features.size:
        return "it has no frames"
    if not -limits.MAGNITUDE < features.min() <= features.max() < limits.MAGNITUDE:
        return "its features hold NaN or huge values"
    for weights in (post.weights, post.gaussian_posteriors):
        if weights is not None and len(weights) and not 0 <= weights.min() <= weights.max() < 1e6:
            return "its posteriors hold NaN, negative or huge values"
    return None


def follows_topology(alignment: Array, transitions: Transitions) -> bool:
    """Whether the HMM states follow one another as they can. Another model's ids would not."""
    exits = alignment[~transitions.is_loop[alignment]]
    before, after = exits[:-1], exits[1:]
    ends = transitions.ends_phone[before]
    state = transitions.tuples[transitions.tuple_of[after], 1]
    fits = state == np.where(ends, 0, transitions.target_of[before])
    fits &= ends | (transitions.phone_of[before] == transitions.phone_of[after])
    # Each stay in a state has an exit, but for one that was cut at either end.
    stays = len(run_bounds(transitions.tuple_of[alignment])) - 1
    return bool(fits.sum() + 3 >= 0.9 * max(stays, len(exits)))


def check_alignments(rspecifier: str, model: Model, what: str) -> None:
    """An error unless the first few alignments of a table are this model's."""
    limit, fits = len(model.transitions.log_probs), []
    with contextlib.closing(read_table(rspecifier, POSTERIORS["ali"])) as table:
        for _, post in islice(table, 10):
            in_range = ((post.ids > 0) & (post.ids < limit)).all()
            fits.append(in_range and follows_topology(post.ids, model.transitions))
    if 2 * sum(fits) < len(fits):
        raise KaldiMllrError(
            f"{what} were made with another model's tree: their states do not follow this one's.\n"
            "Make them again with this model."
        )


def checked_transform(matrix: Array | None, key: str, dim: int, source: str) -> Array:
    """A speaker's fMLLR matrix as (dim, dim + 1), or an error that names ``source``."""
    if matrix is not None and matrix.shape == (dim, dim):
        matrix = np.pad(matrix, ((0, 0), (0, 1)))
    if (
        matrix is None
        or matrix.shape != (dim, dim + 1)
        or not (np.abs(matrix) < limits.MAGNITUDE).all()
        or np.linalg.matrix_rank(matrix[:, :-1].astype(float)) < dim
    ):
        raise KaldiMllrError(
            f'{source} holds no invertible {dim}-dimensional transform for "{key}".\n'
            "Give transforms that were estimated for these speakers and this model."
        )
    return matrix.astype(float)


def check_same_shape(gmms: Gmms, model: Gmms, what: str) -> Gmms:
    """``gmms``, if they have the same Gaussians in each pdf as ``model``."""
    if gmms.dim != model.dim or not np.array_equal(gmms.bounds, model.bounds):
        raise KaldiMllrError(
            f"{what} has other Gaussians than the model.\nGive GMMs adapted from this model."
        )
    return gmms


def warn_skipped(key: str, why: str) -> None:
    log.warning('skipping "%s": %s', key, why, extra={"kind": re.split("[0-9:]", why)[0]})


class UtteranceChecker:
    """Checks utterances against the model, and counts those that are skipped."""

    def __init__(self, model: Model, model_name: str) -> None:
        self.model, self._model_name = model, model_name
        self.used = self.skipped = 0
        self._has_warned = False

    def utterance(self, key: str, *parts: Any) -> Utterance | None:
        """As ``checked``, but one that is unusable is named and counted."""
        try:
            return self.checked(key, *parts)
        except Unusable as why:
            self.skipped += 1
            warn_skipped(key, str(why))
            return None

    def checked(
        self,
        key: str,
        features: Array | None,
        post: Posteriors | None,
        graph: Graph | None = None,
        sources: tuple[str, str] = ("", ""),
    ) -> Utterance:
        """``sources`` names where the features and the posteriors came from."""
        where = [f" in {source}" if source else "" for source in sources]
        if features is not None:
            what = f'features of "{key}"{where[0]}'
            _check_features(features, self.model, what, self._model_name)
        if features is None or post is None:
            lacking = (
                f"features{where[0]}" if features is None else f"posteriors or alignment{where[1]}"
            )
            raise Unusable(f"it has no {lacking}")
        what = f'posteriors of "{key}"{where[1]}'
        _check_posteriors(post, self.model, what, self._model_name)
        if graph is not None:
            arcs = Posteriors.from_alignment(graph.ids)
            _check_posteriors(arcs, self.model, f'arcs of "{key}"', self._model_name)
            if graph.costs[graph.sources == graph.targets].any():
                # As from steps/align_fmllr_lats.sh. The transition probabilities would count twice.
                graph = None
        if problem := _defect(Utterance(features, post)):
            raise Unusable(problem)
        if not self._has_warned and post.is_alignment:
            self._has_warned = not follows_topology(post.ids, self.model.transitions)
            if self._has_warned:
                log.warning(
                    "%s do not follow %s: are they another model's?", what, self._model_name
                )
        self.used += 1
        return Utterance(features.astype(np.float32, copy=False), post, graph, key)

    def log_counts(self) -> None:
        log.info("Used %d utterances (%d skipped).", self.used, self.skipped)

    def finish(self) -> None:
        if not self.used:
            raise KaldiMllrError(
                f"no utterance could be used ({self.skipped} skipped).\n"
                "See the reasons above, and check that all inputs are of the same utterances."
            )


def is_mostly_lost(skipped: int, done: int) -> bool:
    """A run that skips most of its utterances is an error, unless they are only a few."""
    return skipped > max(done, _FEW_SKIPPED)
