"""Adapting without transcripts: decode, adapt, decode again.

The embedded decoder has no lattices to rescore, so every pass is a search.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from ..acoustic.posteriors import Posteriors
from ..adapt.model import OpenedModel, Tree
from ..adapt.schedule import Change, PassOptions, Schedule
from ..adapt.stand_in import StandIn
from ..base.spool import Spool
from ..corpus.speaker import Speaker
from ..errors import KaldiMllrError
from ..methods.options import Options
from ..search.confidence import decoded_rows
from ..search.decoder import Decoder
from ..search.word_boundaries import WordTimer
from ..speaker.accumulators import Accumulators
from ..speaker.adaptation import Adaptation, Refusal
from ..speaker.scores import SpeakerScores
from ..speaker.utterance import Labels, Utterance
from .task import SpeakerResult, Task

log = logging.getLogger(__name__)
# An enrolled speaker with under _NEW_FRAMES new frames gets no pass if new / enrolled frames is
# below _NO_PASS_SHARE, and one pass if it is below _ONE_PASS_SHARE.
_NEW_FRAMES, _NO_PASS_SHARE, _ONE_PASS_SHARE = 3000, 0.25, 4.0
# A stand-in's words only label the speech for the next pass, and a narrower beam hardly harms that.
_DRAFT_BEAM_SHARE = 0.8


@dataclass(frozen=True, eq=False)
class Recognition:
    """One speaker's ``hypotheses`` from the last search, and those of the ``first`` search and of
    the ``previous`` one. ``adaptation`` is the last pass's estimate from all the speech, and
    ``num_passes`` counts the passes that adapted."""

    hypotheses: list[Labels]
    first: list[Labels]
    adaptation: Adaptation
    previous: list[Labels] | None = None
    num_passes: int = 0


def _labelled(utterances: Iterable[Utterance], hypotheses: list[Labels]) -> Spool[Utterance]:
    def label(utterance: Utterance, hypothesis: Labels) -> Utterance:
        post = Posteriors.from_alignment(hypothesis.alignment)
        if post.num_frames != len(utterance.features):
            post = Posteriors.unknown(len(utterance.features))
        return replace(utterance, posteriors=post)

    return Spool(map(label, utterances, hypotheses))


class Decoding:
    """Decodes each utterance with a model adapted on the speaker's other speech."""

    def __init__(
        self,
        decoder: Decoder,
        options: Options,
        passes: PassOptions,
        tree: Tree = None,
        transformed: bool = False,
    ) -> None:
        if passes.descend and options.values.get("tying") == "cv":
            raise KaldiMllrError("--descend ties by level, which --tying=cv does not.\nDrop one.")
        options = replace(options, supervised=False)
        if passes.cv_folds > 1 and options.space == "model":
            options = options.for_cross_validation()
        self.model = OpenedModel(
            decoder.exp, options, tree, transformed=transformed, in_passes=True
        )
        self.model.log_additions(passes, passes.limit, [], "give --passes=1 --cv-folds=1")
        self._decoder, self._options, self._passes = decoder, passes, self.model.passes(passes)
        self._schedule = Schedule(passes.limit, passes.descend, has_lattices=False)
        self._stand_in = StandIn(self.model, passes)

    def recognise(
        self,
        speech: Iterable[Utterance],
        workers: int = 1,
        first: list[Labels] | None = None,
        done: int = 0,
        start: Adaptation | None = None,
        accumulated: Accumulators | None = None,
    ) -> Recognition:
        """``first`` holds any hypotheses that exist already, and ``done`` counts the adapted passes
        behind them. An enrolled speaker has ``accumulated`` statistics, and the adaptation from
        them is the ``start``."""
        decode = self._decoder.decode
        scores = self.model.scores(start) if start else self._unadapted
        hypotheses = first = first or decode(scores, speech, workers)
        if not any(hypothesis.words for hypothesis in first):
            # For a speaker who is far from the model, the beam can prune every path but silence.
            hypotheses = decode(scores, speech, workers, beam_scale=3)
        frames = sum(map(len, (h.alignment for h in hypotheses)))
        enrolled_frames = accumulated.frames if accumulated else 0.0
        is_wordless = not any(hypothesis.words for hypothesis in hypotheses)
        if start and (is_wordless or frames < min(_NO_PASS_SHARE * enrolled_frames, _NEW_FRAMES)):
            return Recognition(hypotheses, first, start.with_details(passes=0))
        if is_wordless:
            refusal = Refusal.NO_WORDS if first else Refusal.NO_SPEECH
            return Recognition(
                hypotheses, first, self.model.unadapted(refusal).with_details(passes=0)
            )
        adaptation, number = start or self.model.start, done + 1
        is_last = bool(start) and frames < min(_ONE_PASS_SHARE * enrolled_frames, _NEW_FRAMES)
        while True:
            is_last = is_last or number >= self._schedule.limit
            # A large model is needed only for the last pass.
            passes = self._stand_in.passes(accumulated, is_draft=not is_last)
            is_draft = isinstance(passes, StandIn)
            adaptation, scores = passes.scores(_labelled(speech, hypotheses), adaptation, number)
            beam_share = _DRAFT_BEAM_SHARE if is_draft else 1
            previous, hypotheses = hypotheses, decode(scores, speech, workers, beam_share)
            del scores
            change = Change.between((h.words for h in previous), (h.words for h in hypotheses))
            has_settled = not self._schedule.should_run(number + 1, change)
            if is_last or (has_settled and not is_draft):
                return Recognition(
                    hypotheses, first, adaptation.with_details(passes=number), previous, number
                )
            is_last, number = has_settled, number + 1

    def final(
        self,
        speech: Iterable[Utterance],
        recognition: Recognition,
        without_fmllr: bool,
        accumulated: Accumulators | None = None,
    ) -> Adaptation:
        """From the last hypotheses. ``without_fmllr`` is as for ``OpenedModel.passes``."""
        passes, number = self.model.passes(self._options, without_fmllr), recognition.num_passes
        if not number:
            return recognition.adaptation
        labelled = _labelled(speech, recognition.hypotheses)
        return (
            passes.with_enrolment(accumulated)
            .adapt(labelled, recognition.adaptation, number)
            .with_details(passes=number)
        )

    @cached_property
    def _unadapted(self) -> SpeakerScores:
        return self.model.scores(None)

    def _label(self, speaker: Speaker, adapted: bool) -> list[Labels]:
        scores, speech = self._unadapted, speaker.utterances
        if adapted:
            labelled = _labelled(speech, [speaker.first[utterance.key] for utterance in speech])
            scores = self._passes.scores(labelled, self.model.start)[1]
        return self._decoder.decode(scores, speech)

    def adapt_task(self) -> Task:
        """For the adaptation, and not the words."""

        def adapt(speaker: Speaker, workers: int) -> SpeakerResult:
            recognition = self.recognise(speaker.utterances, workers)
            return SpeakerResult.of(
                speaker, self.final(speaker.utterances, recognition, without_fmllr=True)
            )

        return Task(self.model, adapt)

    def decode_task(self) -> Task:
        """For the words and their times too."""
        timer = WordTimer(self._decoder, self.model.silence)
        shift = self._decoder.exp.framing.shift

        def decode(speaker: Speaker, workers: int) -> SpeakerResult:
            speech = speaker.utterances
            given = (
                [speaker.first[utterance.key] for utterance in speech] if speaker.first else None
            )
            recognition = self.recognise(
                speech, workers, given, int(bool(given)), speaker.initial, speaker.accumulated
            )
            result = SpeakerResult.of(
                speaker, self.final(speech, recognition, False, speaker.accumulated)
            )
            passes = (recognition.first, recognition.previous or recognition.first)
            for utterance, best, first, previous in zip(
                speech, recognition.hypotheses, *passes, strict=True
            ):
                if len(best.alignment) != len(utterance.features):
                    result.failed[utterance.key] = "the search found no path; try a wider --beam"
                    continue
                if best.words and not best.is_complete:
                    log.warning(
                        '"%s" is no whole sentence of the graph: its words are only the start of '
                        "one. It may be other speech, or be cut short",
                        utterance.key,
                    )
                timed = timer(best, speaker.seconds.get(utterance.key, 0))
                assert best.costs is not None
                rows = decoded_rows(timed, best.costs, (first.words, previous.words), shift)
                result.transcripts[utterance.key] = replace(timed, rows=rows)
                result.unadapted[utterance.key] = speaker.unadapted.get(utterance.key, first.words)
                result.alignments[utterance.key] = best.alignment
            return result

        return Task(self.model, decode, self._label)
