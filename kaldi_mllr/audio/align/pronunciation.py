"""How well each phone was pronounced: goodness of pronunciation (Witt and Young, 2000).

It compares each state of the phone with the sound that fits its frames best, after the speaker's
transform. Lengths count too, since a sound that was not said is squeezed or stretched, and so
does other speech beside the word, since that is mostly a false start or a second try.
"""

import numpy as np

from ...base.arrays import Array, run_bounds, slices
from ...gmm.likelihood import aligned_scores, expand
from ...gmm.model import Gmms
from .aligned import MIN_INSERTION_FRAMES, Aligned

# For speed, so many Gaussians stand for all, and each state is heard at its middle frame.
_RIVALS = 1500
# The frames of a squeezed phone and of a usual one; the nats that it costs to be squeezed, and to
# be e times as long as usual.
_SQUEEZED_FRAMES, _USUAL_FRAMES, _LENGTH_COST = 3, 8, 2.0
# The rest of the word tells this much about a phone, since its own frames are few.
_WORD_SHARE = 0.5
# For each side of the word that has other speech.
_STUMBLE_COST = 3.0


def phone_scores(
    gmms: Gmms, features: Array, pdfs: Array, bounds: Array, aligned: Aligned
) -> Array:
    """(phones,), in nats up to 0, for the phones between ``bounds``."""
    edges = np.union1d(run_bounds(pdfs), bounds)
    middles = (edges[:-1] + edges[1:]) // 2
    frames, rivals = features[middles], gmms.linear_form[:: 1 + gmms.num_gaussians // _RIVALS].T
    best = [(expand(frames[part]) @ rivals).max(axis=1) for part in slices(len(frames), 128)]
    by_state = np.minimum(aligned_scores(gmms, frames, pdfs[middles]) - np.concatenate(best), 0)
    lengths = np.diff(bounds)
    scores = _means(by_state, edges.searchsorted(bounds))
    scores -= _LENGTH_COST * (
        np.log(lengths / _USUAL_FRAMES).clip(0) + (lengths <= _SQUEEZED_FRAMES)
    )
    spans = run_bounds(aligned.positions[bounds[:-1]])
    inserted = np.add.reduceat(aligned.is_inserted, bounds[spans[:-1]], dtype=int)
    stumbles = np.convolve(inserted >= MIN_INSERTION_FRAMES, [1, 0, 1])[1:-1]
    by_word = _WORD_SHARE * _means(scores, spans) - _STUMBLE_COST * stumbles
    return (1 - _WORD_SHARE) * scores + np.repeat(by_word, np.diff(spans))


def _means(values: Array, bounds: Array) -> Array:
    return np.add.reduceat(values, bounds[:-1]) / np.diff(bounds)
