"""Decoding or aligning a whole corpus on all cores, into a folder."""

from __future__ import annotations

import contextlib
import gzip
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..acoustic.front_end import FrontEnd
from ..acoustic.posteriors import Posteriors
from ..base import limits
from ..base.arrays import Array
from ..base.console import progress
from ..base.option import option
from ..base.parallel import all_cores, ordered_map
from ..base.spool import Spool
from ..corpus.checks import warn_skipped
from ..corpus.corpus import Corpus
from ..corpus.features import FeatureSource
from ..corpus.folders import AudioOptions
from ..errors import KaldiMllrError, Unusable
from ..io.exp_dir import ExpDir
from ..io.files import plain, staged_folder
from ..io.kaldi.front_end import read_mfcc_config
from ..io.kaldi.posteriors import write_alignment
from ..io.kaldi.regtree import write_tree
from ..io.stream import Writer, encode
from ..io.text import write_lines
from ..io.transcripts import ctm_lines, renew_textgrids, textgrid, textgrid_name
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from .outputs import OutputOptions, ResultWriter
from .task import SpeakerResult, Speech, Transcriber

# Files that one run may write and the next may not.
_OPTIONAL = (
    *("trans.1", "xforms.ark", "gmms.ark", "regtree", "ali.1.gz", "phones.ctm", "fit.txt"),
    *("unknown_words.txt", "unadapted.txt", "reference.txt"),
)
_OTHERS = ("final.mdl", "wav.scp", "feats.scp", "HCLG.fst", "L.fst", "lat.1.gz", "fsts.1.gz")


@dataclass(frozen=True, kw_only=True)
class RunOptions(AudioOptions):
    """What ``decode`` and ``align`` share."""

    regtree: str | None = option(None, "The regression tree. By default the model's, or a new one.")
    keep_gmms: bool = option(
        False,
        "Also write gmms.ark, for gmm-latgen-map. It is as large as the model for each speaker.",
    )
    num_threads: int | None = option(None, "Cores to use. By default all.", least=1, most=1024)


def front_end_for(exp: ExpDir, corpus: Corpus, options: AudioOptions) -> FrontEnd:
    """For stored features only its times matter, and without settings those are Kaldi's usual."""
    if corpus.clips is not None:
        return exp.front_end(options.mfcc_config, options.pitch_config)
    config = options.mfcc_config or exp.mfcc_config()
    return FrontEnd(read_mfcc_config(config)) if config else FrontEnd()


def check_out_dir(out: Path, inputs: list[str], aligning: bool) -> None:
    foreign = [*_OTHERS, "unadapted.txt" if aligning else "phones.ctm"]
    if not (out / "words.ctm").exists():
        foreign += ["text", *_OPTIONAL]
    if (out.exists() and not out.is_dir()) or out.resolve() in (Path(n).resolve() for n in inputs):
        problem = "is one of the inputs" if out.is_dir() else "is not a folder"
    elif held := [name for name in foreign if (out / name).exists()]:
        problem = f"holds another step's work, such as {held[0]}"
    else:
        return
    raise KaldiMllrError(f"{out} {problem}.\nGive a folder of its own for the output.")


def checked_utterance(key: str, features: Array) -> Utterance:
    if not np.abs(features).max() < limits.MAGNITUDE:
        raise Unusable("its features hold NaN or huge values")
    return Utterance(
        features.astype(np.float32, copy=False), Posteriors.unknown(len(features)), key=key
    )


def _results(
    transcriber: Transcriber, corpus: Corpus, workers: int, needs_text: bool
) -> Iterator[tuple[str, SpeakerResult]]:
    speakers = sorted((name for name, keys in corpus.spk2utt.items() if keys), key=encode)
    # With fewer speakers than cores, each speaker's utterances are spread instead.
    transcriber.workers = workers if len(speakers) < workers else 1
    source = FeatureSource(corpus, transcriber.exp, transcriber.front_end, transcriber.workers)

    def work(speaker: str) -> SpeakerResult:
        failed, texts = {}, {}

        def load() -> Iterator[Utterance]:
            for key in sorted(corpus.spk2utt[speaker], key=encode):
                try:
                    utterance = checked_utterance(key, source(speaker, key))
                    if needs_text:
                        texts[key] = corpus.transcript(key)
                    yield utterance
                except Unusable as why:
                    failed[key] = str(why)

        result = transcriber(Speech(Spool(load()), source.seconds, texts))
        result.failed |= failed
        return result

    found = ordered_map(work, speakers, workers // transcriber.workers)
    with source, contextlib.closing(found):
        yield from zip(speakers, progress(found, len(speakers), "speakers"), strict=True)


class CorpusRun:
    """Runs a transcriber, and keeps what a command then reports. ``aligning`` says which kind."""

    def __init__(
        self, transcriber: Transcriber, corpus: Corpus, options: RunOptions, aligning: bool
    ) -> None:
        self._transcriber, self._corpus, self._options = transcriber, corpus, options
        self._aligning = aligning
        self.words: dict[str, list[str]] = {}
        self.unadapted: dict[str, list[str]] = {}
        self.failed = dict.fromkeys(
            corpus.without_speaker, "it has no speaker in spk2utt or utt2spk"
        )
        self.misfit: dict[str, float] = {}
        self.unknown: Counter[str] = Counter()
        self._speakers: dict[str, str] = {}
        # A recording is written once all of its segments have come.
        self._waiting = Counter(
            corpus.place_of(k).recording for own in corpus.spk2utt.values() for k in own
        )
        self._parts: dict[str, dict[str, list[Transcript]]] = defaultdict(dict)

    def _write_recording(self, folder: Path, recording: str) -> None:
        speakers = self._parts.pop(recording)
        for tier in ("words", "phones") if self._aligning else ("words",):
            intervals = [
                i for own in speakers.values() for each in own for i in getattr(each, tier)
            ]
            with open(folder / f"{tier}.ctm", "ab") as file:
                file.write(ctm_lines(recording, sorted(intervals, key=lambda i: i.start)))
        if self._aligning:
            (folder / "textgrids").mkdir(exist_ok=True)
            (folder / "textgrids" / textgrid_name(recording)).write_bytes(textgrid(speakers))

    def _take(self, folder: Path, speaker: str, result: SpeakerResult) -> None:
        for key in sorted(self._corpus.spk2utt[speaker], key=encode):
            place, self._speakers[key] = self._corpus.place_of(key), speaker
            if transcript := result.transcripts.get(key):
                self.words[key] = [word.label for word in transcript.words]
                self._parts[place.recording].setdefault(speaker, []).append(
                    transcript.moved(place.start)
                )
            else:
                warn_skipped(key, result.failed[key])
            self._waiting[place.recording] -= 1
            if not self._waiting[place.recording] and place.recording in self._parts:
                self._write_recording(folder, place.recording)
        if result.alignments:
            with gzip.GzipFile(folder / "ali.1.gz", "ab", compresslevel=3, mtime=0) as archive:
                for key, alignment in result.alignments.items():
                    write_alignment(writer := Writer(True), alignment)
                    archive.write(encode(key) + b" " + writer.value())
        self.failed |= result.failed
        self.unadapted |= result.unadapted
        self.misfit |= result.misfit
        self.unknown += result.unknown

    def _writer(self, folder: Path) -> ResultWriter:
        adapter = self._transcriber.adapter
        in_model = adapter.options.space == "model"
        if self._options.keep_gmms and not in_model:
            raise KaldiMllrError("--space=feature leaves no GMMs to keep.\nDrop --keep-gmms.")
        gmms = f"ark:{plain(folder / 'gmms.ark')}" if self._options.keep_gmms else None
        output = OutputOptions(write_details=plain(folder / "details.jsonl"), write_gmms=gmms)
        xforms = f"ark:{plain(folder / 'xforms.ark')}" if in_model else None
        if in_model:
            write_tree(plain(folder / "regtree"), adapter.tree)
        return ResultWriter(adapter, output, xforms, f"ark:{plain(folder / 'trans.1')}")

    @contextlib.contextmanager
    def into(self, out: Path) -> Iterator[Path]:
        """Does the work, and yields a folder for more files. All then replace those of ``out``."""
        unit = self._transcriber.adapter.context.identity("feature").feature_transform
        workers = self._options.num_threads or all_cores()
        with staged_folder(out) as folder:
            with (writer := self._writer(folder)):
                for speaker, result in _results(
                    self._transcriber, self._corpus, workers, self._aligning
                ):
                    self._take(folder, speaker, result)
                    if result.adaptation.feature_transform is None:
                        result.adaptation = replace(result.adaptation, feature_transform=unit)
                    writer.put(speaker, result.adaptation)
            if not self.words:
                key, why = next(iter(self.failed.items()))
                raise KaldiMllrError(
                    f"none of the {len(self.failed)} utterances of {self._corpus.path} could be "
                    f"{'aligned' if self._aligning else 'decoded'}.\n"
                    f'Mend what is named above; for "{key}", {why}.'
                )
            write_lines(
                folder / "text", {key: " ".join(words) for key, words in self.words.items()}
            )
            write_lines(folder / "utt2spk", self._speakers)
            write_lines(folder / "failed.txt", self.failed)
            (folder / "num_jobs").write_text("1\n")
            yield folder
            stale = [name for name in _OPTIONAL if not (folder / name).exists()]
            if self._aligning:
                stale += [
                    f"textgrids/{name}"
                    for name in renew_textgrids(out / "textgrids", folder / "textgrids")
                ]
        for name in stale:
            (out / name).unlink(missing_ok=True)
        writer.log_summary(len(self.words), len(self.failed), about_gmms=False)
