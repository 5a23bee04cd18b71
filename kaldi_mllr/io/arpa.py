"""Language models as files: ARPA's back-off n-grams, or plain sentences."""

from __future__ import annotations

import logging
import math
import re

from ..base import limits
from ..errors import KaldiMllrError
from .files import FileName, Input, plain
from .text import lines_of, read_text, split_words

log = logging.getLogger(__name__)

START, END = "<s>", "</s>"
# Each n-gram's cost, and that of backing off from it; both in nats.
Ngrams = dict[tuple[str, ...], tuple[float, float]]
_COUNT = re.compile(r"(?m)^\s*ngram\s*([0-9]+)\s*=\s*([0-9]+)")
# Of 10 to the 99, either way. On an infinite weight the graph tools would never end.
_MOST_COST = 99 * math.log(10)
_SMALLER = "Prune it, or make the graph with Kaldi's utils/mkgraph.sh."


def is_arpa(name: FileName) -> bool:
    """By its start. One past the limit, of either kind, is refused here."""
    with Input(plain(name)) as source:
        head = source.reader.peek(1 << 16).replace(b"\0", b"").decode("latin-1").replace("\r", "\n")
        if "\\data\\" not in head:
            if len(source.reader.peek(limits.SENTENCE_BYTES + 1)) > limits.SENTENCE_BYTES:
                raise KaldiMllrError(
                    f"{name} has over {limits.SENTENCE_BYTES >> 20} MB of sentences.\n"
                    "Give fewer, or an ARPA file made from them."
                )
            return False
    if (count := sum(int(number) for _, number in _COUNT.findall(head))) > limits.NGRAMS:
        raise KaldiMllrError(
            f"{name} has {count} n-grams, and the limit is {limits.NGRAMS}.\n{_SMALLER}"
        )
    return True


def read_arpa(name: FileName) -> Ngrams:
    ngrams: Ngrams = {}
    order = declared = 0
    for number, line in lines_of(read_text(plain(name), 200 * limits.NGRAMS)):
        if line == "\\end\\" and ngrams:
            if len(ngrams) < declared:
                log.warning("%s declares %d n-grams, and has only %d", name, declared, len(ngrams))
            return ngrams
        if line[0] == "\\" and (section := re.fullmatch(r"\\([0-9]+)-grams:", line)):
            order = int(section[1])
        elif not order:
            declared += sum(int(count) for _, count in _COUNT.findall(line))
        else:
            fields = split_words(line)
            try:
                (backoff,) = fields[order + 1 :] or ["0"]
                costs = [-math.log(10) * max(float(each), -99) for each in (fields[0], backoff)]
                if len(fields) <= order or not all(abs(cost) <= _MOST_COST for cost in costs):
                    raise ValueError
            except ValueError:
                raise KaldiMllrError(
                    f"{name}, line {number}: this is no {order}-gram.\n"
                    f"Each has a log probability, {order} words, and maybe a back-off weight."
                ) from None
            ngrams[tuple(fields[1 : order + 1])] = (costs[0], costs[1])
            if len(ngrams) > limits.NGRAMS:
                raise KaldiMllrError(f"{name} has over {limits.NGRAMS} n-grams.\n{_SMALLER}")
    raise KaldiMllrError(f"{name} is cut short: it has no \\end\\ after n-grams.\nCopy it again.")
