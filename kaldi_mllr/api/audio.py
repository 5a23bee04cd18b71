"""From recordings to features, words and alignments."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..acoustic.features import cmvn_stats
from ..acoustic.posteriors import Posteriors
from ..adapt.schedule import PassOptions
from ..base.arrays import Array
from ..base.spool import Spool
from ..corpus.features import RawFeatures, audio_features
from ..corpus.speaker import Speaker
from ..errors import KaldiMllrError, Unusable, some_of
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
from ..methods.options import Options
from ..search.decoder import DecoderOptions
from ..speaker.transcript import Transcript
from ..speaker.utterance import Utterance
from ..tasks.align import Aligning, AligningEstimation, AlignOptions
from ..tasks.decode import Decoding
from ..tasks.find_speakers import FindOption, FoundSpeakers, Unlabelled
from ..tasks.make_graph import OwnGraphOptions, open_decoder
from ..tasks.task import SpeakerResult, Task
from .arguments import as_path, listed, option_groups, public, with_options

log = logging.getLogger(__name__)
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


class FeaturePipeline:
    """Turns audio into the features that a model expects.

    ``model`` is a model's folder or a Montreal Forced Aligner zip. Audio is a file's name, or an
    array of samples with its ``sample_rate``.
    """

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

    def _raw(
        self, audio: Audio, rate: int | None, number: int, as_kaldi: bool = False
    ) -> RawFeatures:
        name = os.fspath(audio) if isinstance(audio, str | os.PathLike) else f"recording {number}"
        try:
            samples = _samples(audio, rate, self._front_end.mfcc["channel"])
            return audio_features(self._front_end, samples, name, as_kaldi, self._with_spectra)
        except Unusable as why:
            raise KaldiMllrError(
                f"{name} cannot be used: {why}.\nMend it, or leave it out."
            ) from None

    def _raws(self, recordings: Iterable[Audio], rate: int | None) -> list[RawFeatures]:
        return [
            self._raw(audio, rate, n) for n, audio in enumerate(listed(recordings, "recordings"))
        ]

    def _features(self, raws: list[RawFeatures]) -> list[Array]:
        stats = cmvn_stats(each.heard for each in raws)
        return [self._exp.pipeline(x.features, stats) for x in raws if x.features is not None]

    def _speaker(self, name: str, raws: list[RawFeatures], texts: Sequence[str] = ()) -> Speaker:
        keys = [f"recording {number}" for number in range(len(raws))]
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
        """(frames, dim) as in ``feats.scp``: MFCCs, and pitch if the model has it."""
        return self._raw(audio, sample_rate, 0, as_kaldi=True).heard

    @public
    def features(self, audio: Audio, sample_rate: int | None = None) -> Array:
        """(frames, dim) for ``Adapter``: after cepstral mean removal, and deltas or LDA."""
        return self.speaker_features([audio], sample_rate)[0]

    @public
    def speaker_features(
        self, recordings: Iterable[Audio], sample_rate: int | None = None
    ) -> list[Array]:
        """The same for several recordings of one speaker, which share their cepstral mean."""
        return self._features(self._raws(recordings, sample_rate))


def _transcribe(
    task: Task,
    pipeline: FeaturePipeline,
    recordings: Iterable[Audio],
    rate: int | None,
    find: FindOption,
    texts: Sequence[str] = (),
) -> list[Transcript]:
    raws = pipeline._raws(recordings, rate)
    keys = [f"recording {number}" for number in range(len(raws))]
    said, found = dict(zip(keys, texts, strict=False)), dict[str, Transcript]()
    if find.find_speakers:
        groups = FoundSpeakers(task, Unlabelled(pipeline._exp.pipeline, keys, Spool(raws)), said, 1)
        speakers: Iterable[Speaker] = map(groups.speaker, groups.groups)
    else:
        speakers = [pipeline._speaker("", raws, texts)]
    for speaker in speakers:
        check_result(result := task.run(speaker, 1))
        found |= {k: replace(each, speaker=speaker.key) for k, each in result.transcripts.items()}
    return [found[key] for key in keys]


def check_result(result: SpeakerResult) -> None:
    for key, why in result.failed.items():
        raise KaldiMllrError(f"{key} cannot be used: {why}.\nMend it, or leave it out.")
    if result.unknown:
        log.warning(
            "aligned as noise, since they are not in the lexicon: %s", some_of([*result.unknown])
        )


def paired(recordings: Iterable[Audio], texts: Iterable[str]) -> tuple[list[Audio], list[str]]:
    recordings, texts = listed(recordings, "recordings"), listed(texts, "texts")
    if len(recordings) != len(texts) or not all(isinstance(text, str) for text in texts):
        raise KaldiMllrError(
            "the texts are not one string for each recording.\nGive what was said as a string."
        )
    return recordings, texts


class Recogniser:
    """Finds the words in recordings, adapting to their speaker, as ``kaldi-mllr decode`` does."""

    @with_options(Options, PassOptions, DecoderOptions, FindOption, OwnGraphOptions)
    @public
    def __init__(
        self,
        model: FileName,
        graph_dir: FileName,
        mfcc_config: FileName | None = None,
        pitch_config: FileName | None = None,
        **options: Any,
    ) -> None:
        self._pipeline = pipeline = FeaturePipeline(model, mfcc_config, pitch_config)
        chosen, passes, search, self._find, own = option_groups(
            options, Options, PassOptions, DecoderOptions, FindOption, OwnGraphOptions
        )
        decoder = open_decoder(as_path(graph_dir, "graph_dir"), pipeline._exp, search, own)
        self._task = Decoding(decoder, chosen, passes).decode_task()

    @public
    def decode(self, audio: Audio, sample_rate: int | None = None) -> Transcript:
        """One recording: a file's name, or an array of samples with its ``sample_rate``."""
        return self.decode_speaker([audio], sample_rate)[0]

    @public
    def decode_speaker(
        self, recordings: Iterable[Audio], sample_rate: int | None = None
    ) -> list[Transcript]:
        """Several recordings of one speaker, which adapts better than each alone.

        With ``find_speakers`` they can be of any speakers.
        """
        return _transcribe(self._task, self._pipeline, recordings, sample_rate, self._find)


class Aligner:
    """Finds the times of transcripts, adapting to their speaker, as ``kaldi-mllr align`` does."""

    @with_options(AligningEstimation, AlignOptions, FindOption)
    @public
    def __init__(
        self,
        model: FileName,
        lexicon: FileName,
        mfcc_config: FileName | None = None,
        pitch_config: FileName | None = None,
        *,
        encoding: str | None = None,
        phone_map: FileName | None = None,
        **options: Any,
    ) -> None:
        self._pipeline = pipeline = FeaturePipeline(model, mfcc_config, pitch_config)
        named = as_path(phone_map, "phone_map") if phone_map else None
        pipeline._exp.audio = replace(pipeline._exp.audio, encoding=encoding, phone_map=named)
        estimation, aligning, self._find = option_groups(
            options, AligningEstimation, AlignOptions, FindOption
        )
        aligner = Aligning(pipeline._exp, as_path(lexicon, "lexicon"), estimation, aligning)
        self._task, pipeline._with_spectra = aligner.task(), bool(aligner.refiner)

    @public
    def align(self, audio: Audio, text: str, sample_rate: int | None = None) -> Transcript:
        """One recording: a file's name, or an array of samples with its ``sample_rate``."""
        return self.align_speaker([audio], [text], sample_rate)[0]

    @public
    def align_speaker(
        self, recordings: Iterable[Audio], texts: Iterable[str], sample_rate: int | None = None
    ) -> list[Transcript]:
        """Several recordings of one speaker, and what is said in each."""
        recordings, texts = paired(recordings, texts)
        return _transcribe(self._task, self._pipeline, recordings, sample_rate, self._find, texts)
