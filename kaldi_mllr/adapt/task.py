"""What a task is: a function from one speaker to a result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base.affine import compose
from ..base.arrays import Array
from ..estimators.accumulators import EnrolmentStats
from ..estimators.adaptation import Adaptation
from ..estimators.utterance import Labels, Utterance
from ..gmm.posteriors import Posteriors
from ..gmm.stats import Stats
from ..kaldi.speaker import Speaker
from ..kaldi.wav_scp import Header
from .fit.verifier import Verdict
from .model import OpenedModel
from .one_pass import PassAdapter

if TYPE_CHECKING:
    from ..audio.results.transcript import Transcript


class Fit(NamedTuple):
    """What the verifier says of an utterance: its verdict and misfit; whether each of its
    ``frames`` may be learnt from; and whether each of its ``words`` is beyond doubt."""

    verdict: Verdict
    misfit: float = 1.0
    frames: Array = np.zeros(0, bool)
    words: Array = np.zeros(0, bool)


@dataclass(eq=False)
class SpeakerResult:
    """The dictionaries are by utterance, but for the counts of ``unknown`` words.

    ``failed`` says why an utterance was skipped. Decoding gives the ``unadapted`` words too, and
    aligning each utterance's ``fits``, also where its transcript was skipped for not fitting.
    What was ``learnt`` is None if none of the speech was new, or if nothing was to be learnt.
    """

    key: str
    adaptation: Adaptation
    failed: dict[str, str]
    transcripts: dict[str, Transcript] = field(default_factory=dict)
    alignments: dict[str, Array] = field(default_factory=dict)
    unadapted: dict[str, list[str]] = field(default_factory=dict)
    unknown: Counter[str] = field(default_factory=Counter)
    fits: dict[str, Fit] = field(default_factory=dict)
    learnt: EnrolmentStats | None = None
    stats: Sequence[Stats] = ()
    headers: Mapping[str, Header] = field(default_factory=dict)

    def labelled(self, utterances: Iterable[Utterance]) -> Iterator[Utterance]:
        """Those that have an alignment, with it as their posteriors where it fits."""
        for utterance in (
            utterance for utterance in utterances if utterance.key in self.alignments
        ):
            ids = self.alignments[utterance.key]
            frames = np.flatnonzero(
                self.fits[utterance.key].frames if self.fits else np.ones(len(ids))
            )
            post = Posteriors(len(ids), frames, ids[frames], np.ones(len(frames), np.float32))
            if len(frames):
                yield replace(utterance, posteriors=post)

    @staticmethod
    def of(speaker: Speaker, adaptation: Adaptation) -> SpeakerResult:
        """Its feature transform applies to the features as they were before any other."""
        if speaker.applied_transform is not None and adaptation.feature_transform is not None:
            matrix = compose(adaptation.feature_transform, speaker.applied_transform)
            adaptation = replace(adaptation, feature_transform=matrix)
        return SpeakerResult(
            speaker.key,
            adaptation,
            dict(speaker.failed),
            headers=speaker.headers,
        )


class Task(NamedTuple):
    """``run`` also takes the number of cores that the speaker's utterances may be spread over.

    ``label`` gives each utterance's states, for finding speakers: unadapted, or after one pass.
    """

    model: OpenedModel
    run: Callable[[Speaker, int], SpeakerResult]
    label: Callable[[Speaker, bool], list[Labels]] | None = None


def adapt_task(model: OpenedModel) -> Task:
    """Adapts on the posteriors that the utterances come with."""
    passes = PassAdapter(model)

    def adapt(speaker: Speaker, _: int) -> SpeakerResult:
        initial = speaker.initial or model.start
        return SpeakerResult.of(speaker, passes.adapt(speaker.utterances, initial))

    return Task(model, adapt)
