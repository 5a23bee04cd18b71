from dataclasses import dataclass
from pathlib import Path

from ..io.exp_dir import AudioOptions, ExpDir
from ..tasks.make_graph import GrammarOptions, make_graph
from .command import Command


@dataclass(frozen=True, kw_only=True)
class GraphOptions(GrammarOptions):
    encoding: str | None = AudioOptions.same("encoding")
    phone_map: str | None = AudioOptions.same("phone_map")


def run(args: list[str], options: GraphOptions) -> None:
    """Make a decoding graph, for decode and for Kaldi's decoders, with no Kaldi program.

    <model> and <lexicon> are as for align. <language-model> is an ARPA file, which may be gzipped,
    or a text file with a sentence on each line, from which it makes a trigram model.
    <graph-dir> also gets missing_words.txt, with the words that the lexicon lacks.
    """
    exp = ExpDir(args[0], AudioOptions(encoding=options.encoding, phone_map=options.phone_map))
    make_graph(exp, args[1], args[2], Path(args[3]), options)


COMMAND = Command(
    run,
    "<model> <lexicon> <language-model> <graph-dir>",
    "kaldi-mllr make-graph exp/tri1 lexicon.txt sentences.txt graph",
    (GraphOptions,),
)
