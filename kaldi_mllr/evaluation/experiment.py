"""Error rates of several methods at several amounts of adaptation speech."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

from ..adapt.estimator import SpeakerAdapter
from ..base.console import progress
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..corpus.corpus import Corpus, references
from ..corpus.folders import FolderReader
from ..errors import KaldiMllrError
from ..io.stream import encode
from ..io.text import read_lists, read_spk2utt
from ..search.decoder import Decoder, Hypothesis
from ..speaker.adaptation import Adaptation
from ..speaker.scores import SpeakerScores
from ..speaker.utterance import Utterance
from ..tasks.outputs import describe
from .contenders import Contender, read_adaptations
from .scoring import BASELINE, FRAMES_PER_SECOND, Record, make_row, score, unscorable

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class _TestSpeaker:
    """``enrolment`` is in the order of use, with None for an utterance that was skipped."""

    enrolment: list[tuple[str, Utterance | None]]
    tests: list[Utterance]
    references: list[list[str]]

    def speech(self, amount: int | None) -> list[Utterance]:
        if amount is None:
            return self.tests
        chosen = sorted(self.enrolment[:amount], key=lambda pair: encode(pair[0]))
        return [utterance for _, utterance in chosen if utterance]


def _split(folders: FolderReader, most: int) -> tuple[dict[str, list[str]], set[str]]:
    """Each speaker's utterances to adapt on, and the utterances to score."""
    data = folders.data
    order = data.spk2utt
    if (data.path / "adapt_order").exists():
        order = read_spk2utt(data.file("adapt_order"))
    enrolment = {speaker: order.get(speaker, [])[:most] for speaker in data.spk2utt}
    enrolled = {key for keys in enrolment.values() for key in keys}
    tests = {key for keys in data.spk2utt.values() for key in keys} - enrolled
    if (data.path / "test_utts").exists():
        tests = set(read_lists(data.file("test_utts")))
    if both := enrolled & tests:
        raise KaldiMllrError(
            f'{data.file("test_utts")}: "{min(both)}" would be both adapted on and scored.\n'
            "Keep test_utts apart from adapt_order, or lower --amounts."
        )
    if short := [speaker for speaker, keys in enrolment.items() if len(keys) < most]:
        log.warning(
            '%d speakers, such as "%s", have under %d utterances', len(short), short[0], most
        )
    if leaked := tests.intersection(folders.keys_behind_transforms()):
        raise KaldiMllrError(
            f"the fMLLR transforms were fitted to the transcript of "
            f'"{min(leaked)}", which would be scored.\n'
            "Align only the utterances to adapt on, or give another --transform-dir."
        )
    return enrolment, tests


def _references(data: Corpus, symbols: Collection[str]) -> dict[str, list[str]]:
    """A data folder's ``text`` is scored as it stands, as Kaldi does."""
    if not data.has_transcripts:
        raise KaldiMllrError(
            f"{data.path} has no transcripts to score against.\nAdd them, as text."
        )
    text = read_lists(data.file("text")) if data.is_kaldis else references(data, symbols)
    if problem := unscorable(text, symbols):
        raise KaldiMllrError(
            f"{data.path}: {problem}.\nSpell the transcripts as the graph's words.txt does."
        )
    return text


def _test_speakers(
    folders: FolderReader, most: int, symbols: Collection[str]
) -> dict[str, _TestSpeaker]:
    (enrolment, tests), text, speakers = (
        _split(folders, most),
        _references(folders.data, symbols),
        {},
    )
    with contextlib.ExitStack() as stack:
        plain = stack.enter_context(folders.unaligned())
        aligned = stack.enter_context(folders.aligned()) if folders.ali_dir else plain
        for speaker, keys in folders.data.spk2utt.items():
            scored = []
            for key in sorted(tests.intersection(keys), key=encode):
                if key not in text:
                    folders.checker.skip(key, "it has no transcript")
                elif utterance := plain(speaker, key):
                    scored.append((utterance, text[key]))
            if scored:
                used = [(key, aligned(speaker, key)) for key in enrolment[speaker]]
                speakers[speaker] = _TestSpeaker(used, *map(list, zip(*scored, strict=True)))
    if not speakers or (most and not any(s.speech(most) for s in speakers.values())):
        raise KaldiMllrError(
            f"{folders.data.path} leaves no utterance to {'adapt on' if speakers else 'score'}.\n"
            "Check the alignments, text and test_utts, or lower --amounts."
        )
    return speakers


class Experiment:
    """``amounts`` of None means no transcripts: adapt on the very utterances that are scored."""

    def __init__(
        self,
        folders: FolderReader,
        adapter: SpeakerAdapter,
        decoder: Decoder,
        amounts: tuple[int, ...] | None,
        workers: int,
    ) -> None:
        self._folders, self._adapter, self._decoder = folders, adapter, decoder
        self._amounts: tuple[int | None, ...] = amounts or (None,)
        self._workers = workers
        self._test_speakers = _test_speakers(folders, max(amounts or (0,)), decoder.symbols)
        self._start = folders.initial("feature")
        self._baseline: dict[str, list[Hypothesis]] = {}

    def _decode(
        self, speaker: str, adaptation: Adaptation, adapter: SpeakerAdapter | None = None
    ) -> list[Hypothesis]:
        gmms = (adapter or self._adapter).gmms(adaptation)
        scores = SpeakerScores.of(gmms, adaptation.feature_transform)
        return self._decoder.decode(scores, self._test_speakers[speaker].tests)

    def _record(self, speaker: str, amount: int | None, hypotheses: list[Hypothesis]) -> Record:
        test_speaker = self._test_speakers[speaker]
        frames = sum(len(utterance.features) for utterance in test_speaker.speech(amount))
        scored = score(test_speaker.references, (hypothesis.words for hypothesis in hypotheses))
        keys = (utterance.key for utterance in test_speaker.tests)
        scored["said"] = {k: " ".join(h.words) for k, h in zip(keys, hypotheses, strict=True)}
        if amount == 0:
            lines = map(" ".join, test_speaker.references)
            scored["references"] = dict(zip(scored["said"], lines, strict=True))
        return scored | {"seconds": frames / FRAMES_PER_SECOND}

    def _each(self, work: Callable[[str], T], doing: str) -> Iterator[tuple[str, T]]:
        names = self._test_speakers
        with contextlib.closing(ordered_map(work, names, self._workers)) as results:
            yield from zip(names, progress(results, len(names), "speakers", doing), strict=True)

    def _row(self, contender: Contender, amount: int | None) -> Record:
        table: dict[str, Adaptation] = {}
        if contender.rspecifier:
            rspecifier = contender.rspecifier.replace("{n}", str(amount))
            table = read_adaptations(rspecifier, self._adapter, set(self._test_speakers))
            for speaker in self._test_speakers.keys() - table.keys():
                log.warning('"%s" is not in %s, and stays unadapted', speaker, rspecifier)

        def work(speaker: str) -> Record:
            speech, first = self._test_speakers[speaker].speech(amount), self._baseline[speaker]
            adaptation, extra, found = table.get(speaker), {}, None
            if unsupervised := contender.unsupervised:
                found = unsupervised.recognise(speech, self._start, first)
                adaptation = found.adaptation
                if contender.transforms_only:
                    adaptation, found = unsupervised.final(speech, found, bool(self._start)), None
            elif contender.adapter:
                adaptation = contender.adapter.adapt(Spool(speech), self._start)
            if adaptation and contender.adapter:
                extra = {"details": describe(contender.adapter, speaker, adaptation)}
                if contender.adapter.tree is not self._adapter.tree:
                    extra["details"]["tree"] = contender.adapter.tree.parents.tolist()
                if contender.transforms_only:
                    adaptation = replace(adaptation, refined=None)
            if found:
                first = found.hypotheses
            elif adaptation and (self._start or not adaptation.is_identity):
                first = self._decode(speaker, adaptation, contender.adapter)
            return self._record(speaker, amount, first) | extra

        return make_row(contender.label, amount, dict(self._each(work, contender.label)))

    def run(self, contenders: list[Contender]) -> list[Record]:
        """One row for the unadapted model, and one for each contender and amount."""
        for contender in contenders:
            if contender.adapter and not (contender.unsupervised and contender.unsupervised.fmllr):
                self._folders.initial(contender.adapter.options.space)
        start = self._start or Adaptation()
        self._baseline = dict(self._each(lambda speaker: self._decode(speaker, start), BASELINE))
        records = {key: self._record(key, 0, found) for key, found in self._baseline.items()}
        rows = [make_row(BASELINE, 0, records)]
        for contender in contenders:
            for amount in self._amounts:
                rows.append(row := self._row(contender, amount))
                log.info("%s, %s: WER %.2f", row["method"], amount or "all", row["wer"])
        self._folders.checker.log_counts()
        return rows
