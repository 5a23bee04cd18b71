"""Phone boundaries, placed again from the audio at a fine time step.

Each step near a boundary is a candidate. Its cues say how the spectrum changes there. A conditional
logit weighs them, with weights that depend on the boundary's context, and the boundary goes to the
median of the posterior. No cue or context uses a phone's name, so the weights suit any language.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array, slices
from ..fine_spectrum import FineSpectrum
from ..results.transcript import Interval, Transcript

# In steps of the spectrum: the most that a boundary moves, the stretches that are compared on its
# two sides, and how much of a long phone is taken for its sound.
REACH, _WIDTHS, _PHONE_STEPS = 25, (3, 12), 80
SHIFTS = np.arange(-REACH, REACH + 1)
MIN_PHONE_SECONDS = 0.01
WEIGHTS_FILE = Path(__file__).with_name("boundary_weights.txt")
_BATCH_BOUNDARIES = 128


@dataclass(frozen=True, eq=False)
class Candidates:
    """For some boundaries: ``cues`` (boundaries, shifts, cues), ``contexts`` (boundaries, 10),
    the ``phones`` (boundaries, 2) on their sides, and the ``centres`` of their shifts, in steps."""

    cues: Array
    contexts: Array
    phones: Array
    centres: Array


def _size(spectra: Array) -> Array:
    return np.sqrt(np.square(spectra).mean(axis=0))


def _change_cues(before: Array, after: Array, left: Array, right: Array) -> list[Array]:
    """From the spectra on the two sides of each candidate, and those of the two phones."""
    change, expected = after - before, right - left
    size, rise = _size(change), change.mean(axis=0)
    return [
        (change * (expected / (_size(expected) + 0.3))).mean(axis=0),
        *(size, np.sqrt(size), np.maximum(rise, 0), np.maximum(-rise, 0)),
        *(np.abs(change[:3].mean(axis=0)), np.abs(change[-4:].mean(axis=0))),
        *(_size(before - left), _size(after - right)),
    ]


def _shift_cues(lengths: Array) -> list[Array]:
    """How far it moves, and what share of the phone on that side it takes."""
    shift = np.broadcast_to(SHIFTS / REACH, (lengths.shape[1], len(SHIFTS)))
    taken = (np.array([-SHIFTS, SHIFTS])[:, None] / lengths[..., None].clip(5)).clip(0, 1.5)
    return [3 * shift, 3 * np.abs(shift), 3 * shift**2, *taken**2]


def candidates(
    spectrum: FineSpectrum, phones: Sequence[Interval], pause: str, positions: Array
) -> Candidates:
    """For the starts of the phones at these positions, of which none is the first."""
    sides = [[phones[at + side] for at in positions.tolist()] for side in (-1, 0)]
    labels = np.array([[phone.label for phone in side] for side in sides])
    lengths = np.array([[p.end - p.start for p in side] for side in sides]) / spectrum.step
    centres = np.rint(np.array([phone.start for phone in sides[1]]) / spectrum.step).astype(int)
    levels, margin = spectrum.levels, 3 * _PHONE_STEPS // 4 + 1
    # (bands, boundaries, steps): running sums around each boundary, of levels less their usual.
    first, last = (round(time / spectrum.step) for time in (phones[0].end, phones[-1].start))
    first = min(first, len(levels) - 1)
    speech = levels[first : max(last, first + 1)]
    usual = speech[:: 1 + len(speech) // 4000].mean(axis=0, dtype="f4")
    lowest = centres.min() - margin - 1
    around = levels.take(np.arange(lowest, centres.max() + margin), axis=0, mode="clip") - usual
    windows = sliding_window_view(np.ascontiguousarray(around.T).cumsum(axis=1), 2 * margin + 1, 1)
    sums = windows[:, centres - centres.min()]

    def mean(start: int, width: int) -> Array:
        low, high = (slice(at - REACH, at + REACH + 1) for at in (start, start + width))
        return (sums[..., high] - sums[..., low]) / np.float32(width)

    # A phone's sound is that of its middle half.
    near = np.minimum(lengths, _PHONE_STEPS) * [[-1], [1]]
    low, high = np.sort(np.rint(margin + np.array([near / 4, 3 * near / 4])).astype(int), axis=0)
    rows = np.arange(len(centres))
    left, right = (
        ((sums[:, rows, b + 1] - sums[:, rows, a]) / (b + 1 - a).astype("f4"))[..., None]
        for a, b in zip(low, high, strict=True)
    )
    cues = [
        cue
        for width in _WIDTHS
        for cue in _change_cues(mean(margin - width, width), mean(margin, width), left, right)
    ]
    sounds = np.array([left[..., 0], right[..., 0]])
    contexts = [
        np.ones(len(centres)),
        *(labels == pause),
        *np.tanh(sounds.mean(axis=1) / 3),
        *np.tanh((sounds[:, :3].mean(axis=1) - sounds[:, -4:].mean(axis=1)) / 3),
        np.log(_size(sounds[1] - sounds[0]) + 0.3) / 2,
        *np.log(np.abs(near).clip(5) / (_PHONE_STEPS / 2)) / 2,
    ]
    stacked = np.array([*cues, *_shift_cues(lengths)], "f4").transpose(1, 2, 0)
    return Candidates(stacked, np.array(contexts, "f4").T, labels.T, centres)


def posteriors(cues: Array, weights: Array) -> Array:
    """(boundaries, shifts), from each boundary's own (boundaries, cues) ``weights``."""
    scores = np.matmul(cues, weights[:, :, None])[..., 0]
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


@functools.cache
def _general_weights() -> Array:
    return np.loadtxt(WEIGHTS_FILE, "f4")


@dataclass(frozen=True, eq=False)
class Refiner:
    """``weights`` is (contexts, cues). ``by_phone`` adds to a boundary's weights for a phone on its
    left side (0) or its right (1)."""

    weights: Array = field(default_factory=_general_weights)
    by_phone: Mapping[tuple[int, str], Array] = field(default_factory=dict)

    def weights_of(self, boundaries: Candidates) -> Array:
        weights = boundaries.contexts @ self.weights
        for (side, phone), more in self.by_phone.items():
            weights[boundaries.phones[:, side] == phone] += more
        return weights

    def shifts(self, boundaries: Candidates) -> Array:
        """The median of each one's posterior, in steps from its centre."""
        shares = posteriors(boundaries.cues, self.weights_of(boundaries))
        totals, rows = shares.cumsum(axis=1), np.arange(len(shares))
        middle = (totals < 0.5).sum(axis=1)
        return SHIFTS[middle] + 0.5 - (totals[rows, middle] - 0.5) / shares[rows, middle]

    def __call__(self, transcript: Transcript, spectrum: FineSpectrum, pause: str) -> Transcript:
        phones = transcript.phones
        old = np.array([*(phone.start for phone in phones), transcript.duration])
        new, inner = old.copy(), np.arange(1, len(phones))
        for part in slices(len(inner), _BATCH_BOUNDARIES):
            boundaries = candidates(spectrum, phones, pause, inner[part])
            new[inner[part]] = (boundaries.centres + self.shifts(boundaries)) * spectrum.step
        return transcript.warped(old, spaced(new, MIN_PHONE_SECONDS))


def spaced(bounds: Array, minimum: float) -> Array:
    """The nearest that are in order and at least ``minimum`` apart, with the same two ends."""
    room = min(minimum, (bounds[-1] - bounds[0]) / (len(bounds) - 1)) * np.arange(len(bounds))
    slack = (bounds - room).clip(bounds[0], max(bounds[-1] - room[-1], bounds[0]))
    inner = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2 + room
    return np.concatenate([bounds[:1], inner[1:-1], bounds[-1:]])
