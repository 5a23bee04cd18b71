import logging
from pathlib import Path

from ..corpus.corpus import Corpus, references
from ..evaluation.scoring import score, unscorable
from ..io.exp_dir import ExpDir
from ..io.text import write_lines
from ..methods.options import Options
from ..tasks.decode import SearchOptions, SpeakerRecogniser
from ..tasks.passes import PassOptions
from ..tasks.runner import CorpusRun, RunOptions, check_out_dir, front_end_for
from .command import Command

log = logging.getLogger(__name__)


def _error_rate(truth: dict[str, list[str]], found: dict[str, list[str]]) -> float:
    scored = score(truth.values(), (found.get(key, []) for key in truth))
    return 100 * sum(scored["errors"]) / scored["words"]


def run(
    args: list[str], options: Options, run: RunOptions, passes: PassOptions, search: SearchOptions
) -> None:
    """Find the words and their times, adapting to each speaker without transcripts.

    <model> is a model's folder or a Montreal Forced Aligner zip. <data> is a Kaldi data folder with
    feats.scp or wav.scp, or a folder of recordings with one subfolder for each speaker.
    <out-dir> gets text, words.ctm, failed.txt and the speakers' transforms. Any transcripts serve
    only to print the error rate.
    """
    exp, corpus, out = ExpDir(args[0]), Corpus(args[1], bool(run.mfcc_config)), Path(args[3])
    check_out_dir(out, args[:3], aligning=False)
    recogniser = SpeakerRecogniser(
        exp, front_end_for(exp, corpus, run), args[2], options, passes, search, run.regtree
    )
    job, symbols = CorpusRun(recogniser, corpus, run, aligning=False), recogniser.decoder.symbols
    with job.into(out) as folder:
        write_lines(folder / "unadapted.txt", {k: " ".join(w) for k, w in job.unadapted.items()})
        truth = {k: words for k, words in references(corpus, symbols).items() if k in job.words}
        if truth and (problem := unscorable(truth, symbols)):
            log.warning("no error rate is given: %s", problem)
            truth = {}
        if truth:
            write_lines(
                folder / "reference.txt", {k: " ".join(words) for k, words in truth.items()}
            )
    if truth:
        rates = (_error_rate(truth, found) for found in (job.unadapted, job.words))
        log.info(
            "Word errors in %d utterances: %.2f%% unadapted, %.2f%% adapted.", len(truth), *rates
        )
    log.info(
        "Decoded %d utterances (%d skipped) into %s.", len(job.words), len(job.failed), out / "text"
    )


COMMAND = Command(
    run,
    "<model> <data> <graph-dir> <out-dir>",
    "kaldi-mllr decode exp/tri1 recordings exp/tri1/graph decoded",
    (Options, RunOptions, PassOptions, SearchOptions),
)
