"""One utterance: its features, and which states account for them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..acoustic.align import Graph
from ..acoustic.posteriors import Posteriors
from ..base.arrays import Array


@dataclass(frozen=True, eq=False)
class Utterance:
    features: Array
    posteriors: Posteriors
    graph: Graph | None = None

    def part(self, start: int, stop: int) -> Utterance:
        post = self.posteriors
        a, b = np.searchsorted(post.frames, [start, stop])
        sizes = shares = None
        if post.sizes is not None and post.shares is not None:
            sizes = post.sizes[a:b]
            shares = post.shares[post.sizes[:a].sum() :][: sizes.sum()]
        features = self.features[start:stop]
        entries = (post.frames[a:b] - start, post.ids[a:b], post.weights[a:b])
        return Utterance(features, Posteriors(len(features), *entries, post.by_pdf, sizes, shares))
