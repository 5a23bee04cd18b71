"""Any speech at all, as a rival to the states that speech is said to be in."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .fit import own_scores
from .likelihood import PdfScorer
from .model import Gmms

_BLOCK_FRAMES = 4096
# A right pdf is mostly among this share of the best, whatever the model and however badly it fits.
_RIVALS, _SHARE = 128, 0.04
# Right labels have a margin of 3 to 6 nats a frame on average, and wrong ones under 0.
RIGHT_MARGIN = 1.5
# Margins are taken at one frame in so many.
_STEP = 3


def worst_stretch(shortfalls: Array) -> tuple[int, int, float]:
    """The start, stop and sum of the run of frames whose sum is largest."""
    totals = np.append(0, np.cumsum(shortfalls))
    stop = int((totals - np.minimum.accumulate(totals)).argmax())
    start = int(totals[: stop + 1].argmin())
    return start, stop, float(totals[stop] - totals[start])


class Background:
    """For each frame, the log-likelihood that only a few of the pdfs of ``gmms`` exceed."""

    def __init__(self, gmms: Gmms) -> None:
        rivals = np.unique(np.linspace(0, gmms.num_pdfs - 1, _RIVALS).astype(int))
        self.gmms, self._scorer = gmms, PdfScorer(gmms, rivals)
        self._place = -1 - int(_SHARE * len(rivals))

    def __call__(self, features: Array) -> Array:
        blocks = map(self._scorer, np.array_split(features, 1 + len(features) // _BLOCK_FRAMES))
        return np.concatenate([np.sort(scores)[:, self._place] for scores in blocks])

    def pause(self, features: Array, pdfs: Array) -> Array:
        """The best of these pdfs of silence."""
        return PdfScorer(self.gmms, pdfs)(features).max(axis=1)

    def margins(self, features: Array, pdfs: Array) -> Array:
        """By how much each frame's own pdf fits it better."""
        length, features, pdfs = len(pdfs), features[::_STEP], pdfs[::_STEP]
        own = own_scores(self.gmms, features, pdfs)
        return (own - self(features))[((np.arange(length) + 1) // _STEP).clip(max=len(own) - 1)]
