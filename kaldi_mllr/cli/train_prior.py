from ..adapt.model import OpenedModel
from ..base.console import progress
from ..corpus.checks import UtteranceChecker
from ..corpus.tables import TableOptions, table_speakers
from ..io.store import write_store
from ..training.options import PriorOptions
from ..training.statistics import accumulate_prior, update_prior
from .command import Command


def run(args: list[str], options: PriorOptions, tables: TableOptions) -> None:
    """Learn how speakers differ from the model, as a prior for --method=auto.

    Give the training data with --spk2utt. To spread the work over jobs, use acc-stats, sum-stats
    and update, as local/train_mllr_prior.sh does.
    """
    adapter = OpenedModel(args[0], options.estimation(), args[3]).adapter
    checker = UtteranceChecker(adapter.context.model, args[0])
    speakers = table_speakers(checker, args[1], args[2], tables, options.space)
    total = accumulate_prior(adapter, progress(speakers, None, "speakers"), options.num_threads)
    write_store(args[4], update_prior(adapter.context, total))
    checker.log_counts()


COMMAND = Command(
    run,
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <prior-out>",
    "kaldi-mllr train-prior --spk2utt=ark:tables/spk2utt exp/tri1/final.mdl "
    "ark:tables/feats.ark ark:tables/post.ark exp/tri1/regtree mllr.prior",
    (PriorOptions, TableOptions),
    "spk2utt post-type space",
)
