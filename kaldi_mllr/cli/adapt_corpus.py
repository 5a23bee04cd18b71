import logging
from pathlib import Path

from ..audio import population
from ..audio.population import CorpusOptions, moments_of
from ..audio.recognise.decoder import DecoderOptions
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.model_dir import new_model
from .command import command

log = logging.getLogger(__name__)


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
