"""From recordings to words and their times."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal

from ...adapt.enrolled import EnrolledOptions
from ...adapt.runner import Run
from ...adapt.schedule import PassOptions
from ...adapt.task import Task
from ...adapt.voices.find_speakers import FindSpeakersOption
from ...base.arguments import as_kind, as_path, listed, option_groups, public, with_options
from ...base.portable import Portable, keeps_arguments
from ...errors import KaldiMllrError
from ...estimators.options import Options
from ...kaldi.files import FileName, plain, write_bytes
from ..align.corrected_files import CorrectedFiles
from ..align.corrections import Corrections
from ..align.task import Aligning, AligningEstimation, AlignOptions
from ..recognise.decoder import DecoderOptions
from ..recognise.make_graph import LanguageModelOptions, open_decoder
from ..recognise.task import Decoding
from ..results.textgrid import in_mfa_style, textgrid
from ..results.transcript import Correction, Transcript
from .batch import Batch, OnError
from .recordings import Audio, ListedCorpus, open_model, paired

# help() lists these from the last, since most users need no option of the methods.
_DECODING = (
    Options,
    PassOptions,
    DecoderOptions,
    LanguageModelOptions,
    FindSpeakersOption,
    EnrolledOptions,
)
_ALIGNING = (AligningEstimation, AlignOptions, FindSpeakersOption, EnrolledOptions)


class Recogniser(Portable):
    """Finds the words in recordings, adapting to their speaker, as ``kaldi-mllr decode`` does.

    Parameters
    ----------
    model : path
        A model's folder, or a Montreal Forced Aligner zip.
    graph_dir : path
        A graph's folder. With ``lexicon``, an ARPA file or a file of sentences.
    mfcc_config, pitch_config : path, optional
        The training data's settings, if they are not in the model's folder or in its recipe.
    **options
        Those of the command, such as ``enrolled``, ``passes`` and ``beam``.

    Examples
    --------
    >>> recogniser = km.Recogniser("exp/tri1", "exp/tri1/graph")
    >>> recogniser.decode("recordings/f2/f2-10.flac").text
    'ONE SEVEN FIVE'
    """

    @with_options(*reversed(_DECODING))
    @keeps_arguments
    @public
    def __init__(
        self,
        model: FileName,
        graph_dir: FileName,
        mfcc_config: FileName | None = None,
        pitch_config: FileName | None = None,
        **options: Any,
    ) -> None:
        exp = open_model(model, mfcc_config=mfcc_config, pitch_config=pitch_config)
        estimation, passes, search, grammar, find, enrolled = option_groups(options, *_DECODING)
        decoder = open_decoder(as_path(graph_dir, "graph_dir"), exp, search, grammar)
        task = Decoding(decoder, estimation, passes).decode_task()
        self._batch = Batch(task, exp, find.find_speakers, enrolled)

    @public
    def decode(
        self, audio: Audio, sample_rate: int | None = None, *, speaker: str | None = None
    ) -> Transcript:
        """Decodes one recording.

        Parameters
        ----------
        audio : path or ndarray
            A recording's file, or its samples.
        sample_rate : int, optional
            In Hz. Only an array needs it.
        speaker : str, optional
            With ``enrolled``, who speaks. A folder of one speaker needs no name.

        Returns
        -------
        Transcript
        """
        return self.decode_speaker([audio], sample_rate, speaker=speaker)[0]

    @public
    def decode_speaker(
        self,
        recordings: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        speaker: str | None = None,
        on_error: OnError = "raise",
    ) -> list[Transcript]:
        """Decodes several recordings together, which adapts better than each alone.

        Parameters
        ----------
        recordings : list of paths or ndarrays
            One speaker's recordings. With ``find_speakers`` they can be anyone's.
        sample_rate : int, optional
            In Hz. Only an array needs it.
        speaker : str, optional
            With ``enrolled``, who speaks. A folder of one speaker needs no name.
        on_error : {"raise", "skip"}
            With "skip", a recording that cannot be used gets a warning, and a transcript that
            has only its ``error``.

        Returns
        -------
        list of Transcript
            One for each recording, in their order.
        """
        return self._batch.run(listed(recordings, "recordings"), (), sample_rate, speaker, on_error)


class Aligner(Portable):
    """Finds the times of transcripts, adapting to their speaker, as ``kaldi-mllr align`` does.

    Parameters
    ----------
    model : path
        A model's folder, or a Montreal Forced Aligner zip.
    lexicon : path
        A lang folder, or a text file of words and their phones.
    mfcc_config, pitch_config : path, optional
        The training data's settings, if they are not in the model's folder or in its recipe.
    encoding : str
        The encoding of text files without a byte-order mark, such as "cp1251".
    phone_map : path, optional
        For a lexicon of another language: the model's phones for each of its own.
    corrected : path, optional
        A folder of corrected TextGrids, named as their recordings. A recording that has one keeps
        its boundaries. The aligner also learns from them, for that call and all later ones.
    **options
        Those of the command, such as ``enrolled``, ``exact_transcripts`` and ``boundaries``.

    Examples
    --------
    >>> aligner = km.Aligner("exp/tri1", "lexicon.txt")
    >>> aligner.align("recordings/f2/f2-10.flac", "One, seven, five.").words[1].label
    'seven'
    """

    @with_options(*reversed(_ALIGNING))
    @keeps_arguments
    @public
    def __init__(
        self,
        model: FileName,
        lexicon: FileName,
        mfcc_config: FileName | None = None,
        pitch_config: FileName | None = None,
        *,
        encoding: str | None = "utf-8",
        phone_map: FileName | None = None,
        corrected: FileName | None = None,
        **options: Any,
    ) -> None:
        configs = {"mfcc_config": mfcc_config, "pitch_config": pitch_config}
        exp = open_model(model, **configs, encoding=encoding, phone_map=phone_map)
        estimation, alignment, find, enrolled = option_groups(options, *_ALIGNING)
        aligning = Aligning(exp, as_path(lexicon, "lexicon"), estimation, alignment)
        unknown_as, refines = aligning.aligner.unknown_as, bool(aligning.refiner)
        self._batch = Batch(aligning.task(), exp, find.find_speakers, enrolled, unknown_as, refines)
        folder = Path(as_path(corrected, "corrected")) if corrected else None
        self._corrected = folder and CorrectedFiles(folder, exp.audio.encoding)
        self._given: dict[str, Correction] = {}
        self._corrections = Corrections(self._given, aligning)

    def __deepcopy__(self, _memo: object) -> Aligner:
        """It starts from what has been learnt from corrections, and then goes its own way."""
        _, make, arguments, keywords = self._recipe
        other: Aligner = make(*arguments, **keywords)
        other._corrections.examples |= self._corrections.examples
        if other._corrections.examples:
            other._corrections.learn()
        return other

    def _with_corrections(self, run: Run) -> Callable[[Task], Task]:
        corpus = run.source.corpus
        assert self._corrected and isinstance(corpus, ListedCorpus)
        self._given |= self._corrected.read(corpus, is_part=True)
        if self._corrections.collect(run):
            self._corrections.learn()
        return self._corrections.keeping

    @public
    def align(
        self, audio: Audio, text: str, sample_rate: int | None = None, *, speaker: str | None = None
    ) -> Transcript:
        """Aligns one recording.

        Parameters
        ----------
        audio : path or ndarray
            A recording's file, or its samples.
        text : str
            What is said in it.
        sample_rate : int, optional
            In Hz. Only an array needs it.
        speaker : str, optional
            With ``enrolled``, who speaks. A folder of one speaker needs no name.

        Returns
        -------
        Transcript
        """
        return self.align_speaker([audio], [text], sample_rate, speaker=speaker)[0]

    @public
    def align_speaker(
        self,
        recordings: Iterable[Audio],
        texts: Iterable[str],
        sample_rate: int | None = None,
        *,
        speaker: str | None = None,
        on_error: OnError = "raise",
    ) -> list[Transcript]:
        """Aligns several recordings together, which adapts better than each alone.

        Parameters
        ----------
        recordings : list of paths or ndarrays
            One speaker's recordings.
        texts : list of str
            What is said in each.
        sample_rate : int, optional
            In Hz. Only an array needs it.
        speaker : str, optional
            With ``enrolled``, who speaks. A folder of one speaker needs no name.
        on_error : {"raise", "skip"}
            With "skip", a recording that cannot be used gets a warning, and a transcript that
            has only its ``error``.

        Returns
        -------
        list of Transcript
            One for each recording, in their order.
        """
        prepare = self._with_corrections if self._corrected else None
        return self._batch.run(*paired(recordings, texts), sample_rate, speaker, on_error, prepare)


@public
def write_textgrid(
    name: FileName, transcript: Transcript, style: Literal["kaldi", "mfa"] = "kaldi"
) -> None:
    """Writes a Praat TextGrid with a tier of words and one of phones.

    Parameters
    ----------
    name : path
        The file to write.
    transcript : Transcript
    style : {"kaldi", "mfa"}
        With "mfa", pauses are empty and words are as they were written.

    Examples
    --------
    >>> transcript = km.Aligner("exp/tri1", "lexicon.txt").align(audio, "one seven five")
    >>> km.write_textgrid("f2-10.TextGrid", transcript, style="mfa")
    """
    if style not in ("kaldi", "mfa"):
        raise KaldiMllrError(f'style={style!r} is not valid.\nGive "kaldi" or "mfa".')
    transcript = as_kind(transcript, Transcript, "transcript")
    grid = textgrid({"": [in_mfa_style(transcript) if style == "mfa" else transcript]})
    write_bytes(plain(as_path(name, "name")), grid)
