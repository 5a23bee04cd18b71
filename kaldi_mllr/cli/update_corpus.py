from pathlib import Path

from ..io.exp_dir import ExpDir
from ..io.model_dir import new_model
from ..tasks.population import estimate, summed_stats
from .command import command


@command(
    "<model> <new-model-dir> [<stats>...]",
    "kaldi-mllr update-corpus exp/tri1 exp/tri1_high 1.stats",
)
def run(model: str, new_dir: str, *stats: str) -> None:
    """The last step of local/adapt_corpus_mllr.sh. Without statistics it only checks the
    folders."""
    with new_model(exp := ExpDir(model), Path(new_dir)) as write:
        if stats:
            write(estimate(exp, summed_stats(stats, exp)))
