"""What the scripts that adapt to each speaker share, before their jobs and after them."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..adapt.model import FmllrOptions, OpenedModel
from ..adapt.outputs import OutputOptions, TableWriter, made_by
from ..adapt.stored.details import read_details
from ..adapt.task import SpeakerResult
from ..adapt.voices.find_speakers import Alignments, Groups, UnlabelledSpeech
from ..base.affine import unit_transform
from ..base.options import option
from ..base.out_dir import OutDir
from ..errors import OTHER_FEATURES, KaldiMllrError, first_few
from ..estimators.adaptation import Adaptation
from ..estimators.options import Options
from ..kaldi.checks import is_mostly_lost
from ..kaldi.files import plain
from ..kaldi.folders.checks import check_first_features, check_transform_folder, checked_phone_names
from ..kaldi.folders.corpus import Corpus
from ..kaldi.folders.data_dir import write_regrouped
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderReader
from ..kaldi.job_tables import read_jobs
from ..kaldi.posteriors import POSTERIORS
from ..kaldi.regtree import write_tree
from ..kaldi.speaker import Speaker
from ..kaldi.text import read_text, write_lines
from .jobs import Job, Jobs, check_files
from .script import PresetOptions, QueueOptions

log = logging.getLogger(__name__)
_TABLES = ("trans.*", "xforms.*", "gmms.*", "details.*", "regtree", "failed.txt")


@dataclass(frozen=True, kw_only=True)
class AdaptingOptions(FmllrOptions, PresetOptions, QueueOptions):
    binary: bool = OutputOptions.same("binary")


@dataclass(frozen=True, kw_only=True)
class SpaceOptions(AdaptingOptions):
    space: str | None = option(
        None,
        "What to write: the adapted model, feature transforms (trans.JOB), or both. By default "
        "both for a SAT model, and otherwise model.",
        ("model", "feature", "both"),
    )
    transform_dir: str | None = option(
        None, "fMLLR transforms to adapt on top of, with any number of jobs."
    )
    regtree: str | None = option(
        None, "The regression tree. By default the model folder's, which is made if it is missing."
    )


def silence_of(folder: Path) -> dict[str, Any]:
    """That of a lang or graph folder, as an estimation option."""
    check_files(folder, "phones/silence.csl")
    return {"silence_phones": read_text(plain(folder / "phones/silence.csl")).strip()}


def estimation_options(values: Mapping[str, Any], lang: Path, space: str | None) -> Options:
    plain_space = "feature" if space == "feature" else "model"
    return Options.pick(silence_of(lang) | dict(values) | {"space": plain_space})


def open_model(
    exp: ExpDir, estimation: Options, options: SpaceOptions, in_passes: bool = False
) -> tuple[OpenedModel, str]:
    """The model, and the space of the tables that are written."""
    model = OpenedModel(
        exp,
        estimation,
        options.regtree,
        replace(options, fmllr=True) if options.space == "both" else options,
        transformed=bool(options.transform_dir),
        in_passes=in_passes,
    )
    if model.start and options.space == "model":
        raise KaldiMllrError(
            f"{exp.name} is a SAT model, which expects fMLLR features.\n"
            "Give --transform-dir, or choose a --space that estimates those transforms."
        )
    # A method's own wish for a feature transform does not change which files are written.
    return model, options.space or ("both" if model.start or options.fmllr else "model")


def checked_corpus(data: Path, lang: Path, exp: ExpDir, transform_dir: str | None = None) -> Corpus:
    """``lang`` is a lang or graph folder. All must go with the model."""
    check_files(data, "feats.scp")
    checked_phone_names(lang, exp)
    check_first_features(corpus := Corpus(data), exp)
    if transform_dir:
        check_transform_folder(transform_dir, exp, corpus.spk2utt)
    return corpus


def place_tree(model: OpenedModel, folder: Path, jobs: Jobs) -> str:
    """In ``folder``; returns the jobs' copy. A default tree also stays beside the model."""
    exp = model.exp
    if not model.tree_file and exp and exp.has_own_model and os.access(exp.path, os.W_OK):
        made = exp.store_regtree(model.tree)
        log.info("Made %s, a default tree of %d base classes.", made, model.tree.num_classes)
    for path in (plain(place / "regtree") for place in (folder, jobs.work)):
        write_tree(path, model.tree)
    return path


def job_tables(job: Job, model: OpenedModel, binary: bool, *names: str) -> TableWriter:
    """``names`` are some of trans, xforms and gmms."""
    ark = {name: f"ark:{job.file(name + '.{}')}" for name in names}
    details = plain(job.file("details.{}.jsonl"))
    output = OutputOptions(binary=binary, write_gmms=ark.get("gmms"), write_details=details)
    return TableWriter(model, output, ark.get("xforms"), ark.get("trans"))


def from_plain_features(speaker: Speaker, adaptation: Adaptation) -> Adaptation:
    """A model adapted on transformed features holds for those alone, so the two stay together."""
    if speaker.applied_transform is not None and adaptation.feature_transform is None:
        unit = unit_transform(len(speaker.applied_transform))
        adaptation = replace(adaptation, feature_transform=unit)
    return SpeakerResult.of(speaker, adaptation).adaptation


def find_speakers(
    jobs: Jobs,
    model: OpenedModel,
    data: Path,
    label: Callable[[Path, bool], object],
    staged: Path,
    has_texts: bool = False,
) -> tuple[list[str], dict[str, str]]:
    """Leaves the jobs split by groups of one voice, and their data folder in ``staged/grouped``.

    ``label`` has the jobs write ``ali.JOB`` into a folder: unadapted, or after one pass.
    Returns the groups' names, and why utterances are in none.
    """
    assert model.exp
    with FolderReader(model.exp, data, with_labels=False) as source:
        keys, raw_utterances, _, failed = source.unlabelled(1)
    if not keys:
        raise KaldiMllrError(f"{data} has no usable features.\nRun steps/make_mfcc.sh {data}")
    speech = UnlabelledSpeech(model.exp.pipeline, keys, raw_utterances)

    def regroup(groups: Groups, folder: Path, final: Path) -> Path:
        write_regrouped(data, folder, final, groups, map(speech.cmvn, groups.values()))
        return folder

    def labels(groups: Groups, adapted: bool) -> Alignments:
        jobs.split(regroup(groups, jobs.work / "data", jobs.work / "data"), at_most=True)
        label(out := jobs.work / ("adapted" if adapted else "unadapted"), adapted)
        found = read_jobs(jobs.files(out, "ali.{}"), POSTERIORS["ali"])
        return ((key, post.ids) for key, post in found)

    groups = speech.find_groups(model, labels, has_texts)
    regroup(groups, staged / "grouped", staged.parent / "grouped")
    write_lines(staged / "utt2spk", {key: name for name in groups for key in groups[name]})
    jobs.split(regroup(groups, jobs.work / "data", jobs.work / "data"), at_most=True)
    return list(groups), failed


def summarise(staged: Path, speakers: Iterable[str], failed: dict[str, str], total: int) -> None:
    """Says what was left out and who was adapted to. A result of little use is an error."""
    if failed:
        write_lines(staged / "failed.txt", failed)
    for why in dict.fromkeys(failed.values()):
        keys = [key for key in failed if failed[key] == why]
        said = f"{first_few(keys)} ({len(keys)} of {total} utterances): {why}"
        log.warning("%s", said, extra={"kind": why})
    if len(failed) >= total or is_mostly_lost(len(failed), total - len(failed)):
        raise KaldiMllrError(
            f"{len(failed)} of {total} utterances have no result.\n"
            f"Mend what is named above. The logs are in {staged.parent / 'log'}."
        )
    if failed:
        log.warning("%s names every utterance that failed", staged.parent / "failed.txt")
    details = read_details(staged).values()
    heard = [record for record in details if record["utterances"]]
    if heard and not any(record.get("fits", True) for record in heard):
        raise KaldiMllrError(
            "no speaker's speech fits the states that it was aligned or decoded to.\n"
            f"Check that any transcripts and lang folder go with it. {OTHER_FEATURES}"
        )
    for said in sorted({made_by(record) for record in heard}):
        log.info("%s", said)
    log.info("Adapted to %d of %d speakers.", sum(r["adapted"] for r in details), len([*speakers]))


def publish(out: OutDir, staged: Path, data: Path, *earlier: str) -> None:
    """In place of the tables of an earlier run, and of the files that match ``earlier``."""
    # The data may be the groups that an earlier run found.
    is_read = data.resolve() == (out.path / "grouped").resolve()
    outdated = (*_TABLES, *earlier, "grouped/**/*")
    out.publish(staged, *outdated, lasts=lambda name: is_read and name.parts[0] == "grouped")
