from ..adapt.model import OpenedModel
from ..adapt.stored.store import read_store, write_store
from ..adapt.training.statistics import KIND, update_fuzzy, update_prior, update_tree
from ..estimators.options import Options
from ..kaldi.regtree import write_tree
from .command import command


@command(
    "<model> <regtree> <stats> <out>",
    "kaldi-mllr update exp/tri1/final.mdl exp/tri1/regtree all.stats mllr.prior",
)
def run(model: str, regtree: str, stats: str, out: str) -> None:
    """Turn summed statistics into the prior, tree or fuzzy weights that they were gathered for."""
    context = OpenedModel(model, Options(method="full"), regtree).adapter.context
    total = read_store(stats, KIND)
    if total.metadata.get("task") == "tree":
        write_tree(out, update_tree(context, total))
    else:
        update = update_fuzzy if total.metadata.get("task") == "fuzzy" else update_prior
        write_store(out, update(context, total))
