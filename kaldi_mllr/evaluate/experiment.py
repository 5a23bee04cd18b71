"""Error rates of several methods at several amounts of adaptation speech."""

import contextlib
import logging
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..adapt.model import OpenedModel
from ..adapt.one_pass import PassAdapter
from ..adapt.outputs import describe
from ..adapt.scores import SpeakerScores
from ..audio.corpus.corpus import AudioCorpus, references
from ..audio.corpus.reader import AudioReader
from ..audio.recognise.decoder import Decoder
from ..audio.recognise.task import Decoding
from ..base.log import progress
from ..base.pool import ordered_map
from ..base.spool import Spool
from ..base.word_errors import score, unscorable
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..estimators.utterance import Labels, Utterance
from ..gmm.model import Gmms
from ..kaldi.adaptations import adaptations_of
from ..kaldi.checks import warn_skipped
from ..kaldi.speaker import Speaker
from ..kaldi.stream import encode
from ..kaldi.tables import read_table
from ..kaldi.text import read_lists, read_spk2utt
from .scoring import BASELINE, FRAMES_PER_SECOND, Record, make_row

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Contender:
    """A method has a ``model``; a table has an ``rspecifier``, with ``{n}`` for the amount."""

    label: str
    model: OpenedModel | None = None
    decoding: Decoding | None = None
    transforms_only: bool = False
    rspecifier: str | None = None


def _read_adaptations(
    rspecifier: str, model: OpenedModel, speakers: set[str]
) -> dict[str, Adaptation]:
    """A table of MLLR transforms, GMMs or fMLLR matrices; each entry says which it is."""
    form = adaptations_of(model.model.gmms, model.tree)
    table = {key: entry for key, entry in read_table(rspecifier, form) if key in speakers}
    if not table:
        raise KaldiMllrError(
            f"{rspecifier} has none of the data's speakers.\nEstimate it with --spk2utt."
        )
    return table


def _changes(adaptation: Adaptation, gmms: Gmms) -> bool:
    """A table of GMMs holds the model itself for a speaker who was not adapted to."""
    if (refined := adaptation.refined) is None:
        return not adaptation.is_identity
    return not all(
        np.allclose(getattr(refined, part), getattr(gmms, part), 1e-4, 1e-6)
        for part in ("means", "variances", "weights")
    )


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


def _split(folders: AudioReader, maximum: int) -> tuple[dict[str, list[str]], set[str]]:
    """Each speaker's utterances to adapt on, and the utterances to score."""
    data = folders.corpus
    order = data.spk2utt
    if (data.path / "adapt_order").exists():
        order = read_spk2utt(data.file("adapt_order"))
    enrolment = {speaker: order.get(speaker, [])[:maximum] for speaker in data.spk2utt}
    enrolled = {key for keys in enrolment.values() for key in keys}
    tests = data.utt2spk.keys() - enrolled
    if (data.path / "test_utts").exists():
        tests = set(read_lists(data.file("test_utts")))
    if both := enrolled & tests:
        raise KaldiMllrError(
            f'{data.file("test_utts")}: "{min(both)}" would be both adapted on and scored.\n'
            "Keep test_utts apart from adapt_order, or lower --amounts."
        )
    if short := [speaker for speaker, keys in enrolment.items() if len(keys) < maximum]:
        log.warning(
            '%d speakers, such as "%s", have under %d utterances', len(short), short[0], maximum
        )
    if leaked := tests.intersection(folders.keys_behind_transforms()):
        raise KaldiMllrError(
            f"the fMLLR transforms were fitted to the transcript of "
            f'"{min(leaked)}", which would be scored.\n'
            "Align only the utterances to adapt on, or give another --transform-dir."
        )
    return enrolment, tests


def _references(data: AudioCorpus, symbols: Collection[str]) -> dict[str, list[str]]:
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
    folders: AudioReader, maximum: int, symbols: Collection[str]
) -> dict[str, _TestSpeaker]:
    (enrolment, tests), speakers = _split(folders, maximum), {}
    text, used, skipped = _references(folders.corpus, symbols), 0, dict[str, str]()
    with folders:
        for name, keys in folders.spk2utt.items():
            skipped |= {k: "it has no transcript" for k in keys if k in tests and k not in text}
            tested = folders.load(name, (k for k in keys if k in tests and k in text), False)
            enrolled = folders.load(name, enrolment[name] if tested.utterances else [], True)
            skipped |= {**tested.failed, **enrolled.failed}
            used += len(tested.utterances) + len(enrolled.utterances)
            if scored := list(tested.utterances):
                by_key = {utterance.key: utterance for utterance in enrolled.utterances}
                ordered = [(key, by_key.get(key)) for key in enrolment[name]]
                speakers[name] = _TestSpeaker(ordered, scored, [text[u.key] for u in scored])
    for key, why in skipped.items():
        warn_skipped(key, why)
    log.info("Using %d utterances (%d skipped).", used, len(skipped))
    if not speakers or (maximum and not any(s.speech(maximum) for s in speakers.values())):
        raise KaldiMllrError(
            f"{folders.corpus.path} leaves no utterance to {'adapt on' if speakers else 'score'}.\n"
            "Check the alignments, text and test_utts, or lower --amounts."
        )
    return speakers


class Experiment:
    """``amounts`` of None means no transcripts: adapt on the very utterances that are scored."""

    def __init__(
        self,
        folders: AudioReader,
        model: OpenedModel,
        decoder: Decoder,
        amounts: tuple[int, ...] | None,
        workers: int,
    ) -> None:
        self._model, self._decoder = model, decoder
        self._amounts: tuple[int | None, ...] = amounts or (None,)
        self._workers = workers
        self._test_speakers = _test_speakers(folders, max(amounts or (0,)), decoder.symbols)
        self._baseline: dict[str, list[Labels]] = {}

    def _decode(self, speaker: str, adaptation: Adaptation, model: OpenedModel) -> list[Labels]:
        scores = SpeakerScores.of(model.gmms(adaptation), adaptation.feature_transform)
        return self._decoder.decode(scores, self._test_speakers[speaker].tests)

    def _record(self, speaker: str, amount: int | None, hypotheses: list[Labels]) -> Record:
        test_speaker = self._test_speakers[speaker]
        frames = sum(len(utterance.features) for utterance in test_speaker.speech(amount))
        scored = score(test_speaker.references, (hypothesis.words for hypothesis in hypotheses))
        keys = (utterance.key for utterance in test_speaker.tests)
        scored["said"] = {k: " ".join(h.words) for k, h in zip(keys, hypotheses, strict=True)}
        if amount == 0:
            lines = map(" ".join, test_speaker.references)
            scored["references"] = dict(zip(scored["said"], lines, strict=True))
        return scored | {"seconds": frames / FRAMES_PER_SECOND}

    def _map_speakers(self, work: Callable[[str], T], doing: str) -> Iterator[tuple[str, T]]:
        names = self._test_speakers
        with contextlib.closing(ordered_map(work, names, self._workers)) as results:
            yield from zip(names, progress(results, len(names), "speakers", doing), strict=True)

    def _row(self, contender: Contender, amount: int | None) -> Record:
        table: dict[str, Adaptation] = {}
        if contender.rspecifier:
            rspecifier = contender.rspecifier.replace("{n}", str(amount))
            table = _read_adaptations(rspecifier, self._model, set(self._test_speakers))
            for speaker in self._test_speakers.keys() - table.keys():
                log.warning('"%s" is not in %s, and stays unadapted', speaker, rspecifier)

        def work(speaker: str) -> Record:
            speech, first = self._test_speakers[speaker].speech(amount), self._baseline[speaker]
            adaptation, extra, decoded, model = table.get(speaker), {}, None, contender.model
            if decoding := contender.decoding:
                whole = Speaker(speaker, Spool(speech))
                state, paths = decoding.recognise(whole, given=first)
                if contender.transforms_only:
                    adaptation = decoding.passes.final(whole, state, paths, without_fmllr=True)
                else:
                    adaptation, decoded = decoding.passes.last(whole, state), paths.hypotheses
            elif model:
                adaptation = PassAdapter(model).adapt(Spool(speech), model.start)
            if adaptation and model:
                extra = {"details": describe(model, speaker, adaptation)}
                if (tree := model.adapter.context.tree) is not self._model.tree:
                    extra["details"]["tree"] = tree.parents.tolist()
                if contender.transforms_only:
                    adaptation = replace(adaptation, refined=None)
            if decoded:
                first = decoded
            elif adaptation and (self._model.start or not adaptation.is_identity):
                first = self._decode(speaker, adaptation, model or self._model)
            adapted = bool(adaptation and _changes(adaptation, self._model.model.gmms))
            return self._record(speaker, amount, first) | extra | {"adapted": adapted}

        return make_row(contender.label, amount, dict(self._map_speakers(work, contender.label)))

    def run(self, contenders: list[Contender]) -> list[Record]:
        """One row for the unadapted model, and one for each contender and amount."""
        start = self._model.start or Adaptation()
        decoded = self._map_speakers(
            lambda speaker: self._decode(speaker, start, self._model), BASELINE
        )
        self._baseline = dict(decoded)
        records = {key: self._record(key, 0, labels) for key, labels in self._baseline.items()}
        rows = [make_row(BASELINE, 0, records)]
        for contender in contenders:
            for amount in self._amounts:
                rows.append(row := self._row(contender, amount))
                cell = f"{row['method']}, {amount or 'all'}"
                log.info("%s: WER %.2f", cell, row["wer"])
                if not row["adapted_speakers"]:
                    log.warning(
                        "%s: no speaker was adapted to, so the rate is not the method's; "
                        "give more speech, or lower mllr-min-count",
                        cell,
                    )
        return rows
