"""Adapting to a speaker, on given labels or on those that a graph's decoder finds."""

import logging
from pathlib import Path

from ...adapt.model import OpenedModel, Tree
from ...adapt.schedule import PassOptions
from ...adapt.task import Task, adapt_task
from ...estimators.options import Options
from ..corpus.reader import AudioReader
from .decoder import Decoder, DecoderOptions
from .task import Decoding

log = logging.getLogger(__name__)


def is_graph(folder: str) -> bool:
    return Path(folder, "HCLG.fst").exists()


def folder_task(
    source: AudioReader,
    labels: str,
    options: Options,
    tree: Tree,
    passes: PassOptions,
    search: DecoderOptions,
) -> Task:
    """``labels`` is the folder of the source's alignments, or of a graph."""
    if options.space == "feature":
        source.check_one_transform_each()
    if not source.ali_dir:
        decoder = Decoder(labels, source.exp, search)
        return Decoding(decoder, options, passes, tree, source.is_transformed).adapt_task()
    passes.refuse()
    if search != DecoderOptions():
        log.warning("the decoder's options have no effect, since there are alignments")
    return adapt_task(OpenedModel(source.exp, options, tree, transformed=source.is_transformed))
