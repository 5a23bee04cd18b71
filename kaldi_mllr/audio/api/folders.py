"""Making a graph, and checking a corpus."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ...base.arguments import as_path, public, with_options
from ...kaldi.files import FileName
from ...kaldi.folders.exp_dir import AudioOptions
from ..corpus import validate as validation
from ..corpus.validate import Validation
from ..recognise import make_graph as graphs
from .recordings import open_model


@public
def make_graph(
    model: FileName,
    lexicon: FileName,
    language_model: FileName,
    graph_dir: FileName,
    *,
    only_sentences: bool = False,
    encoding: str | None = "utf-8",
    phone_map: FileName | None = None,
) -> Path:
    """Makes a decoding graph, as ``kaldi-mllr make-graph`` does.

    Parameters
    ----------
    model : path
        A model's folder, or a Montreal Forced Aligner zip.
    lexicon : path
        A lang folder, or a text file of words and their phones.
    language_model : path
        An ARPA file, or a file with a sentence on each line.
    graph_dir : path
        The folder to write.
    only_sentences : bool
        Allow only those sentences, and no other order of their words.
    encoding : str
        The encoding of text files without a byte-order mark, such as "cp1251".
    phone_map : path, optional
        For a lexicon of another language: the model's phones for each of its own.

    Returns
    -------
    Path
        The graph's folder, for ``Recogniser`` and for Kaldi's decoders.

    Examples
    --------
    >>> km.make_graph("exp/tri1", "lexicon.txt", "sentences.txt", "graph").name
    'graph'
    """
    exp = open_model(model, encoding=encoding, phone_map=phone_map)
    out = Path(as_path(graph_dir, "graph_dir"))
    inputs = as_path(lexicon, "lexicon"), as_path(language_model, "language_model")
    graphs.make_graph(exp, *inputs, out, graphs.GrammarOptions(only_sentences=only_sentences))
    return out


@with_options(AudioOptions)
@public
def validate(
    model: FileName,
    data: FileName,
    lexicon: FileName | None = None,
    **options: Any,
) -> Validation:
    """Says what would be read and what is wrong with it, as ``kaldi-mllr validate`` does.

    Parameters
    ----------
    model : path
        A model's folder, or a Montreal Forced Aligner zip.
    data : path
        A Kaldi data folder, a folder of recordings, or one recording.
    lexicon : path, optional
        With a lexicon it checks for aligning. Without one, or with a graph's folder, for decoding.

    Returns
    -------
    Validation
        Its ``errors`` are empty if the run would go ahead.

    Examples
    --------
    >>> km.validate("exp/tri1", "recordings", "lexicon.txt").speakers
    {'f2': 4, 'f4': 4}
    """
    exp = open_model(model, **options)
    named = None if lexicon is None else as_path(lexicon, "lexicon")
    return validation.validate(exp, as_path(data, "data"), named, 1)
