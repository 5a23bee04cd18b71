"""Takes any task over a corpus on all cores. Every command and class goes through here."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from ..base.log import progress
from ..base.options import OptionGroup, option
from ..base.pool import all_cores, ordered_map
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..estimators.accumulators import EnrolmentStats
from ..kaldi.checks import is_mostly_lost, warn_skipped
from ..kaldi.folders.reader import FolderReader
from ..kaldi.speaker import Speaker
from .enrolled import EnrolledOptions, enrolled_task, stored_states
from .enrolment import add_to_enrolment
from .task import SpeakerResult, Task
from .voices.find_speakers import (
    FoundSpeakers,
    UnlabelledSpeech,
    suggest_for_labels,
    suggest_for_voices,
)

R = TypeVar("R")
Prepare = Callable[["Run"], Callable[[Task], Task]]


@dataclass(frozen=True, kw_only=True)
class CoresOption(OptionGroup):
    num_threads: int | None = option(None, "Cores to use. By default all.", minimum=1, maximum=1024)

    @property
    def cores(self) -> int:
        return self.num_threads or all_cores()


def map_speakers(
    task: Callable[[Speaker, int], R], source: FolderReader | Iterable[Speaker], cores: int
) -> Generator[R, None, None]:
    """The results in order. A worker loads its own speaker, unless that takes a shared stream."""
    total, inner = None, 1
    if isinstance(source, FolderReader):
        # With fewer speakers than cores, each speaker's utterances are spread instead.
        total = len(source.spk2utt)
        inner = cores if total < cores and not source.ali_dir else 1

    def work(item: Speaker | str) -> R:
        if isinstance(item, str):
            assert isinstance(source, FolderReader)
            item = source.speaker(item, inner)
        return task(item, inner)

    items: Iterable[Speaker | str] = source
    if isinstance(source, FolderReader) and not source.ali_dir:
        items = source.spk2utt
    results = ordered_map(
        work, items, cores // inner, lambda item: isinstance(item, str) or item.utterances.in_memory
    )
    with contextlib.closing(results):
        yield from progress(results, total, "speakers")


@dataclass(eq=False)
class Run:
    """One task over one corpus.

    Speakers start from the ``enrolled`` folder. Once they are known, ``prepare`` gives a change
    to the task. ``skip`` is told of each utterance that has ``failed``, and why.
    """

    task: Task
    source: FolderReader
    cores: int = 1
    find_speakers: bool = False
    enrolled: EnrolledOptions = field(default_factory=EnrolledOptions)
    prepare: Prepare | None = None
    skip: Callable[[str, str], None] = warn_skipped

    def __post_init__(self) -> None:
        self.enrolled.check(self.find_speakers)
        self.failed = dict(self.source.corpus.left_out)
        self.groups: FoundSpeakers | None = None
        self._learners, self._learnt = list[str](), Spool[EnrolmentStats]()
        self._store = self.enrolled.store(self.task.model)
        self._bare, self.task = self.task, self._from_enrolment(self.task)

    def _from_enrolment(self, task: Task) -> Task:
        if not self._store:
            return task
        self.source.with_raws, states = True, stored_states(task.model, self._store)
        return enrolled_task(task, states, self.enrolled.keep_learning)

    @property
    def done(self) -> int:
        return sum(key not in self.failed for keys in self.source.spk2utt.values() for key in keys)

    def _fail(self, failed: dict[str, str]) -> None:
        for key, why in failed.items():
            self.skip(key, why)
        self.failed |= failed

    def _find_speakers(self) -> None:
        source = self.source
        keys, raw_utterances, texts, failed = source.unlabelled(self.cores)
        self._fail(failed)
        speech = UnlabelledSpeech(source.exp.pipeline, keys, raw_utterances)
        self.groups = FoundSpeakers(self.task, speech, texts, self.cores)
        source.regroup(self.groups.groups, failed, self.groups.speaker)

    def __enter__(self) -> "Run":
        """From here on the source has its final speakers."""
        if self.find_speakers:
            self._find_speakers()
        elif self.task.label:
            suggest_for_labels(self.source.corpus)
        if self.prepare:
            self.task = self._from_enrolment(self.prepare(self)(self._bare))
        self._results = map_speakers(self._work, self.source, self.cores)
        return self

    def __exit__(self, *_: object) -> None:
        self._results.close()
        self.source.close()

    def _work(self, speaker: Speaker, workers: int) -> SpeakerResult:
        result = self.task.run(speaker, workers)
        if self.task.label and self.source.corpus.is_flat and not self.find_speakers:
            suggest_for_voices(self.task.model, speaker, result.alignments)
        return result

    def __iter__(self) -> Iterator[SpeakerResult]:
        for result in self._results:
            keys = self.source.spk2utt[result.key]
            self._fail({key: result.failed[key] for key in keys if key in result.failed})
            if self._store and result.learnt and result.learnt.whole:
                self._learners.append(result.key)
                self._learnt.append(result.learnt)
            yield result
            # It may hold a whole model, as the next one will.
            del result

    def store_learnt(self) -> None:
        """To be called last, so that a stopped run starts again from the same enrolment."""
        for key, stats in zip(self._learners, self._learnt, strict=True):
            assert self._store
            add_to_enrolment(self.task.model, self._store, key, stats)

    def check_some_used(self) -> None:
        if not self.done:
            key, why = next(iter(self.failed.items()), ("any", "there is no speech"))
            raise KaldiMllrError(
                f"no utterance could be used: none of the {len(self.failed)} utterances of "
                f'{self.source.corpus.path}.\nMend what is named above; for "{key}", {why}.'
            )

    def check_not_lost(self, outcome: str) -> None:
        self.check_some_used()
        if is_mostly_lost(lost := len(self.failed), self.done):
            key, why = next(iter(self.failed.items()))
            raise KaldiMllrError(
                f"{lost} of {lost + self.done} utterances were skipped; {outcome}.\n"
                f'Mend what is named above, or leave those out; for "{key}", {why}.'
            )
