"""From a recipe's folders to checked speakers, through the model's own feature pipeline."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..acoustic.features import transform
from ..acoustic.posteriors import Posteriors
from ..base.arrays import Array
from ..base.option import OptionGroup, option
from ..base.spool import Spool
from ..errors import KaldiMllrError, Unusable
from ..io.exp_dir import ExpDir
from ..io.files import FileName
from ..io.kaldi.graphs import GRAPHS
from ..io.kaldi.model import read_model
from ..io.kaldi.posteriors import POSTERIORS
from ..io.kaldi.recipe import JobTables, job_files, read_jobs
from ..io.stream import encode
from ..speaker.adaptation import Adaptation
from ..speaker.utterance import Utterance
from .checks import UtteranceChecker, check_same_shape, checked_transform
from .corpus import Corpus
from .features import FeatureSource
from .folder_checks import check_alignment_folder, folder_transforms
from .speaker import LoadedSpeaker
from .tables import speaker_list

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class AudioOptions(OptionGroup):
    """How recordings become features."""

    mfcc_config: str | None = option(
        None,
        "For audio: the training data's mfcc.conf. By default the model's own settings, or the "
        "recipe's conf/mfcc.conf. With it, wav.scp is used even where there is a feats.scp.",
    )
    pitch_config: str | None = option(
        None, "For audio, if the model has pitch. By default pitch.conf beside mfcc.conf."
    )


@dataclass(frozen=True, kw_only=True)
class FolderOptions(AudioOptions):
    """Where a folder's tree and transforms come from."""

    regtree: str | None = option(None, "The tree. By default <exp-dir>/regtree, or a new one.")
    transform_dir: str | None = option(
        None,
        "Folder of fMLLR transforms to apply first. By default the alignments', if it has any.",
    )


def first_pass_model(
    exp: ExpDir, has_transforms: bool, space: str | None, named: Path | None = None
) -> Path | None:
    """The model to start with, if the folder's is a SAT model that still needs fMLLR transforms.

    A SAT model is known by its separate alignment model, which ``named`` can replace.
    """
    path = named or exp.alignment_model_file
    if has_transforms or path is None or path.samefile(exp.model_file):
        return None
    if space == "model":
        raise KaldiMllrError(
            f"{exp.name} is a SAT model, which expects fMLLR features.\n"
            "Give --transform-dir, or choose a --space that estimates those transforms."
        )
    return path


def first_pass_start(exp: ExpDir, has_transforms: bool, space: str | None) -> Adaptation | None:
    """That model's GMMs, as the adaptation to start from."""
    if (path := first_pass_model(exp, has_transforms, space)) is None:
        return None
    return Adaptation(refined=check_same_shape(read_model(path).gmms, exp.model.gmms, str(path)))


class FolderReader:
    """A data folder seen through a model's feature pipeline, with its alignments if it has any."""

    def __init__(
        self,
        exp: ExpDir,
        data: FileName,
        ali_dir: FileName | None = None,
        transform_dir: FileName | None = None,
        audio: AudioOptions | None = None,
    ) -> None:
        audio = audio or AudioOptions()
        self.exp, self.data, self.ali_dir = exp, Corpus(data, bool(audio.mfcc_config)), ali_dir
        self.front_end = None
        if self.data.clips is not None:
            self.front_end = exp.front_end(audio.mfcc_config, audio.pitch_config)
        elif audio.mfcc_config or audio.pitch_config:
            log.warning("%s has no wav.scp, so its feats.scp is used as it is", data)
        if ali_dir:
            check_alignment_folder(Path(ali_dir), exp)
        self.checker = UtteranceChecker(exp.model, str(exp.model_file))
        if transform_dir is None and ali_dir is not None and (Path(ali_dir) / "trans.1").exists():
            transform_dir = ali_dir
            log.info("Applying the fMLLR transforms in %s.", ali_dir)
        self._transform_dir = str(transform_dir)
        self._owners = {key: name for name, keys in self.data.spk2utt.items() for key in keys}
        self._transforms = folder_transforms(transform_dir, exp) if transform_dir else None

    def keys_behind_transforms(self) -> Iterator[str]:
        """The utterances whose transcripts the feature transforms are known to have seen."""
        if self._transforms is not None:
            aligned = read_jobs(job_files(self._transform_dir, "ali.{}.gz"), POSTERIORS["ali"])
            yield from (key for key, _ in aligned)

    def applied_transform(self, speaker: str) -> Array | None:
        """The speaker's fMLLR matrix, which the features go through as they are read."""
        if self._transforms is None:
            return None
        dim = self.exp.model.gmms.dim
        return checked_transform(self._transforms.get(speaker), speaker, dim, self._transform_dir)

    def initial(self, space: str) -> Adaptation | None:
        """A SAT model without transforms starts from ``final.alimdl``, as in Kaldi."""
        return first_pass_start(self.exp, self._transforms is not None, space)

    @contextlib.contextmanager
    def features(self) -> Iterator[Callable[[str, str], Array | None]]:
        """Yield a function from speaker and key to features, or to None for one that is skipped."""
        with FeatureSource(self.data, self.exp, self.front_end) as source:

            def load(speaker: str, key: str) -> Array | None:
                try:
                    features, matrix = source(speaker, key), self.applied_transform(speaker)
                except Unusable as why:
                    self.checker.skip(key, str(why))
                    return None
                with np.errstate(all="ignore"):
                    return features if matrix is None else transform(features, matrix)

            yield load

    @contextlib.contextmanager
    def aligned(self) -> Iterator[Callable[[str, str], Utterance | None]]:
        """Yield a function from speaker and key to the checked utterance."""
        folder = Path(self.ali_dir or "")
        kind = next((k for k in ("ali", "post") if job_files(folder, k + ".{}.gz")), None)
        if kind is None:
            raise KaldiMllrError(
                f"{folder} has neither ali.1.gz nor post.1.gz.\n"
                "Give a folder that steps/align_si.sh or steps/align_fmllr.sh wrote."
            )
        posts = JobTables(job_files(folder, kind + ".{}.gz"), POSTERIORS[kind])
        graphs = JobTables(job_files(folder, "fsts.{}.gz") if kind == "ali" else [], GRAPHS)
        with self.features() as load, contextlib.closing(posts), contextlib.closing(graphs):

            def utterance(speaker: str, key: str) -> Utterance | None:
                if (features := load(speaker, key)) is None:
                    return None
                found = (features, posts.get(key), graphs.get(key))
                return self.checker.utterance(key, *found, (self.data.table, str(folder)))

            yield utterance

    @contextlib.contextmanager
    def unaligned(self) -> Iterator[Callable[[str, str], Utterance | None]]:
        """The same for speech that is yet to be decoded: its posteriors are empty."""
        with self.features() as load:

            def utterance(speaker: str, key: str) -> Utterance | None:
                if (features := load(speaker, key)) is None:
                    return None
                post = Posteriors.unknown(len(features))
                return self.checker.utterance(key, features, post, None, (self.data.table, ""))

            yield utterance

    def speakers(self, space: str, spk2utt: str | None = None) -> Iterator[LoadedSpeaker]:
        """Each speaker in turn; ``spk2utt`` regroups or selects the utterances."""
        initial = self.initial(space)
        with self.aligned() if self.ali_dir else self.unaligned() as load:
            for speaker, keys in (speaker_list(spk2utt) if spk2utt else self.data.spk2utt).items():
                # Cepstral means and earlier transforms are those of the data folder's speakers.
                owners = {key: self._owners.get(key, speaker) for key in sorted(keys, key=encode)}
                names = set(owners.values()) or {speaker}
                if len(names) > 1 and space == "feature" and self._transforms is not None:
                    raise KaldiMllrError(
                        f'{spk2utt}: "{speaker}" joins speakers with different transforms.\n'
                        "Keep to the data folder's speakers, or drop --transform-dir."
                    )
                loaded = (load(owner, key) for key, owner in owners.items())
                yield LoadedSpeaker(
                    speaker,
                    Spool(filter(None, loaded)),
                    initial,
                    self.applied_transform(min(names)),
                )
        self.checker.finish()
