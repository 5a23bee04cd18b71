import logging
from dataclasses import dataclass
from pathlib import Path

from ..base.arrays import Array
from ..corpus.folders import FolderReader
from ..io.exp_dir import AudioOptions, ExpDir
from ..io.model_dir import new_model
from ..methods.method import CommonOptions
from ..search.decoder import DecoderOptions
from ..tasks import population
from ..tasks.adapt import is_graph
from ..tasks.find_speakers import FindSpeakersOption
from ..tasks.runner import CoresOption
from .command import command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(FindSpeakersOption, CoresOption, AudioOptions):
    """How the corpus is read."""

    exact_transcripts: bool = CommonOptions.same("exact_transcripts")


def moments_of(
    exp: ExpDir, data: str, labels: str, options: CorpusOptions, search: DecoderOptions
) -> Array:
    with_texts, find = not is_graph(labels), options.find_speakers
    source = FolderReader(exp, data, with_texts=with_texts, with_labels=not find)
    task = population.labelling_task(source, labels, search, options.exact_transcripts)
    return population.accumulate(task, source, options.cores, find)


@command(
    "<model> <data> <lexicon-or-graph-dir> <new-model-dir>",
    "kaldi-mllr adapt-corpus exp/tri1 recordings lexicon.txt exp/tri1_high",
    leading="find-speakers mfcc-config num-threads",
)
def run(
    model: str,
    data: str,
    labels: str,
    new_dir: str,
    *,
    options: CorpusOptions,
    search: DecoderOptions,
) -> None:
    """Adapt a model to a whole population, such as children, a dialect or a telephone line.

    <model> and <data> are as for align. With a lexicon it uses the transcripts, and with a graph's
    folder it needs none. <new-model-dir> becomes an ordinary model's folder. For a Montreal Forced
    Aligner model it also holds a zip. If <new-model-dir> ends in .zip, only the zip is written.
    """
    with new_model(exp := ExpDir(model, options), Path(new_dir)) as write:
        write(population.estimate(exp, moments_of(exp, data, labels, options, search)))
    log.info("The adapted model is %s. The old model's graph serves for it.", new_dir)
