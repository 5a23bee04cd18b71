"""What training speakers say about how a new speaker may differ from the model."""

from dataclasses import dataclass

from ..base.arrays import Array


@dataclass(frozen=True, eq=False)
class TrainedPrior:
    """Second moments over speakers, in standard coordinates.

    ``rows`` (dim, dim + 1, dim + 1) is of each row of the transform's change, ``directions``
    (n, dim, dim + 1) factors that of the whole change, and ``factors`` (m, pdfs) that of the
    pdfs' own offsets.
    """

    speakers: Array
    rows: Array
    directions: Array
    factors: Array
