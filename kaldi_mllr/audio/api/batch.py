"""Takes a task over a list of recordings, as the commands take it over a folder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ...adapt.enrolled import EnrolledOptions
from ...adapt.outputs import warn_unadapted
from ...adapt.runner import Prepare, Run
from ...adapt.stored.enrolment_dir import EnrolmentDir
from ...adapt.task import Task
from ...base.arguments import as_kind
from ...errors import KaldiMllrError, first_few
from ...kaldi.checks import warn_skipped
from ...kaldi.folders.exp_dir import ExpDir
from ..corpus.plain_folder import as_key
from ..results.transcript import Transcript
from ..results.transcript_errors import TranscriptErrors
from .recordings import Audio, ListedCorpus, reader_of, refuse

OnError = Literal["raise", "skip"]


def stored_name(name: object, store: EnrolmentDir) -> str:
    """As the command line names the speaker of a folder, with _ for a space."""
    given = as_kind(name, str, "name")
    return given if given in store else as_key(given)


@dataclass(frozen=True)
class Batch:
    """``unknown_as`` is what unknown words are aligned as."""

    task: Task
    exp: ExpDir
    find_speakers: bool
    enrolled: EnrolledOptions
    unknown_as: str = ""
    with_spectra: bool = False

    def __post_init__(self) -> None:
        self.enrolled.check(self.find_speakers)
        self.enrolled.store(self.task.model)
        # So that a missing mfcc.conf is found out now.
        _ = self.exp.front_end

    def _name(self, speaker: str | None) -> str:
        if (store := self.enrolled.store(self.task.model)) is None:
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
        corpus = ListedCorpus(self._name(speaker), recordings, texts, rate)
        source, errors = reader_of(self.exp, corpus), TranscriptErrors(self.unknown_as)
        if self.with_spectra:
            source.keep_spectra()
        skip, transcripts = refuse if on_error == "raise" else warn_skipped, dict[str, Transcript]()
        with Run(self.task, source, 1, self.find_speakers, self.enrolled, prepare, skip) as run:
            for result in run:
                warn_unadapted(result.key, result.adaptation)
                errors.put(result)
                group = result.key if self.find_speakers else ""
                transcripts |= {k: replace(t, speaker=group) for k, t in result.transcripts.items()}
        run.store_learnt()
        errors.warn()
        transcripts |= {k: Transcript([], [], 0.0, error=why) for k, why in run.failed.items()}
        return [transcripts[key] for key in corpus.keys]
