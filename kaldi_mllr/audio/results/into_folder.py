"""A run's results into an output folder, or into an enrolment."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from ...adapt.enrolled import EnrolmentState, enrolled_task, stored_states
from ...adapt.enrolment import add_to_enrolment
from ...adapt.model import OpenedModel, TreeOption
from ...adapt.outputs import OutputOptions, TableWriter, check_room
from ...adapt.runner import CoresOption, Run
from ...adapt.stored.enrolment_dir import EnrolmentDir
from ...adapt.task import Task
from ...base.options import option
from ...base.out_dir import OWN_FOLDER, OutDir, check_apart, holds_others
from ...base.signals import signals_held
from ...errors import OTHER_FEATURES, KaldiMllrError, counted, first_few
from ...estimators.accumulators import EnrolmentStats
from ...kaldi.files import FileName, plain
from ...kaldi.folders.data_dir import write_regrouped
from ...kaldi.folders.exp_dir import AudioOptions
from ...kaldi.folders.reader import FolderReader
from ...kaldi.regtree import write_tree
from .writers import FolderWriter

log = logging.getLogger(__name__)
# What Kaldi's scripts added to the earlier result, and what a release without a record left of it.
_OUTDATED = (
    "fitting/*",
    "grouped/*",
    "trans.1",
    "num_jobs",
    "xforms.ark",
    "gmms.ark",
    "reference.txt",
    "unadapted.txt",
)


@dataclass(frozen=True, kw_only=True)
class RunOptions(CoresOption, TreeOption, AudioOptions):
    """What every task over a folder takes."""

    keep_gmms: bool = option(
        False,
        "Also write gmms.ark, for gmm-latgen-map. It is as large as the model for each speaker.",
    )


def _check_folder(out: Path, writer: FolderWriter) -> None:
    """Replacing some of another step's files would leave a mixture that looks whole."""
    is_adapts = writer.has_words and holds_others(out, "words.ctm")
    is_decodes = writer.has_words and not writer.decodes and holds_others(out, "phones.ctm")
    foreign = (*writer.foreign, *["details.jsonl"] * is_adapts, *["words.ctm"] * is_decodes)
    if held := [path.name for pattern in foreign for path in sorted(out.glob(pattern))]:
        raise KaldiMllrError(f"{out} holds another step's work, such as {held[0]}.\n{OWN_FOLDER}")


def _tables(
    model: OpenedModel, folder: Path, output: OutputOptions, keep_gmms: bool, with_trans: bool
) -> TableWriter:
    def ark(name: str, wanted: bool) -> str | None:
        return f"ark:{plain(folder / name)}" if wanted else None

    if in_model := model.options.space == "model":
        write_tree(plain(folder / "regtree"), model.tree)
    elif keep_gmms:
        raise KaldiMllrError("--space=feature leaves no GMMs to keep.\nDrop --keep-gmms.")
    if with_trans := with_trans or not in_model or bool(model.start):
        (folder / "num_jobs").write_text("1\n")
    output = replace(
        output,
        write_details=output.write_details or plain(folder / "details.jsonl"),
        write_gmms=output.write_gmms or ark("gmms.ark", keep_gmms),
    )
    return TableWriter(model, output, ark("xforms.ark", in_model), ark("trans.1", with_trans))


def run_into(
    out_dir: str,
    inputs: list[str],
    run: Run,
    writer: FolderWriter,
    keep_gmms: bool,
    output: OutputOptions = OutputOptions(),  # noqa: B008
) -> None:
    """``out_dir`` must be none of the ``inputs``. An earlier result stays until the end.

    ``writer`` adds its files to the speakers' transforms.
    """
    source, model = run.source, run.task.model
    out = Path(out_dir)
    check_apart(out, *inputs, source.exp.name, source.transform_dir, run.enrolled.enrolled)
    with OutDir(out) as owned, owned.staging() as folder:
        _check_folder(out, writer)
        with run, _tables(model, folder, output, keep_gmms, writer.has_words) as tables:
            if keep_gmms and not output.write_gmms:
                without = (
                    "drop --keep-gmms" if writer.has_words else "give --write-gmms=ark:/dev/null"
                )
                check_room(out, model.model.gmms, len(source.spk2utt), without)
            for result in run:
                tables.put(result.key, result.adaptation)
                writer.put(folder, result)
                del result
            if writer.decodes and tables.none_fits:
                raise KaldiMllrError(
                    f"no speaker of {source.corpus.path} fits {source.exp.name}, so any words "
                    f"would be nonsense.\n{OTHER_FEATURES}"
                )
            run.check_some_used()
        if (found := run.groups) and any(
            (source.corpus.path / name).exists() for name in ("feats.scp", "wav.scp")
        ):
            cmvn = map(found.speech.cmvn, found.groups.values())
            write_regrouped(
                source.corpus.path, folder / "grouped", out / "grouped", found.groups, cmvn
            )
        if writer.has_words and (out / "words.ctm").exists():
            run.check_not_lost(f"{out} stays as it was")
        writer.finish(folder, run.failed)
        with signals_held():
            owned.publish(folder, *_OUTDATED, lasts=writer.lasts, origins=writer.origins)
            run.store_learnt()
    tables.log_summary(run.done, len(run.failed), about_gmms=not writer.has_words)
    writer.log_summary(out, len(run.failed))
    if writer.has_words:
        run.check_not_lost(f"the others are in {out}")


def enrol(task: Task, source: FolderReader, out: FileName, cores: int, adds: bool) -> None:
    """A speaker who is in the folder already is replaced, unless it ``adds``."""
    model = task.model
    store = EnrolmentDir(out, model.model.gmms, writes=True)
    states = (
        stored_states(model, store) if adds else lambda _: EnrolmentState(model, EnrolmentStats())
    )
    count, unknown = 0, Counter[str]()
    source.with_raws = True
    with Run(enrolled_task(task, states, True), source, cores) as run:
        for result in run:
            unknown += result.unknown
            key, learnt = result.key, result.learnt
            # It holds a whole adapted model, as the next one will.
            del result
            if learnt and not learnt.whole:
                log.warning('"%s" is not enrolled: none of the speech fits its transcripts', key)
                continue
            count += 1
            if learnt and adds:
                add_to_enrolment(model, store, key, learnt)
            elif learnt:
                store.replace(key, EnrolmentStats() + learnt)
    run.check_some_used()
    if unknown:
        words = [f"{word} ({times})" for word, times in unknown.most_common()]
        log.warning("not learnt from, since the lexicon lacks them: %s", first_few(words, 10))
    if not count:
        raise KaldiMllrError(
            "no speaker could be enrolled.\nCheck the transcripts and the lexicon."
        )
    amounts = counted(count, "speaker"), counted(run.done, "utterance"), len(run.failed)
    log.info("Enrolled %s on %s (%d skipped) in %s.", *amounts, out)
    run.check_not_lost(f"the others are enrolled in {out}")
