"""Writing an adapted model as an ordinary model's folder, or in the layout of the zip it came
from."""

from __future__ import annotations

import io
import json
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path

from ..acoustic.model import Model
from ..errors import KaldiMllrError
from . import mfa
from .exp_dir import ExpDir
from .files import plain, staged_folder, write_bytes
from .kaldi.model import write_model

_MARK = "adapted.json"
# Not the priors: they describe the way from the old model to a speaker.
_KEPT = (
    *("tree", "final.mat", "full.mat", "final.occs", "cmvn_opts", "delta_opts", "splice_opts"),
    *("phones.txt", "mfcc.conf", "pitch.conf", "meta.json", "meta.yaml", "regtree"),
)


def _is_zip(out: Path) -> bool:
    return out.suffix.lower() == ".zip"


def check_new_model(exp: ExpDir, out: Path) -> None:
    """Only an earlier result of the same kind is replaced."""
    source = exp.name.resolve()
    if source == out.resolve() or source in out.resolve().parents:
        problem = f"is the model {exp.name}, or lies in it"
    elif _is_zip(out) and not exp.mfa_settings:
        problem = "is a zip, which only a Montreal Forced Aligner model can become"
    elif out.is_file() and not (_is_zip(out) and zipfile.is_zipfile(out)):
        problem = "is not a folder"
    elif out.is_dir() and not (out / _MARK).exists() and {p.name for p in out.iterdir()} - {"log"}:
        problem = "holds other files"
    else:
        return
    raise KaldiMllrError(f"{out} {problem}.\nGive a new folder for the adapted model.")


def _as_zip(exp: ExpDir, folder: Path, names: list[str], stem: str) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in mfa.with_files(
            exp.name, {n: (folder / n).read_bytes() for n in names}
        ):
            # The aligner looks for a folder of the zip's own name.
            archive.writestr(f"{stem}/{name}", content)
    return buffer.getvalue()


def write_model_dir(exp: ExpDir, models: Mapping[str, Model], out: Path) -> None:
    if _is_zip(out):
        # The old model is laid out in a temporary folder.
        (folder := exp.path / "adapted").mkdir(exist_ok=True)
        for name, model in models.items():
            write_model(plain(folder / name), model)
        out.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(plain(out), _as_zip(exp, folder, [*models], out.stem))
        return
    stem, config = out.resolve().name, exp.mfcc_config
    found = {name: exp.path / name for name in _KEPT} | {"phones.txt": exp.phones_file}
    if config:
        pitch = exp.audio.pitch_config or config.parent / "pitch.conf"
        found |= {"mfcc.conf": config, "pitch.conf": Path(pitch)}
    with staged_folder(out, (*_KEPT, "final.alimdl", f"{stem}.zip")) as folder:
        for name, model in models.items():
            write_model(plain(folder / name), model)
        for name, path in found.items():
            if path and path.is_file() and (name != "regtree" or exp.regtree_file()):
                shutil.copyfile(path, folder / name)
        if exp.mfa_settings:
            (folder / f"{stem}.zip").write_bytes(_as_zip(exp, folder, [*models], stem))
        (folder / _MARK).write_text(json.dumps({"version": 1, "from": exp.model.gmms.fingerprint}))
