"""From recordings to features."""

from collections.abc import Iterable

from ...base.arguments import listed, public
from ...base.arrays import Array
from ...base.portable import Portable, keeps_arguments
from ...errors import Unusable
from ...gmm.features import cmvn_stats
from ...kaldi.files import FileName
from ...kaldi.folders.features import RawFeatures
from ..corpus.reader import audio_features
from .recordings import Audio, name_of, open_model, refuse, samples_of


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
        self._exp = open_model(model, mfcc_config=mfcc_config, pitch_config=pitch_config)
        self._front_end = self._exp.front_end

    def _raw(
        self, audio: Audio, rate: int | None, number: int, as_kaldi: bool = False
    ) -> RawFeatures:
        name, front_end = name_of(audio, number), self._front_end
        try:
            samples = samples_of(audio, rate, front_end.mfcc["channel"])
            return audio_features(front_end, samples, name, as_kaldi)
        except Unusable as why:
            refuse(name, why)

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
        raws = [
            self._raw(x, sample_rate, n) for n, x in enumerate(listed(recordings, "recordings"))
        ]
        stats = cmvn_stats(raw.observed for raw in raws)
        return [self._exp.pipeline(raw.features, stats) for raw in raws if raw.features is not None]
