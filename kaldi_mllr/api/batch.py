"""Takes a task over a list of recordings, with the commands' own warnings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ..adapt.enrolment import add_to_enrolment
from ..base.spool import Spool
from ..corpus.checks import warn_skipped
from ..corpus.features import RawFeatures
from ..corpus.plain_folder import as_key
from ..corpus.speaker import Speaker
from ..errors import KaldiMllrError, Unusable, first_few
from ..io.enrolment_dir import EnrolmentDir
from ..speaker.transcript import Transcript
from ..tasks.enrolled import EnrolledOptions, enrolled_task
from ..tasks.find_speakers import FoundSpeakers, UnlabelledSpeech
from ..tasks.outputs import warn_unadapted
from ..tasks.task import Task
from ..tasks.transcript_errors import TranscriptErrors
from .arguments import as_kind
from .recordings import Audio, RecordingReader, name_of, refusal

OnError = Literal["raise", "skip"]
# Gets the task, each speaker's utterances and a way to load a speaker. Gives the task to run.
Prepare = Callable[[Task, Mapping[str, list[str]], Callable[[str], Speaker]], Task]


def stored_name(name: object, store: EnrolmentDir) -> str:
    """As the command line names the speaker of a folder, with _ for a space."""
    given = as_kind(name, str, "name")
    return given if given in store else as_key(given)


def keys_of(recordings: Sequence[Audio]) -> list[str]:
    """A file's name, unless it is given twice."""
    names = [name_of(audio, number) for number, audio in enumerate(recordings)]
    return names if len({*names}) == len(names) else [f"{n} ({at})" for at, n in enumerate(names)]


@dataclass(frozen=True)
class Batch:
    """``unknown_as`` is what unknown words are aligned as."""

    task: Task
    reader: RecordingReader
    find_speakers: bool
    enrolled: EnrolledOptions
    unknown_as: str = ""

    def __post_init__(self) -> None:
        self.enrolled.check(self.find_speakers)
        self._store()

    def _store(self) -> EnrolmentDir | None:
        folder, gmms = self.enrolled.enrolled, self.task.model.model.gmms
        return EnrolmentDir(folder, gmms, self.enrolled.keep_learning) if folder else None

    @staticmethod
    def _name(speaker: str | None, store: EnrolmentDir | None) -> str:
        if store is None:
            return speaker or "the speaker"
        if speaker is None and len(names := store.speakers()) != 1:
            raise KaldiMllrError(
                f"{store.path} does not have just one speaker.\n"
                f"Say who speaks, as speaker=; it has {first_few(names, 8) or 'nobody yet'}."
            )
        return names[0] if speaker is None else stored_name(speaker, store)

    def run(
        self,
        recordings: Sequence[Audio],
        texts: Sequence[str],
        rate: int | None,
        speaker: str | None,
        on_error: OnError,
        prepare: Prepare | None = None,
    ) -> list[Transcript]:
        if on_error not in ("raise", "skip"):
            raise KaldiMllrError(f'on_error={on_error!r} is not valid.\nGive "raise" or "skip".')
        keys, raw_utterances, transcripts = keys_of(recordings), dict[str, RawFeatures](), {}
        store, task, said = self._store(), self.task, dict(zip(keys, texts, strict=False))
        name, errors = self._name(speaker, store), TranscriptErrors(self.unknown_as)

        def skip(key: str, why: str) -> None:
            if on_error == "raise":
                raise refusal(key, why) from None
            warn_skipped(key, why)
            transcripts[key] = Transcript([], [], 0.0, error=why)

        for key, audio in zip(keys, recordings, strict=True):
            try:
                raw_utterances[key] = self.reader.read(audio, rate, key)
            except Unusable as why:
                skip(key, str(why))
        if self.find_speakers and raw_utterances:
            speech = UnlabelledSpeech(
                self.reader.exp.pipeline, [*raw_utterances], Spool(raw_utterances.values())
            )
            groups = FoundSpeakers(task, speech, said, 1)
            spk2utt, load = groups.groups, groups.speaker
        else:
            usable = [said[key] for key in raw_utterances if said]
            whole = self.reader.speaker(name, [*raw_utterances.values()], usable, [*raw_utterances])
            spk2utt, load = {name: [*raw_utterances]} if raw_utterances else {}, lambda name: whole
        task = enrolled_task(task, store, self.enrolled.keep_learning) if store else task
        task = prepare(task, spk2utt, load) if prepare else task
        for result in (task.run(load(group), 1) for group in spk2utt):
            for key, reason in result.failed.items():
                skip(key, reason)
            warn_unadapted(result.key, result.adaptation)
            errors.put(result)
            group = result.key if self.find_speakers else ""
            transcripts |= {
                k: replace(timed, speaker=group) for k, timed in result.transcripts.items()
            }
            if store and result.learnt and result.learnt.whole:
                add_to_enrolment(task.model, store, result.key, result.learnt)
        errors.warn()
        return [transcripts[key] for key in keys]
