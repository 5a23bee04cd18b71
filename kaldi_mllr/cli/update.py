from ..adapt.model import OpenedModel
from ..io.kaldi.regtree import write_tree
from ..io.store import read_store, write_store
from ..methods.options import Options
from ..training.statistics import KIND, update_fuzzy, update_prior, update_tree
from .command import Command


def run(args: list[str]) -> None:
    """Turn summed statistics into the prior, tree or fuzzy weights that they were gathered for."""
    context = OpenedModel(args[0], Options(method="full"), args[1]).adapter.context
    total = read_store(args[2], KIND)
    if total.metadata.get("task") == "tree":
        write_tree(args[3], update_tree(context, total))
    else:
        update = update_fuzzy if total.metadata.get("task") == "fuzzy" else update_prior
        write_store(args[3], update(context, total))


COMMAND = Command(
    run,
    "<model> <regtree> <stats> <out>",
    "kaldi-mllr update exp/tri1/final.mdl exp/tri1/regtree all.stats mllr.prior",
)
