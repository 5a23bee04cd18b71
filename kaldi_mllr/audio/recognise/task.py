"""Decoding with the embedded decoder, which has no lattices: every pass is a search."""

import logging
from collections.abc import Iterable
from dataclasses import replace

from ...adapt.model import OpenedModel, Tree
from ...adapt.one_pass import PassAdapter
from ...adapt.passes import Passes, Scored, unsupervised
from ...adapt.schedule import PassOptions, Progress, Schedule
from ...adapt.task import SpeakerResult, Task
from ...base.spool import Spool
from ...estimators.options import Options
from ...estimators.utterance import Labels, Utterance
from ...gmm.posteriors import Posteriors
from ...kaldi.speaker import Speaker
from ..align.confidence import decoded_rows
from .decoder import Decoder
from .word_boundaries import WordTimer

log = logging.getLogger(__name__)


class BestPaths:
    """The search of the passes, for one speaker. ``given`` are any hypotheses that exist already.

    ``earliest``, ``previous`` and ``hypotheses`` are those of the first and the last two searches.
    """

    def __init__(
        self, decoder: Decoder, passes: Passes, workers: int, given: list[Labels] | None
    ) -> None:
        self._decoder, self._passes, self._workers = decoder, passes, workers
        self.earliest = self.previous = self.hypotheses = given or []

    def first(self, speakers: Iterable[Speaker]) -> None:
        (speaker,) = speakers
        if not self.hypotheses:
            self.search([self._passes.first_draft(speaker)])
        self.earliest = self.previous = self.hypotheses

    def search(self, scored: Iterable[Scored], beam_scale: float = 1) -> None:
        ((speaker, _, scores, is_draft),) = scored
        found = self._decoder.decode(
            scores, speaker.utterances, self._workers, beam_scale, is_draft
        )
        self.previous, self.hypotheses = self.hypotheses, found

    def words(self, name: str) -> list[list[str]]:
        return [hypothesis.words for hypothesis in self.hypotheses]

    def labelled(self, speaker: Speaker, for_rescoring: bool = False) -> Spool[Utterance]:
        def label(utterance: Utterance, hypothesis: Labels) -> Utterance:
            post = Posteriors.from_alignment(hypothesis.alignment)
            if post.num_frames != len(utterance.features):
                post = Posteriors.unknown(len(utterance.features))
            return replace(utterance, posteriors=post)

        return Spool(map(label, speaker.utterances, self.hypotheses))


class Decoding:
    """Takes one speaker at a time through the ``passes``."""

    def __init__(
        self,
        decoder: Decoder,
        options: Options,
        passes: PassOptions,
        tree: Tree = None,
        transformed: bool = False,
    ) -> None:
        options = unsupervised(options, passes)
        self.model = OpenedModel(
            decoder.exp, options, tree, transformed=transformed, in_passes=True
        )
        self.model.log_additions(passes, passes.limit, [], "give --passes=1 --cv-folds=1")
        schedule = Schedule(
            passes.limit, passes.descend, has_lattices=False, draft_noise=decoder.draft_noise
        )
        self._decoder, self._folds = decoder, passes
        self.passes = Passes(self.model, passes, schedule)

    def recognise(
        self, speaker: Speaker, workers: int = 1, given: list[Labels] | None = None, done: int = 0
    ) -> tuple[Progress, BestPaths]:
        """``done`` counts the adapted passes behind any hypotheses that are ``given``."""
        paths = BestPaths(self._decoder, self.passes, workers, given)
        return self.passes.run([speaker.key], lambda _: speaker, paths, done)[speaker.key], paths

    def _label(self, speaker: Speaker, adapted: bool) -> list[Labels]:
        scores, speech = self.model.scores(None), speaker.utterances
        if adapted:
            paths = BestPaths(self._decoder, self.passes, 1, [speaker.first[u.key] for u in speech])
            passes = PassAdapter(self.model, self._folds)
            scores = passes.scores(paths.labelled(speaker), self.model.start)[1]
        return self._decoder.decode(scores, speech)

    def _baseline(
        self, speaker: Speaker, only_pass: BestPaths | None, workers: int
    ) -> dict[str, list[str]]:
        if speaker.unadapted:
            return dict(speaker.unadapted)
        speech, scores = speaker.utterances, self.passes.start(speaker).scores
        found = only_pass.hypotheses if only_pass else self._decoder.decode(scores, speech, workers)
        return {utterance.key: best.words for utterance, best in zip(speech, found, strict=True)}

    def adapt_task(self) -> Task:
        """For the adaptation, and not the words."""

        def adapt(speaker: Speaker, workers: int) -> SpeakerResult:
            found = self.recognise(speaker, workers)
            return SpeakerResult.of(speaker, self.passes.final(speaker, *found, without_fmllr=True))

        return Task(self.model, adapt)

    def decode_task(self, with_baseline: bool = False) -> Task:
        """For the words and their times too. The unadapted words take a search of their own."""
        timer = WordTimer(self._decoder, self.model.silence)
        shift = self._decoder.exp.framing.shift

        def decode(speaker: Speaker, workers: int) -> SpeakerResult:
            speech = speaker.utterances
            given = (
                [speaker.first[utterance.key] for utterance in speech] if speaker.first else None
            )
            state, paths = self.recognise(speaker, workers, given, int(bool(given)))
            result = SpeakerResult.of(
                speaker, self.passes.final(speaker, state, paths, without_fmllr=False)
            )
            for utterance, best, first, previous in zip(
                speech, paths.hypotheses, paths.earliest, paths.previous, strict=True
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
                result.alignments[utterance.key] = best.alignment
            if with_baseline:
                result.unadapted = self._baseline(speaker, None if state.number else paths, workers)
            return result

        return Task(self.model, decode, self._label)
