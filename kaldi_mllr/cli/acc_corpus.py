from ..io.exp_dir import ExpDir
from ..search.decoder import DecoderOptions
from ..tasks.population import write_stats
from .adapt_corpus import CorpusOptions, moments_of
from .command import Command


def run(args: list[str], options: CorpusOptions, search: DecoderOptions) -> None:
    """One job of local/adapt_corpus_mllr.sh: the statistics of a part of the corpus."""
    exp = ExpDir(args[0], options)
    write_stats(args[3], exp, moments_of(exp, args, options, search))


COMMAND = Command(
    run,
    "<model> <data> <lexicon-or-graph-dir> <stats>",
    "kaldi-mllr acc-corpus exp/tri1 data/test data/lang 1.stats",
    (CorpusOptions, DecoderOptions),
)
