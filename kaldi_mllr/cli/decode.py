from dataclasses import dataclass

from ..adapt.enrolled import EnrolledOptions
from ..adapt.runner import Run
from ..adapt.schedule import PassOptions
from ..adapt.voices.find_speakers import FindSpeakersOption
from ..audio.corpus.reader import AudioReader
from ..audio.recognise.decoder import DecoderOptions
from ..audio.recognise.make_graph import LanguageModelOptions, open_decoder
from ..audio.recognise.task import Decoding
from ..audio.results.into_folder import RunOptions, run_into
from ..audio.results.writers import DecodeWriter
from ..base.options import OptionGroup, option
from ..estimators.options import Options
from ..kaldi.folders.exp_dir import ExpDir
from .command import command


@dataclass(frozen=True, kw_only=True)
class BaselineOption(OptionGroup):
    baseline: bool | None = option(
        None,
        "Also decode without adapting, into unadapted.txt. That takes over half as long again. By "
        "default it is done if there are transcripts to score against.",
    )


@command(
    "<model> <data> <graph-dir> <out-dir>",
    "kaldi-mllr decode exp/tri1 recordings exp/tri1/graph decoded",
    leading="enrolled keep-learning find-speakers lexicon acoustic-scale beam mfcc-config "
    "num-threads",
)
def run(
    model: str,
    data: str,
    graph: str,
    out_dir: str,
    *,
    options: Options,
    run: RunOptions,
    passes: PassOptions,
    search: DecoderOptions,
    find: FindSpeakersOption,
    enrolled: EnrolledOptions,
    grammar: LanguageModelOptions,
    before: BaselineOption,
) -> None:
    """Find the words and their times, adapting to each speaker without transcripts.

    <model> is a model's folder or a Montreal Forced Aligner zip. <data> is a Kaldi data folder with
    feats.scp or wav.scp, or a folder of recordings with one subfolder for each speaker.
    <out-dir> gets text, words.ctm, words.csv, failed.txt and the speakers' transforms. Any
    transcripts serve only to print the error rate.
    """
    source = AudioReader(exp := ExpDir(model, run), data, with_labels=not find.find_speakers)
    decoder = open_decoder(graph, exp, search, grammar)
    with_baseline = source.corpus.has_transcripts if before.baseline is None else before.baseline
    task = Decoding(decoder, options, passes, run.regtree).decode_task(with_baseline)
    job = Run(task, source, run.cores, find.find_speakers, enrolled)
    writer = DecodeWriter(source.corpus, decoder.symbols, bool(enrolled.enrolled))
    run_into(out_dir, [model, data, graph], job, writer, run.keep_gmms)
