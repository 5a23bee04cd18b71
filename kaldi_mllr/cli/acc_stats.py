from dataclasses import dataclass

from ..adapt.model import OpenedModel
from ..adapt.stored.store import write_store
from ..adapt.training.options import ClusterOptions, PriorOptions
from ..adapt.training.statistics import accumulate_fuzzy, accumulate_prior, accumulate_tree
from ..base.log import progress
from ..base.options import OptionGroup, option
from ..kaldi.checks import UtteranceChecker
from ..kaldi.table_speakers import TableOptions, table_speakers
from .command import command


@dataclass(frozen=True, kw_only=True)
class TaskOptions(OptionGroup):
    """Which statistics to gather."""

    train: str = option("prior", "What the statistics are for.", ("prior", "tree", "fuzzy"))


@command(
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <stats-out>",
    "kaldi-mllr acc-stats --spk2utt=ark:tables/spk2utt exp/tri1/final.mdl ark:tables/feats.ark "
    "ark:tables/post.ark exp/tri1/regtree 1.stats",
    leading="train spk2utt post-type",
)
def run(
    model: str,
    feats: str,
    posts: str,
    regtree: str,
    stats_out: str,
    *,
    task: TaskOptions,
    prior: PriorOptions,
    cluster: ClusterOptions,
    tables: TableOptions,
) -> None:
    """Accumulate one job's statistics for a prior, a trained tree or fuzzy weights.

    For a tree, --level is the depth of the splits to work on in this iteration.
    """
    options = (prior if task.train == "prior" else cluster).estimation()
    adapter, workers = OpenedModel(model, options, regtree).adapter, prior.num_threads
    checker = UtteranceChecker(adapter.context.model, model)
    speakers = table_speakers(checker, feats, posts, tables, options.space)
    stats = (adapter.speech(speaker.utterances, speaker.initial).stats for speaker in speakers)
    if task.train == "prior":
        total = accumulate_prior(adapter, progress(speakers, None, "speakers"), workers)
    elif task.train == "tree":
        total = accumulate_tree(adapter, adapter.context.tree, cluster.level, stats, workers)
    else:
        total = accumulate_fuzzy(adapter, adapter.inputs.files.fuzzy, cluster.level, stats, workers)
    write_store(stats_out, total)
    checker.log_counts()
