"""One speaker who is understood better with use."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from ..adapt.enrolment import recall, remember
from ..adapt.schedule import PassOptions
from ..corpus.features import RawFeatures
from ..corpus.plain_folder import as_key
from ..errors import KaldiMllrError, some_of
from ..io.enrolment_dir import EnrolmentDir
from ..io.files import FileName
from ..methods.options import Options
from ..search.decoder import DecoderOptions
from ..speaker.past import Memory
from ..speaker.transcript import Transcript
from ..tasks.align import for_enrolment
from ..tasks.decode import Decoding
from ..tasks.enrolled import Known, learnt_from
from ..tasks.make_graph import GrammarOptions, OwnGraphOptions, open_decoder
from ..tasks.task import Task
from .arguments import as_kind, as_path, option_groups, public, with_options
from .audio import Audio, FeaturePipeline, check_result, paired


def _key(name: object, store: EnrolmentDir) -> str:
    """As the command line names the speaker of a folder, with _ for a space."""
    given = as_kind(name, str, "name")
    return given if given in store else as_key(given)


class EnrolledSpeaker:
    """Enrols one speaker, decodes them one recording at a time, and learns from each.

    ``graph`` is a graph's folder or a language model, as for ``make-graph``. ``lexicon`` is needed
    for the latter, and for transcripts. With ``exact_transcripts`` those are never overruled.
    """

    @with_options(DecoderOptions, GrammarOptions)
    @public
    def __init__(
        self,
        model: FileName,
        graph: FileName,
        lexicon: FileName | None = None,
        mfcc_config: FileName | None = None,
        pitch_config: FileName | None = None,
        *,
        exact_transcripts: bool = False,
        **options: Any,
    ) -> None:
        self._pipeline = pipeline = FeaturePipeline(model, mfcc_config, pitch_config)
        self._lexicon = None if lexicon is None else as_path(lexicon, "lexicon")
        self._is_exact = exact_transcripts
        search, grammar = option_groups(options, DecoderOptions, GrammarOptions)
        own = OwnGraphOptions(lexicon=self._lexicon, only_sentences=grammar.only_sentences)
        decoder = open_decoder(as_path(graph, "graph"), pipeline._exp, search, own)
        self._decoding = Decoding(decoder, Options(), PassOptions()).decode_task()
        self._model = self._decoding.model
        self._known = Known(self._model, Memory())
        # What is new for each folder and name that it was loaded from or saved to.
        self._unsaved: dict[tuple[Path, str], Memory] = {}
        # The last recording and what it taught are held back, in case its words are corrected.
        self._last: tuple[RawFeatures, Memory] | None = None

    @cached_property
    def _aligning(self) -> Task:
        if self._lexicon is None:
            raise KaldiMllrError(
                "transcripts need a lexicon.\nGive lexicon=, a file or a lang folder."
            )
        return for_enrolment(self._pipeline._exp, self._lexicon, None, self._is_exact).task()

    def _add(self, new: Memory) -> None:
        self._known.add(new)
        self._unsaved = {place: old + new for place, old in self._unsaved.items()}

    def _settle(self) -> None:
        if self._last:
            self._add(self._last[1])
        self._last = None

    def _run(
        self, task: Task, raws: list[RawFeatures], texts: list[str], learns: bool = True
    ) -> tuple[list[Transcript], Memory]:
        started, result = self._known.run(task, self._pipeline._speaker("", raws, texts), 1)
        check_result(result)
        new = learnt_from(self._model, started, result, bool(texts)) if learns else Memory()
        if texts and not new.transcribed:
            raise KaldiMllrError("the speech does not fit its text.\nGive what was said.")
        return [result.transcripts[each.key] for each in started.utterances], new

    @public
    def enrol(
        self, recordings: Iterable[Audio], texts: Iterable[str], sample_rate: int | None = None
    ) -> list[Transcript]:
        """Learns from recordings and what is said in each, and returns their times."""
        recordings, texts = paired(recordings, texts)
        self._settle()
        found, new = self._run(self._aligning, self._pipeline._raws(recordings, sample_rate), texts)
        self._add(new)
        return found

    @public
    def decode(
        self, audio: Audio, sample_rate: int | None = None, learn: bool = True
    ) -> Transcript:
        """One recording: a file's name, or an array of samples with its ``sample_rate``."""
        self._settle()
        raws = self._pipeline._raws([audio], sample_rate)
        (found,), new = self._run(self._decoding, raws, [], learn)
        self._last = (raws[0], new)
        return found

    @public
    def correct(self, text: str) -> Transcript:
        """What the last recording really said. It is learnt from in place of the decoded words."""
        if not self._last:
            raise KaldiMllrError(
                "there is no recording to correct.\nCall this after decode, and before save."
            )
        (found,), new = self._run(self._aligning, [self._last[0]], [as_kind(text, str, "text")])
        self._last = (self._last[0], new)
        return found

    @public
    def load(self, folder: FileName, name: str) -> None:
        """Forgets all, and becomes the speaker of this name in an enrolment folder."""
        store = EnrolmentDir(as_path(folder, "folder"), self._model.model.gmms)
        if (key := _key(name, store)) not in store:
            raise KaldiMllrError(
                f'"{name}" is not enrolled in {folder}.\n'
                f"Give one of its speakers: {some_of(store.speakers(), 8)}."
            )
        self._known = Known(self._model, *recall(self._model, store, key))
        self._unsaved, self._last = {(store.path.resolve(), key): Memory()}, None

    @public
    def save(self, folder: FileName, name: str) -> None:
        """Where it was loaded from or saved before, it adds what is new; elsewhere it replaces."""
        store = EnrolmentDir(as_path(folder, "folder"), self._model.model.gmms, writes=True)
        self._settle()
        if not self._known.memory.whole:
            raise KaldiMllrError("nothing has been learnt yet.\nCall enrol, decode or load first.")
        place = (store.path.resolve(), key := _key(name, store))
        if place in self._unsaved and key in store:
            remember(self._model, store, key, self._unsaved[place])
        else:
            with store.locked():
                store.write(key, self._known.memory)
        self._unsaved[place] = Memory()
