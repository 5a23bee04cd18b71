import logging
import statistics
from pathlib import Path

from ..corpus.corpus import Corpus
from ..errors import counted, some_of
from ..io.exp_dir import ExpDir
from ..io.text import write_lines
from ..tasks.align import AligningEstimation, AlignOptions, SpeakerAligner
from ..tasks.runner import CorpusRun, RunOptions, check_out_dir, front_end_for
from .command import Command

log = logging.getLogger(__name__)


def run(
    args: list[str], options: AligningEstimation, run: RunOptions, aligning: AlignOptions
) -> None:
    """Find the times of the words and phones of transcripts, adapting to each speaker.

    <model> and <data> are as for decode. A recording's transcript lies beside it, as .txt or .lab.
    <lexicon> is a lang folder, or a text file of words and their phones. <out-dir> gets words.ctm,
    phones.ctm, textgrids/ and the speakers' transforms. It also gets failed.txt, unknown_words.txt
    and fit.txt, which starts with the recordings that fit their transcripts worst.
    """
    exp, corpus, out = ExpDir(args[0]), Corpus(args[1], bool(run.mfcc_config)), Path(args[3])
    check_out_dir(out, args[:3], aligning=True)
    if run.regtree and options.space == "feature":
        log.warning("--regtree has no effect in feature space")
    if aligning.passes == 0 and options != AligningEstimation():
        log.warning("the options for adapting have no effect with --passes=0")
    aligner = SpeakerAligner(
        exp, front_end_for(exp, corpus, run), args[2], options, aligning, run.regtree
    )
    job = CorpusRun(aligner, corpus, run, aligning=True)
    with job.into(out) as folder:
        worst = sorted(job.misfit, key=lambda key: -job.misfit[key])
        write_lines(
            folder / "fit.txt", {key: f"{job.misfit[key]:.2f}" for key in worst}, sort=False
        )
        write_lines(folder / "unknown_words.txt", dict(job.unknown.most_common()), sort=False)
    if job.unknown:
        log.warning(
            "aligned as noise, since the lexicon lacks them: %s; see %s",
            some_of([f"{word} ({count})" for word, count in job.unknown.most_common()], 10),
            out / "unknown_words.txt",
        )
    usual = statistics.median(job.misfit.values())
    if odd := [key for key in worst if job.misfit[key] > 2 * usual + 2]:
        log.warning(
            "listen to these, which fit their transcripts far worse than the usual %.1f: %s",
            *(usual, some_of([f"{key} ({job.misfit[key]:.1f})" for key in odd], 10)),
        )
    log.info("%s ranks the utterances, the worst fit first.", out / "fit.txt")
    done = counted(len(job.words), "utterance")
    log.info("Aligned %s (%d skipped) into %s.", done, len(job.failed), out)


COMMAND = Command(
    run,
    "<model> <data> <lexicon> <out-dir>",
    "kaldi-mllr align exp/tri1 recordings data/lang aligned",
    (AligningEstimation, RunOptions, AlignOptions),
)
