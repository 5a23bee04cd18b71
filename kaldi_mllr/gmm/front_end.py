"""The settings of MFCCs and pitch, and the times of their frames."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base.arrays import Array

# Each option of Kaldi's: its default there, and its attribute in ``kaldi-native-fbank``.
MFCC_OPTIONS: dict[str, tuple[Any, str]] = {
    "sample-frequency": (16000.0, "frame_opts.samp_freq"),
    "frame-length": (25.0, "frame_opts.frame_length_ms"),
    "frame-shift": (10.0, "frame_opts.frame_shift_ms"),
    "preemphasis-coefficient": (0.97, "frame_opts.preemph_coeff"),
    "remove-dc-offset": (True, "frame_opts.remove_dc_offset"),
    "window-type": ("povey", "frame_opts.window_type"),
    "blackman-coeff": (0.42, "frame_opts.blackman_coeff"),
    "round-to-power-of-two": (True, "frame_opts.round_to_power_of_two"),
    "snip-edges": (True, "frame_opts.snip_edges"),
    "num-mel-bins": (23, "mel_opts.num_bins"),
    "low-freq": (20.0, "mel_opts.low_freq"),
    "high-freq": (0.0, "mel_opts.high_freq"),
    "num-ceps": (13, "num_ceps"),
    "use-energy": (True, "use_energy"),
    "energy-floor": (0.0, "energy_floor"),
    "raw-energy": (True, "raw_energy"),
    "cepstral-lifter": (22.0, "cepstral_lifter"),
    "htk-compat": (False, "htk_compat"),
    "dither": (1.0, ""),
    "channel": (-1, ""),
    "subtract-mean": (False, ""),
}
PITCH_OPTIONS: dict[str, tuple[Any, str]] = {
    "sample-frequency": (16000.0, "samp_freq"),
    "frame-length": (25.0, "frame_length_ms"),
    "frame-shift": (10.0, "frame_shift_ms"),
    "preemphasis-coefficient": (0.0, "preemph_coeff"),
    "snip-edges": (True, "snip_edges"),
    "min-f0": (50.0, "min_f0"),
    "max-f0": (400.0, "max_f0"),
    "soft-min-f0": (10.0, "soft_min_f0"),
    "penalty-factor": (0.1, "penalty_factor"),
    "lowpass-cutoff": (1000.0, "lowpass_cutoff"),
    "resample-frequency": (4000.0, "resample_freq"),
    "delta-pitch": (0.005, "delta_pitch"),
    "nccf-ballast": (7000.0, "nccf_ballast"),
    "lowpass-filter-width": (1, "lowpass_filter_width"),
    "upsample-filter-width": (5, "upsample_filter_width"),
}
# Those of process-kaldi-pitch-feats.
PITCH_PROCESS_OPTIONS: dict[str, tuple[Any, str]] = {
    name: (default, name.replace("-", "_"))
    for name, default in {
        "add-pov-feature": True,
        "add-normalized-log-pitch": True,
        "add-delta-pitch": True,
        "add-raw-log-pitch": False,
        "pitch-scale": 2.0,
        "pov-scale": 2.0,
        "pov-offset": 0.0,
        "delta-pitch-scale": 10.0,
        "delta-pitch-noise-stddev": 0.005,
        "normalization-left-context": 75,
        "normalization-right-context": 75,
        "delta-window": 2,
    }.items()
}
Settings = Mapping[str, Any]


def defaults(options: dict[str, tuple[Any, str]]) -> dict[str, Any]:
    return {name: default for name, (default, _) in options.items()}


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """The value of each option above, by Kaldi's name. Without ``pitch`` there are only MFCCs."""

    mfcc: Settings = field(default_factory=lambda: defaults(MFCC_OPTIONS))
    pitch: Settings | None = None

    @property
    def rate(self) -> int:
        return round(self.mfcc["sample-frequency"])

    @property
    def top_frequency(self) -> float:
        """The highest that the features depend on, in Hz."""
        high: float = self.mfcc["high-freq"]
        return high if high > 0 else self.rate / 2 + high

    @property
    def dim(self) -> int:
        added = (on for name, on in (self.pitch or {}).items() if name.startswith("add-"))
        return self.mfcc["num-ceps"] + sum(added)

    @property
    def shift(self) -> float:
        """Seconds from frame to frame, which is a whole number of samples."""
        return int(self.rate * self.mfcc["frame-shift"] / 1000) / self.rate

    def times(self, frames: Array) -> Array:
        """In seconds, where each of these frames takes over from the one before it."""
        length = int(self.rate * self.mfcc["frame-length"] / 1000) / self.rate
        return frames * self.shift + (length - self.shift) / 2 * self.mfcc["snip-edges"]

    def duration(self, frames: int) -> float:
        """That of a recording which is known only by its features."""
        return float(self.times(np.array([0, frames])).sum())
