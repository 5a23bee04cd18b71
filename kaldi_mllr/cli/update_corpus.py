from pathlib import Path

from ..io.exp_dir import ExpDir
from ..io.model_dir import check_new_model
from ..tasks.population import summed_stats
from .adapt_corpus import write_adapted
from .command import Command


def run(args: list[str]) -> None:
    """The last step of local/adapt_corpus_mllr.sh. Without statistics it only checks the
    folders."""
    check_new_model(exp := ExpDir(args[0]), out := Path(args[1]))
    if args[2:]:
        write_adapted(exp, summed_stats(args[2:], exp), out)


COMMAND = Command(
    run,
    "<model> <new-model-dir> [<stats>...]",
    "kaldi-mllr update-corpus exp/tri1 exp/tri1_high 1.stats",
)
