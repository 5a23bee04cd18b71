"""Error rates of several methods at several amounts of adaptation speech."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from tqdm import tqdm

from ..adapt.decoder import Decoder, Hypothesis
from ..adapt.estimator import SpeakerAdapter
from ..adapt.outputs import describe
from ..adapt.scores import SpeakerScores
from ..base.parallel import ordered_map
from ..base.spool import Spool
from ..data.folders import FolderReader
from ..errors import KaldiMllrError
from ..io.stream import encode
from ..io.text import read_lists, read_spk2utt
from ..speaker.adaptation import Adaptation
from ..speaker.utterance import Utterance
from .contenders import Contender, read_adaptations
from .scoring import BASELINE, FRAMES_PER_SECOND, Record, make_row, score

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


def _test_speakers(folders: FolderReader, most: int) -> dict[str, _TestSpeaker]:
    (enrolment, tests), text, speakers = _split(folders, most), folders.data.text(), {}
    with contextlib.ExitStack() as stack:
        plain = stack.enter_context(folders.unaligned())
        aligned = stack.enter_context(folders.aligned()) if folders.ali_dir else plain
        for speaker, keys in folders.data.spk2utt.items():
            scored = []
            for key in sorted(tests.intersection(keys), key=encode):
                if key not in text:
                    folders.checker.skip(key, f"it has no line in {folders.data.file('text')}")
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
        self._test_speakers = _test_speakers(folders, max(amounts or (0,)))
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
        return scored | {"seconds": frames / FRAMES_PER_SECOND}

    def _each(self, work: Callable[[str], T], bar: tqdm[Any]) -> Iterator[tuple[str, T]]:
        with contextlib.closing(ordered_map(work, self._test_speakers, self._workers)) as results:
            for pair in zip(self._test_speakers, results, strict=True):
                bar.update()
                yield pair

    def _row(self, contender: Contender, amount: int | None, bar: tqdm[Any]) -> Record:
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

        return make_row(contender.label, amount, dict(self._each(work, bar)))

    def run(self, contenders: list[Contender]) -> list[Record]:
        """One row for the unadapted model, and one for each contender and amount."""
        for contender in contenders:
            if contender.adapter and not (contender.unsupervised and contender.unsupervised.fmllr):
                self._folders.initial(contender.adapter.options.space)
        total = len(self._test_speakers) * (1 + len(contenders) * len(self._amounts))
        # tqdm's helper thread would be copied, mid-flight, into every forked worker.
        tqdm.monitor_interval = 0
        with tqdm(total=total, unit="speaker", disable=None, leave=False) as bar:
            start = self._start or Adaptation()
            self._baseline = dict(self._each(lambda speaker: self._decode(speaker, start), bar))
            records = {
                key: self._record(key, 0, hypotheses) for key, hypotheses in self._baseline.items()
            }
            rows = [make_row(BASELINE, 0, records)]
            for contender in contenders:
                for amount in self._amounts:
                    rows.append(row := self._row(contender, amount, bar))
                    if bar.disable:
                        log.info("%s, %s: WER %.2f", row["method"], amount or "all", row["wer"])
        return rows
