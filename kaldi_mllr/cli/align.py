import logging
from dataclasses import dataclass, replace
from pathlib import Path

from ..adapt.enrolled import EnrolledOptions
from ..adapt.runner import Run
from ..adapt.voices.find_speakers import FindSpeakersOption
from ..audio.align.corrected_files import CorrectedFiles
from ..audio.align.corrections import Corrections
from ..audio.align.task import Aligning, AligningEstimation, AlignOptions
from ..audio.corpus.reader import AudioReader
from ..audio.results.into_folder import RunOptions, run_into
from ..audio.results.times import PhoneOutputs
from ..audio.results.writers import AlignWriter
from ..base.options import OptionGroup, option
from ..kaldi.folders.exp_dir import ExpDir
from .command import command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TextGridOptions(OptionGroup):
    corrected: str | None = option(
        None,
        "A folder of TextGrids that you have corrected. Their recordings keep your boundaries "
        "and labels. What is learnt from them moves the boundaries of the other recordings.",
    )
    textgrid_style: str = option(
        "kaldi",
        "With mfa, the TextGrids' names, tiers and labels are those of the Montreal Forced "
        "Aligner.",
        ("kaldi", "mfa"),
    )


@command(
    "<model> <data> <lexicon> <out-dir>",
    "kaldi-mllr align exp/tri1 recordings data/lang aligned",
    leading="enrolled keep-learning corrected textgrid-style phone-map "
    "exact-transcripts find-speakers passes beam mfcc-config num-threads",
)
def run(
    model: str,
    data: str,
    lexicon: str,
    out_dir: str,
    *,
    options: AligningEstimation,
    run: RunOptions,
    aligning: AlignOptions,
    find: FindSpeakersOption,
    enrolled: EnrolledOptions,
    textgrids: TextGridOptions,
) -> None:
    """Find the times of the words and phones of transcripts, adapting to each speaker.

    <model> and <data> are as for decode. A recording's transcript lies beside it, as text,
    subtitles or a TextGrid, or is a line of a list. It need not be exact. <lexicon> is a lang
    folder, or a text file of words and their phones. <out-dir> gets words.csv, with each word's
    confidence, and phones.csv, words.ctm, phones.ctm, textgrids/, fit.csv, failed.txt, ali.1.gz,
    fitting/ and the speakers' transforms.
    """
    exp, corrected = ExpDir(model, run), textgrids.corrected
    source = AudioReader(
        exp,
        data,
        with_texts=True,
        with_labels=not find.find_speakers,
    )
    if not corrected:
        source.corpus.warn_of_boundaries()
    has_audio = source.corpus.clips is not None
    if aligning.passes == 0 and replace(options, exact_transcripts=False) != AligningEstimation():
        log.warning("the options for adapting have no effect with --passes=0")
    task = Aligning(exp, lexicon, options, aligning, run.regtree, has_audio=has_audio)
    if run.regtree and task.model.options.estimated_in == "feature":
        log.warning("--regtree has no effect in feature space")
    task.prepare(source.corpus, run.cores)
    if task.refiner:
        source.keep_spectra()
    elif not (aligning.boundaries or has_audio) and (source.corpus.path / "wav.scp").exists():
        log.info("--boundaries=refined would also read wav.scp, for more exact times.")
    given = CorrectedFiles(Path(corrected), run.encoding).read(source.corpus) if corrected else {}
    front_end = exp.front_end if has_audio else exp.framing
    phones = PhoneOutputs(task.aligner.pause, textgrids.textgrid_style == "mfa")
    corrections = Corrections(given, task)
    prepare = corrections.prepare if corrected else None
    job = Run(task.task(), source, run.cores, find.find_speakers, enrolled, prepare=prepare)
    writer = AlignWriter(
        source.corpus,
        task.aligner.unknown_as,
        front_end,
        options.exact_transcripts,
        phones,
        corrections,
    )
    run_into(out_dir, [model, data, lexicon], job, writer, run.keep_gmms)
