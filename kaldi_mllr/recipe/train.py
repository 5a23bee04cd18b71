"""The scripts that make or train what lies beside a model: its prior and its regression tree."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..adapt.model import OpenedModel
from ..adapt.speaker_adapter import SpeakerAdapter
from ..adapt.stored.store import Store, read_store, summed, write_store
from ..adapt.training import statistics
from ..adapt.training.options import ClusterOptions
from ..adapt.training.trees import TreeOptions, new_tree, refined_tree
from ..base.options import OptionGroup, option
from ..base.out_dir import OutDir, check_apart
from ..base.spool import Spool
from ..errors import KaldiMllrError, first_few
from ..estimators.adaptation import Adaptation
from ..gmm.posteriors import Posteriors
from ..gmm.regtree import RegressionTree
from ..kaldi.checks import UtteranceChecker, checked_transform
from ..kaldi.files import plain, write_bytes
from ..kaldi.folders.checks import checked_phone_names, folder_transforms
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderReader
from ..kaldi.job_tables import existing, job_files, read_jobs
from ..kaldi.posteriors import POSTERIORS
from ..kaldi.regtree import read_tree, write_tree
from ..kaldi.speaker import Speaker
from . import adapting
from .jobs import Job, Jobs, check_files
from .script import QueueOptions, Script, stage_option

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class MakeOptions(OptionGroup):
    cmd: str = QueueOptions.same("cmd")
    stage: int = stage_option("1 keeps the tree that is there.")
    max_leaves: int = TreeOptions.same("max_leaves")
    phonetic: bool = option(False, "Follow the lang folder's groups of phones.")
    phone_classes: str | None = TreeOptions.same("phone_classes")


class MakeRegtree(Script):
    """Makes <model-dir>/regtree, with silence on a branch of its own.

    The other scripts make a default tree when there is none, so this is needed only for another
    size or a phonetic tree.
    """

    arguments = "<lang-dir> <model-dir>"
    example = "--max-leaves 64 data/lang exp/tri2"
    groups = (MakeOptions,)

    def run(self) -> None:
        (lang, folder), stage = self.paths, MakeOptions.pick(self.values).stage
        check_files(lang, "phones/silence.csl")
        checked_phone_names(lang, ExpDir(folder))
        if stage > 0:
            log.info("--stage %d reuses %s.", stage, existing(folder, "regtree", "Give --stage 0."))
            return
        with OutDir(folder, "regtree") as out, Jobs(self, folder, "regtree") as jobs:
            jobs.run("make_regtree", jobs.work)
            with out.rewriting("regtree"):
                write_bytes(plain(folder / "regtree"), (jobs.work / "regtree").read_bytes())
            (folder / "regtree.made").unlink(missing_ok=True)
        log.info("Made %s.", folder / "regtree")

    def job(self, job: Job) -> None:
        (lang, folder), options = self.paths, MakeOptions.pick(self.values)
        lang_dir = plain(lang) if options.phonetic or options.phone_classes else None
        wanted = TreeOptions.pick(self.values | adapting.silence_of(lang) | {"lang_dir": lang_dir})
        write_tree(plain(job.out / "regtree"), new_tree(plain(folder / "final.mdl"), wanted))


class _Training:
    """Accumulates in jobs, over the speakers of ``data`` and their alignments in ``ali``."""

    def __init__(self, jobs: Jobs, data: Path, lang: Path, ali: Path) -> None:
        check_files(ali, "ali.1.gz")
        corpus = adapting.checked_corpus(data, lang, ExpDir(ali), _transform_dir(ali))
        jobs.split(data)
        # The alignments may be split otherwise, so each job is told which files have its own.
        job_of = {key: job for job, keys in enumerate(jobs.parts) for key in keys}
        self._jobs, self._sources = jobs, [list[Path]() for _ in jobs.parts]
        for path in job_files(ali, "ali.{}.gz"):
            found = {job_of.pop(key, None) for key, _ in read_jobs([path], POSTERIORS["ali"])}
            for job in (job for job in found if job is not None):
                self._sources[job].append(path)
        if len(job_of) == len(corpus.utt2spk):
            raise KaldiMllrError(f"{ali} has no alignment of {data}.\nAlign this data first.")
        if job_of:
            log.warning("%s have no alignment in %s", first_few(list(job_of)), ali)
        log.info(
            "Using %d utterances (%d skipped).", len(corpus.utt2spk) - len(job_of), len(job_of)
        )

    def total(self, name: str, **step: object) -> Store:
        jobs = self._jobs
        jobs.run(f"acc_{name}", jobs.work, sources=self._sources, **step)
        files = map(plain, jobs.files(jobs.work, "{}.stats"))
        return summed(files, statistics.KIND, statistics.CURE)


def _transform_dir(ali: Path) -> str | None:
    return plain(ali) if (ali / "trans.1").exists() else None


def _aligned_speakers(
    job: Job, ali: Path, sources: list[list[str]], space: str
) -> Iterator[Speaker]:
    """A feature-space prior describes the way from the plain features to the model's, so there the
    folder's transforms only decide the Gaussians' posteriors."""
    exp, folder = ExpDir(ali), _transform_dir(ali)
    starts = folder_transforms(folder, exp) if folder and space == "feature" else {}
    checker = UtteranceChecker(exp.model, plain(exp.model_file))
    with FolderReader(exp, job.data, None, None if starts else folder) as source:
        entries = read_jobs([*map(Path, sources[job.number - 1])], POSTERIORS["ali"])
        labels = {key: post.ids for key, post in entries if key in source.corpus.utt2spk}
        for speaker in source:
            aligned = (
                checker.utterance(u.key, u.features, Posteriors.from_alignment(labels[u.key]))
                for u in speaker.utterances
                if u.key in labels
            )
            start = None
            if starts:
                matrix = checked_transform(
                    starts.get(speaker.key), speaker.key, exp.model.gmms.dim, plain(ali)
                )
                start = Adaptation(feature_transform=matrix)
            yield replace(speaker, utterances=Spool(filter(None, aligned)), initial=start)


@dataclass(frozen=True, kw_only=True)
class PriorOptions(QueueOptions):
    stage: int = stage_option("1 reuses the summed statistics in <out-dir>.")
    space: str = option("model", "With feature it writes fmllr.prior.", ("model", "feature"))


class TrainPrior(Script):
    """Learns how the training speakers differ from the model, and writes mllr.prior.

    <out-dir> is by default <ali-dir>, and a model's own training folder serves as <ali-dir>. The
    decoding and enrolment scripts use a prior that lies beside the model.
    """

    arguments = "<train-data-dir> <lang-dir> <ali-dir> [<out-dir>]"
    example = "data/train data/lang exp/tri2"
    groups = (PriorOptions,)

    def _adapter(self) -> SpeakerAdapter:
        (_, lang, ali, *_), space = self.paths, PriorOptions.pick(self.values).space
        options = adapting.estimation_options({"prior": ""}, lang, space)
        return OpenedModel(ExpDir(ali), options, transformed=True).adapter

    def run(self) -> None:
        (data, lang, ali, *_), options = self.paths, PriorOptions.pick(self.values)
        context, prior = self._adapter().context, ExpDir(ali).prior_file(options.space)
        prior = self.paths[-1] / prior.name
        stats = prior.with_suffix(".stats")
        with (
            OutDir(prior.parent, prior.name) as out,
            Jobs(self, prior.parent, prior.stem) as jobs,
            out.rewriting(prior.name, stats.name),
        ):
            if options.stage > 0:
                existing(stats.parent, stats.name, "Give --stage 0, which makes it.")
                log.info("--stage %d reuses %s.", options.stage, stats)
            else:
                write_store(plain(stats), _Training(jobs, data, lang, ali).total(prior.stem))
            total = read_store(plain(stats), statistics.KIND)
            write_store(plain(prior), statistics.update_prior(context, total))
        log.info("Wrote %s.", prior)

    def job(self, job: Job, sources: list[list[str]]) -> None:
        adapter, cores = self._adapter(), PriorOptions.pick(self.values).num_threads
        speakers = _aligned_speakers(job, self.paths[2], sources, adapter.options.space)
        total = statistics.accumulate_prior(adapter, speakers, cores)
        write_store(plain(job.file("{}.stats")), total)


@dataclass(frozen=True, kw_only=True)
class RegtreeOptions(QueueOptions):
    stage: int = stage_option("Each iteration is a stage, counted from 0.")
    fuzzy: bool = option(False, "Learn fuzzy.weights for the tree, and leave the tree as it is.")
    level: int = ClusterOptions.same("level")
    num_iters: int = option(5, "The most iterations at each depth.", minimum=1, maximum=1000)
    structure: str = ClusterOptions.same("structure")
    regtree: str | None = option(
        None, "The tree to start from. By default <ali-dir>/regtree, or else a new one."
    )


class TrainRegtree(Script):
    """Refines a regression tree over the training speakers, into <out-dir>/regtree.

    With --fuzzy true it learns <out-dir>/fuzzy.weights instead, for the options --method fuzzy and
    --fuzzy-weights.
    """

    arguments = "<train-data-dir> <lang-dir> <ali-dir> <out-dir>"
    example = "data/train data/lang exp/tri2 exp/tri2_regtree"
    groups = (RegtreeOptions,)

    def __init__(self, name: str, values: dict[str, Any], paths: list[str]) -> None:
        super().__init__(name, values, paths)
        self.data, self.lang, self.ali, self.dir = self.paths
        self.options = RegtreeOptions.pick(values)

    def _open(self, tree: str | None, weights: str | None = None) -> OpenedModel:
        values = self.values | adapting.silence_of(self.lang) | {"fuzzy_weights": weights}
        options = ClusterOptions.pick(values).estimation()
        return OpenedModel(ExpDir(self.ali), options, tree, transformed=True)

    def run(self) -> None:
        options, model = self.options, self._open(self.options.regtree)
        check_apart(self.dir, self.ali)
        with (
            OutDir(self.dir) as owned,
            Jobs(self, self.dir) as jobs,
            owned.rewriting("[0-9]*.out", "fuzzy.weights", "regtree"),
        ):
            training, context = (
                _Training(jobs, self.data, self.lang, self.ali),
                model.adapter.context,
            )
            start = adapting.place_tree(model, jobs.work, jobs)
            log.info("Starting from %s.", model.tree_file or "a default tree")

            def is_reused(path: Path) -> bool:
                if reused := int(path.stem) < options.stage:
                    existing(self.dir, path.name, f"Give --stage {path.stem}, which makes it.")
                    log.info("--stage %d reuses %s.", options.stage, path)
                return reused

            def swap(number: int, tree: RegressionTree, level: int) -> RegressionTree:
                if not is_reused(out := self.dir / f"{number}.out"):
                    write_tree(start, tree)
                    total = training.total(str(number), tree=start, level=level)
                    write_tree(
                        plain(out), statistics.update_tree(replace(context, tree=tree), total)
                    )
                return read_tree(plain(out))

            tree, weights = model.tree, None
            if options.fuzzy:
                for out in (self.dir / f"{number}.out" for number in range(options.num_iters)):
                    if not is_reused(out):
                        step = {"tree": start, "level": options.level, "weights": weights}
                        total = training.total(out.stem, **step)
                        write_store(plain(out), statistics.update_fuzzy(context, total))
                    weights = plain(out)
                write_bytes(plain(self.dir / "fuzzy.weights"), out.read_bytes())
            else:
                tree = refined_tree(tree, options.level, options.num_iters, swap)
            write_tree(plain(self.dir / "regtree"), tree)
        log.info("The results are in %s.", self.dir)

    def job(
        self, job: Job, sources: list[list[str]], tree: str, level: int, weights: str | None = None
    ) -> None:
        adapter, cores = self._open(tree, weights).adapter, self.options.num_threads
        speakers = _aligned_speakers(job, self.ali, sources, "model")
        stats = (adapter.speech(speaker.utterances).stats for speaker in speakers)
        if self.options.fuzzy:
            total = statistics.accumulate_fuzzy(
                adapter, adapter.inputs.files.fuzzy, level, stats, cores
            )
        else:
            total = statistics.accumulate_tree(adapter, adapter.context.tree, level, stats, cores)
        write_store(plain(job.file("{}.stats")), total)
