from dataclasses import dataclass

from ..adapt.model import TreeOption
from ..adapt.runner import CoresOption
from ..audio.align.task import for_enrolment
from ..audio.corpus.reader import AudioReader
from ..audio.results.into_folder import enrol
from ..base.options import option
from ..estimators.method import CommonOptions
from ..kaldi.folders.exp_dir import AudioOptions, ExpDir
from .command import command


@dataclass(frozen=True, kw_only=True)
class EnrolOptions(CoresOption, TreeOption, AudioOptions):
    keep_learning: bool = option(
        False, "Add to a speaker who is in the folder, and do not replace them."
    )
    exact_transcripts: bool = CommonOptions.same("exact_transcripts")


@command(
    "<model> <data> <lexicon> <enrolment-dir>",
    "kaldi-mllr enrol exp/tri1 enrolment lexicon.txt voices",
    leading="keep-learning exact-transcripts mfcc-config num-threads",
)
def run(model: str, data: str, lexicon: str, enrolment_dir: str, *, options: EnrolOptions) -> None:
    """Learn speakers from transcribed recordings, for decode --enrolled.

    <model>, <data> and <lexicon> are as for align. <enrolment-dir> gets a file for each speaker,
    and keeps the speakers that it has already.
    """
    source = AudioReader(exp := ExpDir(model, options), data, with_texts=True)
    source.corpus.warn_of_boundaries()
    aligning = for_enrolment(exp, lexicon, options.regtree, options.exact_transcripts)
    aligning.prepare(source.corpus, options.cores)
    enrol(aligning.task(), source, enrolment_dir, options.cores, options.keep_learning)
