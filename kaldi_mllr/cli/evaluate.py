import json
import logging
import re
import shlex
from dataclasses import asdict, dataclass

from ..adapt.estimator import SpeakerAdapter
from ..base.option import OptionGroup, number_list, option
from ..base.parallel import all_cores
from ..corpus.folders import FolderOptions, FolderReader
from ..errors import KaldiMllrError
from ..evaluation.contenders import Contender
from ..evaluation.experiment import Experiment
from ..evaluation.scoring import BASELINE, Record, format_table, make_result
from ..io.config import split_flag
from ..io.exp_dir import ExpDir
from ..io.files import open_output
from ..io.kaldi.specifiers import TABLE_PREFIX
from ..methods.options import Options
from ..search.decoder import Decoder, DecoderOptions
from ..tasks.passes import PassOptions, Unsupervised
from .command import Command, fill_groups

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions(FolderOptions):
    ali_dir: str | None = option(
        None, "Alignments of the utterances to adapt on. Without them, no transcripts are used."
    )
    amounts: str = option("1,2,5", "With --ali-dir: numbers of utterances to adapt on.")
    graph_dir: str | None = option(None, "The decoding graph. By default <exp-dir>/graph.")
    write_result: str | None = option(None, "File for the result as JSON, which report reads.")
    num_threads: int | None = option(None, "Cores to use. By default all.", least=1, most=1024)


@dataclass(frozen=True, kw_only=True)
class RowOptions(OptionGroup):
    label: str | None = option(None, "The method's name in the result.")
    regtree: str | None = option(None, "A tree for this method alone.")
    transforms_only: bool = option(False, "Decode with the transforms, not the refined GMMs.")


def _contender(
    text: str, exp: ExpDir, shared: SpeakerAdapter, decoder: Decoder | None, has_transforms: bool
) -> Contender:
    if table := re.fullmatch(f"(?:([^=:]+)=)?({TABLE_PREFIX}.*)", text):
        return Contender(table[1] or text, rspecifier=table[2])
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise KaldiMllrError(f"cannot read the method {text}: {error}.\nMend its quotes.") from None
    settings = [split_flag(word) for word in words]
    if words and "=" not in words[0]:
        settings[0] = ("config" if re.search(r"[./]", words[0]) else "method", words[0])
    options, passes, row = fill_groups(settings, (Options, PassOptions, RowOptions))
    if decoder is None:
        passes.refuse()
    adapter = SpeakerAdapter.for_folder(exp, row.regtree or shared.tree, options)
    unsupervised = None
    if decoder:
        unsupervised = Unsupervised(
            adapter, decoder, passes, None, bool(exp.alignment_model_file) and not has_transforms
        )
    return Contender(row.label or text, adapter, unsupervised, row.transforms_only)


def evaluate(args: list[str], options: EvaluateOptions, search: DecoderOptions) -> Record:
    exp = ExpDir(args[0])
    amounts = number_list(options.amounts, "amounts", "1,2,5") if options.ali_dir else None
    if amounts is not None and not (amounts and all(amounts)):
        raise KaldiMllrError(f"--amounts={options.amounts} is not valid.\nGive numbers above 0.")
    if not options.ali_dir and options.amounts != EvaluateOptions.amounts:
        log.warning("--amounts has no effect without --ali-dir")
    folders = FolderReader(exp, args[1], options.ali_dir, options.transform_dir, options)
    shared = SpeakerAdapter.for_folder(exp, options.regtree, Options(method="full"))
    decoder = Decoder(options.graph_dir or exp.path / "graph", exp, search)
    contenders = [
        _contender(text, exp, shared, None if amounts else decoder, bool(options.transform_dir))
        for text in args[2:] or ["auto"]
        if text != BASELINE
    ]
    experiment = Experiment(folders, shared, decoder, amounts, options.num_threads or all_cores())
    title = f"{args[0]} on {args[1]}, {'supervised' if amounts else 'unsupervised'}"
    result = make_result(title, experiment.run(contenders), shared.tree.parents.tolist())
    return result | {"decoder": asdict(search)}


def run(args: list[str], options: EvaluateOptions, search: DecoderOptions) -> None:
    """Measure word error rates of methods, by amount of adaptation speech.

    A <method> is a method's name or a preset's file, then any options of est, as one argument:
    "structured structure=band-7 tying=cv". It also takes label=NAME, regtree=FILE,
    transforms-only=true, and without transcripts passes=N, cv-folds=N and descend=true. Or it is
    [NAME=]RSPECIFIER, a table of MLLR transforms, GMMs or fMLLR matrices from any program, in
    which {n} stands for the amount. The unadapted model is always measured.

    <data-dir>/adapt_order lists each speaker's utterances to adapt on, and test_utts those to
    score. Without them the first utterances of spk2utt are adapted on and the rest are scored.
    """
    # Opened first, so that a bad path shows before the decoding rather than after it.
    with open_output(options.write_result or "/dev/null") as write:
        result = evaluate(args, options, search)
        write(json.dumps(result).encode() + b"\n")
    if options.write_result != "-":
        print(format_table(result["rows"]))


COMMAND = Command(
    run,
    "<exp-dir> <data-dir> [<method>...]",
    "kaldi-mllr evaluate --ali-dir=exp/tri1_ali_test exp/tri1 data/test auto mdl-average",
    (EvaluateOptions, DecoderOptions),
)
