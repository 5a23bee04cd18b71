"""What ``evaluate`` compares: our methods, and tables that other programs wrote."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..adapt.estimator import SpeakerAdapter
from ..adapt.passes import Unsupervised
from ..data.checks import check_same_shape, checked_transform
from ..errors import KaldiMllrError
from ..io.matrix import read_matrix
from ..io.model import read_gmms
from ..io.stream import Reader
from ..io.tables import Format, read_table
from ..io.transforms import check_transforms, read_transforms
from ..speaker.adaptation import Adaptation


@dataclass(frozen=True, eq=False)
class Contender:
    """A method has an ``adapter``; a table has an ``rspecifier``, with ``{n}`` for the amount."""

    label: str
    adapter: SpeakerAdapter | None = None
    unsupervised: Unsupervised | None = None
    transforms_only: bool = False
    rspecifier: str | None = None


def _any_entry(adapter: SpeakerAdapter) -> Callable[[Reader], Adaptation]:
    gmms = adapter.model.gmms

    def read(reader: Reader) -> Adaptation:
        reader.skip_space()
        what = f'"{reader.key}" in {reader.name}'
        if reader.peek(5) == b"<MLLR":
            transforms = read_transforms(reader)
            return Adaptation(check_transforms(transforms, gmms, adapter.tree, what))
        if reader.peek(5) == b"<DIME":
            return Adaptation(refined=check_same_shape(read_gmms(reader), gmms, what))
        matrix = checked_transform(read_matrix(reader), str(reader.key), gmms.dim, reader.name)
        return Adaptation(feature_transform=matrix)

    return read


def read_adaptations(
    rspecifier: str, adapter: SpeakerAdapter, speakers: set[str]
) -> dict[str, Adaptation]:
    """A table of MLLR transforms, GMMs or fMLLR matrices; each entry says which it is."""
    form = Format("MLLR transforms, GMMs or fMLLR matrices", _any_entry(adapter))
    table = {key: entry for key, entry in read_table(rspecifier, form) if key in speakers}
    if not table:
        raise KaldiMllrError(
            f"{rspecifier} has none of the data's speakers.\nEstimate it with --spk2utt."
        )
    return table
