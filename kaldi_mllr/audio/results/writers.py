"""What ``decode`` and ``align`` add to a folder of transforms, and say at the end."""

import gzip
import logging
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path

from ...adapt.fit.verifier import Verdict
from ...adapt.task import SpeakerResult
from ...base.word_errors import score, unscorable
from ...errors import counted
from ...gmm.front_end import FrontEnd
from ...kaldi.posteriors import write_alignment
from ...kaldi.stream import Writer, encode
from ...kaldi.text import write_lines
from ..align import fitting
from ..align.corrections import Corrections
from ..corpus.corpus import AudioCorpus, references
from .files import CORRECTIONS_HEAD, FIT_HEAD, as_cell, csv_lines, textgrid_name
from .times import PhoneOutputs, Times, write_words
from .transcript_errors import TranscriptErrors

log = logging.getLogger(__name__)
_KALDIS = ("final.mdl", "wav.scp", "feats.scp", "HCLG.fst", "L.fst", "lat.1.gz", "fsts.1.gz")


class FolderWriter:
    """Adds nothing, which suits ``adapt``.

    ``foreign`` are patterns that show another step's folder. One that ``has_words`` always adds
    ``words.ctm``.
    """

    has_words = decodes = False
    foreign: tuple[str, ...] = ("*.1.gz", "words.ctm")
    origins: Mapping[Path, str] | None = None

    def put(self, folder: Path, result: SpeakerResult) -> None:
        """Is called for each speaker."""

    def finish(self, folder: Path, failed: dict[str, str]) -> None:
        """Before ``folder`` is published."""

    def lasts(self, name: Path) -> bool:
        """Whether a file of the earlier result stays, though it is not written again."""
        return False

    def log_summary(self, out: Path, skipped: int) -> None:
        """Is called once the result is in place."""


class DecodeWriter(FolderWriter):
    """``symbols`` are the graph's words, in whose spelling any transcripts are scored against."""

    has_words = decodes = True
    foreign = (*_KALDIS, "phones.ctm", "ali.1.gz")

    def __init__(self, corpus: AudioCorpus, symbols: Collection[str], is_enrolled: bool) -> None:
        self._before = "as enrolled" if is_enrolled else "unadapted"
        self._corpus, self._symbols, self._times = corpus, symbols, Times(corpus)
        self._unadapted: dict[str, list[str]] = {}
        self._truth: dict[str, list[str]] = {}

    def put(self, folder: Path, result: SpeakerResult) -> None:
        self._times.put(folder, result)
        self._unadapted |= {k: v for k, v in result.unadapted.items() if k in result.transcripts}

    def finish(self, folder: Path, failed: dict[str, str]) -> None:
        self._times.finish(folder, failed)
        if self._unadapted:
            write_words(folder / "unadapted.txt", self._unadapted)
        typed = references(self._corpus, self._symbols)
        truth = {key: words for key, words in typed.items() if key in self._times.words}
        if truth and (problem := unscorable(truth, self._symbols)):
            log.warning("no error rate is given: %s", problem)
        elif truth:
            self._truth = truth
            write_words(folder / "reference.txt", truth)

    def log_summary(self, out: Path, skipped: int) -> None:
        words, truth = self._times.words, self._truth
        if truth:
            sides = {self._before: self._unadapted, "adapted": words}
            scores = {
                n: score(truth.values(), map(s.__getitem__, truth)) for n, s in sides.items() if s
            }
            rates = (
                f"{100 * sum(s['errors']) / s['words']:.2f}% {name}" for name, s in scores.items()
            )
            log.info("Word errors in %s: %s.", counted(len(truth), "utterance"), ", ".join(rates))
        done = counted(len(words), "utterance")
        log.info("Decoded %s (%d skipped) into %s.", done, skipped, out / "text")


class AlignWriter(FolderWriter):
    has_words = True
    foreign = _KALDIS

    def __init__(
        self,
        corpus: AudioCorpus,
        unknown_as: str,
        framing: FrontEnd,
        is_exact: bool,
        phones: PhoneOutputs,
        corrections: Corrections,
    ) -> None:
        self._corrections = corrections
        self._fitting = fitting.FittingWriter(corpus, framing)
        self._errors, self._is_exact = TranscriptErrors(unknown_as), is_exact
        self._times = Times(corpus, phones)
        self.origins = self._times.origins
        self._corpus, self._fits = corpus, dict[str, tuple[Verdict, float, float]]()

    def put(self, folder: Path, result: SpeakerResult) -> None:
        self._times.put(folder, result)
        for key, fit in result.fits.items():
            seconds = result.transcripts[key].duration if key in result.transcripts else 0.0
            self._fits[key] = (fit.verdict, fit.misfit, seconds)
        self._errors.put(result)
        self._fitting.put(result)
        with gzip.GzipFile(folder / "ali.1.gz", "ab", compresslevel=3, mtime=0) as archive:
            for key, alignment in result.alignments.items():
                write_alignment(writer := Writer(True), alignment)
                archive.write(encode(key) + b" " + writer.value())

    def _fit_row(self, key: str) -> list[str]:
        (verdict, misfit, seconds), at = self._fits[key], self._corpus.place_of(key)
        end = min(filter(None, (at.end, seconds and round(at.start + seconds, 3))), default=0)
        times = [f"{at.start:.3f}", f"{end:.3f}" if end else ""]
        who = map(as_cell, (at.recording, self._corpus.utt2spk[key]))
        return [
            *who,
            *times,
            as_cell(key),
            verdict.name.lower(),
            f"{misfit:.2f}" if seconds else "",
        ]

    def _named(self, key: str) -> str:
        at = self._corpus.place_of(key)
        return f"{key} ({at.recording} at {at.start:.1f} s)" if at.end else key

    def finish(self, folder: Path, failed: dict[str, str]) -> None:
        self._times.finish(folder, failed)
        self._fits = dict(sorted(self._fits.items(), key=lambda pair: (pair[1][0], -pair[1][1])))
        misfits = {key: misfit for key, (_, misfit, _) in self._fits.items() if key not in failed}
        worst_first = sorted(misfits, key=lambda key: -misfits[key])
        write_lines(folder / "fit.txt", {k: f"{misfits[k]:.2f}" for k in worst_first}, sort=False)
        (folder / "fit.csv").write_bytes(csv_lines([FIT_HEAD, *map(self._fit_row, self._fits)]))
        write_lines(
            folder / "unknown_words.txt", dict(self._errors.unknown.most_common()), sort=False
        )
        self._fitting.write(folder)
        if table := self._corrections.table:
            (folder / "corrections.csv").write_bytes(csv_lines([CORRECTIONS_HEAD, *table]))

    @cached_property
    def _textgrids(self) -> set[Path]:
        """The names that this run's recordings have, in either style."""
        corpus = self._corpus
        ours = {textgrid_name(corpus.place_of(key).recording) for key in corpus.utt2spk}
        mfas = {f"{corpus.relative_name(key)}.TextGrid" for key in corpus.utt2spk}
        return {Path("textgrids", name) for name in ours | mfas}

    def lasts(self, name: Path) -> bool:
        return name.suffix == ".TextGrid" and name not in self._textgrids

    def log_summary(self, out: Path, skipped: int) -> None:
        self._errors.warn(out, self._named)
        aligned = self._times.words
        if not self._is_exact and (self._errors.with_errors or len(aligned) < len(self._fits)):
            log.info("If the transcripts are right, --exact-transcripts gives every word a time.")
        log.info("%s ranks the utterances, the worst fit first.", out / "fit.csv")
        done = counted(len(aligned), "utterance")
        log.info("Aligned %s (%d skipped) into %s.", done, skipped, out)
