"""Aligning with an annotator's corrections: keep them, and refine the rest as they would."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..acoustic.verifier import Verdict
from ..base.parallel import ordered_map
from ..corpus.corrections import read_corrections
from ..corpus.folders import FolderReader
from ..corpus.speaker import Speaker
from ..errors import counted, some_of
from ..io.transcripts import CORRECTIONS_HEAD, as_cell, csv_lines
from ..search.annotator import Examples, Learnt, examples, learn_from
from ..search.corrected import with_correction, with_pauses
from ..speaker.transcript import Transcript
from .align import Aligning
from .task import Fit, SpeakerResult, Task

log = logging.getLogger(__name__)


class Corrections:
    """The TextGrids in ``folder``, for the speech of ``source``."""

    def __init__(self, folder: Path, aligning: Aligning, source: FolderReader) -> None:
        self._folder, self._aligning, self._source = folder, aligning, source
        self._given = read_corrections(folder, source.corpus)
        self._pause = aligning.aligner.pause

    def examples(self, task: Task, cores: int) -> list[Examples]:
        """It aligns each speaker who has a correction, without refining."""

        def of_speaker(name: str) -> list[Examples | None]:
            result = task.run(speaker := self._source.speaker(name), 1)
            return [
                examples(
                    ours,
                    with_pauses(given.phones, ours.duration, self._pause),
                    spectrum,
                    self._pause,
                )
                for key, given in self._given.items()
                if (ours := result.transcripts.get(key)) and (spectrum := speaker.spectrum(key))
            ]

        spk2utt, keys = self._source.spk2utt, {k for k, own in self._given.items() if own.phones}
        names = [name for name, own in spk2utt.items() if not keys.isdisjoint(own)]
        refiner, self._aligning.refiner = self._aligning.refiner, None
        found = ordered_map(of_speaker, names, min(cores, len(names) or 1))
        parts = [each for own in found for each in own if each]
        self._aligning.refiner = refiner
        return parts

    def prepare(self, task: Task, cores: int, out: Path) -> Task:
        """Learns from them, and says in ``out`` how far we were. The task then keeps them."""
        kept = f"Keeping the corrections of {counted(len(self._given), 'utterance')}"
        log.info("%s from %s.", kept, self._folder)
        if not self._aligning.refiner:
            log.warning(
                "the other boundaries learn from corrections only with --boundaries=refined"
            )
        elif parts := self.examples(task, cores):
            learnt = learn_from(parts)
            self._aligning.refiner = learnt.refiner
            (out / "corrections.csv").write_bytes(csv_lines([CORRECTIONS_HEAD, *_table(learnt)]))
            _log_errors(learnt)
        elif self._given:
            log.warning("nothing is learnt, since no boundary of one of our phones was moved")
        return task._replace(run=lambda *work: self._kept(work[0], task.run(*work)))

    def _kept(self, speaker: Speaker, result: SpeakerResult) -> SpeakerResult:
        for each in (each for each in speaker.utterances if each.key in self._given):
            key, frames = each.key, len(each.features)
            seconds = speaker.seconds.get(key) or self._source.exp.framing.duration(frames)
            # The annotator's word stands, also where we had skipped the utterance.
            ours = result.transcripts.get(key, Transcript([], [], seconds))
            fit = (
                result.fits[key]
                if key in result.transcripts
                else Fit(Verdict.FITS, 1.0, np.zeros(frames, bool))
            )
            result.transcripts[key], positions = with_correction(
                ours, self._given[key], self._pause
            )
            written = (n for n, row in enumerate(ours.rows) if row.written)
            was_sure = dict(zip(written, fit.words.tolist(), strict=True))
            rows = zip(result.transcripts[key].rows, positions, strict=True)
            known = self._aligning.aligner.vocabulary
            sure = [was_sure.get(n, row.word in known) for row, n in rows if row.written]
            result.fits[key] = fit._replace(words=np.array(sure, bool))
            result.failed.pop(key, None)
        return result


def _table(learnt: Learnt) -> Iterator[list[str]]:
    """All phones together under no name, and then each, the furthest first."""
    groups = {phone: learnt.phones == phone for phone in sorted({*learnt.phones.tolist()})}
    order = sorted(groups, key=lambda phone: -learnt.before[groups[phone]].sum())
    for phone, rows in ({"": learnt.phones != ""} | {p: groups[p] for p in order}).items():
        errors = (f"{1000 * side[rows].mean():.1f}" for side in (learnt.before, learnt.after))
        yield [as_cell(phone), str(rows.sum()), *errors]


def _log_errors(learnt: Learnt) -> None:
    (_, count, before, after), *phones = _table(learnt)
    said = f"Our boundaries were {before} ms from {count} corrected ones"
    if learnt.refiner.by_phone:
        log.info("%s, and are %s ms from them after learning, by cross-validation.", said, after)
    else:
        log.info("%s. Learning from so few did not help on held-out ones, and is not used.", said)
    starts = [f"{phone} {before} -> {after}," for phone, _, before, after in phones[:6]]
    log.info("By phone, in ms: %s and the others in corrections.csv.", some_of(starts))
