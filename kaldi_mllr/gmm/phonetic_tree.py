"""Kaldi's phonetic decision tree, which gives a phone in context its pdfs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Union

# The key that asks for the pdf class; the others are positions in the window of phones.
PDF_CLASS = -1


class Question(NamedTuple):
    """The value under ``key`` picks one of ``children``, or else ``otherwise``."""

    key: int
    children: dict[int, Node]
    otherwise: Node


# A pdf, a question, or no answer.
Node = Union[int, Question, None]  # noqa: UP007


@dataclass(frozen=True, eq=False)
class PhoneticTree:
    """For triphones ``width`` is 3 and ``centre`` 1."""

    width: int
    centre: int
    root: Node

    def pdf(self, window: tuple[int, ...], pdf_class: int) -> int | None:
        """``window`` has ``width`` phones, with 0 beyond the utterance's ends."""
        node = self.root
        while isinstance(node, Question):
            value = pdf_class if node.key == PDF_CLASS else window[node.key]
            node = node.children.get(value, node.otherwise)
        return node
