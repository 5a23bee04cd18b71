"""``mfcc.conf`` and ``pitch.conf``."""

import math
from pathlib import Path
from typing import Any

from ..base.options import BOOLEANS
from ..errors import KaldiMllrError
from ..gmm.front_end import (
    MFCC_OPTIONS,
    PITCH_OPTIONS,
    PITCH_PROCESS_OPTIONS,
    Settings,
    defaults,
)
from .config import read_config
from .files import FileName, plain

# These do not change the features here: audio is always resampled, and there is no VTLN.
_WITHOUT_EFFECT = {
    *("allow-downsample", "allow-upsample", "max-feature-vectors", "debug-mel", "min-duration"),
    *("output-format", "vtln-low", "vtln-high", "verbose", "print-args"),
}
_TIMING = ("sample-frequency", "frame-length", "frame-shift", "snip-edges")
_WINDOWS = ("povey", "hamming", "hanning", "rectangular", "sine", "blackman")


def _value(default: Any, text: str | None) -> Any:
    if isinstance(default, bool):
        return BOOLEANS[(text or "true").lower()]
    value = type(default)(text or "")
    if not isinstance(value, str) and not (math.isfinite(value) and abs(value) < 1e7):
        raise ValueError
    return value


def _read(
    path: FileName,
    options: dict[str, tuple[Any, str]],
    values: dict[str, Any],
    only: tuple[str, ...] = (),
) -> Settings:
    for name, text in read_config(plain(path)):
        try:
            if name == "vtln-warp" and float(text or "") == 1:
                continue
            if name in only if only else name not in _WITHOUT_EFFECT:
                values[name] = _value(options[name][0], text)
        except (KeyError, ValueError) as error:
            raise KaldiMllrError(
                f'{path}: cannot apply "--{name}={text}".\n'
                "Mend it, or compute feats.scp with Kaldi and give that data folder."
            ) from error
    return values


def _require(path: FileName, rules: dict[str, bool]) -> None:
    """The library ends the whole process on such values."""
    if name := next((name for name, holds in rules.items() if not holds), None):
        raise KaldiMllrError(f"{path}: --{name} is out of range.\nGive the model's own settings.")


def _framing(values: Settings) -> dict[str, bool]:
    rate = values["sample-frequency"]
    return {
        "sample-frequency": 1000 <= rate <= 200_000,
        "frame-length": 2 <= values["frame-length"] <= 1000,
        "frame-shift": 1 <= values["frame-shift"] <= 1000,
        "preemphasis-coefficient": 0 <= values["preemphasis-coefficient"] <= 1,
    }


def read_mfcc_config(path: FileName) -> Settings:
    values = _read(path, MFCC_OPTIONS, defaults(MFCC_OPTIONS))
    nyquist, high = values["sample-frequency"] / 2, values["high-freq"]
    samples = int(values["sample-frequency"] * values["frame-length"] / 1000)
    rules = {
        "low-freq": 0 <= values["low-freq"] < nyquist,
        "high-freq": values["low-freq"] < (high if high > 0 else nyquist + high) <= nyquist,
        "num-mel-bins": 3 <= values["num-mel-bins"] <= samples / 4,
        "num-ceps": 1 <= values["num-ceps"] <= values["num-mel-bins"],
        "window-type": values["window-type"] in _WINDOWS,
        "round-to-power-of-two": values["round-to-power-of-two"] or samples % 2 == 0,
    }
    _require(path, _framing(values) | rules)
    return values


def read_pitch_config(path: Path | None, mfcc: Settings) -> Settings:
    """It may hold the options of both of Kaldi's pitch programs. Without it, their defaults."""
    options = PITCH_OPTIONS | PITCH_PROCESS_OPTIONS
    shared = {name: mfcc[name] for name in ("sample-frequency", "frame-shift")}
    if path is None:
        return defaults(options) | shared
    values = _read(path, options, defaults(options) | shared)
    positive = ("delta-pitch", "lowpass-filter-width", "upsample-filter-width", "delta-window")
    rules = {name: values[name] == value for name, value in shared.items()} | {
        "min-f0": 10 <= values["min-f0"] < values["max-f0"],
        "soft-min-f0": values["soft-min-f0"] <= values["min-f0"],
        "lowpass-cutoff": 0 < 2 * values["lowpass-cutoff"] < values["resample-frequency"],
        "add-pov-feature": any(on for name, on in values.items() if name.startswith("add-")),
    }
    _require(path, _framing(values) | rules | {name: values[name] > 0 for name in positive})
    return values


def read_framing(path: FileName) -> Settings:
    """Only the settings that say where the frames come from, for features that Kaldi computed."""
    values = _read(path, MFCC_OPTIONS, defaults(MFCC_OPTIONS), only=(*_TIMING, "channel"))
    _require(path, _framing(values))
    return values


def write_mfcc_config(path: Path, values: Settings) -> None:
    """The settings that are not Kaldi's defaults, for audio of one channel."""
    usual = defaults(MFCC_OPTIONS) | {"channel": values["channel"]}
    lines = (
        f"--{name}={value}\n".lower() for name, value in values.items() if value != usual[name]
    )
    path.write_text("".join(lines))
