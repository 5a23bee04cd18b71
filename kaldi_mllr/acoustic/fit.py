"""How well speech fits the states that it is said to be in."""

from __future__ import annotations

import numpy as np

from ..base.arrays import BLOCK_ROWS, Array, slices
from .likelihood import PdfScorer, expand, mixture_sums
from .model import Gmms

# Scoring under every pdf is costly, so only one frame in this many is looked at.
_STEP = 30
_MIN_FRAMES = 20


def own_scores(gmms: Gmms, features: Array, pdfs: Array) -> Array:
    """Each frame's log-likelihood under its own pdf."""
    scores = np.empty(len(pdfs), np.float32)
    for frames in slices(len(pdfs), 1 + BLOCK_ROWS * gmms.num_pdfs // gmms.num_gaussians):
        sizes = gmms.sizes[pdfs[frames]]
        form = gmms.linear_form.take(gmms.gaussians_of(pdfs[frames]), axis=0)
        expanded = np.repeat(expand(features[frames]), sizes, axis=0)
        scores[frames] = mixture_sums(np.einsum("gk,gk->g", form, expanded), sizes)
    return scores


def misfit(gmms: Gmms, features: Array, pdfs: Array) -> float:
    """How far the log-likelihood of each frame's pdf lies below the best pdf's, on average.

    Unlike the log-likelihood itself, it depends little on the voice and the noise. A pdf's best
    Gaussian stands for it.
    """
    count = min(len(pdfs), max(len(pdfs) // _STEP, _MIN_FRAMES))
    frames, total = ((np.arange(count) + 0.5) * len(pdfs) / count).astype(int), 0.0
    for block in np.array_split(frames, 1 + count // 64):
        scores = expand(features[block]) @ gmms.linear_form.T
        spans = zip(scores, gmms.bounds[pdfs[block]], gmms.bounds[pdfs[block] + 1], strict=True)
        total += float(scores.max(axis=1).sum() - sum(row[a:b].max() for row, a, b in spans))
    return total / count


def mean_rank(gmms: Gmms, features: Array, pdfs: Array, rivals: Array) -> float:
    """The share of the pdfs in ``rivals`` that fit a frame better than its own does, on average.

    It is a few percent for speech and its true states, and a half for states drawn by chance.
    """
    used, columns = np.unique(np.concatenate([pdfs, rivals]), return_inverse=True)
    scores = PdfScorer(gmms, used)(features)
    own = scores[np.arange(len(pdfs)), columns[: len(pdfs)]]
    return float((scores[:, columns[len(pdfs) :]] > own[:, None]).mean())
