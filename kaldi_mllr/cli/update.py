from ..adapt.estimator import Engine
from ..io.regtree import write_tree
from ..io.store import read_store, write_store
from ..methods.options import Options
from ..training.statistics import KIND, update_fuzzy, update_prior, update_tree
from .command import Command


def run(args: list[str]) -> None:
    """Turn summed statistics into the prior, tree or fuzzy weights that they were gathered for."""
    setup, total = Engine(args[0], args[1], Options(method="full")).setup, read_store(args[2], KIND)
    if total.facts.get("task") == "tree":
        write_tree(args[3], update_tree(setup, total))
    else:
        update = update_fuzzy if total.facts.get("task") == "fuzzy" else update_prior
        write_store(args[3], update(setup, total))


COMMAND = Command(
    run,
    "<model> <regtree> <stats> <out>",
    "kaldi-mllr update final.mdl regtree all.stats mllr.prior",
)
