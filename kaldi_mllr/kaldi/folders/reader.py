"""From a recipe's folders to checked speakers, through the model's own feature pipeline."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ...base.options import option
from ...base.spool import Spool
from ...errors import KaldiMllrError, Unusable
from ...estimators.utterance import Utterance
from ...gmm.features import transform
from ...gmm.posteriors import Posteriors
from ...gmm.viterbi import Graph
from ..checks import UtteranceChecker, checked_transform
from ..files import FileName
from ..fst import GRAPHS
from ..job_tables import JobTables, job_files, read_jobs
from ..posteriors import POSTERIORS
from ..speaker import Speaker
from ..stream import encode
from ..table_speakers import speaker_list
from ..wav_scp import Header
from .checks import check_alignment_folder, folder_transforms
from .corpus import Corpus
from .exp_dir import AudioOptions, ExpDir
from .features import FeatureSource, RawFeatures

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class FolderOptions(AudioOptions):
    transform_dir: str | None = option(
        None,
        "Folder of fMLLR transforms to apply first. By default any in the folder of alignments.",
    )


class FolderReader(contextlib.ExitStack):
    """A data folder seen through a model's feature pipeline, with its alignments if it has any.

    ``spk2utt`` regroups or selects the utterances. ``with_texts`` each one needs its transcript.
    """

    def __init__(
        self,
        exp: ExpDir,
        data: FileName | Corpus,
        ali_dir: FileName | None = None,
        transform_dir: FileName | None = None,
        spk2utt: str | None = None,
        with_texts: bool = False,
        with_labels: bool = True,
    ) -> None:
        super().__init__()
        self.exp, self.ali_dir, self._with_texts = exp, ali_dir, with_texts
        corpus, source = self._open(data, with_labels)
        self.corpus, self._source = corpus, self.enter_context(source)
        listed = speaker_list(spk2utt) if spk2utt else corpus.spk2utt
        # Sorted, so that the order within a line cannot change a result.
        self.spk2utt = {name: sorted(keys, key=encode) for name, keys in listed.items()}
        if ali_dir:
            check_alignment_folder(Path(ali_dir), exp)
        self._checker = UtteranceChecker(exp.model, str(exp.model_file))
        if transform_dir is None and ali_dir is not None and (Path(ali_dir) / "trans.1").exists():
            transform_dir = ali_dir
            log.info("Applying the fMLLR transforms in %s.", ali_dir)
        self.transform_dir, self.is_transformed = str(transform_dir or ""), bool(transform_dir)
        self._transforms = folder_transforms(transform_dir, exp) if transform_dir else {}
        self.with_raws = False
        self._regrouped: Callable[[str], Speaker] | None = None

    def _open(self, data: FileName | Corpus, with_labels: bool) -> tuple[Corpus, FeatureSource]:
        corpus = data if isinstance(data, Corpus) else Corpus(data, with_labels)
        return corpus, FeatureSource(corpus, self.exp)

    def unlabelled(
        self, workers: int
    ) -> tuple[list[str], Spool[RawFeatures], dict[str, str], dict[str, str]]:
        """The usable utterances' keys, features and any transcripts, and why the others are not."""
        keys, texts, failed = sorted(self.corpus.utt2spk, key=encode), {}, {}
        if self._with_texts:
            for key in keys:
                try:
                    texts[key] = self.corpus.transcript(key)
                except Unusable as why:
                    failed[key] = str(why)
        raw_utterances = self._source.usable(
            [key for key in keys if key not in failed], workers, failed
        )
        return [key for key in keys if key not in failed], raw_utterances, texts, failed

    def regroup(
        self,
        spk2utt: dict[str, list[str]],
        left_out: dict[str, str],
        load: Callable[[str], Speaker],
    ) -> None:
        """From now on these are the speakers, and ``load`` gives each."""
        self.spk2utt, self._regrouped = spk2utt, load
        self.corpus.regroup(spk2utt, left_out)

    def keys_behind_transforms(self) -> Iterator[str]:
        """The utterances whose transcripts the feature transforms are known to have seen."""
        if self.is_transformed:
            aligned = read_jobs(job_files(self.transform_dir, "ali.{}.gz"), POSTERIORS["ali"])
            yield from (key for key, _ in aligned)

    def check_one_transform_each(self) -> None:
        """A new feature transform is composed with the one that was applied."""
        for name, keys in self.spk2utt.items():
            if self.is_transformed and len({self.corpus.utt2spk.get(k, name) for k in keys}) > 1:
                raise KaldiMllrError(
                    f'--spk2utt: "{name}" joins speakers with different transforms.\n'
                    "Keep to the data folder's speakers, or drop --transform-dir."
                )

    def _transform(self, owner: str) -> Array | None:
        if not self.is_transformed:
            return None
        dim = self.exp.model.gmms.dim
        return checked_transform(self._transforms.get(owner), owner, dim, self.transform_dir)

    @cached_property
    def _alignments(self) -> tuple[JobTables[Posteriors], JobTables[Graph]]:
        folder = Path(self.ali_dir or "")
        kind = next((k for k in ("ali", "post") if job_files(folder, k + ".{}.gz")), None)
        if kind is None:
            raise KaldiMllrError(
                f"{folder} has neither ali.1.gz nor post.1.gz.\n"
                "Give a folder that steps/align_si.sh or steps/align_fmllr.sh wrote."
            )
        posts = JobTables(job_files(folder, kind + ".{}.gz"), POSTERIORS[kind])
        graphs = JobTables(job_files(folder, "fsts.{}.gz") if kind == "ali" else [], GRAPHS)
        self.callback(posts.close)
        self.callback(graphs.close)
        return posts, graphs

    def load(self, name: str, keys: Iterable[str], aligned: bool, workers: int = 1) -> Speaker:
        """These utterances as one speaker. Unless they are ``aligned``, posteriors are empty."""
        seconds, texts, failed = dict[str, float](), dict[str, str](), dict[str, str]()
        headers = dict[str, Header]()
        # Cepstral means and earlier transforms are those of the data folder's speakers.
        owners = {key: self.corpus.utt2spk.get(key, name) for key in keys}
        matrices = {owner: self._transform(owner) for owner in {*owners.values()} or [name]}
        sources = (self.corpus.table, str(self.ali_dir) if aligned else "")

        def utterance(key: str, owner: str) -> Utterance:
            features, raw = self._source(owner, key, workers)
            seconds[key], headers[key] = raw.seconds, raw.header
            if (matrix := matrices[owner]) is not None:
                with np.errstate(all="ignore"):
                    features = transform(features, matrix)
            post: Posteriors | None = Posteriors.unknown(len(features))
            graph = None
            if aligned:
                post, graph = self._alignments[0].get(key), self._alignments[1].get(key)
            checked = self._checker.checked(key, features, post, graph, sources)
            if self._with_texts:
                texts[key] = self.corpus.transcript(key)
            return replace(checked, speaker=name)

        def utterances() -> Iterator[Utterance]:
            for key, owner in owners.items():
                try:
                    yield utterance(key, owner)
                except Unusable as why:
                    failed[key] = str(why)

        matrix = matrices[min(matrices)]
        speaker = Speaker(name, Spool(utterances()), None, matrix, seconds, texts, failed, headers)
        if not self.with_raws:
            return speaker
        used = (key for key in owners if key not in failed)
        raws = Spool(self._source.raw(key) for key in used)
        return replace(speaker, raw_utterances=raws, cmvn=self._source.last_stats)

    def speaker(self, name: str, workers: int = 1) -> Speaker:
        if self._regrouped:
            return self._regrouped(name)
        return self.load(name, self.spk2utt[name], bool(self.ali_dir), workers)

    def __iter__(self) -> Iterator[Speaker]:
        return map(self.speaker, self.spk2utt)
