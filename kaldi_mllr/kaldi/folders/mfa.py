"""A model of the Montreal Forced Aligner, laid out anew as a Kaldi model's folder."""

import contextlib
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from ...base import limits
from ...errors import KaldiMllrError
from ...gmm.model import Model

_FILES = ("final.mdl", "final.alimdl", "tree", "lda.mat", "phones.txt", "meta.json", "meta.yaml")
_CURE = "Give an acoustic model's zip, or a Kaldi folder such as exp/tri3."
POSITIONS = ("_B", "_E", "_I", "_S")
# Kaldi's name for a setting: the aligner's name, and its default there.
_FRAMING = {
    "sample-frequency": ("sample_frequency", 16000),
    "frame-shift": ("frame_shift", 10),
    "frame-length": ("frame_length", 25),
    "snip-edges": ("snip_edges", True),
}
_MFCC = _FRAMING | {
    "use-energy": ("use_energy", False),
    "dither": ("dither", 0.0001),
    "energy-floor": ("energy_floor", 1.0),
    "raw-energy": ("raw_energy", True),
    "num-ceps": ("num_coefficients", 13),
    "num-mel-bins": ("num_mel_bins", 23),
    "cepstral-lifter": ("cepstral_lifter", 22),
    "preemphasis-coefficient": ("preemphasis_coefficient", 0.97),
    "low-freq": ("low_frequency", 20),
    "high-freq": ("high_frequency", 7800),
}
_PITCH = _FRAMING | {
    "min-f0": ("min_f0", 50),
    "max-f0": ("max_f0", 800),
    "penalty-factor": ("penalty_factor", 0.1),
    "delta-pitch": ("delta_pitch", 0.005),
}
_OLD_NAMES = {"pitch": "use_pitch"}
_PAUSES = (
    "silence_probability",
    "initial_silence_probability",
    "final_silence_correction",
    "final_non_silence_correction",
)


def _acoustic(path: Path) -> Path:
    """From version 3.4 on, a model is a folder of parts. A zip that was unpacked has one folder."""
    if not path.is_dir() or (path / "final.mdl").exists():
        return path
    inner = [p.parent for name in ("*/meta.json", "*/meta.yaml") for p in path.glob(name)]
    inner = [folder for folder in inner if (folder / "final.mdl").exists()]
    return next((f for f in inner if f.name == "acoustic" or len(set(inner)) == 1), path)


def is_mfa_model(path: Path) -> bool:
    """A zip, or what one holds. A folder that has been given Kaldi's own files is Kaldi's."""
    path = _acoustic(path)
    has_meta = any((path / name).exists() for name in ("meta.json", "meta.yaml"))
    is_kaldis = any((path / name).exists() for name in ("final.mat", "cmvn_opts"))
    return path.is_file() or (has_meta and not is_kaldis)


def _home(names: Iterable[PurePosixPath]) -> PurePosixPath:
    """The folder of the acoustic model, among an archive's names."""
    homes = [name.parent for name in names if name.name == "final.mdl"]
    return min(homes, key=lambda h: (h.name != "acoustic", len(h.parts)), default=PurePosixPath())


def _contents(path: Path) -> dict[str, bytes]:
    """Only files of the known names are read, and no name in the zip is ever used as a path."""
    if (path := _acoustic(path)).is_dir():
        return {name: (path / name).read_bytes() for name in _FILES if (path / name).exists()}
    try:
        with zipfile.ZipFile(path) as archive:
            members = {PurePosixPath(m.filename.replace("\\", "/")): m for m in archive.infolist()}
            home = _home(members)
            wanted = {name: members[home / name] for name in _FILES if home / name in members}
            if any(member.file_size > limits.ZIP_MEMBER_BYTES for member in wanted.values()):
                raise KaldiMllrError(f"{path} holds a file too large for a model.\n{_CURE}")
            return {name: archive.read(member) for name, member in wanted.items()}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise KaldiMllrError(
            f"{path} is neither a folder nor a whole zip ({error}).\n{_CURE}"
        ) from error


def with_files(path: Path, files: dict[str, bytes]) -> Iterator[tuple[str, bytes]]:
    """Each file of the model, by its name inside the model's folder, with ``files`` for its own."""
    parts: dict[PurePosixPath, Callable[[], bytes]]
    with contextlib.ExitStack() as stack:
        if path.is_dir():
            parts = {
                PurePosixPath(p.relative_to(path)): p.read_bytes
                for p in path.rglob("*")
                if p.is_file()
            }
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            parts = {
                PurePosixPath(member.filename.replace("\\", "/")): partial(archive.read, member)
                for member in archive.infolist()
                if not member.is_dir() and member.file_size <= limits.ZIP_MEMBER_BYTES
            }
        # The aligner opens a zip only if the acoustic model lies at its top.
        home = _home(parts)
        for name, read in sorted(parts.items()):
            if name.is_relative_to(home) and ".." not in (inner := name.relative_to(home)).parts:
                is_new = name.parent == home and name.name in files
                yield str(inner), files[name.name] if is_new else read()


def _meta(files: dict[str, bytes]) -> dict[str, Any]:
    if "meta.json" in files:
        return dict(json.loads(files["meta.json"]))
    import yaml

    # As text throughout: YAML would read the phone "on" as true.
    try:
        return dict(yaml.load(files["meta.yaml"], yaml.BaseLoader))
    except yaml.YAMLError as error:
        raise ValueError(error) from error


def _is_on(value: object) -> bool:
    return str(value).lower() == "true"


def _config(features: dict[str, Any], names: dict[str, tuple[str, Any]], **more: bool) -> str:
    values = {name: features.get(key) for name, (key, _) in names.items()}
    values = {name: names[name][1] if v in (None, "null") else v for name, v in values.items()}
    return "".join(f"--{name}={value}\n" for name, value in (values | more).items())


def _pipeline_files(
    features: dict[str, Any], has_lda: bool, version: tuple[int, ...]
) -> dict[str, str]:
    features = {_OLD_NAMES.get(name, name): value for name, value in features.items()}
    files = {"mfcc.conf": _config(features, _MFCC)}
    pitch = _is_on(features.get("use_pitch"))
    # Before 2.1 there was no choice: pitch had all three of Kaldi's features.
    is_old = pitch and "use_voicing" not in features
    normalised = _is_on(features.get("normalize_pitch", True))
    added = {
        "add-pov-feature": is_old or _is_on(features.get("use_voicing")),
        "add-normalized-log-pitch": pitch and normalised,
        "add-delta-pitch": (pitch and version < (2, 0, 6))
        or _is_on(features.get("use_delta_pitch", is_old)),
        "add-raw-log-pitch": pitch and not normalised,
    }
    if any(added.values()):
        files["pitch.conf"] = _config(features, _PITCH, **added)
    if any(added.values()) and not is_old:
        # Since then, the aligner appends pitch after it has taken the cepstral means away.
        first = int(features.get("num_coefficients", 13))
        files["cmvn_opts"] = "--skip-dims=" + ":".join(
            map(str, range(first, first + sum(added.values())))
        )
    if not _is_on(features.get("uses_cmvn", True)):
        files["cmvn_opts"] = "--norm-means=false"
    if has_lda:
        sides = {f"{side}-context": (f"splice_{side}_context", 3) for side in ("left", "right")}
        files["splice_opts"] = _config(features, sides)
    return files


def _phone_table(meta: dict[str, Any], count: int) -> str:
    """Older models have no phones.txt. Their phones are sorted, with the silences first."""
    phones = sorted(map(str, meta["phones"]))
    for silences in (["sil", "sp", "spn"], ["sil", "spn"]):
        marked = [p + mark for p in silences for mark in ("", *POSITIONS)]
        marked += [p + mark for p in phones for mark in POSITIONS]
        for names in (marked, silences + phones):
            if len(names) == count:
                return "".join(f"{name} {n}\n" for n, name in enumerate(["<eps>", *names]))
    raise ValueError(f"its {len(phones)} phones do not make the model's {count}")


def unpack(path: Path, folder: Path, model: Callable[[], Model]) -> dict[str, Any]:
    """Fills ``folder``, where ``model`` then reads. Returns what a lexicon needs of silence."""
    files = _contents(path)
    if "final.mdl" not in files or not {"meta.json", "meta.yaml"} & files.keys():
        raise KaldiMllrError(f"{path} has no final.mdl with a meta.json or meta.yaml.\n{_CURE}")
    for name, content in files.items():
        (folder / name.replace("lda.mat", "final.mat")).write_bytes(content)
    count = len(model().transitions.topology_of)
    try:
        meta = _meta(files)
        # The oldest models say only "mfcc+deltas".
        features = meta["features"] if isinstance(meta.get("features"), dict) else {}
        version = tuple(map(int, re.findall("[0-9]+", str(meta.get("version", 9)))[:3]))
        written = _pipeline_files(features, "lda.mat" in files, version)
        if "phones.txt" not in files:
            written["phones.txt"] = _phone_table(meta, count)
        for name, text in written.items():
            (folder / name).write_text(text, "utf-8")
        pauses = {key: float(meta[key]) for key in _PAUSES if meta.get(key) not in (None, "null")}
        return pauses | {key: str(meta.get(key)) for key in ("optional_silence_phone", "oov_phone")}
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        reason = " ".join(str(error).split())[:200]
        raise KaldiMllrError(
            f"{path}: its meta file cannot be used ({reason}).\n{_CURE}"
        ) from error
