"""``local/adapt_corpus_mllr.sh``."""

import logging
from dataclasses import dataclass

from ..kaldi.files import plain
from ..kaldi.folders.exp_dir import ExpDir
from ..kaldi.folders.model_dir import new_model
from ..recipe.jobs import Job, Jobs, check_files
from ..recipe.script import PresetOptions, QueueOptions, Script
from . import population
from .population import CorpusOptions
from .recognise.decoder import DecoderOptions

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class PopulationOptions(PresetOptions, QueueOptions):
    """The script's own."""


class AdaptCorpus(Script):
    """Adapts a model to a whole population: "kaldi-mllr adapt-corpus", in jobs.

    With a lang folder it uses the transcripts, and with a graph it needs none. It also takes that
    command's options, such as --find-speakers.
    """

    arguments = "<data-dir> <lang-or-graph-dir> <src-dir> <new-model-dir>"
    example = "--nj 20 data/children data/lang exp/tri3 exp/tri3_children"
    groups = (PopulationOptions, CorpusOptions, DecoderOptions)

    def run(self) -> None:
        data, labels, src, out = self.paths
        check_files(data, "feats.scp")
        check_files(labels.parent, labels.name)
        exp = ExpDir(src, CorpusOptions.pick(self.values))
        with new_model(exp, out) as write, Jobs(self, out) as jobs:
            jobs.split(data)
            jobs.run("acc", jobs.work)
            moments = population.summed_stats(map(plain, jobs.files(jobs.work, "{}.stats")), exp)
            write(population.estimate(exp, moments))
        log.info("The adapted model is in %s. The graph of %s serves for it.", out, src)

    def job(self, job: Job) -> None:
        _, labels, src, _ = self.paths
        options = CorpusOptions.pick({"num_threads": 1} | self.values)
        exp, search = ExpDir(src, options), DecoderOptions.pick(self.values)
        moments = population.moments_of(exp, job.data, plain(labels), options, search)
        population.write_stats(plain(job.file("{}.stats")), exp, moments)
