from pathlib import Path

from ..io.exp_dir import ExpDir
from ..io.model_dir import new_model
from ..tasks.population import estimate, summed_stats
from .command import Command


def run(args: list[str]) -> None:
    """The last step of local/adapt_corpus_mllr.sh. Without statistics it only checks the
    folders."""
    with new_model(exp := ExpDir(args[0]), Path(args[1])) as write:
        if args[2:]:
            write(estimate(exp, summed_stats(args[2:], exp)))


COMMAND = Command(
    run,
    "<model> <new-model-dir> [<stats>...]",
    "kaldi-mllr update-corpus exp/tri1 exp/tri1_high 1.stats",
)
