from dataclasses import dataclass, replace

from ..adapt.model import OpenedModel
from ..adapt.stored.store import write_store
from ..adapt.stored.trained import fuzzy_of
from ..adapt.training.options import ClusterOptions
from ..adapt.training.statistics import accumulate_fuzzy, accumulate_tree, update_fuzzy, update_tree
from ..adapt.training.trees import refined_tree
from ..base.log import progress
from ..base.options import OptionGroup, option
from ..base.spool import Spool
from ..gmm.regtree import RegressionTree
from ..kaldi.checks import UtteranceChecker
from ..kaldi.regtree import write_tree
from ..kaldi.table_speakers import TableOptions, table_speakers
from .command import command


@dataclass(frozen=True, kw_only=True)
class LoopOptions(OptionGroup):
    fuzzy: bool = option(False, "Write fuzzy weights for the tree, not a new tree.")
    iterations: int = option(5, "The most iterations at each depth.", minimum=1, maximum=1000)


@command(
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <out>",
    "kaldi-mllr train-regtree --spk2utt=ark:tables/spk2utt exp/tri1/final.mdl "
    "ark:tables/feats.ark ark:tables/post.ark exp/tri1/regtree trained.regtree",
    leading="spk2utt post-type fuzzy level",
)
def run(
    model: str,
    feats: str,
    posts: str,
    regtree: str,
    out: str,
    *,
    options: ClusterOptions,
    loop: LoopOptions,
    tables: TableOptions,
) -> None:
    """Refine a tree over training speakers, split by split, or learn fuzzy weights for it.

    Give the training data with --spk2utt. To spread the work over jobs, use acc-stats, sum-stats
    and update, or local/train_mllr_regtree.sh.
    """
    adapter = OpenedModel(model, options.estimation(), regtree).adapter
    workers = options.num_threads
    checker = UtteranceChecker(adapter.context.model, model)
    speakers = table_speakers(checker, feats, posts, tables)
    stats = Spool(adapter.speech(speaker.utterances, speaker.initial).stats for speaker in speakers)
    checker.log_counts()
    if loop.fuzzy:
        weights = adapter.inputs.files.fuzzy
        for _ in progress(range(loop.iterations), loop.iterations, "iterations"):
            store = update_fuzzy(
                adapter.context, accumulate_fuzzy(adapter, weights, options.level, stats, workers)
            )
            weights = fuzzy_of(store, adapter.context)
        write_store(out, store)
        return

    def swap(_: int, tree: RegressionTree, level: int) -> RegressionTree:
        total = accumulate_tree(adapter, tree, level, stats, workers)
        return update_tree(replace(adapter.context, tree=tree), total)

    write_tree(out, refined_tree(adapter.context.tree, options.level, loop.iterations, swap))
