"""One speaker who is understood better with use."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from ...adapt.enrolled import EnrolmentState, enrolled_task
from ...adapt.enrolment import add_to_enrolment, load_enrolment
from ...adapt.runner import Run
from ...adapt.schedule import PassOptions
from ...adapt.stored.enrolment_dir import EnrolmentDir
from ...adapt.task import Task
from ...base.arguments import as_kind, as_path, option_groups, public, with_options
from ...base.portable import Portable, keeps_arguments
from ...errors import KaldiMllrError, Unusable, first_few
from ...estimators.accumulators import EnrolmentStats
from ...estimators.options import Options
from ...kaldi.files import FileName
from ..align.task import Aligning, for_enrolment
from ..recognise.decoder import DecoderOptions
from ..recognise.make_graph import GrammarOptions, LanguageModelOptions, open_decoder
from ..recognise.task import Decoding
from ..recording import Audio as Samples
from ..results.transcript import Transcript
from ..results.transcript_errors import TranscriptErrors
from .batch import stored_name
from .recordings import (
    Audio,
    ListedCorpus,
    name_of,
    open_model,
    paired,
    reader_of,
    refuse,
    samples_of,
)


class EnrolledSpeaker(Portable):
    """Enrols one speaker, decodes them one recording at a time, and learns from each.

    Parameters
    ----------
    model : path
        A model's folder, or a Montreal Forced Aligner zip.
    graph : path
        A graph's folder. With ``lexicon``, it can be an ARPA file or a file of sentences.
    lexicon : path, optional
        A lang folder, or a text file of words and their phones. Transcripts need it.
    mfcc_config, pitch_config : path, optional
        The training data's settings, if they are not in the model's folder or in its recipe.
    exact_transcripts : bool
        Take each transcript as exactly what was said, even if the speech fits it badly.

    Examples
    --------
    >>> speaker = km.EnrolledSpeaker("exp/tri1", "exp/tri1/graph", "lexicon.txt")
    >>> _ = speaker.enrol(["recordings/f2/f2-10.flac"], ["one seven five"])
    >>> speaker.decode("recordings/f2/f2-11.flac").text
    'ONE EIGHT ZERO SIX'
    """

    @with_options(DecoderOptions, GrammarOptions)
    @keeps_arguments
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
        exp = open_model(model, mfcc_config=mfcc_config, pitch_config=pitch_config)
        self._exp, self._channel = exp, exp.front_end.mfcc["channel"]
        self._lexicon = None if lexicon is None else as_path(lexicon, "lexicon")
        self._is_exact = exact_transcripts
        search, grammar = option_groups(options, DecoderOptions, GrammarOptions)
        language = LanguageModelOptions(
            lexicon=self._lexicon, only_sentences=grammar.only_sentences
        )
        decoder = open_decoder(as_path(graph, "graph"), exp, search, language)
        self._decoding = Decoding(decoder, Options(), PassOptions()).decode_task()
        self._model = self._decoding.model
        self._state = EnrolmentState(self._model, EnrolmentStats())
        # What is new for each folder and name that it was loaded from or saved to.
        self._unsaved: dict[tuple[Path, str], EnrolmentStats] = {}
        # The last recording and what it taught are held back, in case its words are corrected.
        self._last: tuple[Samples, EnrolmentStats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts from what has been learnt, and then goes its own way."""
        _, make, arguments, keywords = self._recipe
        return (
            partial(make, *arguments, **keywords),
            (),
            (self._state.stats, self._unsaved, self._last),
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        stats, unsaved, self._last = state
        self._state, self._unsaved = EnrolmentState(self._model, stats), dict(unsaved)

    @cached_property
    def _aligning(self) -> Aligning:
        if self._lexicon is None:
            raise KaldiMllrError(
                "transcripts need a lexicon.\nGive lexicon=, a file or a lang folder."
            )
        return for_enrolment(self._exp, self._lexicon, None, self._is_exact)

    def _add(self, new: EnrolmentStats) -> None:
        self._state.add(new)
        self._unsaved = {place: old + new for place, old in self._unsaved.items()}

    def _settle(self) -> None:
        if self._last:
            self._add(self._last[1])
        self._last = None

    def _run(
        self,
        task: Task,
        recordings: Sequence[Audio | Samples],
        texts: list[str],
        rate: int | None = None,
        learns: bool = True,
    ) -> tuple[list[Transcript], EnrolmentStats]:
        corpus = ListedCorpus("the speaker", recordings, texts, rate)
        source = reader_of(self._exp, corpus)
        with Run(enrolled_task(task, lambda _: self._state, learns), source, skip=refuse) as run:
            results = list(run)
        run.check_some_used()
        (result,) = results
        if texts:
            (errors := TranscriptErrors(self._aligning.aligner.unknown_as)).put(result)
            errors.warn()
        if texts and result.learnt and not result.learnt.transcribed:
            raise KaldiMllrError("the speech does not fit its text.\nGive what was said.")
        return [result.transcripts[key] for key in corpus.keys], result.learnt or EnrolmentStats()

    @public
    def enrol(
        self, recordings: Iterable[Audio], texts: Iterable[str], sample_rate: int | None = None
    ) -> list[Transcript]:
        """Learns from recordings and their transcripts.

        Parameters
        ----------
        recordings : list of paths or ndarrays
            One speaker's recordings.
        texts : list of str
            What is said in each.
        sample_rate : int, optional
            In Hz. Only an array needs it.

        Returns
        -------
        list of Transcript
            The times of their words.
        """
        recordings, texts = paired(recordings, texts)
        self._settle()
        transcripts, new = self._run(self._aligning.task(), recordings, texts, sample_rate)
        self._add(new)
        return transcripts

    @public
    def decode(
        self, audio: Audio, sample_rate: int | None = None, learn: bool = True
    ) -> Transcript:
        """Decodes one recording.

        Parameters
        ----------
        audio : path or ndarray
            A recording's file, or its samples.
        sample_rate : int, optional
            In Hz. Only an array needs it.
        learn : bool
            Also adapt on the recording. If ``correct`` is called next, its words are used.

        Returns
        -------
        Transcript
        """
        self._settle()
        try:
            # Its file may be written over before its words are corrected.
            samples = samples_of(audio, sample_rate, self._channel)
        except Unusable as why:
            refuse(name_of(audio, 0), why)
        (transcript,), new = self._run(self._decoding, [samples], [], learns=learn)
        self._last = (samples, new)
        return transcript

    @public
    def correct(self, text: str) -> Transcript:
        """Learns from the right words of the last recording, in place of the decoded ones.

        Parameters
        ----------
        text : str
            What was really said.

        Returns
        -------
        Transcript
            The times of those words.
        """
        if not self._last:
            raise KaldiMllrError(
                "there is no recording to correct.\nCall this after decode, and before save."
            )
        (transcript,), new = self._run(
            self._aligning.task(), [self._last[0]], [as_kind(text, str, "text")]
        )
        self._last = (self._last[0], new)
        return transcript

    @public
    def load(self, folder: FileName, name: str) -> None:
        """Forgets all that was learnt, and becomes a speaker of an enrolment folder.

        Parameters
        ----------
        folder : path
            An enrolment folder.
        name : str
            The speaker's name in it.
        """
        store = EnrolmentDir(as_path(folder, "folder"), self._model.model.gmms)
        if (key := stored_name(name, store)) not in store:
            raise KaldiMllrError(
                f'"{name}" is not enrolled in {folder}.\n'
                f"Give one of its speakers: {first_few(store.speakers(), 8)}."
            )
        self._state = EnrolmentState(self._model, *load_enrolment(self._model, store, key))
        self._unsaved, self._last = {(store.path.resolve(), key): EnrolmentStats()}, None

    @public
    def save(self, folder: FileName, name: str) -> None:
        """Stores what was learnt.

        Where the speaker was loaded from or saved before, this adds what is new. Elsewhere it
        replaces any speaker of that name, who is then kept in the folder's ``kept/``.

        Parameters
        ----------
        folder : path
            An enrolment folder.
        name : str
            The speaker's name in it.
        """
        store = EnrolmentDir(as_path(folder, "folder"), self._model.model.gmms, writes=True)
        self._settle()
        if not self._state.stats.whole:
            raise KaldiMllrError("nothing has been learnt yet.\nCall enrol, decode or load first.")
        place = (store.path.resolve(), key := stored_name(name, store))
        if place in self._unsaved and key in store:
            add_to_enrolment(self._model, store, key, self._unsaved[place])
        else:
            store.replace(key, self._state.stats)
        self._unsaved[place] = EnrolmentStats()
