"""Adapting a model to a whole population: accumulate each speaker, sum, and estimate.

A speaker's own feature transform decides the labels and shares the frames among Gaussians. So one
pass is enough, and the Gaussians of ``final.mdl`` and ``final.alimdl`` stay each other's.
"""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..adapt.model import OpenedModel
from ..adapt.runner import CoresOption, Run
from ..adapt.schedule import PassOptions
from ..adapt.stored.store import Store, summed, write_store
from ..adapt.task import SpeakerResult, Task
from ..adapt.voices.find_speakers import FindSpeakersOption
from ..base.arrays import Array
from ..base.spool import Spool
from ..errors import KaldiMllrError, counted
from ..estimators.adaptation import Refusal
from ..estimators.auto.model_space import FRAME_CORRELATION, ModelSpaceAuto
from ..estimators.method import CommonOptions
from ..estimators.options import Options
from ..estimators.speech import SpeakerData
from ..gmm.model import Model
from ..gmm.stats import Stats
from ..kaldi.files import FileName, plain
from ..kaldi.folders.exp_dir import AudioOptions, ExpDir
from ..kaldi.speaker import Speaker
from .align.task import Aligning, AligningEstimation, AlignOptions
from .corpus.reader import AudioReader
from .recognise.adapt import is_graph
from .recognise.decoder import Decoder, DecoderOptions
from .recognise.task import Decoding

log = logging.getLogger(__name__)

_KIND = "statistics of a population"


@dataclass(frozen=True, kw_only=True)
class CorpusOptions(FindSpeakersOption, CoresOption, AudioOptions):
    """How the corpus is read."""

    exact_transcripts: bool = CommonOptions.same("exact_transcripts")


def _labelling_task(
    source: AudioReader, labels: str, search: DecoderOptions, corpus: CorpusOptions
) -> Task:
    """``labels`` is a graph's folder, or a lexicon."""
    if is_graph(labels):
        return Decoding(Decoder(labels, source.exp, search), Options(), PassOptions()).decode_task()
    estimation = AligningEstimation.of(
        {"for_training": True, "exact_transcripts": corpus.exact_transcripts}
    )
    assert isinstance(estimation, AligningEstimation)
    options = AlignOptions(passes=2, boundaries="frames")
    aligning = Aligning(source.exp, labels, estimation, options, is_draft=True)
    aligning.prepare(source.corpus, corpus.cores)
    return aligning.task()


def _speaker_stats(model: OpenedModel, speaker: Speaker, result: SpeakerResult) -> list[Stats]:
    """Of the plain features, and for a SAT model also of the transformed ones."""
    gmms, moved = model.model.gmms, result.adaptation.features
    context = replace(model.adapter.context, silence_weight=1.0)
    totals = [Stats.empty(gmms.dim)] * (2 if model.start else 1)
    if result.adaptation.refusal is Refusal.MISMATCH:
        return totals
    labelled = Spool(result.labelled(speaker.utterances))
    for batch in SpeakerData(context, labelled, correlation=FRAME_CORRELATION).batches():
        transformed = replace(batch, features=moved(batch.features))
        shares = transformed.score(gmms)[0]
        pairs = zip(totals, (batch, transformed), strict=False)
        totals = [total + side.stats(gmms, shares) for total, side in pairs]
    return totals


def moments_of(
    exp: ExpDir, data: FileName, labels: str, options: CorpusOptions, search: DecoderOptions
) -> Array:
    """(1 or 2, gaussians, 2 dim + 1), as in ``_speaker_stats``."""
    cores, find_speakers = options.cores, options.find_speakers
    source = AudioReader(exp, data, with_texts=not is_graph(labels), with_labels=not find_speakers)
    task = _labelling_task(source, labels, search, options)
    model, gmms = task.model, task.model.model.gmms
    if not is_graph(labels):
        source.corpus.warn_of_boundaries()

    def accumulating(speaker: Speaker, workers: int) -> SpeakerResult:
        result = task.run(speaker, workers)
        return replace(result, stats=_speaker_stats(model, speaker, result))

    total = np.zeros((2 if model.start else 1, gmms.num_gaussians, 2 * gmms.dim + 1))
    with Run(task._replace(run=accumulating), source, cores, find_speakers) as run:
        for result in run:
            for moments, stats in zip(total, result.stats, strict=True):
                moments[stats.index] += stats.moments
    run.check_not_lost("no model is written")
    amounts = counted(run.done, "utterance"), counted(len(source.spk2utt), "speaker")
    log.info("Used %s of %s (%d skipped).", *amounts, len(run.failed))
    return total


def write_stats(name: FileName, exp: ExpDir, moments: Array) -> None:
    write_store(name, Store(_KIND, {"model": exp.model.gmms.fingerprint}, {"moments": moments}))


def summed_stats(names: Iterable[FileName], exp: ExpDir) -> Array:
    gmms, cure = exp.model.gmms, "Accumulate with this model."
    (total := summed(names, _KIND, cure)).require(_KIND, cure, model=gmms.fingerprint)
    sides = 2 if exp.alignment_model_file else 1
    return total.array("moments", sides, gmms.num_gaussians, 2 * gmms.dim + 1)


def estimate(exp: ExpDir, moments: Array) -> dict[str, Model]:
    """The adapted models, by their files' names."""
    if moments[0, :, exp.model.gmms.dim].sum() < 1:
        raise KaldiMllrError(
            f"none of the speech fits its words under {exp.name}.\nCheck the transcripts and "
            "lexicon."
        )
    names = ("final.alimdl", "final.mdl")[-len(moments) :]
    models, options = {}, Options.of(exp.adapter_options())
    for name, sums in zip(names, moments, strict=True):
        opened = OpenedModel(plain(exp.path / name), options)
        gmms = ModelSpaceAuto(opened.adapter.inputs).from_stats(Stats(np.arange(len(sums)), sums))
        models[name] = replace(opened.model, gmms=gmms)
    return models
