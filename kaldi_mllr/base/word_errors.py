"""Word errors against transcripts."""

from collections.abc import Container, Iterable, Mapping
from typing import Any


def score(references: Iterable[list[str]], hypotheses: Iterable[list[str]]) -> dict[str, Any]:
    """One speaker's words, and errors in each utterance."""
    from kaldialign import edit_distance as distance

    words, errors = 0, []
    for reference, hypothesis in zip(references, hypotheses, strict=True):
        # As numbers, since keys and words need not be UTF-8.
        number = {word: n for n, word in enumerate({*reference, *hypothesis})}
        pair = ([number[word] for word in line] for line in (reference, hypothesis))
        errors.append(int(distance(*pair)["total"]) if reference else len(hypothesis))
        words += len(reference)
    return {"words": words, "errors": errors}


def unscorable(references: Mapping[str, list[str]], known: Container[str]) -> str | None:
    """Why an error rate against these would mean nothing, if it would not."""
    words = [word for line in references.values() for word in line]
    unknown = [word for word in words if word not in known]
    if not words:
        return "the transcripts have no words"
    if 2 * len(unknown) > len(words):
        return f'{len(unknown)} of {len(words)} words, such as "{unknown[0]}", are not in the graph'
    return None
