"""Reading and writing Kaldi's files, and making a regression tree."""

import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..base import limits
from ..base.arguments import as_kind, as_path, public
from ..base.arrays import Array
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..gmm import make_regtree as build
from ..gmm.model import Model
from ..gmm.posteriors import Posteriors
from ..gmm.regtree import RegressionTree
from ..kaldi import model as model_io
from ..kaldi import regtree as regtree_io
from ..kaldi import transforms as transforms_io
from ..kaldi.files import FileName
from ..kaldi.matrix import MATRICES, write_array
from ..kaldi.posteriors import POSTERIORS
from ..kaldi.stream import Writer
from ..kaldi.table_speakers import TableOptions
from ..kaldi.tables import read_table, table_writer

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
    """Writes the speakers' MLLR transforms or, for feature space, their fMLLR matrices.

    Parameters
    ----------
    wspecifier : str
        Where to write, such as ``ark:out.ark``.
    adaptations : dict or iterable of pairs
        Each speaker's name and ``Adaptation``.

    Examples
    --------
    >>> adapter = km.Adapter.from_directory("exp/tri1")
    >>> km.write_transforms("ark:x.ark", adapter.adapt_directory("data/test", "exp/tri1_ali_test"))
    """
    with table_writer(as_path(wspecifier, "wspecifier"), _write) as put:
        for key, adaptation in named(adaptations):
            put(key, adaptation)


@public
def read_features(rspecifier: str) -> Iterator[tuple[str, Array]]:
    """Reads a table of matrices.

    Parameters
    ----------
    rspecifier : str
        A Kaldi table, such as ``ark:file``, ``scp:file`` or ``ark:command |``.

    Returns
    -------
    iterator of (str, ndarray)
        Each key with its matrix.

    Examples
    --------
    >>> next(km.read_features("ark:tables/feats.ark"))[1].shape[1]
    39
    """
    return read_table(as_path(rspecifier, "rspecifier"), MATRICES)


@public
def read_posteriors(rspecifier: str, post_type: str = "post") -> Iterator[tuple[str, Posteriors]]:
    """Reads a table of posteriors or alignments.

    Parameters
    ----------
    rspecifier : str
        A Kaldi table, such as ``ark:file``, ``scp:file`` or ``ark:command |``.
    post_type : {"post", "ali", "pdf-post", "gpost"}
        What the table holds.

    Returns
    -------
    iterator of (str, Posteriors)

    Examples
    --------
    >>> next(km.read_posteriors("ark:tables/post.ark"))[0]
    'f2-00'
    """
    form = POSTERIORS[TableOptions(post_type=post_type).post_type]
    return read_table(as_path(rspecifier, "rspecifier"), form)


@public
def read_model(name: FileName) -> Model:
    """Reads a GMM-HMM model, binary or text.

    Parameters
    ----------
    name : path
        A file such as ``final.mdl``.

    Returns
    -------
    Model

    Examples
    --------
    >>> km.read_model("exp/tri1/final.mdl").gmms
    <Gmms: 88 pdfs, 402 Gaussians, dim 39>
    """
    return model_io.read_model(as_path(name, "name"))


@public
def write_model(name: FileName, model: Model, binary: bool = True) -> None:
    """Writes a model that Kaldi's programs read.

    Parameters
    ----------
    name : path
        The file to write.
    model : Model
    binary : bool
        Kaldi's binary mode, or else its text mode.

    Examples
    --------
    >>> km.write_model("copy.mdl", km.read_model("exp/tri1/final.mdl"), binary=False)
    """
    model_io.write_model(as_path(name, "name"), as_kind(model, Model, "model"), bool(binary))


@public
def read_tree(name: FileName) -> RegressionTree:
    """Reads a regression tree, ours or ``gmm-make-regtree``'s.

    Parameters
    ----------
    name : path
        A file such as ``regtree``.

    Returns
    -------
    RegressionTree

    Examples
    --------
    >>> tree = km.read_tree("exp/tri1/regtree")
    """
    return regtree_io.read_tree(as_path(name, "name"))


@public
def write_tree(name: FileName, tree: RegressionTree, binary: bool = True) -> None:
    """Writes a regression tree that Kaldi reads.

    Parameters
    ----------
    name : path
        The file to write.
    tree : RegressionTree
    binary : bool
        Kaldi's binary mode, or else its text mode.

    Examples
    --------
    >>> km.write_tree("copy.regtree", km.read_tree("exp/tri1/regtree"))
    """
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
    """Makes a regression tree, as ``kaldi-mllr make-regtree`` does.

    Parameters
    ----------
    model : Model
    max_leaves : int
        The most base classes.
    silence_phones : list of int, optional
        The phones that get a base class of their own.
    phone_classes : list of lists of int, optional
        Groups of phones to split the tree by.

    Returns
    -------
    RegressionTree

    Examples
    --------
    >>> km.make_tree(km.read_model("exp/tri1/final.mdl"), max_leaves=8)
    <RegressionTree: 8 base classes>
    """
    try:
        if not 1 <= (leaves := operator.index(max_leaves)) <= limits.TREE_NODES // 2:
            raise TypeError
        silence = None if silence_phones is None else tuple(map(operator.index, silence_phones))
        classes = phone_classes and [list(map(operator.index, group)) for group in phone_classes]
    except TypeError as error:
        raise KaldiMllrError(
            "make_tree takes whole numbers.\nGive max_leaves from 1 up, silence_phones as a list "
            "of phone numbers, and phone_classes as a list of such lists."
        ) from error
    return build.make_tree(as_kind(model, Model, "model"), leaves, silence, classes)
