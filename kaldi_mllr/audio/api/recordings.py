"""From files or arrays of samples to a speaker, for all the public classes."""

import os
from collections.abc import Iterable, Sequence
from typing import NoReturn

import numpy as np

from ...base.arguments import as_path, listed
from ...base.arrays import Array
from ...errors import KaldiMllrError, Unusable
from ...kaldi.files import FileName
from ...kaldi.folders.exp_dir import AudioOptions, ExpDir
from ...kaldi.wav_scp import Clip, Header
from ..corpus.corpus import AudioCorpus
from ..corpus.layouts.segment import Segment
from ..corpus.layouts.speakers import with_speakers
from ..corpus.reader import AudioReader
from ..recording import Audio as Samples
from ..recording import check_length, check_samples, one_channel, read_audio, to_16_bit_scale

Audio = FileName | Array


def samples_of(audio: object, rate: object, channel: int) -> Samples:
    if isinstance(audio, Samples):
        return audio
    if isinstance(audio, str | os.PathLike):
        return read_audio(Clip("", os.fspath(audio), is_path=True), channel)
    if (
        not isinstance(audio, np.ndarray)
        or audio.dtype.kind not in "if"
        or audio.ndim not in (1, 2)
    ):
        raise Unusable(
            "it is neither a file's name nor a numpy array of samples; a list of recordings "
            "goes to the method for a speaker"
        )
    if not isinstance(rate, int | float | np.integer) or not 1000 <= rate <= 1e6:
        raise Unusable(f"an array needs its sample_rate in Hz, such as 16000, and not {rate}")
    if audio.ndim == 2 and audio.size:
        audio = one_channel(audio if len(audio) >= audio.shape[1] else audio.T, channel)
    check_length(seconds := len(audio) / rate)
    samples = to_16_bit_scale(audio.astype(np.float32).ravel(), audio.dtype.kind == "f")
    return Samples(check_samples(samples), round(rate), Header(seconds))


def name_of(audio: object, number: int) -> str:
    return os.fspath(audio) if isinstance(audio, str | os.PathLike) else f"recording {number}"


def paired(recordings: Iterable[Audio], texts: Iterable[str]) -> tuple[list[Audio], list[str]]:
    recordings, texts = listed(recordings, "recordings"), listed(texts, "texts")
    if len(recordings) != len(texts) or not all(isinstance(text, str) for text in texts):
        raise KaldiMllrError(
            "the texts are not one string for each recording.\nGive what was said as a string."
        )
    return recordings, texts


def open_model(model: FileName, **audio_options: object) -> ExpDir:
    """The options are those of ``AudioOptions``."""
    given = {name: value for name, value in audio_options.items() if value is not None}
    return ExpDir(as_path(model, "model"), AudioOptions.of(given))


class ListedCorpus(AudioCorpus):
    """One speaker's files or arrays, and any ``texts`` of theirs."""

    def __init__(
        self,
        name: str,
        recordings: Sequence[Audio | Samples],
        texts: Sequence[str],
        rate: int | None,
    ) -> None:
        names = [name_of(audio, number) for number, audio in enumerate(recordings)]
        is_unique = len({*names}) == len(names)
        self.keys = names if is_unique else [f"{name} ({at})" for at, name in enumerate(names)]
        self._name, self._recordings, self._rate = (
            name,
            dict(zip(self.keys, recordings, strict=True)),
            rate,
        )
        # Speakers' labels are never words.
        said = ("\n".join(turn.text for turn in with_speakers([Segment(text)])) for text in texts)
        self.text = dict(zip(self.keys, said, strict=False))
        super().__init__("the recordings")

    def _read(self) -> dict[str, list[str]]:
        return {self._name: self.keys} if self.keys else {}

    def relative_name(self, key: str) -> str:
        return os.path.splitext(os.path.abspath(key))[0].lstrip("/")

    def audio(self, key: str, channel: int) -> Samples:
        return samples_of(self._recordings[key], self._rate, channel)


def reader_of(exp: ExpDir, corpus: ListedCorpus) -> AudioReader:
    reader = AudioReader(exp, corpus, with_texts=bool(corpus.text))
    reader.with_raws = True
    return reader


def refuse(name: str, why: object) -> NoReturn:
    raise KaldiMllrError(f"{name} cannot be used: {why}.\nMend it, or leave it out.")
