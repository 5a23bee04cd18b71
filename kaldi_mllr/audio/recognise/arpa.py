"""Language models as files: ARPA's back-off n-grams, or plain sentences."""

import logging
import math
import re
from itertools import dropwhile

from ...base import limits
from ...base.limits import free_memory
from ...errors import KaldiMllrError
from ...kaldi.files import FileName, Input, plain
from ...kaldi.text import lines_of, read_text, split_words

log = logging.getLogger(__name__)

START, END = "<s>", "</s>"
# Each n-gram's cost, and that of backing off from it; both in nats.
Ngrams = dict[tuple[str, ...], tuple[float, float]]
_COUNT = re.compile(r"(?m)^\s*ngram\s*([0-9]+)\s*=\s*([0-9]+)")
# Of 10 to the 99, either way. On an infinite weight the graph tools would never end.
_MAX_COST = 99 * math.log(10)
_DATA = re.compile(r"(?m)^[ \t]*\\data\\[ \t]*$")
# At the peak of making a graph with triphones: for each n-gram, and at most for the words.
_BYTES_PER_NGRAM, _BYTES_FOR_WORDS = 3100, 450e6
_SMALLER = "Give fewer sentences, or prune the model, or make the graph with utils/mkgraph.sh."
_AS_SENTENCES = "Write each sentence that it allows on a line, and give --only-sentences."
_AS_ARPA = "Give the ARPA file that it was made from"
# How each starts, what it is, and the cure.
_UNREAD = {
    r"(?ism)\s*#JSGF|.{,2000}^\s*public\s+<[^<>\n]+>\s*=": ("a JSGF grammar", _AS_SENTENCES),
    r"\s*(#ABNF|<\?xml|<grammar)": ("an SRGS grammar", _AS_SENTENCES),
    r"(#.*\n|\s)*FSG_BEGIN": ("a Sphinx FSG grammar", _AS_SENTENCES),
    r"\s*\$\w+ *=": ("an HTK grammar", _AS_SENTENCES),
    r"(0\s+[0-9]+\s+(\S+)\s+\2\s)": ("an FST as text", _AS_SENTENCES),
    r"(?s)(?!.*\\data\\).*\n\\1-grams:": ("an ARPA file without its line \\data\\", "Put it back."),
    r"([^\t\n]+\t[0-9]+\n){5}": ("a table of counts", "Give the sentences, or an ARPA file."),
    r".* /[0-9.]+(e[-+]?[0-9]+)?/ *\n": ("a Sphinx list of keywords", "Take the thresholds off."),
    r'\s*[\[{][\s\[{]*"': ("JSON", "Write each sentence on a line, without quotes."),
    r".{,4}(Trie Language Model|Darpa Trigram LM)": (
        "a binary Sphinx model",
        f"{_AS_ARPA}; sphinx_lm_convert writes one.",
    ),
    r"mmap lm http|SRILM_BINARY|B<ConstArpaLm>|q?blmt ": ("a binary model", f"{_AS_ARPA}."),
    r"\xd6\xfd\xb2\x7e": ("an FST", f"{_AS_ARPA}, or make the graph with utils/mkgraph.sh."),
    r"\xfd7zXZ|BZh[1-9]1AY|PK\x03\x04|\(\xb5/\xfd|7z\xbc\xaf|.{,200}[0-7]{20}.{,80}ustar": (
        "packed with xz, bzip2, zstd, zip or tar",
        "Unpack it; only gzip is read as it is.",
    ),
}


def is_arpa(name: FileName) -> bool:
    """Or else it holds sentences. Other kinds of model are refused here, and so is a large one."""
    with Input(plain(name)) as source:
        source.reader.kind = "a language model"
        head = source.reader.peek(1 << 16).replace(b"\0", b"").decode("latin-1").replace("\r", "\n")
        head = head.lstrip("\xef\xbb\xbf\xff\xfe")
        for sign, (kind, cure) in _UNREAD.items():
            if re.match(sign, head):
                raise KaldiMllrError(f"{name} is {kind}, which is not read.\n{cure}")
        if not (start := _DATA.search(head)):
            if len(source.reader.peek(limits.SENTENCE_BYTES + 1)) > limits.SENTENCE_BYTES:
                raise KaldiMllrError(
                    f"{name} has over {limits.SENTENCE_BYTES >> 20} MB of sentences.\n"
                    "Give fewer, or an ARPA file made from them."
                )
            return False
    _check_count(name, sum(int(number) for _, number in _COUNT.findall(head, start.end())))
    return True


def _check_count(name: FileName, count: int) -> None:
    if count > limits.NGRAMS:
        raise KaldiMllrError(
            f"{name} has {count} n-grams, and the limit is {limits.NGRAMS}.\n{_SMALLER}"
        )


def check_size(name: FileName, count: int) -> None:
    """Before a graph is made from so many n-grams."""
    _check_count(name, count)
    needed = count * _BYTES_PER_NGRAM + min(count * _BYTES_PER_NGRAM, _BYTES_FOR_WORDS)
    if needed > (free := free_memory()):
        raise KaldiMllrError(
            f"the graph of the {count} n-grams of {name} would take about {needed / 1e9:.1f} GB of "
            f"memory, and {free / 1e9:.1f} GB are free.\n{_SMALLER}"
        )


def read_arpa(name: FileName) -> Ngrams:
    """As arpa2fst reads it: from the line \\data\\ on, and without back-off from the top order."""
    ngrams: Ngrams = {}
    text = read_text(plain(name), 200 * limits.NGRAMS)
    lines = dropwhile(lambda line: not _DATA.fullmatch(line[1]), lines_of(text))
    order = top = declared = 0
    for number, line in lines:
        if line == "\\end\\" and ngrams:
            if len(ngrams) < declared:
                log.warning("%s declares %d n-grams, and has only %d", name, declared, len(ngrams))
            return ngrams
        if line[0] == "\\" and (section := re.fullmatch(r"\\([0-9]+)-grams:", line)):
            order = int(section[1])
        elif not order:
            for size, count in _COUNT.findall(line):
                top, declared = max(top, int(size)), declared + int(count)
        else:
            fields = split_words(line)
            try:
                (backoff,) = fields[order + 1 :] or ["0"]
                costs = [-math.log(10) * max(float(field), -99) for field in (fields[0], backoff)]
                if len(fields) <= order or not all(abs(cost) <= _MAX_COST for cost in costs):
                    raise ValueError
            except ValueError as error:
                raise KaldiMllrError(
                    f"{name}, line {number}: this is no {order}-gram.\n"
                    f"Each has a log probability, {order} words, and maybe a back-off weight."
                ) from error
            ngrams[tuple(fields[1 : order + 1])] = (costs[0], costs[1] * (order != top))
            _check_count(name, len(ngrams))
    raise KaldiMllrError(f"{name} is cut short: it has no \\end\\ after n-grams.\nCopy it again.")
