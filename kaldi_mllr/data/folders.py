"""From a recipe's folders to checked speakers, through the model's own feature pipeline."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..acoustic.posteriors import Posteriors
from ..base.arrays import Array
from ..base.option import OptionGroup, option
from ..base.spool import Spool
from ..errors import KaldiMllrError
from ..io.files import FileName
from ..io.graphs import GRAPHS
from ..io.model import read_model
from ..io.posteriors import POSTERIORS
from ..io.recipe import DataDir, ExpDir, JobTables, job_files, read_feature_transforms, read_jobs
from ..io.stream import encode
from ..speaker.adaptation import Adaptation
from ..speaker.utterance import Utterance
from .checks import UtteranceChecker, check_same_shape, checked_transform
from .speaker import LoadedSpeaker
from .tables import speaker_list

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class FolderOptions(OptionGroup):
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
            f"{exp.path} is a SAT model, which expects fMLLR features.\n"
            "Give --transform-dir, or choose a --space that estimates those transforms."
        )
    return path


class FolderReader:
    """A data folder seen through a model's feature pipeline, with its alignments if it has any."""

    def __init__(
        self,
        exp: ExpDir,
        data: FileName,
        ali_dir: FileName | None = None,
        transform_dir: FileName | None = None,
    ) -> None:
        self.exp, self.data, self.ali_dir = exp, DataDir(data), ali_dir
        self.checker = UtteranceChecker(exp.model, str(exp.model_file))
        if transform_dir is None and ali_dir is not None and (Path(ali_dir) / "trans.1").exists():
            transform_dir = ali_dir
            log.info("Applying the fMLLR transforms in %s.", ali_dir)
        self._transform_dir = str(transform_dir)
        self._owners = {key: name for name, keys in self.data.spk2utt.items() for key in keys}
        self._transforms = read_feature_transforms(transform_dir) if transform_dir else None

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
        alimdl = first_pass_model(self.exp, self._transforms is not None, space)
        if alimdl is None:
            return None
        gmms = check_same_shape(read_model(alimdl).gmms, self.exp.model.gmms, str(alimdl))
        return Adaptation(refined=gmms)

    def features(self) -> contextlib.AbstractContextManager[Callable[[str, str], Array | None]]:
        return self.data.features(self.exp, self.applied_transform)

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
                sources = (self.data.file("feats.scp"), str(folder))
                found = (load(speaker, key), posts.get(key), graphs.get(key))
                return self.checker.utterance(key, *found, sources)

            yield utterance

    @contextlib.contextmanager
    def unaligned(self) -> Iterator[Callable[[str, str], Utterance | None]]:
        """The same for speech that is yet to be decoded: its posteriors are empty."""
        with self.features() as load:

            def utterance(speaker: str, key: str) -> Utterance | None:
                features = load(speaker, key)
                post = Posteriors.unknown(0 if features is None else len(features))
                sources = (self.data.file("feats.scp"), "")
                return self.checker.utterance(key, features, post, None, sources)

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
