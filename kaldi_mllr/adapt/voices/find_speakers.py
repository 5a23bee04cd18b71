"""Speakers for utterances that have no labels: label them unadapted, and group them by voice."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from ...base.arrays import Array
from ...base.log import progress
from ...base.options import OptionGroup, option
from ...base.pool import ordered_map
from ...base.spool import Spool
from ...errors import counted, first_few
from ...estimators.utterance import Labels, Utterance
from ...gmm.features import Pipeline, cmvn_stats
from ...gmm.posteriors import Posteriors
from ...kaldi.folders.corpus import Corpus
from ...kaldi.folders.features import RawFeatures
from ...kaldi.speaker import Speaker
from ..model import OpenedModel
from ..task import Task
from .grouping import group_voices
from .meter import Voice, VoiceMeter

log = logging.getLogger(__name__)

Groups = dict[str, list[str]]
Alignments = Iterable[tuple[str, Array]]

# A word or two is too little for a cepstral mean, so it borrows this many frames from the corpus.
BORROWED_FRAMES = 100.0
_CHUNK, _SAMPLE = 16, 200


@dataclass(frozen=True, kw_only=True)
class FindSpeakersOption(OptionGroup):
    find_speakers: bool = option(
        False, "Ignore the speaker labels, and group the utterances by voice."
    )


class UnlabelledSpeech:
    """Utterances that have no speaker yet: their ``keys``, and features before the pipeline."""

    def __init__(
        self, pipeline: Pipeline, keys: list[str], raw_utterances: Spool[RawFeatures]
    ) -> None:
        self.keys, self._pipeline, self._raws = keys, pipeline, raw_utterances
        self._positions = {key: number for number, key in enumerate(keys)}
        self._corpus = cmvn_stats(raw.observed for raw in raw_utterances)

    def raw(self, key: str) -> RawFeatures:
        return self._raws[self._positions[key]]

    def cmvn(self, keys: list[str]) -> Array:
        stats = cmvn_stats(self.raw(key).observed for key in keys)
        assert stats is not None and self._corpus is not None
        return stats + self._corpus * (BORROWED_FRAMES / self._corpus[0, -1])

    def features(self, key: str, stats: Array | None) -> Array:
        features = self.raw(key).features
        assert features is not None
        return self._pipeline(features, stats)

    def find_groups(
        self, model: OpenedModel, label: Callable[[Groups, bool], Alignments], has_texts: bool
    ) -> Groups:
        """``label`` aligns or decodes the speech of some groups: unadapted, or after one pass."""
        alone = {key: [key] for key in self.keys}
        groups, unplaced, is_unsure = self._groups(model, label(alone, False))
        # Transcripts give good labels at once, but an unadapted decoder does not.
        if is_unsure or not has_texts:
            groups, unplaced, _ = self._groups(model, label(groups, True))
        _log_groups(groups, unplaced)
        return groups

    def _groups(self, model: OpenedModel, alignments: Alignments) -> tuple[Groups, list[str], bool]:
        """The groups, the keys that could not be placed, and whether better labels may change
        them."""
        meter, placed = VoiceMeter(model.adapter.context, model.gmms(None)), list[str]()

        def voices() -> Iterator[Voice]:
            for key, ids in (pair for pair in alignments if pair[0] in self._positions):
                if voice := meter(self.features(key, self._corpus), ids):
                    placed.append(key)
                    yield voice

        numbers, is_unsure, _ = group_voices(Spool(voices()))
        members: list[list[str]] = [[] for _ in range(numbers.max(initial=-1) + 1)]
        group_of = dict(zip(placed, numbers.tolist(), strict=True))
        for key in filter(group_of.__contains__, self.keys):
            members[group_of[key]].append(key)
        unplaced = [key for key in self.keys if key not in group_of]
        members += [[key] for key in unplaced]
        width = max(len(str(len(members))), 3)
        return (
            {f"voice{n:0{width}}": keys for n, keys in enumerate(members, 1)},
            unplaced,
            is_unsure,
        )


def _log_groups(groups: Groups, unplaced: list[str]) -> None:
    placed = counted(sum(map(len, groups.values())) - len(unplaced), "utterance")
    log.info("Grouped %s into %s.", placed, counted(len(groups) - len(unplaced), "speaker"))
    if unplaced:
        said = counted(len(unplaced), "utterance")
        log.warning(
            "%s with too little speech to place, each kept as a speaker: %s",
            said,
            first_few(unplaced),
        )


class FoundSpeakers:
    """Finds the ``groups`` with the task's own labels. ``texts`` are for aligning."""

    def __init__(
        self, task: Task, speech: UnlabelledSpeech, texts: Mapping[str, str], cores: int
    ) -> None:
        self._task, self.speech, self._texts, self._cores = task, speech, texts, cores
        self._labels: Spool[Labels] = Spool()
        self._label_of: dict[str, int] = {}
        self._unadapted: dict[str, list[str]] = {}
        self.groups = speech.find_groups(task.model, self._label, bool(texts))

    def _speaker(self, name: str, parts: list[list[str]]) -> Speaker:
        """Each of the ``parts`` has a cepstral mean of its own."""
        keys, first = [key for part in parts for key in part], {}

        def utterances() -> Iterator[Utterance]:
            for part, stats in zip(parts, map(self.speech.cmvn, parts), strict=True):
                for key in part:
                    features = self.speech.features(key, stats)
                    yield Utterance(
                        features, Posteriors.unknown(len(features)), key=key, speaker=name
                    )

        for key in filter(self._label_of.__contains__, keys):
            first[key] = self._labels[self._label_of[key]]
        raw_utterances = Spool(replace(self.speech.raw(key), features=None) for key in keys)
        return Speaker(
            name,
            Spool(utterances()),
            seconds={key: raw.seconds for key, raw in zip(keys, raw_utterances, strict=True)},
            texts={key: self._texts[key] for key in keys if key in self._texts},
            headers={key: raw.header for key, raw in zip(keys, raw_utterances, strict=True)},
            first=first,
            raw_utterances=raw_utterances,
        )

    def _label(self, groups: Groups, adapted: bool) -> Alignments:
        label, listed = self._task.label, list(groups.values())
        assert label
        # Single utterances go to a worker several at a time.
        size = 1 if adapted else _CHUNK
        jobs = [listed[at : at + size] for at in range(0, len(listed), size)]
        results = ordered_map(
            lambda parts: label(self._speaker("", parts), adapted), jobs, self._cores
        )
        labels = (hypothesis for job in results for hypothesis in job)
        self._labels = Spool(progress(labels, len(self.speech.keys), "utterances", "listening"))
        keys = (key for parts in jobs for part in parts for key in part)
        self._label_of = {key: number for number, key in enumerate(keys)}
        if not adapted:
            self._unadapted = {
                k: x.words for k, x in zip(self._label_of, self._labels, strict=True)
            }
        return ((k, x.alignment) for k, x in zip(self._label_of, self._labels, strict=True))

    def speaker(self, name: str) -> Speaker:
        unadapted = {key: self._unadapted[key] for key in self.groups[name]}
        return replace(self._speaker(name, [self.groups[name]]), unadapted=unadapted)


_SUGGESTION = "%s; with --find-speakers, utterances of one voice are adapted to together."


def suggest_for_labels(corpus: Corpus, flag: str = "--find-speakers") -> None:
    alone = sum(len(keys) == 1 for keys in corpus.spk2utt.values())
    if alone >= max(0.9 * len(corpus.spk2utt), 8):
        log.info(
            _SUGGESTION.replace("--find-speakers", flag), "Nearly every speaker has one utterance"
        )


def suggest_for_voices(
    model: OpenedModel, speaker: Speaker, alignments: Mapping[str, Array]
) -> None:
    """For a folder whose recordings were taken for one speaker's."""
    if (count := len(speaker.utterances)) < 2:
        return
    meter = VoiceMeter(model.adapter.context, model.gmms(None))
    sample = speaker.utterances.select(range(0, count, 1 + count // _SAMPLE))
    voices = (meter(u.features, alignments[u.key]) for u in sample if u.key in alignments)
    if group_voices(Spool(filter(None, voices))).is_clear:
        log.info(
            f"{_SUGGESTION} If the files' names start with their speakers, give "
            "--speaker-characters.",
            "These recordings seem to hold several voices",
        )
