from ..io.exp_dir import ExpDir
from ..search.decoder import DecoderOptions
from ..tasks.population import write_stats
from .adapt_corpus import CorpusOptions, moments_of
from .command import command


@command(
    "<model> <data> <lexicon-or-graph-dir> <stats>",
    "kaldi-mllr acc-corpus exp/tri1 data/test data/lang 1.stats",
)
def run(
    model: str,
    data: str,
    labels: str,
    stats_out: str,
    *,
    options: CorpusOptions,
    search: DecoderOptions,
) -> None:
    """One job of local/adapt_corpus_mllr.sh: the statistics of a part of the corpus."""
    exp = ExpDir(model, options)
    write_stats(stats_out, exp, moments_of(exp, data, labels, options, search))
