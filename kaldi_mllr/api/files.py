"""Reading and writing Kaldi's files, and making a regression tree."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..acoustic.model import Model
from ..acoustic.posteriors import Posteriors
from ..base import limits
from ..base.arrays import Array
from ..corpus.tables import TableOptions
from ..errors import KaldiMllrError
from ..io.files import FileName, plain, write_bytes
from ..io.kaldi import model as model_io
from ..io.kaldi import regtree as regtree_io
from ..io.kaldi import transforms as transforms_io
from ..io.kaldi.matrix import MATRICES, write_array
from ..io.kaldi.posteriors import POSTERIORS
from ..io.kaldi.tables import read_table, table_writer
from ..io.stream import Writer
from ..io.textgrid import textgrid
from ..regtree import build
from ..regtree.tree import RegressionTree
from ..speaker.adaptation import Adaptation
from ..speaker.transcript import Transcript
from .arguments import as_kind, as_path, public

Adaptations = Mapping[str, Adaptation] | Iterable[tuple[str, Adaptation]]


def named(adaptations: Any) -> Iterator[tuple[str, Adaptation]]:
    pairs = adaptations.items() if isinstance(adaptations, Mapping) else adaptations
    for pair in pairs if isinstance(pairs, Iterable) else [pairs]:
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], str)):
            raise KaldiMllrError(
                "the adaptations have no names.\nGive a dict from each speaker to an Adaptation."
            )
        yield pair[0], as_kind(pair[1], Adaptation, f'the entry of "{pair[0]}"')


def _write(writer: Writer, adaptation: Adaptation) -> None:
    if adaptation.transforms is not None:
        transforms_io.write_transforms(writer, adaptation.transforms)
    elif adaptation.feature_transform is not None:
        write_array(writer, adaptation.feature_transform)
    else:
        raise KaldiMllrError("an adaptation holds no transform.\nGive what Adapter.adapt returns.")


@public
def write_transforms(wspecifier: str, adaptations: Adaptations) -> None:
    """Write ``<MLLRXFORM>`` entries or, for feature space, plain matrices."""
    with table_writer(as_path(wspecifier, "wspecifier"), _write) as put:
        for key, adaptation in named(adaptations):
            put(key, adaptation)


@public
def read_features(rspecifier: str) -> Iterator[tuple[str, Array]]:
    """Each key of a table with its matrix."""
    return read_table(as_path(rspecifier, "rspecifier"), MATRICES)


@public
def read_posteriors(rspecifier: str, post_type: str = "post") -> Iterator[tuple[str, Posteriors]]:
    """Each key of a table of ``post``, ``ali``, ``pdf-post`` or ``gpost`` with its posteriors."""
    form = POSTERIORS[TableOptions(post_type=post_type).post_type]
    return read_table(as_path(rspecifier, "rspecifier"), form)


@public
def read_model(name: FileName) -> Model:
    """Read a GMM-HMM model such as ``final.mdl``, binary or text."""
    return model_io.read_model(as_path(name, "name"))


@public
def write_model(name: FileName, model: Model, binary: bool = True) -> None:
    """Write a model that Kaldi's ``gmm-*`` programs read."""
    model_io.write_model(as_path(name, "name"), as_kind(model, Model, "model"), bool(binary))


@public
def read_tree(name: FileName) -> RegressionTree:
    """Read a regression tree, ours or ``gmm-make-regtree``'s."""
    return regtree_io.read_tree(as_path(name, "name"))


@public
def write_tree(name: FileName, tree: RegressionTree, binary: bool = True) -> None:
    """Write a regression tree that Kaldi reads."""
    regtree_io.write_tree(
        as_path(name, "name"), as_kind(tree, RegressionTree, "tree"), bool(binary)
    )


@public
def make_tree(
    model: Model,
    max_leaves: int = 32,
    silence_phones: Sequence[int] | None = None,
    phone_classes: Sequence[Sequence[int]] | None = None,
) -> RegressionTree:
    """A regression tree, as ``kaldi-mllr make-regtree`` makes it."""
    try:
        if not 1 <= (leaves := operator.index(max_leaves)) <= limits.TREE_NODES // 2:
            raise TypeError
        silence = None if silence_phones is None else tuple(map(operator.index, silence_phones))
        classes = phone_classes and [list(map(operator.index, own)) for own in phone_classes]
    except TypeError:
        raise KaldiMllrError(
            "make_tree takes whole numbers.\nGive max_leaves from 1 up, silence_phones as a list "
            "of phone numbers, and phone_classes as a list of such lists."
        ) from None
    return build.make_tree(as_kind(model, Model, "model"), leaves, silence, classes)


@public
def write_textgrid(name: FileName, transcript: Transcript) -> None:
    """Write a Praat TextGrid with a tier of words and one of phones."""
    grid = textgrid({"": [as_kind(transcript, Transcript, "transcript")]})
    write_bytes(plain(as_path(name, "name")), grid)
