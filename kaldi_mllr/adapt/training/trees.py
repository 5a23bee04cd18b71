"""Making a regression tree from a model, and the loop that refines one."""

from collections.abc import Callable
from dataclasses import dataclass

from ...base import limits
from ...base.options import OptionGroup, option
from ...estimators.options import Options
from ...gmm.make_regtree import make_tree
from ...gmm.regtree import RegressionTree
from ...kaldi.model import read_model
from ...kaldi.phones import read_lang_classes, read_lang_symbols, read_phone_classes
from ..model import silence_phones


@dataclass(frozen=True, kw_only=True)
class TreeOptions(OptionGroup):
    max_leaves: int = option(32, "Base classes to make.", minimum=1, maximum=limits.TREE_NODES // 2)
    silence_phones: str | None = Options.same("silence_phones")
    silence_branch: bool = option(True, "Make silence base class 0, directly under the root.")
    phone_classes: str | None = option(None, "File with a class of phones on each line.")
    lang_dir: str | None = option(
        None,
        "A lang folder, for the phones' names in --phone-classes. Without --phone-classes, the "
        "folder's own groups of phones are used.",
    )
    binary: bool = option(True, "Write in binary mode.")


def new_tree(model_file: str, options: TreeOptions) -> RegressionTree:
    classes = None
    if options.phone_classes:
        symbols = read_lang_symbols(options.lang_dir) if options.lang_dir else None
        classes = read_phone_classes(options.phone_classes, symbols)
    elif options.lang_dir:
        classes = read_lang_classes(options.lang_dir)
    model = read_model(model_file)
    silence = (
        silence_phones(model, options.silence_phones, model_file) if options.silence_branch else ()
    )
    return make_tree(model, options.max_leaves, silence, classes)


def refined_tree(
    tree: RegressionTree,
    levels: int,
    iterations: int,
    swap: Callable[[int, RegressionTree, int], RegressionTree],
) -> RegressionTree:
    """Depth by depth, until no class moves. ``swap`` takes a step's number, tree and depth."""
    for level in range(min(levels, tree.num_classes)):
        for number in range(level * iterations, (level + 1) * iterations):
            previous, tree = tree, swap(number, tree, level)
            if tree.fingerprint == previous.fingerprint:
                break
    return tree
