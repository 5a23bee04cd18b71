"""From recordings to features."""

from __future__ import annotations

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
from .arguments import as_path, listed, public
from .portable import Portable, keeps_arguments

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


class FeaturePipeline(Portable):
    """Turns audio into the features that a model expects.

    Parameters
    ----------
    model : path
        A model's folder, or a Montreal Forced Aligner zip.
    mfcc_config, pitch_config : path, optional
        The training data's settings, if they are not in the model's folder or in its recipe.

    Examples
    --------
    >>> km.FeaturePipeline("exp/tri1").features("recordings/f2/f2-10.flac").shape
    (150, 39)
    """

    @keeps_arguments
    @public
    def __init__(
        self,
        model: FileName,
        mfcc_config: FileName | None = None,
        pitch_config: FileName | None = None,
    ) -> None:
        mfcc, pitch = (n and as_path(n, "a configuration") for n in (mfcc_config, pitch_config))
        audio = AudioOptions.of({"mfcc_config": mfcc, "pitch_config": pitch})
        self._exp = ExpDir(as_path(model, "model"), audio)
        self._front_end, self._with_spectra = self._exp.front_end, False

    def _read(
        self, audio: Audio, rate: int | None, name: str, as_kaldi: bool = False
    ) -> RawFeatures:
        samples = _samples(audio, rate, self._front_end.mfcc["channel"])
        return audio_features(self._front_end, samples, name, as_kaldi, self._with_spectra)

    def _raw(
        self, audio: Audio, rate: int | None, number: int, as_kaldi: bool = False
    ) -> RawFeatures:
        try:
            return self._read(audio, rate, name_of(audio, number), as_kaldi)
        except Unusable as why:
            raise refusal(name_of(audio, number), why) from None

    def _raws(self, recordings: Iterable[Audio], rate: int | None) -> list[RawFeatures]:
        return [
            self._raw(audio, rate, n) for n, audio in enumerate(listed(recordings, "recordings"))
        ]

    def _features(self, raws: list[RawFeatures]) -> list[Array]:
        stats = cmvn_stats(each.observed for each in raws)
        return [self._exp.pipeline(x.features, stats) for x in raws if x.features is not None]

    def _speaker(
        self,
        name: str,
        raws: list[RawFeatures],
        texts: Sequence[str] = (),
        keys: Sequence[str] = (),
    ) -> Speaker:
        keys = keys or [f"recording {number}" for number in range(len(raws))]
        pairs = zip(keys, self._features(raws), strict=True)
        return Speaker(
            name,
            Spool(Utterance(x, Posteriors.unknown(len(x)), key=key) for key, x in pairs),
            seconds={key: raw.seconds for key, raw in zip(keys, raws, strict=True)},
            texts=dict(zip(keys, texts, strict=False)),
            raws=Spool(raws),
        )

    @public
    def mfcc(self, audio: Audio, sample_rate: int | None = None) -> Array:
        """The features as in ``feats.scp``: MFCCs, and pitch if the model has it.

        Parameters
        ----------
        audio : path or ndarray
            A recording's file, or its samples.
        sample_rate : int, optional
            In Hz. Only an array needs it.

        Returns
        -------
        ndarray of shape (frames, cepstra)
        """
        return self._raw(audio, sample_rate, 0, as_kaldi=True).observed

    @public
    def features(self, audio: Audio, sample_rate: int | None = None) -> Array:
        """The features for ``Adapter``: after cepstral mean removal, and deltas or LDA.

        Parameters
        ----------
        audio : path or ndarray
            A recording's file, or its samples.
        sample_rate : int, optional
            In Hz. Only an array needs it.

        Returns
        -------
        ndarray of shape (frames, dim)
        """
        return self.speaker_features([audio], sample_rate)[0]

    @public
    def speaker_features(
        self, recordings: Iterable[Audio], sample_rate: int | None = None
    ) -> list[Array]:
        """The features of several recordings, which share one cepstral mean.

        Parameters
        ----------
        recordings : list of paths or ndarrays
            One speaker's recordings.
        sample_rate : int, optional
            In Hz. Only an array needs it.

        Returns
        -------
        list of ndarrays of shape (frames, dim)
        """
        return self._features(self._raws(recordings, sample_rate))


def paired(recordings: Iterable[Audio], texts: Iterable[str]) -> tuple[list[Audio], list[str]]:
    recordings, texts = listed(recordings, "recordings"), listed(texts, "texts")
    if len(recordings) != len(texts) or not all(isinstance(text, str) for text in texts):
        raise KaldiMllrError(
            "the texts are not one string for each recording.\nGive what was said as a string."
        )
    return recordings, texts
