"""Takes any task over a corpus on all cores, and into a folder."""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from ..adapt.enrolment import add_to_enrolment
from ..adapt.model import OpenedModel, TreeOption
from ..base.console import progress
from ..base.option import OptionGroup, option
from ..base.parallel import all_cores, ordered_map
from ..base.signals import signals_held
from ..base.spool import Spool
from ..corpus.checks import is_mostly_lost, warn_skipped
from ..corpus.folders import FolderReader
from ..corpus.speaker import Speaker
from ..errors import KaldiMllrError, counted, first_few
from ..io.enrolment_dir import EnrolmentDir
from ..io.exp_dir import AudioOptions
from ..io.files import FileName, plain
from ..io.kaldi.data_dir import FILES, write_regrouped
from ..io.kaldi.regtree import write_tree
from ..io.out_dir import OutDir
from ..speaker.accumulators import EnrolmentStats
from .enrolled import EnrolledOptions, enrolled_task
from .find_speakers import FoundSpeakers, UnlabelledSpeech, suggest_for_labels, suggest_for_voices
from .outputs import OutputOptions, TableWriter, check_room
from .task import SpeakerResult, Task
from .writers import TABLES, FolderWriter

log = logging.getLogger(__name__)

R = TypeVar("R")
_GROUPED = tuple(f"grouped/{name}" for name in FILES)
_OWN_FOLDER = "Give a folder of its own for the output."


@dataclass(frozen=True, kw_only=True)
class CoresOption(OptionGroup):
    num_threads: int | None = option(None, "Cores to use. By default all.", minimum=1, maximum=1024)

    @property
    def cores(self) -> int:
        return self.num_threads or all_cores()


@dataclass(frozen=True, kw_only=True)
class RunOptions(CoresOption, TreeOption, AudioOptions):
    """What every task over a folder takes."""

    keep_gmms: bool = option(
        False,
        "Also write gmms.ark, for gmm-latgen-map. It is as large as the model for each speaker.",
    )


def map_speakers(
    task: Callable[[Speaker, int], R], source: FolderReader | Iterable[Speaker], cores: int
) -> Generator[R, None, None]:
    """The results in order. A worker loads its own speaker, unless that takes a shared stream."""
    total, inner = None, 1
    if isinstance(source, FolderReader):
        # With fewer speakers than cores, each speaker's utterances are spread instead.
        total = len(source.spk2utt)
        inner = cores if total < cores and not source.ali_dir else 1

    def work(item: Speaker | str) -> R:
        if isinstance(item, str):
            assert isinstance(source, FolderReader)
            item = source.speaker(item, inner)
        return task(item, inner)

    items: Iterable[Speaker | str] = source
    if isinstance(source, FolderReader) and not source.ali_dir:
        items = source.spk2utt
    results = ordered_map(
        work, items, cores // inner, lambda item: isinstance(item, str) or item.utterances.in_memory
    )
    with contextlib.closing(results):
        yield from progress(results, total, "speakers")


def corpus_results(
    task: Task, source: FolderReader, cores: int, failed: dict[str, str]
) -> Generator[SpeakerResult, None, None]:
    """Names each utterance that is skipped, and adds it to ``failed``. Some must be left."""
    done = 0
    with source, contextlib.closing(map_speakers(task.run, source, cores)) as results:
        for result in results:
            for key in (key for key in source.spk2utt[result.key] if key in result.failed):
                warn_skipped(key, result.failed[key])
            failed |= result.failed
            done += len(source.spk2utt[result.key]) - len(result.failed)
            yield result
            # It may hold a whole model, as the next one will.
            del result
    if not done:
        key, why = next(iter(failed.items()), ("any", "there is no speech"))
        raise KaldiMllrError(
            f"no utterance could be used: none of the {len(failed)} utterances of "
            f'{source.corpus.path}.\nMend what is named above; for "{key}", {why}.'
        )


def _check_folder(out: Path, writer: FolderWriter) -> None:
    """Replacing some of another step's files would leave a mixture that looks whole."""
    foreign = writer.foreign
    if writer.mark and not (out / writer.mark).exists():
        foreign += TABLES + writer.files
    if held := [path.name for pattern in foreign for path in sorted(out.glob(pattern))]:
        raise KaldiMllrError(f"{out} holds another step's work, such as {held[0]}.\n{_OWN_FOLDER}")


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


def check_not_lost(failed: dict[str, str], done: int, outcome: str) -> None:
    if is_mostly_lost(len(failed), done):
        key, why = next(iter(failed.items()))
        raise KaldiMllrError(
            f"{len(failed)} of {len(failed) + done} utterances were skipped; {outcome}.\n"
            f'Mend what is named above, or leave those out; for "{key}", {why}.'
        )


def with_speakers(
    task: Task, source: FolderReader, cores: int, find: bool
) -> tuple[Task, FoundSpeakers | None]:
    """With ``find``, the source gets the speakers that are found. Otherwise that may be
    suggested."""
    if find:
        keys, raw_utterances, texts, failed = source.unlabelled(cores)
        for key, why in failed.items():
            warn_skipped(key, why)
        groups = FoundSpeakers(
            task, UnlabelledSpeech(source.exp.pipeline, keys, raw_utterances), texts, cores
        )
        source.regroup(groups.groups, failed, groups.speaker)
        return task, groups
    if task.label:
        suggest_for_labels(source.corpus)

    def run(speaker: Speaker, workers: int) -> SpeakerResult:
        suggest_for_voices(task.model, speaker, (result := task.run(speaker, workers)).alignments)
        return result

    return task._replace(run=run) if task.label and source.corpus.is_flat else task, None


def run_into(
    out_dir: str,
    inputs: list[str],
    task: Task,
    source: FolderReader,
    writer: FolderWriter,
    options: RunOptions,
    output: OutputOptions = OutputOptions(),  # noqa: B008
    find_speakers: bool = False,
    enrolled: EnrolledOptions = EnrolledOptions(),  # noqa: B008
    prepare: Callable[[Task, int, Path], Task] | None = None,
) -> None:
    """``out_dir`` must be none of the ``inputs``. An earlier result stays until the end.

    ``writer`` adds its files to the speakers' transforms. ``prepare`` gets the task, the cores and
    the result's folder once the speakers are known, and gives the task to run.
    """
    out, read = Path(out_dir), [*inputs, source.transform_dir, enrolled.enrolled]
    if out.resolve() in (Path(name).resolve() for name in read if name):
        raise KaldiMllrError(f"{out} is one of the inputs.\n{_OWN_FOLDER}")
    enrolled.check(find_speakers)
    with OutDir(out) as owned, owned.staging() as folder:
        _check_folder(out, writer)
        if enrolled.enrolled:
            store = EnrolmentDir(enrolled.enrolled, task.model.model.gmms, enrolled.keep_learning)
            task, source.with_raws = enrolled_task(task, store, enrolled.keep_learning), True
        task, groups = with_speakers(task, source, options.cores, find_speakers)
        task = prepare(task, options.cores, folder) if prepare else task
        if options.keep_gmms and not output.write_gmms:
            without = "drop --keep-gmms" if writer.mark else "give --write-gmms=ark:/dev/null"
            check_room(out, task.model.model.gmms, len(source.spk2utt), without)
        if groups and source.corpus.is_kaldis:
            cmvn = map(groups.speech.cmvn, groups.groups.values())
            write_regrouped(
                source.corpus.path, folder / "grouped", out / "grouped", groups.groups, cmvn
            )
        failed = dict(source.corpus.left_out)
        learners = list[str]()
        learnt = Spool[EnrolmentStats]()
        with (
            _tables(task.model, folder, output, options.keep_gmms, bool(writer.mark)) as tables,
            contextlib.closing(corpus_results(task, source, options.cores, failed)) as results,
        ):
            for result in results:
                tables.put(result.key, result.adaptation)
                writer.put(folder, result)
                if result.learnt and result.learnt.whole:
                    learners.append(result.key)
                    learnt.append(result.learnt)
                del result
        done = sum(key not in failed for keys in source.spk2utt.values() for key in keys)
        if writer.mark and (out / writer.mark).exists():
            check_not_lost(failed, done, f"{out} stays as it was")
        stale = [str(path.relative_to(out)) for path in writer.finish(folder, out, failed)]
        # The enrolment changes last, so that a stopped run starts again from the same one.
        with signals_held():
            owned.publish(folder, [*TABLES, *writer.files, *_GROUPED, *stale])
            for key, stats in zip(learners, learnt, strict=True):
                add_to_enrolment(task.model, store, key, stats)
    tables.log_summary(done, len(failed), about_gmms=not writer.mark)
    writer.log_summary(out, len(failed))
    if writer.mark:
        check_not_lost(failed, done, f"the others are in {out}")


def enrol(task: Task, source: FolderReader, out: FileName, cores: int, adds: bool) -> None:
    """A speaker who is in the folder already is replaced, unless it ``adds``."""
    store, source.with_raws = EnrolmentDir(out, task.model.model.gmms, writes=True), True
    task, failed = enrolled_task(task, store if adds else None, True), dict(source.corpus.left_out)
    count, unknown, replaced = 0, Counter[str](), list[str]()
    for result in corpus_results(task, source, cores, failed):
        unknown += result.unknown
        key, learnt = result.key, result.learnt
        # It holds a whole adapted model, as the next one will.
        del result
        if learnt is None:
            count += 1
            continue
        if not learnt.whole:
            log.warning('"%s" is not enrolled: none of the speech fits its transcripts', key)
            continue
        count += 1
        if adds:
            add_to_enrolment(task.model, store, key, learnt)
        else:
            with store.locked():
                if key in store:
                    replaced.append(key)
                store.write(key, EnrolmentStats() + learnt)
    if unknown:
        words = [f"{word} ({times})" for word, times in unknown.most_common()]
        log.warning("not learnt from, since the lexicon lacks them: %s", first_few(words, 10))
    if replaced:
        log.info("Replaced %s; --keep-learning adds instead.", first_few(replaced, 8))
    if not count:
        raise KaldiMllrError(
            "no speaker could be enrolled.\nCheck the transcripts and the lexicon."
        )
    done = len(source.corpus.utt2spk.keys() - failed.keys())
    log.info(
        "Enrolled %s on %s (%d skipped) in %s.",
        counted(count, "speaker"),
        counted(done, "utterance"),
        len(failed),
        out,
    )
    check_not_lost(failed, done, f"the others are enrolled in {out}")
