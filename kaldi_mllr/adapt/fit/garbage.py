"""The garbage model: any speech at all, as a rival to the states that speech is said to be in.

A frame's log-likelihood ratio against it is in a unit that is taken from the recording itself:
how far the best of a sample of pdfs lies above it. Right states then have a ratio of about 1 and
wrong ones of 0 or less, whatever the model, the voice and the noise.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, slices
from ...gmm.likelihood import PdfScorer, aligned_scores
from ...gmm.model import Gmms

# Garbage is as likely as the pdf that this share of the pdfs exceed. The states of a wrong
# transcript do about that well, since aligning chooses among them.
_QUANTILE = 0.04
# No frame counts for more than this, either way, so that a click cannot overrule a word.
_MAX_RATIO = 2.0
# For speed: the pdfs that stand for all, and one frame in so many.
_SAMPLED_PDFS, _STEP = 128, 3


class GarbageScores(NamedTuple):
    """Each frame's log-likelihood as any speech and as a pause, and whether it is a pause.

    ``unit`` is that of the ratios, in nats.
    """

    speech: Array
    pause: Array
    is_pause: Array
    unit: float


class GarbageModel:
    """``is_silence`` (pdfs,) marks the pdfs of pauses."""

    def __init__(self, gmms: Gmms, is_silence: Array) -> None:
        spoken = np.flatnonzero(~is_silence | is_silence.all())
        rivals = spoken[np.unique(np.linspace(0, len(spoken) - 1, _SAMPLED_PDFS).astype(int))]
        self.gmms, self.is_silence, self._count = gmms, is_silence, len(rivals)
        self._scorer = PdfScorer(gmms, np.append(rivals, np.flatnonzero(is_silence)))
        self._place = min(max(int(_QUANTILE * len(rivals)), 1), len(rivals) - 1)

    def __call__(self, features: Array) -> GarbageScores:
        best, speech, pause = np.empty((3, len(features)), np.float32)
        for frames in slices(len(features)):
            scores = self._scorer(features[frames])
            ranked = np.sort(scores[:, : self._count])
            best[frames], speech[frames] = ranked[:, -1], ranked[:, -1 - self._place]
            pause[frames] = scores[:, self._count :].max(axis=1, initial=-np.inf)
        # A silence model is broad, and so explains much speech a little better than garbage.
        is_pause = pause > (speech + best) / 2
        unit = (best - speech)[(pause < best) | (pause >= best).all()].mean()
        return GarbageScores(speech, pause, is_pause, float(unit) or 1.0)

    def ratios(self, features: Array, pdfs: Array, step: int = _STEP) -> tuple[Array, float]:
        """Each frame's ratio under its own pdf, and their unit.

        A pause that is called one is NaN, since any transcript explains it.
        """
        length, features, pdfs = len(pdfs), features[::step], pdfs[::step]
        garbage = self(features)
        ratios = (aligned_scores(self.gmms, features, pdfs) - garbage.speech) / garbage.unit
        ratios[self.is_silence[pdfs] & garbage.is_pause] = np.nan
        nearest = ((np.arange(length) + step // 2) // step).clip(max=len(ratios) - 1)
        return ratios.clip(-_MAX_RATIO, _MAX_RATIO)[nearest], garbage.unit
