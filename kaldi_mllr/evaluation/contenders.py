"""What ``evaluate`` compares: our methods, and tables that other programs wrote."""

from __future__ import annotations

from dataclasses import dataclass

from ..adapt.estimator import SpeakerAdapter
from ..corpus.adaptations import adaptations_of
from ..errors import KaldiMllrError
from ..io.kaldi.tables import read_table
from ..speaker.adaptation import Adaptation
from ..tasks.passes import Unsupervised


@dataclass(frozen=True, eq=False)
class Contender:
    """A method has an ``adapter``; a table has an ``rspecifier``, with ``{n}`` for the amount."""

    label: str
    adapter: SpeakerAdapter | None = None
    unsupervised: Unsupervised | None = None
    transforms_only: bool = False
    rspecifier: str | None = None


def read_adaptations(
    rspecifier: str, adapter: SpeakerAdapter, speakers: set[str]
) -> dict[str, Adaptation]:
    """A table of MLLR transforms, GMMs or fMLLR matrices; each entry says which it is."""
    form = adaptations_of(adapter.model.gmms, adapter.tree)
    table = {key: entry for key, entry in read_table(rspecifier, form) if key in speakers}
    if not table:
        raise KaldiMllrError(
            f"{rspecifier} has none of the data's speakers.\nEstimate it with --spk2utt."
        )
    return table
