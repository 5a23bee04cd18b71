"""Which states or pdfs account for each frame."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array, run_bounds


@dataclass(frozen=True, eq=False)
class Posteriors:
    """An utterance's posteriors, as a list of entries. Each entry has a frame, an id and a weight.

    Parameters
    ----------
    num_frames : int
        The length of the utterance.
    frames, ids, weights : ndarray of shape (entries,)
        The entries, in the order of their frames.
    by_pdf : bool
        Whether the ids are pdfs. Otherwise they are transition-ids.
    sizes : ndarray of shape (entries,), optional
        For Kaldi's Gaussian-level posteriors: the number of Gaussians in each entry's pdf.
    gaussian_posteriors : ndarray, optional
        Each of those Gaussians' share of its entry's weight.

    Examples
    --------
    >>> km.Posteriors.from_alignment(np.array([2, 1, 1]))
    <Posteriors: 3 entries in 3 frames>
    """

    num_frames: int
    frames: Array
    ids: Array
    weights: Array
    by_pdf: bool = False
    sizes: Array | None = None
    gaussian_posteriors: Array | None = None

    def __repr__(self) -> str:
        return f"<Posteriors: {len(self.ids)} entries in {self.num_frames} frames>"

    @staticmethod
    def from_alignment(alignment: Array) -> Posteriors:
        """From one transition-id per frame."""
        count = len(alignment)
        return Posteriors(count, np.arange(count), alignment, np.ones(count, np.float32))

    @staticmethod
    def unknown(num_frames: int) -> Posteriors:
        """For speech that has not been decoded or aligned."""
        nothing = np.zeros(0, np.int64)
        return Posteriors(num_frames, nothing, nothing, nothing.astype(np.float32))

    @property
    def num_competing(self) -> int:
        """The number of entries that share their frame with an earlier one, as a lattice's do."""
        return int((np.diff(self.frames) == 0).sum())

    def compact(self, pdf_of: Array, floor: float) -> Posteriors:
        """The entries summed by pdf, without those that have under ``floor`` of their frame."""
        if self.gaussian_posteriors is not None or not len(self.ids):
            return self
        frames, pdfs, weights = self.frames, self.ids, self.weights
        if not self.by_pdf:
            cells = frames << 32 | pdf_of[self.ids]
            order = cells.argsort(kind="stable")
            starts = run_bounds(cells[order])[:-1]
            cells, weights = cells[order[starts]], np.add.reduceat(weights[order], starts)
            frames, pdfs = cells >> 32, cells.astype(np.int32)
        if floor >= 0:
            kept = weights > floor * np.bincount(frames, weights)[frames]
            frames, pdfs, weights = frames[kept], pdfs[kept], weights[kept]
        return Posteriors(self.num_frames, frames, pdfs, weights.astype("f4"), by_pdf=True)

    @property
    def is_alignment(self) -> bool:
        """Whether there is exactly one transition-id for each frame, at any weight."""
        return not self.by_pdf and np.array_equal(self.frames, np.arange(self.num_frames))
