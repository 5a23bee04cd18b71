from dataclasses import dataclass

from ..adapt.estimator import Engine
from ..base.option import OptionGroup, option
from ..data.checks import Checker
from ..data.tables import TableOptions, table_speakers
from ..io.store import write_store
from ..training.options import ClusterOptions, PriorOptions
from ..training.statistics import accumulate_fuzzy, accumulate_prior, accumulate_tree
from .command import Command


@dataclass(frozen=True, kw_only=True)
class TaskOptions(OptionGroup):
    train: str = option("prior", "What the statistics are for.", ("prior", "tree", "fuzzy"))


def run(
    args: list[str],
    task: TaskOptions,
    prior: PriorOptions,
    cluster: ClusterOptions,
    tables: TableOptions,
) -> None:
    """Accumulate one job's statistics for a prior, a trained tree or fuzzy weights.

    For a tree, --level is the depth of the splits to work on in this iteration.
    """
    options = (prior if task.train == "prior" else cluster).estimation()
    engine, workers = Engine(args[0], args[3], options), prior.num_threads
    speakers = table_speakers(
        Checker(engine.model, args[0]), args[1], args[2], tables, options.space
    )
    stats = (engine.speech(speaker.utterances, speaker.initial).stats for speaker in speakers)
    if task.train == "prior":
        total = accumulate_prior(engine, speakers, workers)
    elif task.train == "tree":
        total = accumulate_tree(engine, engine.tree, cluster.level, stats, workers)
    else:
        total = accumulate_fuzzy(engine, engine.resources.fuzzy, stats, workers)
    write_store(args[4], total)


COMMAND = Command(
    run,
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <stats-out>",
    "kaldi-mllr acc-stats --spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:post.ark "
    "regtree 1.stats",
    (TaskOptions, PriorOptions, ClusterOptions, TableOptions),
)
