from ..adapt.model import OpenedModel
from ..adapt.stored.store import write_store
from ..adapt.training.options import PriorOptions
from ..adapt.training.statistics import accumulate_prior, update_prior
from ..base.log import progress
from ..kaldi.checks import UtteranceChecker
from ..kaldi.table_speakers import TableOptions, table_speakers
from .command import command


@command(
    "<model> <feats-rspecifier> <post-rspecifier> <regtree> <prior-out>",
    "kaldi-mllr train-prior --spk2utt=ark:tables/spk2utt exp/tri1/final.mdl "
    "ark:tables/feats.ark ark:tables/post.ark exp/tri1/regtree mllr.prior",
    leading="spk2utt post-type space",
)
def run(
    model: str,
    feats: str,
    posts: str,
    regtree: str,
    prior_out: str,
    *,
    options: PriorOptions,
    tables: TableOptions,
) -> None:
    """Learn how speakers differ from the model, as a prior for --method=auto.

    Give the training data with --spk2utt. To spread the work over jobs, use acc-stats, sum-stats
    and update, or local/train_mllr_prior.sh.
    """
    adapter = OpenedModel(model, options.estimation(), regtree).adapter
    checker = UtteranceChecker(adapter.context.model, model)
    speakers = table_speakers(checker, feats, posts, tables, options.space)
    total = accumulate_prior(adapter, progress(speakers, None, "speakers"), options.num_threads)
    write_store(prior_out, update_prior(adapter.context, total))
    checker.log_counts()
