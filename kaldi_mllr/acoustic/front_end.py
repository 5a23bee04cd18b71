"""From samples to MFCCs and pitch, as Kaldi computes them, through ``kaldi-native-fbank``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..errors import require

# Each option of Kaldi's: its default there, and its attribute in the library.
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
_CHUNK_SAMPLES = 1 << 16
_AUDIBLE_DITHER = 4.0
Settings = Mapping[str, Any]


def defaults(options: dict[str, tuple[Any, str]]) -> dict[str, Any]:
    return {name: default for name, (default, _) in options.items()}


def _filled(target: Any, options: dict[str, tuple[Any, str]], values: Settings) -> Any:
    for name, (_, attribute) in options.items():
        group, _, attribute = attribute.rpartition(".")
        if attribute:
            setattr(getattr(target, group) if group else target, attribute, values[name])
    return target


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

    def _stream(self, computer: Any, samples: Array, dither: float) -> Array:
        # Seeded alike for every recording, so that features depend on the samples alone.
        rng = np.random.default_rng(0)
        for start in range(0, len(samples), _CHUNK_SAMPLES):
            chunk = samples[start : start + _CHUNK_SAMPLES]
            if dither:
                chunk = chunk + dither * rng.standard_normal(len(chunk), np.float32)
            # The library takes any sequence, and goes through this kind the fastest.
            computer.accept_waveform(self.rate, np.ascontiguousarray(chunk).data)
        computer.input_finished()
        frames = np.empty((computer.num_frames_ready, self.mfcc["num-ceps"]), np.float32)
        for number in range(len(frames)):
            frames[number] = computer.get_frame(number)
        return frames

    def __call__(self, samples: Array, rate: int) -> Array:
        """(frames, dim), from one channel of samples on the 16-bit scale."""
        library = require("kaldi_native_fbank", "decode")
        samples = resampled(samples, rate, self.rate)
        options = _filled(library.MfccOptions(), MFCC_OPTIONS, self.mfcc)
        options.frame_opts.dither = 0
        features = self._stream(library.OnlineMfcc(options), samples, self.mfcc["dither"])
        if self.mfcc["subtract-mean"] and len(features):
            features -= features.mean(axis=0)
        if self.pitch is None or not len(features):
            return features
        pitch = library.compute_and_process_kaldi_pitch(
            _filled(library.PitchExtractionOptions(), PITCH_OPTIONS, self.pitch),
            _filled(library.ProcessPitchOptions(), PITCH_PROCESS_OPTIONS, self.pitch),
            samples,
        )
        # As paste-feats does, when one is a frame or two longer.
        frames = min(len(features), len(pitch))
        return np.hstack([features[:frames], pitch[:frames]])


def resampled(samples: Array, rate: int, new_rate: int) -> Array:
    if rate == new_rate:
        return samples
    from scipy.signal import firwin, resample_poly

    # The filter grows with the fraction's terms. No rate in use needs larger ones.
    up, down = Fraction(new_rate, rate).limit_denominator(48_000).as_integer_ratio()
    if (factor := max(up, down)) == 1:
        return samples
    # The default window would take away much of the top mel bin.
    window = firwin(64 * factor + 1, 1 / factor, window=("kaiser", 7.0)).astype(np.float32)
    return resample_poly(samples, up, down, window=window)


def fill_muted(front_end: FrontEnd, features: Array, samples: Array, rate: int) -> Array | None:
    """Gives frames of digital silence the features of the quietest others, and says which they are.

    Without any sound, log energies fall far below all that a model has seen.
    """
    size = max(round(front_end.shift * rate), 2)
    blocks = samples[: len(samples) // size * size].reshape(-1, size)
    # Enough dither makes digital silence as loud as the rest.
    if len(blocks) < 10 or front_end.mfcc["dither"] > _AUDIBLE_DITHER:
        return None
    if not (is_flat := np.convolve(np.ptp(blocks, axis=1) == 0, np.ones(3), "same") > 2.5).any():
        return None
    centres = front_end.times(np.arange(len(features)) + 0.5) * rate / size
    near = np.convolve(is_flat, np.ones(5))[2:-2] > 0
    muted = near[centres.astype(int).clip(max=len(near) - 1)]
    energy = features[:, front_end.mfcc["num-ceps"] - 1 if front_end.mfcc["htk-compat"] else 0]
    if len(observed := np.flatnonzero(~muted)) < 10:
        return None
    quietest = np.sort(observed[np.argsort(energy[observed])[: max(len(observed) // 25, 3)]])
    features[muted] = features[np.resize(quietest, muted.sum())]
    return muted
