"""Aligning with an annotator's corrections: keep them, and refine the rest as they would."""

import logging
from collections.abc import Callable, Iterator, Mapping
from itertools import chain

import numpy as np

from ...adapt.fit.verifier import Verdict
from ...adapt.runner import Run
from ...adapt.task import Fit, SpeakerResult, Task
from ...base.pool import ordered_map
from ...errors import KaldiMllrError, counted
from ...estimators.utterance import Utterance
from ...gmm.hmm import retimed
from ...kaldi.speaker import Speaker
from ..results.files import as_cell
from ..results.transcript import Correction, Transcript
from .annotator import Examples, LearntRefiner, examples, learn_from
from .corrected import Disagreement, with_correction
from .refinement import Refiner
from .task import Aligning

log = logging.getLogger(__name__)


class Corrections:
    """What an annotator has ``given`` for some utterances, and what was learnt from it."""

    def __init__(self, given: Mapping[str, Correction], aligning: Aligning) -> None:
        self._given, self._aligning, self._pause = given, aligning, aligning.aligner.pause
        self.examples: dict[str, Examples] = {}
        # How far our boundaries were from theirs, before and after learning.
        self.table: list[list[str]] = []

    def collect(self, run: Run) -> bool:
        """Aligns each speaker who has a new correction, without refining. Says if any teaches."""
        task, spk2utt, load, cores = run.task, run.source.spk2utt, run.source.speaker, run.cores

        def examples_of(name: str) -> Iterator[tuple[str, Examples]]:
            speaker = load(name)
            for key, ours in task.run(speaker.without_spectra(), 1).transcripts.items():
                if key in keys and (spectrum := speaker.spectrum(key)):
                    shown = Refiner()(ours, spectrum, self._pause)
                    theirs = self._corrected(key, shown)[0].phones
                    if seen := examples(ours, shown, theirs, spectrum, self._pause):
                        yield key, seen

        keys = {key for key, given in self._given.items() if given.phones} - self.examples.keys()
        names = [name for name, utterances in spk2utt.items() if not keys.isdisjoint(utterances)]
        by_speaker = ordered_map(lambda name: [*examples_of(name)], names, cores)
        new = dict(chain.from_iterable(by_speaker))
        self.examples |= new
        return bool(new)

    def learn(self) -> None:
        """From now on the boundaries are refined as the annotator would place them."""
        learnt = learn_from([*self.examples.values()])
        self._aligning.refiner = learnt.refiner
        self.table = [*_table(learnt)]
        _log_errors(learnt)

    def prepare(self, run: Run) -> Callable[[Task], Task]:
        """For a whole corpus."""
        log.info("Keeping the corrections of %s.", counted(len(self._given), "utterance"))
        if not self._aligning.refiner:
            log.warning(
                "the other boundaries learn from corrections only with --boundaries=refined"
            )
        elif self.collect(run):
            self.learn()
        elif self._given:
            log.warning("nothing is learnt, since no boundary of one of our phones was moved")
        return self.keeping

    def keeping(self, task: Task) -> Task:
        """The same task, with the annotator's words and phones in its results."""
        return task._replace(run=lambda *work: self._kept(work[0], task.run(*work)))

    def _corrected(self, key: str, ours: Transcript) -> tuple[Transcript, list[int]]:
        try:
            return with_correction(ours, self._given[key], self._pause)
        except Disagreement as why:
            raise KaldiMllrError(
                f'the tiers "words" and "phones" of the corrected "{key}" disagree: {why}.\n'
                "Move that edge to one place on both tiers."
            ) from why

    def _retime(self, utterance: Utterance, ours: Transcript, result: SpeakerResult) -> None:
        """The states of the alignment move with the phones. Other phones are aligned first."""
        key, aligner, model = utterance.key, self._aligning.aligner, self._aligning.model
        ids, phones = result.alignments.pop(key, None), result.transcripts[key].phones
        framing, transitions = aligner.framing, model.model.transitions
        labels, before = ([phone.label for phone in tier] for tier in (phones, ours.phones))
        if ids is None or labels != before or len(transitions.phone_bounds(ids)) != len(phones) + 1:
            gmms, features = model.gmms(result.adaptation), result.adaptation.features
            ids = aligner.of_phones(result.transcripts[key], gmms, features(utterance.features))
        if ids is None:
            log.warning('"%s" gets no alignment for Kaldi: the model cannot say its phones', key)
            return
        starts = np.array([phone.start for phone in phones[1:]]) - framing.times(np.zeros(1))
        bounds = np.concatenate([[0], starts / framing.shift, [len(ids)]])
        result.alignments[key] = retimed(transitions, ids, bounds)

    def _kept(self, speaker: Speaker, result: SpeakerResult) -> SpeakerResult:
        aligner = self._aligning.aligner
        for utterance in (
            utterance for utterance in speaker.utterances if utterance.key in self._given
        ):
            key, frames = utterance.key, len(utterance.features)
            # The annotator's word stands, also where we had skipped the utterance.
            if result.failed.pop(key, None):
                seconds = speaker.seconds.get(key) or aligner.framing.duration(frames)
                result.transcripts[key] = Transcript([], [], seconds)
                result.fits[key] = Fit(Verdict.FITS, 0.0, np.zeros(frames, bool))
            ours, fit = result.transcripts[key], result.fits[key]
            result.transcripts[key], positions = self._corrected(key, ours)
            self._retime(utterance, ours, result)
            written = (n for n, row in enumerate(ours.rows) if row.written)
            was_sure = dict(zip(written, fit.words.tolist(), strict=True))
            rows = zip(result.transcripts[key].rows, positions, strict=True)
            sure = [
                was_sure.get(n, row.word in aligner.vocabulary) for row, n in rows if row.written
            ]
            result.fits[key] = fit._replace(words=np.array(sure, bool))
        return result


def _table(learnt: LearntRefiner) -> Iterator[list[str]]:
    """All phones together under no name, and then each, the largest total error first."""
    groups = {phone: learnt.phones == phone for phone in sorted({*learnt.phones.tolist()})}
    order = sorted(groups, key=lambda phone: -learnt.before[groups[phone]].sum())
    for phone, rows in ({"": learnt.phones != ""} | {p: groups[p] for p in order}).items():
        errors = (f"{1000 * side[rows].mean():.1f}" for side in (learnt.before, learnt.after))
        yield [as_cell(phone), str(rows.sum()), *errors]


def _log_errors(learnt: LearntRefiner) -> None:
    (_, count, before, after), *phones = _table(learnt)
    said = f"Our boundaries were {before} ms from {count} corrected ones"
    if learnt.refiner.by_phone:
        log.info("%s, and are %s ms from them after learning, by cross-validation.", said, after)
    else:
        log.info("%s. Learning from so few did not help on held-out ones, and is not used.", said)
    starts = [
        f"{phone} {before} -> {after}" if learnt.refiner.by_phone else f"{phone} {before}"
        for phone, _, before, after in phones[:6]
    ]
    log.info("Mean errors in ms of the phones that add most to that: %s.", ", ".join(starts))
