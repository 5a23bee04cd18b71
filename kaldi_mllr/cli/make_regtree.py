import logging

from ..adapt.training.trees import TreeOptions, new_tree
from ..kaldi.regtree import write_tree
from .command import command

log = logging.getLogger(__name__)


@command(
    "<model> <regtree-out>", "kaldi-mllr make-regtree --max-leaves=64 exp/tri1/final.mdl regtree"
)
def run(model_file: str, regtree_out: str, *, options: TreeOptions) -> None:
    """Make a regression tree, by centroid splitting of the means or from classes of phones."""
    tree = new_tree(model_file, options)
    write_tree(regtree_out, tree, options.binary)
    log.info("Made %d base classes from %d Gaussians.", tree.num_classes, len(tree.members))
