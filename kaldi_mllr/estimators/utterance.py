"""One utterance: its features, and which states account for them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Array
from ..gmm.posteriors import Posteriors
from ..gmm.viterbi import Graph

# In a lattice, a pdf with less than this share of a frame is not worth the time of adapting on it.
_POSTERIOR_FLOOR = 0.01


@dataclass(frozen=True, eq=False)
class Utterance:
    """``features`` is (frames, dim). ``graph`` is its training graph, to realign with.

    ``lattice_pdfs`` are all the pdfs of its lattice, however unlikely, if that is to be rescored.
    ``key`` and ``speaker`` are for messages.
    """

    features: Array
    posteriors: Posteriors
    graph: Graph | None = None
    key: str = ""
    lattice_pdfs: Posteriors | None = None
    speaker: str = ""

    def from_lattice(self, pdf_of: Array, for_rescoring: bool) -> Utterance:
        """With its posteriors summed by pdf, and without those too small to adapt on."""
        cells = self.posteriors.compact(pdf_of, -1) if for_rescoring else None
        post = (cells or self.posteriors).compact(pdf_of, _POSTERIOR_FLOOR)
        return replace(self, posteriors=post, lattice_pdfs=cells)

    def where_weighted(self, pdf_of: Array) -> Utterance:
        """Frames of weight 0 lose their labels, so that aligning again cannot bring them back."""
        if self.posteriors.weights.all():
            return self
        return replace(self, posteriors=self.posteriors.compact(pdf_of, 0), graph=None)

    def part(self, start: int, stop: int) -> Utterance:
        """The frames from ``start`` up to ``stop``."""
        post = self.posteriors
        a, b = np.searchsorted(post.frames, [start, stop])
        sizes = gaussian_posteriors = None
        if post.sizes is not None and post.gaussian_posteriors is not None:
            sizes = post.sizes[a:b]
            gaussian_posteriors = post.gaussian_posteriors[post.sizes[:a].sum() :][: sizes.sum()]
        features = self.features[start:stop]
        entries = (post.frames[a:b] - start, post.ids[a:b], post.weights[a:b])
        return Utterance(
            features, Posteriors(len(features), *entries, post.by_pdf, sizes, gaussian_posteriors)
        )


@dataclass(frozen=True, eq=False)
class Labels:
    """``alignment`` has a transition-id for each frame, or is empty if no path survived.

    ``costs`` (frames, 2), from a decoder, are the graph's, and the nats by which the best pdf wins.
    A path that stops before the graph's end is not complete.
    """

    words: list[str]
    alignment: Array
    costs: Array | None = None
    is_complete: bool = True


def uncertainty(utterances: Iterable[Utterance]) -> float:
    """The share of the posteriors' weight that is not on its frame's likeliest entry."""
    best = total = 0.0
    for post in (utterance.posteriors for utterance in utterances):
        largest = np.zeros(post.num_frames, np.float32)
        np.maximum.at(largest, post.frames, post.weights)
        best, total = best + largest.sum(dtype=float), total + post.weights.sum(dtype=float)
    return max(1 - best / total, 0.0) if total else 0.0
