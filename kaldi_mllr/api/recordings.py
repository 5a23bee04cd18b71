"""From files or arrays of samples to a speaker, for all the public classes."""

import os
from collections.abc import Iterable, Sequence

import numpy as np

from ..acoustic.features import cmvn_stats
from ..acoustic.posteriors import Posteriors
from ..base.arrays import Array
from ..base.spool import Spool
from ..corpus.features import RawFeatures, audio_features
from ..corpus.speaker import Speaker
from ..errors import KaldiMllrError, Unusable
from ..io.audio import Audio as Samples
from ..io.audio import (
    Clip,
    Header,
    check_length,
    check_samples,
    one_channel,
    read_audio,
    to_16_bit_scale,
)
from ..io.exp_dir import AudioOptions, ExpDir
from ..io.files import FileName
from ..speaker.utterance import Utterance
from .arguments import as_path, listed

Audio = FileName | Array


def _samples(audio: object, rate: object, channel: int) -> Samples:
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


def name_of(audio: Audio, number: int) -> str:
    return os.fspath(audio) if isinstance(audio, str | os.PathLike) else f"recording {number}"


def refusal(name: str, why: object) -> KaldiMllrError:
    return KaldiMllrError(f"{name} cannot be used: {why}.\nMend it, or leave it out.")


def paired(recordings: Iterable[Audio], texts: Iterable[str]) -> tuple[list[Audio], list[str]]:
    recordings, texts = listed(recordings, "recordings"), listed(texts, "texts")
    if len(recordings) != len(texts) or not all(isinstance(text, str) for text in texts):
        raise KaldiMllrError(
            "the texts are not one string for each recording.\nGive what was said as a string."
        )
    return recordings, texts


def open_model(model: FileName, **audio_options: object) -> ExpDir:
    """The options are those of ``AudioOptions``."""
    return ExpDir(as_path(model, "model"), AudioOptions.of(audio_options))


class RecordingReader:
    """``with_spectra`` keeps what is needed to refine boundaries."""

    def __init__(self, exp: ExpDir, with_spectra: bool = False) -> None:
        self.exp, self._front_end, self._with_spectra = exp, exp.front_end, with_spectra

    def read(
        self, audio: Audio, rate: int | None, name: str, as_kaldi: bool = False
    ) -> RawFeatures:
        samples = _samples(audio, rate, self._front_end.mfcc["channel"])
        return audio_features(self._front_end, samples, name, as_kaldi, self._with_spectra)

    def read_all(
        self, recordings: Iterable[Audio], rate: int | None, as_kaldi: bool = False
    ) -> list[RawFeatures]:
        """One that cannot be used is an error that names it."""
        raw_utterances = []
        for number, audio in enumerate(listed(recordings, "recordings")):
            try:
                raw_utterances.append(self.read(audio, rate, name_of(audio, number), as_kaldi))
            except Unusable as why:
                raise refusal(name_of(audio, number), why) from None
        return raw_utterances

    def features(self, raw_utterances: list[RawFeatures]) -> list[Array]:
        """As the model expects them, with one cepstral mean for all."""
        stats = cmvn_stats(raw.observed for raw in raw_utterances)
        return [
            self.exp.pipeline(raw.features, stats)
            for raw in raw_utterances
            if raw.features is not None
        ]

    def speaker(
        self,
        name: str,
        raw_utterances: list[RawFeatures],
        texts: Sequence[str] = (),
        keys: Sequence[str] = (),
    ) -> Speaker:
        keys = keys or [f"recording {number}" for number in range(len(raw_utterances))]
        pairs = zip(keys, self.features(raw_utterances), strict=True)
        return Speaker(
            name,
            Spool(Utterance(x, Posteriors.unknown(len(x)), key=key) for key, x in pairs),
            seconds={key: raw.seconds for key, raw in zip(keys, raw_utterances, strict=True)},
            texts=dict(zip(keys, texts, strict=False)),
            raw_utterances=Spool(raw_utterances),
        )
