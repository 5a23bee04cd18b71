"""``make-graph``: against the probabilities it is given, and against ``utils/mkgraph.sh``."""

import gzip
import lzma
import math
import os
import re
from pathlib import Path

import numpy as np
import pytest

import kaldi_mllr as km
from kaldi_mllr.audio.align.timing import Timing
from kaldi_mllr.audio.recognise.grammar import estimate_ngrams
from kaldi_mllr.gmm.front_end import FrontEnd
from kaldi_mllr.kaldi.fst import load_fst
from kaldi_mllr.kaldi.text import read_keyed

MAKE = ("make-graph", "exp/tri1", "lexicon.txt")
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def arpa(sentences):
    ngrams = estimate_ngrams([line.split() for line in sentences])
    lines = ["\\data\\", *(f"ngram {n}={sum(len(g) == n for g in ngrams)}" for n in (1, 2, 3))]
    for order in (1, 2, 3):
        lines += ["", f"\\{order}-grams:"]
        for words, costs in ngrams.items():
            cost, backoff = (f"{-each / math.log(10):.6f}" for each in costs)
            lines += [f"{cost}\t{' '.join(words)}\t{backoff * (order < 3)}"] * (len(words) == order)
    return "\n".join([*lines, "", "\\end\\", ""])


@pytest.fixture
def said(work):
    lines = [path.read_text().strip() for path in sorted(Path("recordings").rglob("*.txt"))]
    Path("said.txt").write_text("".join(f"{line.capitalize()}.\r\n" for line in lines))
    return lines


def test_the_estimated_probabilities_sum_to_one_after_any_words():
    ngrams = estimate_ngrams([line.split() for line in ("a b c", "a b", "b b a", "c")])

    def cost(words):
        return (
            ngrams[words][0]
            if words in ngrams
            else ngrams.get(words[:-1], (0, 0))[1] + cost(words[1:])
        )

    for history in (("<s>",), ("a", "b"), ("c", "c"), ("<s>", "b")):
        assert sum(
            math.exp(-cost((*history, w))) for w in ("a", "b", "c", "</s>")
        ) == pytest.approx(1)


def test_sentences_give_a_graph_in_one_step_or_two(said, cli):
    cli(*MAKE, "said.txt", "g")
    cli("decode", "exp/tri1", "recordings", "g", "two")
    cli("decode", "--lexicon=lexicon.txt", "exp/tri1", "recordings", "said.txt", "one")
    assert [*read_keyed("one/text").values()] == said
    assert Path("one/words.ctm").read_text() == Path("two/words.ctm").read_text()


def test_only_those_sentences_or_any_order_of_their_words(work):
    Path("few.txt").write_text("five seven one\none seven\n")
    free, bound = (
        km.Recogniser("exp/tri1", "few.txt", lexicon="lexicon.txt", only_sentences=only).decode(
            "recordings/f2/f2-10.flac"
        )
        for only in (False, True)
    )
    assert (free.text, bound.text) == ("one seven five", "one seven")


def test_missing_words_are_named_and_bad_models_refused(said, cli):
    text = arpa([line.upper() for line in (*said, "eleven one")])
    Path("lm.gz").write_bytes(gzip.compress(text.encode()))
    assert "1 word of lm.gz cannot be recognised" in cli(*MAKE, "lm.gz", "g").err
    assert list(read_keyed("g/missing_words.txt")) == ["ELEVEN"]
    before = Path("g/HCLG.fst").read_bytes()
    for content, why in {
        "\\data\\\nngram 1=9000000\n": "the limit is",
        arpa(said)[:300].rpartition("\n")[0]: "cut short",
        arpa(said).replace("\tone\t", "\tone x\t"): "no 1-gram",
        "uno due tre": "unknown to lexicon.txt",
    }.items():
        Path("bad").write_text(content)
        cli(*MAKE, "bad", "g", fails=why)
    cli(*MAKE, "said.txt", "exp/tri1", fails="holds other files")
    assert Path("g/HCLG.fst").read_bytes() == before


def test_kaldi_finds_the_same_paths_at_the_same_costs_as_in_its_own_graph(said, recipe, cli):
    Path("lm.arpa").write_text(arpa([line.upper() for line in [*said, *DIGITS]]))
    recipe(
        "mkdir dict; tr a-z A-Z <lexicon.txt >dict/lexicon.txt; echo TOO T UW >>dict/lexicon.txt; "
        "echo '<UNK> SIL' | cat - dict/lexicon.txt | sort -u -o dict/lexicon.txt; "
        "echo SIL | tee dict/optional_silence.txt >dict/silence_phones.txt; "
        "awk '$2 > 1 && !/^#/ { print $1 }' exp/tri1/phones.txt >dict/nonsilence_phones.txt; . "
        "./path.sh; "
        "utils/prepare_lang.sh --position-dependent-phones false --sil-prob 0.1 "
        "dict '<UNK>' tmp lang; "
        "arpa2fst --disambig-symbol=#0 --read-symbol-table=lang/words.txt lm.arpa lang/G.fst; "
        "utils/mkgraph.sh lang exp/tri1 theirs"
    )
    cli("make-graph", "exp/tri1", "lang", "lm.arpa", "ours")
    assert {*os.listdir("theirs/phones")} <= {*os.listdir("ours/phones")}
    found = []
    for graph in ("ours", "theirs"):
        log = recipe(
            f"gmm-latgen-faster --beam=60 --lattice-beam=1 final.mdl {graph}/HCLG.fst "
            "ark:train.ark ark:/dev/null ark,t:words"
        ).stderr
        scores = re.findall(r"for utterance \S+ is (\S+) over", log)
        found.append((read_keyed("words"), [*map(float, scores)]))
    assert found[0][0] == found[1][0] and len(found[0][1]) == 180
    assert found[0][1] == pytest.approx(found[1][1], abs=1e-3)


def unigrams(count, *lines):
    head = ["\\data\\", f"ngram 1={count}", "\\1-grams:", "-99 <s>", "-1 </s>"]
    Path("lm").write_text("\n".join([*head, *lines, "\\end\\"]))


def test_an_arpa_file_with_an_absurd_weight_or_lost_lines_is_named(cli, work):
    unigrams(3, "-1 one 1e3")
    cli(*MAKE, "lm", "g", fails="lm, line 6")
    unigrams(4, "-1 one")
    assert "declares 4 n-grams, and has only 3" in cli(*MAKE, "lm", "g").err


def test_the_spellings_of_a_word_add_up(cli, work):
    unigrams(4, "-1 one", f"{math.log10(0.11)} five")
    cli(*MAKE, "lm", "whole")
    unigrams(5, "-1 one", "-2 Five", "-1 FIVE")
    Path("lm").write_text("Its counts follow \\data\\\n\\1-grams:\nno\n" + Path("lm").read_text())
    cli(*MAKE, "lm", "g")
    assert not read_keyed("g/missing_words.txt")
    ours, whole = (load_fst(f"{name}/HCLG.fst").arcs["cost"] for name in ("g", "whole"))
    assert ours == pytest.approx(whole, abs=1e-3)


@pytest.mark.parametrize(
    "content, kind",
    [
        (b"grammar g;\npublic <a> = one | two;", "a JSGF grammar"),
        (b'\xef\xbb\xbf[\n "one two", "[unk]"]', "JSON"),
        (b"one two /1e-20/\n", "a Sphinx list of keywords"),
        (b"Trie Language Model\3\0\0", "a binary Sphinx model"),
        (b"mmap lm http://", "a binary model"),
        (lzma.compress(b"one"), "packed"),
    ],
)
def test_other_kinds_of_language_model_are_named(content, kind, cli, work):
    Path("lm").write_bytes(content)
    cli(*MAKE, "lm", "g", fails=f"lm is {kind}")


def test_a_graph_that_the_memory_cannot_hold_is_refused_first(said, cli, monkeypatch):
    monkeypatch.setattr("kaldi_mllr.audio.recognise.arpa.free_memory", lambda: 1e5)
    cli(*MAKE, "said.txt", "g", fails="GB are free")


def test_a_zero_about_silence_is_the_default(said, cli):
    cli(*MAKE, "said.txt", "plain")
    text = re.sub(r"(?m)^(\S+) ", r"\1\t1.0\t0.0\t0.0\t0.0\t", Path("lexicon.txt").read_text())
    Path("lexicon.txt").write_text(text + "one two\tW AH N T UW\n")
    cli(*MAKE, "said.txt", "zeros")
    assert Path("plain/HCLG.fst").read_bytes() == Path("zeros/HCLG.fst").read_bytes()


def test_the_start_of_a_sentence_is_named_and_words_do_not_depend_on_times(cli, work):
    Path("few.txt").write_text("one seven five nine nine nine nine nine nine nine nine\n")
    cli(*MAKE, "--only-sentences", "few.txt", "g")
    words = ("decode", "exp/tri1", "recordings/f2/f2-10.flac", "g")
    assert '"f2-10" is no whole sentence' in cli(*words, "timed").err
    Path("g/phones/align_lexicon.int").unlink()
    assert "only a guess" in cli(*words, "guessed").err
    assert read_keyed("timed/text") == read_keyed("guessed/text")


def test_a_word_that_a_pause_divides_is_written_once():
    timed = Timing(FrontEnd(), {}).transcript([2, 1, 3, 4], np.arange(5), [0, -1, 0, 1], "ab", 0)
    assert timed.text == "a b" and timed.words[0].end == timed.phones[2].end


def test_only_sentences_is_not_ignored_with_a_graph(cli, work):
    words = ("exp/tri1", "recordings", "exp/tri1/graph", "out")
    cli("decode", "--only-sentences", *words, fails="is a graph already")
