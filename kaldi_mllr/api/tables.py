"""Kaldi's tables, for users."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..base.arguments import as_kind, as_path, public
from ..base.arrays import Array
from ..errors import KaldiMllrError
from ..estimators.adaptation import Adaptation
from ..gmm.posteriors import Posteriors
from ..kaldi import transforms as transforms_io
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
