"""Adapted log-likelihoods for Kaldi's mapped decoders: one pass, for ``kaldi-mllr score``."""

import contextlib
from collections import deque
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import replace

from ..base.affine import unit_transform
from ..estimators.adaptation import Refusal
from ..estimators.options import Options
from ..estimators.utterance import uncertainty
from ..kaldi.speaker import Speaker
from .enrolled import EnrolledStart, EnrolmentState
from .enrolment import load_enrolment
from .model import FmllrOptions, OpenedModel, Source, Tree
from .one_pass import PassAdapter
from .outputs import TableWriter
from .runner import map_speakers
from .schedule import FoldOptions
from .scores import SpeakerScores
from .stand_in import StandIn
from .stored.enrolment_dir import EnrolmentDir
from .task import SpeakerResult

Scored = tuple[SpeakerResult, SpeakerScores | None]


class Scoring:
    """Adapts on a decoder's posteriors. Scores need not be exact for the ``drafts``."""

    def __init__(
        self,
        source: Source,
        options: Options,
        folds: FoldOptions,
        tree: Tree,
        fmllr: FmllrOptions,
        enrolled: str | None,
        drafts: Container[str] = (),
    ) -> None:
        options = replace(options, supervised=bool(options.supervised))
        self.model = OpenedModel(source, options, tree, fmllr, in_passes=True)
        self._stand_in = StandIn(self.model, folds)
        self._drafts = drafts
        self._enrolled = EnrolmentDir(enrolled, self.model.model.gmms) if enrolled else None

    def _one(self, speaker: Speaker, number: int, with_scores: bool) -> Scored:
        utterances, scores, start = speaker.utterances, None, EnrolledStart(self.model, None)
        if self._enrolled:
            known = EnrolmentState(
                self.model, *load_enrolment(self.model, self._enrolled, speaker.key)
            )
            start = known.starts()[0]
        passes = self._stand_in.passes(
            start.accumulated, with_scores and speaker.key in self._drafts
        )
        initial = speaker.initial or start.adaptation or self.model.start
        if not number:
            adaptation = start.adaptation or PassAdapter(self.model).unadapted(Refusal.NO_WORDS)
            scores = self.model.scores(start.adaptation)
        elif with_scores:
            adaptation, scores = passes.scores(utterances, initial, number)
        else:
            adaptation = passes.adapt(utterances, initial, number)
        adaptation = adaptation.with_details(passes=number, doubt=uncertainty(utterances))
        if adaptation.feature_transform is None and speaker.applied_transform is not None:
            # So that the one that was applied is written, when there is none to follow it.
            unit = unit_transform(self.model.model.gmms.dim)
            adaptation = replace(adaptation, feature_transform=unit)
        return SpeakerResult.of(speaker, adaptation), scores

    def score_speakers(
        self,
        speakers: Iterable[Speaker],
        numbers: Mapping[str, int],
        with_scores: bool,
        cores: int,
        writer: TableWriter,
    ) -> Iterator[tuple[Speaker, SpeakerScores | None]]:
        """``numbers`` has a speaker's pass, by default 1. With 0 the speaker is not adapted to."""
        waiting: deque[Speaker] = deque()

        def queued() -> Iterator[Speaker]:
            for speaker in speakers:
                waiting.append(speaker)
                yield speaker

        def adapt(speaker: Speaker, _: int) -> Scored:
            return self._one(speaker, numbers.get(speaker.key, 1), with_scores)

        # Scores are made as they are written, so they cannot come from another process.
        results = map_speakers(adapt, queued(), 1 if with_scores else cores)
        with contextlib.closing(results):
            for result, scores in results:
                writer.put(result.key, result.adaptation)
                yield waiting.popleft(), scores
                del result, scores
