"""From Kaldi's tables or a recipe's folders to checked speakers, one at a time."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from . import checks, limits
from .adaptation import Adaptation, compose, invert
from .align import Graph
from .arrays import Array
from .errors import KaldiMllrError
from .io.files import FileName
from .io.graphs import GRAPHS
from .io.matrix import MATRICES
from .io.model import GMMS, read_model
from .io.posteriors import POSTERIORS
from .io.recipe import DataDir, ExpDir, JobTables, job_files, read_feature_transforms, read_jobs
from .io.specifiers import parse_rspecifier
from .io.stream import encode
from .io.tables import open_table
from .io.text import read_spk2utt
from .model import Gmms, Model
from .option import OptionGroup, option
from .posteriors import Posteriors
from .speech import Utterance
from .spool import Spool

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TableOptions(OptionGroup):
    spk2utt: str | None = option(
        None, "Speakers and their utterances, as in ark:data/test/spk2utt. Else each utterance."
    )
    post_type: str = option("post", "What the posteriors' table holds.", tuple(POSTERIORS))
    graphs: str | None = option(
        None, "Rspecifier of training graphs to realign with, from compile-train-graphs."
    )
    initial: str | None = option(
        None,
        "Rspecifier of an earlier pass's --write-gmms, or of its matrices in feature space. "
        "It shares frames among Gaussians; the result is still relative to the original model.",
    )
    compose: str | None = option(
        None, "Feature space: rspecifier of transforms already applied to the features."
    )


@dataclass(frozen=True, kw_only=True)
class FolderOptions(OptionGroup):
    regtree: str | None = option(None, "The tree. By default <exp-dir>/regtree, or a new one.")
    transform_dir: str | None = option(
        None,
        "Folder of fMLLR transforms to apply first. By default the alignments', if it has any.",
    )


@dataclass(frozen=True, eq=False)
class Speaker:
    """``earlier`` is a feature transform that the utterances have already been through."""

    key: str
    utterances: Spool[Utterance]
    initial: Adaptation | None = None
    earlier: Array | None = None


class Checker:
    """Checks utterances against the model, and counts those that are skipped."""

    def __init__(self, model: Model, model_name: str) -> None:
        self.model, self._model_name = model, model_name
        self.used = self.skipped = 0
        self._doubted = False

    def skip(self, key: str, why: str) -> None:
        self.skipped += 1
        log.warning('skipping "%s": %s', key, why)

    def utterance(
        self,
        key: str,
        features: Array | None,
        post: Posteriors | None,
        graph: Graph | None = None,
        sources: tuple[str, str] = ("", ""),
    ) -> Utterance | None:
        """``sources`` names where the features and the posteriors came from."""
        where = [f" in {source}" if source else "" for source in sources]
        if features is not None:
            what = f'features of "{key}"{where[0]}'
            checks.check_features(features, self.model, what, self._model_name)
        if features is None or post is None:
            lacking = f"features{where[0]}" if features is None else f"posteriors{where[1]}"
            self.skip(key, f"it has no {lacking}")
            return None
        what = f'posteriors of "{key}"{where[1]}'
        checks.check_posteriors(post, self.model, what, self._model_name)
        if graph is not None:
            arcs = Posteriors.from_alignment(graph.ids)
            checks.check_posteriors(arcs, self.model, f'arcs of "{key}"', self._model_name)
        if problem := checks.defect(Utterance(features, post)):
            self.skip(key, problem)
            return None
        if not self._doubted and post.is_alignment:
            self._doubted = not checks.follows_topology(post.ids, self.model.transitions)
            if self._doubted:
                log.warning(
                    "%s do not follow %s: are they another model's?", what, self._model_name
                )
        self.used += 1
        return Utterance(features.astype(np.float32, copy=False), post, graph)

    def finish(self) -> None:
        if not self.used:
            raise KaldiMllrError(
                f"no utterance could be used ({self.skipped} skipped).\n"
                "Check that the features, posteriors and spk2utt are of the same utterances."
            )


def _speaker_list(rspecifier: str) -> dict[str, list[str]]:
    head = rspecifier.partition(":")[0].split(",")
    if "scp" in head:
        raise KaldiMllrError(f"--spk2utt={rspecifier} is not an archive.\nWrite ark: for scp:.")
    return read_spk2utt(parse_rspecifier(rspecifier).name if "ark" in head else rspecifier)


def affine(matrix: Array | None, key: str, dim: int, source: str) -> Array:
    if matrix is not None and matrix.shape == (dim, dim):
        matrix = np.pad(matrix, ((0, 0), (0, 1)))
    if (
        matrix is None
        or matrix.shape != (dim, dim + 1)
        or not (np.abs(matrix) < limits.MAGNITUDE).all()
        or np.linalg.matrix_rank(matrix[:, :-1].astype(float)) < dim
    ):
        raise KaldiMllrError(
            f'{source} holds no invertible {dim}-dimensional transform for "{key}".\n'
            "Give transforms that were estimated for these speakers and this model."
        )
    return matrix.astype(float)


def check_same_shape(gmms: Gmms, model: Gmms, what: str) -> Gmms:
    if gmms.dim != model.dim or not np.array_equal(gmms.offsets, model.offsets):
        raise KaldiMllrError(
            f"{what} has other Gaussians than the model.\nGive GMMs adapted from this model."
        )
    return gmms


@contextlib.contextmanager
def _earlier_passes(
    options: TableOptions, model: Model, space: str
) -> Iterator[Callable[[Speaker], Speaker]]:
    """Yield a function that gives a speaker what ``--initial`` and ``--compose`` hold."""
    if options.compose and space != "feature":
        raise KaldiMllrError("--compose joins feature transforms.\nAdd --space=feature.")
    with contextlib.ExitStack() as stack:
        gmms = matrices = earlier = None
        if options.initial and space == "model":
            gmms = stack.enter_context(open_table(options.initial, GMMS))
        elif options.initial:
            matrices = stack.enter_context(open_table(options.initial, MATRICES))
        if options.compose:
            earlier = stack.enter_context(open_table(options.compose, MATRICES))

        def complete(speaker: Speaker) -> Speaker:
            key, dim, initial, before = speaker.key, model.gmms.dim, None, None
            if earlier:
                before = affine(earlier.get(key), key, dim, str(options.compose))
            if gmms and (found := gmms.get(key)):
                what = f'"{key}" in {options.initial}'
                initial = Adaptation(refined=check_same_shape(found, model.gmms, what))
            elif matrices and (matrix := matrices.get(key)) is not None:
                matrix = affine(matrix, key, dim, str(options.initial))
                # An earlier pass wrote its matrix composed, and the features have had that part.
                matrix = matrix if before is None else compose(matrix, invert(before))
                initial = Adaptation(feature_transform=matrix)
            elif options.initial:
                log.warning('"%s" is not in %s: starting unadapted', key, options.initial)
            return replace(speaker, initial=initial, earlier=before)

        yield complete


def table_speakers(
    checker: Checker, feats: str, posts: str, options: TableOptions, space: str = "model"
) -> Iterator[Speaker]:
    speakers = _speaker_list(options.spk2utt) if options.spk2utt else None
    with contextlib.ExitStack() as stack:
        features = stack.enter_context(open_table(feats, MATRICES))
        posteriors = stack.enter_context(open_table(posts, POSTERIORS[options.post_type]))
        graphs = stack.enter_context(open_table(options.graphs, GRAPHS)) if options.graphs else None
        complete = stack.enter_context(_earlier_passes(options, checker.model, space))

        def load(key: str, matrix: Array | None) -> Utterance | None:
            graph = graphs.get(key) if graphs else None
            return checker.utterance(key, matrix, posteriors.get(key), graph, (feats, posts))

        if speakers is None:
            for key, matrix in features:
                yield complete(Speaker(key, Spool(filter(None, [load(key, matrix)]))))
        for speaker, keys in (speakers or {}).items():
            # Sorted, so that the order within a line of spk2utt cannot change a result.
            loaded = (load(key, features.get(key)) for key in sorted(keys, key=encode))
            yield complete(Speaker(speaker, Spool(filter(None, loaded))))
    checker.finish()


class Corpus:
    """A data folder seen through a model's feature pipeline, with its alignments if it has any."""

    def __init__(
        self,
        exp: ExpDir,
        data: FileName,
        ali_dir: FileName | None = None,
        transform_dir: FileName | None = None,
    ) -> None:
        self.exp, self.data, self.ali_dir = exp, DataDir(data), ali_dir
        self.checker = Checker(exp.model, str(exp.model_file))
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

    def earlier(self, speaker: str) -> Array | None:
        if self._transforms is None:
            return None
        dim = self.exp.model.gmms.dim
        return affine(self._transforms.get(speaker), speaker, dim, self._transform_dir)

    def initial(self, space: str) -> Adaptation | None:
        """A SAT model without transforms starts from ``final.alimdl``, as in Kaldi."""
        alimdl = self.exp.path / "final.alimdl"
        if self._transforms is not None or not alimdl.exists():
            return None
        if space == "model":
            raise KaldiMllrError(
                f"{self.exp.path} is a SAT model, which expects fMLLR features.\n"
                "Give --transform-dir, or estimate those transforms with --space=feature."
            )
        gmms = check_same_shape(read_model(alimdl).gmms, self.exp.model.gmms, str(alimdl))
        return Adaptation(refined=gmms)

    def features(self) -> contextlib.AbstractContextManager[Callable[[str, str], Array | None]]:
        return self.data.features(self.exp, self.earlier)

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
                features, nothing = load(speaker, key), np.zeros(0, np.int64)
                post = Posteriors(
                    0 if features is None else len(features), nothing, nothing, nothing
                )
                sources = (self.data.file("feats.scp"), "")
                return self.checker.utterance(key, features, post, None, sources)

            yield utterance

    def speakers(self, space: str, spk2utt: str | None = None) -> Iterator[Speaker]:
        initial = self.initial(space)
        with self.aligned() if self.ali_dir else self.unaligned() as load:
            for speaker, keys in (_speaker_list(spk2utt) if spk2utt else self.data.spk2utt).items():
                # Cepstral means and earlier transforms are those of the data folder's speakers.
                owners = {key: self._owners.get(key, speaker) for key in sorted(keys, key=encode)}
                names = set(owners.values()) or {speaker}
                if len(names) > 1 and space == "feature" and self._transforms is not None:
                    raise KaldiMllrError(
                        f'{spk2utt}: "{speaker}" joins speakers with different transforms.\n'
                        "Keep to the data folder's speakers, or drop --transform-dir."
                    )
                loaded = (load(owner, key) for key, owner in owners.items())
                yield Speaker(
                    speaker, Spool(filter(None, loaded)), initial, self.earlier(min(names))
                )
        self.checker.finish()
