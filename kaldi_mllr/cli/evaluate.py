import json
import logging
import re
import shlex
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from ..adapt.model import OpenedModel, TreeOption
from ..adapt.runner import CoresOption
from ..adapt.schedule import PassOptions
from ..audio.corpus.reader import AudioReader
from ..audio.recognise.decoder import Decoder, DecoderOptions
from ..audio.recognise.task import Decoding
from ..base.options import number_list, option
from ..errors import KaldiMllrError
from ..estimators.options import Options, is_user_method
from ..evaluate.comparison import comparisons, paper_tables
from ..evaluate.experiment import Contender, Experiment
from ..evaluate.scoring import BASELINE, Record, format_table, make_result
from ..kaldi.config import split_flag
from ..kaldi.files import open_output
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.reader import FolderOptions
from ..kaldi.specifiers import TABLE_PREFIX
from .command import command, fill_groups

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions(CoresOption, TreeOption, FolderOptions):
    ali_dir: str | None = option(
        None, "Alignments of the utterances to adapt on. Without them, no transcripts are used."
    )
    amounts: str = option("1,2,5", "With --ali-dir: numbers of utterances to adapt on.")
    graph_dir: str | None = option(None, "The decoding graph. By default <exp-dir>/graph.")
    write_result: str | None = option(None, "File for the result as JSON, which report reads.")
    format: str = option(
        "rows",
        "What standard output gets: a row for each method and amount, or the tables for a paper. "
        "With rows, those tables go to the log.",
        ("rows", "paper"),
    )


@dataclass(frozen=True, kw_only=True)
class RowOptions(TreeOption):
    label: str | None = option(None, "The method's name in the result.")
    transforms_only: bool = option(False, "Decode with the transforms, not the refined GMMs.")


def _contender(text: str, folders: AudioReader, shared: OpenedModel, decoder: Decoder) -> Contender:
    if table := re.fullmatch(f"(?:([^=:]+)=)?({TABLE_PREFIX}.*)", text):
        return Contender(table[1] or text, rspecifier=table[2])
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise KaldiMllrError(
            f"cannot read the method {text}: {error}.\nMend its quotes."
        ) from error
    settings = [split_flag(word) for word in words]
    if words and "=" not in words[0]:
        is_file = re.search(r"[./]", words[0]) and not is_user_method(words[0])
        settings[0] = ("config" if is_file else "method", words[0])
    options, passes, row = fill_groups(settings, (Options, PassOptions, RowOptions))
    tree, transformed, decoding = row.regtree or shared.tree, folders.is_transformed, None
    if folders.ali_dir:
        passes.refuse()
        model = OpenedModel(folders.exp, options, tree, transformed=transformed)
    else:
        model = (decoding := Decoding(decoder, options, passes, tree, transformed)).model
    return Contender(row.label or text, model, decoding, row.transforms_only)


def evaluate(
    exp_dir: str,
    data: str,
    methods: Sequence[str],
    options: EvaluateOptions,
    search: DecoderOptions,
) -> Record:
    exp = ExpDir(exp_dir, options)
    amounts = number_list(options.amounts, "amounts", "1,2,5") if options.ali_dir else None
    if amounts is not None and not (amounts and all(amounts)):
        raise KaldiMllrError(f"--amounts={options.amounts} is not valid.\nGive numbers above 0.")
    if not options.ali_dir and options.amounts != EvaluateOptions.amounts:
        log.warning("--amounts has no effect without --ali-dir")
    folders = AudioReader(exp, data, options.ali_dir, options.transform_dir)
    shared = OpenedModel(
        exp, Options(method="full"), options.regtree, transformed=folders.is_transformed
    )
    decoder = Decoder(options.graph_dir or exp.path / "graph", exp, search)
    contenders = [
        _contender(text, folders, shared, decoder)
        for text in methods or ["auto"]
        if text != BASELINE
    ]
    experiment = Experiment(folders, shared, decoder, amounts, options.cores)
    title = f"{exp_dir} on {data}, {'supervised' if amounts else 'unsupervised'}"
    result = make_result(title, experiment.run(contenders), shared.tree.parents.tolist())
    return result | {"decoder": asdict(search), "comparisons": comparisons(result["rows"])}


@command(
    "<exp-dir> <data-dir> [<method>...]",
    "kaldi-mllr evaluate --ali-dir=exp/tri1_ali_test exp/tri1 data/test auto mdl-average",
    leading="ali-dir amounts graph-dir write-result acoustic-scale",
)
def run(
    exp_dir: str, data: str, *methods: str, options: EvaluateOptions, search: DecoderOptions
) -> None:
    """Measure word error rates of methods, by amount of adaptation speech.

    A <method> is one argument: a method's name, module:function or a preset's file, and then any
    options of est without their dashes, as in "structured structure=band-7 tying=cv". These can be
    added: label=NAME, regtree=FILE, transforms-only=true, and without transcripts passes=N,
    cv-folds=N and descend=true. The unadapted model is always measured.

    A <method> can also be a table of MLLR transforms, GMMs or fMLLR matrices from any program, as
    in "kaldi=ark:fmllr.{n}.ark". There {n} stands for the number of utterances adapted on.

    It also makes a table of methods by amounts, which says how many speakers each cell adapted to,
    and a table of matched-pair tests between every two methods.

    <data-dir>/adapt_order lists each speaker's utterances to adapt on, and test_utts those to
    score. Without them the first utterances of spk2utt are adapted on and the rest are scored.
    """
    # Opened first, so that a bad path shows before the decoding rather than after it.
    with open_output(options.write_result or "/dev/null") as write:
        result = evaluate(exp_dir, data, methods, options, search)
        write(json.dumps(result).encode() + b"\n")
    tables = paper_tables(result["rows"], result["comparisons"])
    is_printed = options.write_result != "-"
    if is_printed:
        print(tables if options.format == "paper" else format_table(result["rows"]), flush=True)
    if not is_printed or options.format != "paper":
        log.info("Compared:\n\n%s", tables)
