import logging
from dataclasses import replace

from ..corpus.folders import FolderReader
from ..io.exp_dir import ExpDir
from ..tasks.align import Aligning, AligningEstimation, AlignOptions
from ..tasks.enrolled import EnrolledOptions
from ..tasks.find_speakers import FindOption
from ..tasks.runner import RunOptions, run_into
from ..tasks.writers import AlignWriter
from .command import Command

log = logging.getLogger(__name__)


def run(
    args: list[str],
    options: AligningEstimation,
    run: RunOptions,
    aligning: AlignOptions,
    find: FindOption,
    enrolled: EnrolledOptions,
) -> None:
    """Find the times of the words and phones of transcripts, adapting to each speaker.

    <model> and <data> are as for decode. A recording's transcript lies beside it, as .txt, .lab or
    .TextGrid, or is a line of a list in its folder. It need not be exact. <lexicon> is a lang
    folder, or a text file of words and their phones. <out-dir> gets words.csv, which says how sure
    each word is, and words.ctm, phones.ctm, textgrids/, failed.txt and the speakers' transforms.
    """
    source = FolderReader(
        exp := ExpDir(args[0], run), args[1], with_texts=True, with_labels=not find.find_speakers
    )
    if run.regtree and options.space == "feature":
        log.warning("--regtree has no effect in feature space")
    if aligning.passes == 0 and replace(options, exact_transcripts=False) != AligningEstimation():
        log.warning("the options for adapting have no effect with --passes=0")
    task = Aligning(exp, args[2], options, aligning, run.regtree)
    task.aligner.check_vocabulary(source.corpus)
    front_end = exp.framing if source.corpus.clips is None else exp.front_end
    run_into(
        args,
        task.task(),
        source,
        AlignWriter(source.corpus, task.aligner.unknown_as, front_end, options.exact_transcripts),
        run,
        find_speakers=find.find_speakers,
        enrolled=enrolled,
    )


COMMAND = Command(
    run,
    "<model> <data> <lexicon> <out-dir>",
    "kaldi-mllr align exp/tri1 recordings data/lang aligned",
    (AligningEstimation, RunOptions, AlignOptions, FindOption, EnrolledOptions),
    "enrolled keep-learning exact-transcripts find-speakers passes beam mfcc-config num-threads",
)
