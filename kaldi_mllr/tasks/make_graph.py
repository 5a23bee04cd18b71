"""A graph's folder from a model, a lexicon, and an ARPA file or a file of sentences."""

from __future__ import annotations

import logging
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from ..acoustic.lexicon import PronunciationLexicon, pronunciations
from ..base.option import OptionGroup, option
from ..corpus.folder_checks import checked_dictionary, graph_compiler, refuse_unknown
from ..corpus.vocabulary import Vocabulary, is_note
from ..errors import KaldiMllrError, counted, some_of
from ..io.arpa import END, START, Ngrams, is_arpa, read_arpa
from ..io.exp_dir import ExpDir
from ..io.files import FileName, plain, staged_folder
from ..io.kaldi.graphs import write_fst
from ..io.text import lines_of, read_typed, write_lines
from ..search.decoder import Decoder, DecoderOptions
from ..search.grammar import estimate_ngrams, ngram_grammar, sentence_grammar
from ..search.hclg import GraphMaker

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class GrammarOptions(OptionGroup):
    only_sentences: bool = option(
        False, "From sentences: allow only those, and no other order of words."
    )


@dataclass(frozen=True, kw_only=True)
class OwnGraphOptions(GrammarOptions):
    lexicon: str | None = option(
        None, "With this, <graph-dir> is an ARPA file or a file of sentences, as for make-graph."
    )


def _missing(
    words: Counter[str], vocabulary: Vocabulary, name: FileName, lexicon: FileName
) -> Counter[str]:
    spoken = Counter({word: count for word, count in words.items() if not is_note(word)})
    if not spoken:
        raise KaldiMllrError(
            f"{name} holds no words.\nGive an ARPA file, or a sentence on each line."
        )
    refuse_unknown(spoken, vocabulary, name, str(lexicon))
    missing = Counter({word: count for word, count in spoken.items() if word not in vocabulary})
    if missing:
        log.warning(
            "%s of %s cannot be recognised, since the lexicon lacks them: %s",
            *(
                counted(len(missing), "word"),
                name,
                some_of([w for w, _ in missing.most_common()], 10),
            ),
        )
    return missing


def _respelt(ngrams: Ngrams, vocabulary: Vocabulary) -> Ngrams:
    """In the lexicon's case. Where that would make two words one, the likelier gets it."""
    words = {own[0]: cost for own, (cost, _) in ngrams.items() if len(own) == 1}
    lacking = sorted((w for w in words if w not in vocabulary), key=words.__getitem__, reverse=True)
    owners = {vocabulary.match(word): word for word in lacking}
    new = {old: to for to, old in owners.items() if to and to not in words}
    new = {w: w.lower() for w in (START.upper(), END.upper())} | new
    return {tuple(new.get(word, word) for word in own): costs for own, costs in ngrams.items()}


def _known_words(sentences: Iterable[list[str]], vocabulary: Vocabulary) -> list[list[str]]:
    return [known for words in sentences if (known := [w for w in words if w in vocabulary])]


def _check_folder(out: Path) -> None:
    if out.is_file() or (out.is_dir() and any(out.iterdir()) and not (out / "HCLG.fst").exists()):
        raise KaldiMllrError(f"{out} holds other files.\nGive a folder of its own for the graph.")


def make_graph(
    exp: ExpDir, lexicon: FileName, name: FileName, out: Path, options: GrammarOptions
) -> None:
    """``name`` is the language model's file."""
    _check_folder(out)
    from_arpa, compiler = is_arpa(name), graph_compiler(exp)
    dictionary, phones = checked_dictionary(lexicon, exp)
    vocabulary, sentences = Vocabulary(dictionary.words, exp.audio.encoding), list[list[str]]()
    if from_arpa and options.only_sentences:
        raise KaldiMllrError(f"{name} is an ARPA file.\nGive sentences, or drop --only-sentences.")
    if from_arpa:
        ngrams = _respelt(read_arpa(name), vocabulary)
        words = Counter(own[0] for own in ngrams if len(own) == 1)
    else:
        lines = lines_of(read_typed(plain(name), exp.audio.encoding))
        sentences = [
            [w for w in vocabulary.words(line) if w not in (START, END)] for _, line in lines
        ]
        words = Counter(word for sentence in sentences for word in sentence)
    missing = _missing(words, vocabulary, name, lexicon)

    numbers = {w: n for w, n in dictionary.words.items() if w in words and w not in (START, END)}
    # A lang folder's graphs share its words.txt, so that lattices can be rescored with its G.
    table = dictionary.words if Path(lexicon).is_dir() else numbers
    backoff = max(dictionary.words.values()) + 1
    if options.only_sentences:
        whole = _known_words((s for s in sentences if missing.keys().isdisjoint(s)), vocabulary)
        if not whole:
            raise KaldiMllrError(
                f"each sentence of {name} has a word that {lexicon} lacks.\nAdd those."
            )
        grammar = sentence_grammar([[numbers[word] for word in sentence] for sentence in whole])
    else:
        ngrams = ngrams if from_arpa else estimate_ngrams(_known_words(sentences, vocabulary))
        grammar = ngram_grammar(ngrams, numbers, backoff)
        del ngrams
    source = dictionary.lexicon
    said = {number: pronunciations(source, number) for number in numbers.values()}
    if not isinstance(source, PronunciationLexicon):
        source = PronunciationLexicon({}, source.silence)

    with staged_folder(out) as folder:
        graph = GraphMaker(compiler, folder / "HCLG.fst")(
            replace(source, words=said), grammar, backoff
        )
        write_fst(folder / "HCLG.fst", graph)
        write_lines(folder / "words.txt", {"<eps>": 0} | table | {"#0": backoff}, sort=False)
        write_lines(folder / "phones.txt", phones, sort=False)
        write_lines(folder / "missing_words.txt", dict(missing.most_common()), sort=False)
        (folder / "num_pdfs").write_text(f"{exp.model.gmms.num_pdfs}\n")
        (folder / "phones").mkdir()
        silence = {source.silence, *exp.silence_phones, *exp.model.transitions.likely_silence}
        (folder / "phones/silence.csl").write_text(":".join(map(str, sorted(silence))) + "\n")
        ways = [(0, (source.silence,)), *((n, p.phones) for n, own in said.items() for p in own)]
        rows = (" ".join(map(str, (number, number, *own))) + "\n" for number, own in ways)
        (folder / "phones/align_lexicon.int").write_text("".join(rows))
    log.info("Made a graph of %s and %d states.", counted(len(numbers), "word"), len(graph.final))


def open_decoder(
    graph: FileName, exp: ExpDir, search: DecoderOptions, own: OwnGraphOptions
) -> Decoder:
    """``graph`` is a graph's folder, or with a lexicon in ``own`` a language model."""
    if own.only_sentences and Path(graph).is_dir():
        raise KaldiMllrError(
            f"{graph} is a graph already.\nGive a file of sentences, or drop --only-sentences."
        )
    if not own.lexicon or Path(graph).is_dir():
        return Decoder(graph, exp, search)
    scratch = tempfile.TemporaryDirectory(prefix="kaldi-mllr.")
    make_graph(exp, own.lexicon, graph, Path(scratch.name), own)
    weakref.finalize(decoder := Decoder(scratch.name, exp, search), scratch.cleanup)
    return decoder
