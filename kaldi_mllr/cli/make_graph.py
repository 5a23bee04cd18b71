from dataclasses import dataclass
from pathlib import Path

from ..audio.recognise.make_graph import GrammarOptions, make_graph
from ..kaldi.folders.exp_dir import AudioOptions, ExpDir
from .command import command


@dataclass(frozen=True, kw_only=True)
class GraphOptions(GrammarOptions):
    encoding: str = AudioOptions.same("encoding")
    phone_map: str | None = AudioOptions.same("phone_map")


@command(
    "<model> <lexicon> <language-model> <graph-dir>",
    "kaldi-mllr make-graph exp/tri1 lexicon.txt sentences.txt graph",
)
def run(
    model: str, lexicon: str, language_model: str, graph_dir: str, *, options: GraphOptions
) -> None:
    """Make a decoding graph, for decode and for Kaldi's decoders, with no Kaldi program.

    <model> and <lexicon> are as for align. <language-model> is an ARPA file, which may be gzipped,
    or a text file with a sentence on each line, from which it makes a trigram model.
    <graph-dir> also gets missing_words.txt, with the words that the lexicon lacks.
    """
    exp = ExpDir(model, AudioOptions(encoding=options.encoding, phone_map=options.phone_map))
    make_graph(exp, lexicon, language_model, Path(graph_dir), options)
