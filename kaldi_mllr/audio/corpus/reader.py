"""From any corpus to checked speakers: features are computed where there is only audio."""

import logging
from dataclasses import replace
from functools import cached_property

from ...errors import Unusable
from ...gmm.front_end import FrontEnd
from ...kaldi.files import FileName
from ...kaldi.folders.corpus import Corpus
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.folders.features import FeatureSource, RawFeatures
from ...kaldi.folders.reader import FolderReader
from ...kaldi.wav_scp import Clip, read_clips
from ..fine_spectrum import FineSpectrum, fine_spectrum
from ..mfcc import compute_features, fill_muted
from ..recording import Audio, read_audio
from .corpus import AudioCorpus

log = logging.getLogger(__name__)


def audio_features(
    front_end: FrontEnd,
    audio: Audio,
    name: str,
    as_kaldi: bool = False,
    with_spectrum: bool = False,
) -> RawFeatures:
    """``name`` is for the warning. ``as_kaldi`` leaves digital silence as it is."""
    samples, rate, header = audio
    if rate / 2 < front_end.top_frequency:
        log.warning(
            '"%s" is sampled at %d Hz, below the model\'s %d, so it lacks the high frequencies',
            *(name, rate, front_end.rate),
        )
    if not len(features := compute_features(front_end, samples, rate)):
        raise Unusable("it is shorter than one frame")
    muted = None if as_kaldi else fill_muted(front_end, features, samples, rate)
    spectrum = fine_spectrum(samples, rate) if with_spectrum else None
    return RawFeatures(features, len(samples) / rate, header, muted, spectrum=spectrum)


class AudioFeatures(FeatureSource):
    """``with_spectra`` it also gives what refining boundaries takes."""

    _corpus: AudioCorpus
    with_spectra = False

    def __init__(self, corpus: AudioCorpus, exp: ExpDir) -> None:
        super().__init__(corpus, exp)
        self._front_end = None if corpus.places else exp.front_end
        if corpus.places and (exp.audio.mfcc_config or exp.audio.pitch_config):
            log.warning("%s has no wav.scp, so its feats.scp is used as it is", corpus.path)

    def _read(self, key: str) -> RawFeatures:
        if not (front_end := self._front_end):
            raw = super()._read(key)
            return replace(
                raw, spectrum=None if raw.problem else self._spectrum(key, len(raw.observed))
            )
        try:
            audio = self._corpus.audio(key, front_end.mfcc["channel"])
            return audio_features(front_end, audio, key, with_spectrum=self.with_spectra)
        except Unusable as why:
            return RawFeatures(problem=str(why))

    @cached_property
    def _clips(self) -> dict[str, Clip]:
        return read_clips(self._corpus.path)

    def _spectrum(self, key: str, frames: int) -> FineSpectrum | None:
        """For stored features, from the audio that they were made of."""
        if not self.with_spectra:
            return None
        try:
            samples, rate, _ = read_audio(
                self._clips.get(key, Clip(key, "")), self._exp.framing.mfcc["channel"]
            )
            if abs(len(samples) / rate - self._exp.framing.duration(frames)) > 0.05:
                raise Unusable("its audio and its features differ in length")
        except Unusable as why:
            log.warning('the boundaries of "%s" are not refined: %s', key, why)
            return None
        return fine_spectrum(samples, rate)


class AudioReader(FolderReader):
    """``data`` may also be a data folder without features, a folder of recordings, or just one."""

    corpus: AudioCorpus
    _source: AudioFeatures

    def _open(self, data: FileName | Corpus, with_labels: bool) -> tuple[Corpus, FeatureSource]:
        if not isinstance(data, AudioCorpus):
            assert not isinstance(data, Corpus)
            data = AudioCorpus(data, self.exp.audio, self._with_texts, with_labels)
            data.log_summary(self._with_texts)
        return data, AudioFeatures(data, self.exp)

    def keep_spectra(self) -> None:
        """From now on each speaker has what refining its boundaries takes."""
        self.with_raws = self._source.with_spectra = True
