"""Leaves out the stretches of given alignments that are not what their transcripts say."""

from __future__ import annotations

import numpy as np

from ..acoustic.background import RIGHT_MARGIN, Background, worst_stretch
from ..acoustic.posteriors import Posteriors
from ..base.spool import Spool
from ..speaker.adaptation import Adaptation
from ..speaker.data import SpeakerData
from ..speaker.utterance import Utterance

# A stretch is left out if it falls short by this many nats in all.
_SHORTFALL = 150.0
_MOST_STRETCHES = 50


def what_fits(speech: SpeakerData) -> tuple[Spool[Utterance], float]:
    """The utterances under the current adaptation, and the share of their speech that is left."""
    context, background, counts = speech.context, Background(speech.gmms), np.zeros(2)

    def fitting(utterance: Utterance) -> Utterance:
        post = utterance.posteriors
        if not len(post.ids) or post.num_competing:
            return utterance
        features = (speech.current or Adaptation()).features(utterance.features[post.frames])
        shortfalls = RIGHT_MARGIN - background.margins(features, context.pdfs_of(post))
        kept, spoken = np.ones(len(shortfalls), bool), ~context.is_silence(post)
        for _ in range(_MOST_STRETCHES):
            start, stop, total = worst_stretch(shortfalls)
            if total < _SHORTFALL:
                break
            kept[start:stop], shortfalls[start:stop] = False, -_SHORTFALL
        if 2 * (kept & spoken).sum() < spoken.sum():
            kept[:] = False
        counts[:] += (kept & spoken).sum(), spoken.sum()
        if kept.all():
            return utterance
        entries = (post.frames[kept], context.pdfs_of(post)[kept], post.weights[kept])
        return Utterance(
            utterance.features,
            Posteriors(post.num_frames, *entries, by_pdf=True),
            key=utterance.key,
        )

    return Spool(map(fitting, speech.utterances)), counts[0] / counts[1] if counts[1] else 1.0
