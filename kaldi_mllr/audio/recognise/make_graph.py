"""A graph's folder from a model, a lexicon, and an ARPA file or a file of sentences."""

import logging
import math
import re
import shutil
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...base.options import OptionGroup, option
from ...base.out_dir import OutDir, holds_others
from ...base.pool import stoppable
from ...errors import KaldiMllrError, counted, first_few
from ...gmm.lexicon import PronunciationLexicon, pronunciations
from ...kaldi.files import FileName, plain, scratch_folder
from ...kaldi.folders.checks import graph_compiler, refuse_unknown
from ...kaldi.folders.exp_dir import ExpDir
from ...kaldi.fst import Fst, load_fst, write_fst
from ...kaldi.phones import without_position
from ...kaldi.text import lines_of, read_symbols, read_typed, write_lines
from ..lexicon.dictionary import checked_dictionary
from ..lexicon.files import Dictionary
from ..lexicon.vocabulary import Vocabulary, is_note, without_notes
from .arpa import END, START, Ngrams, check_size, is_arpa, read_arpa
from .decoder import Decoder, DecoderOptions
from .grammar import estimate_ngrams, ngram_grammar, sentence_grammar
from .hclg import GraphMaker, lexicon_fst

log = logging.getLogger(__name__)
# What utils/mkgraph.sh copies beside its graph, for the steps that time words.
_LANG_FILES = tuple(
    f"phones/{name}.{ending}"
    for name in ("word_boundary", "align_lexicon", "optional_silence", "disambig", "silence")
    for ending in ("txt", "int", "csl")
)
_PLACES = {"_B": "begin", "_I": "internal", "_E": "end", "_S": "singleton"}


@dataclass(frozen=True, kw_only=True)
class GrammarOptions(OptionGroup):
    only_sentences: bool = option(False, "With a file of sentences: allow only those sentences.")


@dataclass(frozen=True, kw_only=True)
class LanguageModelOptions(GrammarOptions):
    lexicon: str | None = option(
        None, "With this, <graph-dir> is an ARPA file or a file of sentences, as for make-graph."
    )


def _missing(
    words: Counter[str], vocabulary: Vocabulary, name: FileName, lexicon: FileName
) -> Counter[str]:
    if not (spoken := without_notes(words)):
        raise KaldiMllrError(
            f"{name} holds no words.\nGive an ARPA file, or a sentence on each line."
        )
    refuse_unknown(spoken, vocabulary, name, str(lexicon))
    missing = Counter({word: count for word, count in words.items() if word not in vocabulary})
    if missing:
        log.warning(
            "%s of %s cannot be recognised, since the lexicon lacks them: %s",
            *(
                counted(len(missing), "word"),
                name,
                first_few([w for w, _ in missing.most_common()], 10),
            ),
        )
    return missing


def _respelt(ngrams: Ngrams, vocabulary: Vocabulary, name: FileName) -> Ngrams:
    """In the lexicon's spellings. Two spellings of a word add their probabilities, and after two
    spellings of a history a word has the higher of its two."""
    entries = {}
    for word in (ngram[0] for ngram in ngrams if len(ngram) == 1):
        spellings = vocabulary.words(word)
        is_entry = len(spellings) == 1 and spellings[0] in vocabulary
        entries[word] = (
            word.lower() if word.lower() in (START, END) else spellings[0] if is_entry else word
        )
    if all(word == entry for word, entry in entries.items()):
        return ngrams
    summed: Ngrams = {}
    for (*history, word), (cost, backoff) in ngrams.items():
        before = summed.get(key := (*history, entries.get(word, word)), (math.inf, backoff))
        total = -np.logaddexp(-cost, -before[0]) if key in summed else cost
        summed[key] = (float(total), backoff if cost < before[0] else before[1])
    merged: Ngrams = {}
    for (*history, word), costs in summed.items():
        key = (*(entries.get(earlier, earlier) for earlier in history), word)
        merged[key] = min(costs, merged.get(key, costs))
    return merged


def _known_words(sentences: Iterable[list[str]], vocabulary: Vocabulary) -> list[list[str]]:
    return [known for words in sentences if (known := [w for w in words if w in vocabulary])]


def _refuse_lexicon(name: FileName, lines: list[str], phones: Iterable[str]) -> None:
    known = {without_position(phone).rstrip("012") for phone in phones}
    sample = [re.sub(r"[\d.]+(?!\S)", "", line).split() for line in lines[:: 1 + len(lines) // 200]]
    entries = [words for words in sample if words[1:] and words[0] not in known >= {*words[1:]}]
    if len(entries) > 0.8 * len(sample) and len(sample) > 2:
        raise KaldiMllrError(
            f'{name} is a lexicon, with lines such as "{" ".join(entries[0])}".\n'
            "Give an ARPA file or a sentence on each line; for single words, only its first column."
        )


def _lang_backoff(lang: Path) -> int:
    if not (backoff := read_symbols(plain(lang / "words.txt")).get("#0")):
        raise KaldiMllrError(f"{lang / 'words.txt'} has no #0.\nRun utils/prepare_lang.sh again.")
    return backoff


def _from_lang(lang: Path, folder: Path) -> Fst:
    """Its own L, with all that ``prepare_lang.sh`` put into it. The tables go to ``folder``."""
    for name in ("words.txt", "phones.txt", *_LANG_FILES):
        if (lang / name).exists():
            shutil.copyfile(lang / name, folder / name)
    return load_fst(lang / "L_disambig.fst")


def _from_pronunciations(
    exp: ExpDir, dictionary: Dictionary, numbers: dict[str, int], backoff: int, folder: Path
) -> Fst:
    """L for these words. The tables that time them go to ``folder``."""
    source, transitions = dictionary.lexicon, exp.model.transitions
    said = {number: pronunciations(source, number) for number in numbers.values()}
    if not isinstance(source, PronunciationLexicon):
        source = PronunciationLexicon({}, source.silence)
    silence = {source.silence, *exp.silence_phones, *transitions.likely_silence}
    (folder / "phones/silence.csl").write_text(":".join(map(str, sorted(silence))) + "\n")
    ways = [
        (0, (source.silence,)),
        *((n, p.phones) for n, variants in said.items() for p in variants),
    ]
    rows = (" ".join(map(str, (number, number, *phones))) + "\n" for number, phones in ways)
    (folder / "phones/align_lexicon.int").write_text("".join(rows))
    places = {
        n: _PLACES.get(name[-2:], "nonword")
        for name, n in exp.phones.items()
        if n in transitions.topology_of
    }
    if len(set(places.values())) > len(_PLACES):
        write_lines(
            folder / "phones/word_boundary.int", {str(n): p for n, p in places.items()}, sort=False
        )
    return lexicon_fst(replace(source, words=said), backoff, max(transitions.topology_of) + 1)


def make_graph(
    exp: ExpDir, lexicon: FileName, name: FileName, out: Path, options: GrammarOptions
) -> None:
    """``name`` is the language model's file."""
    with OutDir(out) as owned, owned.staging() as folder:
        if holds_others(out, "HCLG.fst"):
            raise KaldiMllrError(
                f"{out} holds other files.\nGive a folder of its own for the graph."
            )
        stoppable(lambda: _write_graph(exp, lexicon, name, folder, options))
        owned.publish(folder, *_LANG_FILES)


def _write_graph(
    exp: ExpDir, lexicon: FileName, name: FileName, folder: Path, options: GrammarOptions
) -> None:
    from_arpa, compiler = is_arpa(name), graph_compiler(exp)
    dictionary, phones = checked_dictionary(lexicon, exp)
    vocabulary, sentences = Vocabulary(dictionary.words, exp.audio.encoding), list[list[str]]()
    if from_arpa and options.only_sentences:
        raise KaldiMllrError(f"{name} is an ARPA file.\nGive sentences, or drop --only-sentences.")
    if from_arpa:
        ngrams = _respelt(read_arpa(name), vocabulary, name)
        words = Counter(
            ngram[0] for ngram in ngrams if len(ngram) == 1 and ngram[0] not in (START, END)
        )
    else:
        lines = [line for _, line in lines_of(read_typed(plain(name), exp.audio.encoding))]
        _refuse_lexicon(name, lines, phones)
        sentences = [
            [word for word in reading if word not in (START, END)]
            for line in lines
            for reading in vocabulary.readings(line)
        ]
        words = Counter(word for sentence in sentences for word in sentence)
    missing = _missing(words, vocabulary, name, lexicon)

    numbers = {w: n for w, n in dictionary.words.items() if w in words and w not in (START, END)}
    is_lang = Path(lexicon, "L_disambig.fst").exists()
    backoff = _lang_backoff(Path(lexicon)) if is_lang else max(dictionary.words.values()) + 1
    if options.only_sentences:
        # A note, such as [pause], is left out, but a sentence cannot do without a word.
        lacking = {word for word in missing if not is_note(word)}
        if not (whole := _known_words(filter(lacking.isdisjoint, sentences), vocabulary)):
            raise KaldiMllrError(
                f"each sentence of {name} has a word that {lexicon} lacks.\nAdd those."
            )
        grammar = sentence_grammar([[numbers[word] for word in sentence] for sentence in whole])
    else:
        ngrams = ngrams if from_arpa else estimate_ngrams(_known_words(sentences, vocabulary))
        grammar = ngram_grammar(ngrams, numbers, backoff)
        del ngrams
    check_size(name, int((grammar.arcs["output"] > 0).sum()))

    (folder / "phones").mkdir()
    if is_lang:
        left = _from_lang(Path(lexicon), folder)
    else:
        left = _from_pronunciations(exp, dictionary, numbers, backoff, folder)
        # A lang folder's graphs share its words.txt, so that its G can rescore their lattices.
        table = dictionary.words if Path(lexicon).is_dir() else numbers
        write_lines(folder / "words.txt", {"<eps>": 0} | table | {"#0": backoff}, sort=False)
        write_lines(folder / "phones.txt", phones, sort=False)
    graph = GraphMaker(compiler, folder / "HCLG.fst")(left, grammar)
    write_fst(folder / "HCLG.fst", graph)
    write_lines(folder / "missing_words.txt", dict(missing.most_common()), sort=False)
    (folder / "num_pdfs").write_text(f"{exp.model.gmms.num_pdfs}\n")
    log.info("Made a graph of %s and %d states.", counted(len(numbers), "word"), len(graph.final))


def open_decoder(
    graph: FileName, exp: ExpDir, search: DecoderOptions, grammar: LanguageModelOptions
) -> Decoder:
    """``graph`` is a graph's folder, or with a lexicon in ``grammar`` a language model."""
    if grammar.only_sentences and Path(graph).is_dir():
        raise KaldiMllrError(
            f"{graph} is a graph already.\nGive a file of sentences, or drop --only-sentences."
        )
    if not grammar.lexicon or Path(graph).is_dir():
        return Decoder(graph, exp, search)
    folder = scratch_folder(exp)
    stoppable(lambda: _write_graph(exp, grammar.lexicon or "", graph, folder, grammar))
    return Decoder(folder, exp, search)
