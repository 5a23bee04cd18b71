"""Writing an adapted model as an ordinary model's folder, or in the layout of the zip it came
from."""

import contextlib
import io
import json
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NoReturn

from ...base.out_dir import OutDir, holds_others
from ...errors import KaldiMllrError
from ...gmm.model import Model
from ..files import plain, write_bytes
from ..model import write_model
from . import mfa
from .exp_dir import ExpDir

_MARK = "adapted.json"
# Not the priors: they describe the way from the old model to a speaker.
_KEPT = (
    *("tree", "final.mat", "full.mat", "final.occs", "cmvn_opts", "delta_opts", "splice_opts"),
    *("phones.txt", "mfcc.conf", "pitch.conf", "meta.json", "meta.yaml", "regtree"),
)


def _is_zip(out: Path) -> bool:
    return out.suffix.lower() == ".zip"


@contextlib.contextmanager
def new_model(exp: ExpDir, out: Path) -> Iterator[Callable[[Mapping[str, Model]], None]]:
    """Owns ``out``, and yields the function that writes the models there.

    Only an earlier result of the same kind is replaced.
    """

    def refuse(problem: str) -> NoReturn:
        raise KaldiMllrError(f"{out} {problem}.\nGive a new folder for the adapted model.")

    if (source := exp.name.resolve()) == out.resolve() or source in out.resolve().parents:
        refuse(f"is the model {exp.name}, or lies in it")
    if not _is_zip(out):
        with OutDir(out) as owned:
            if holds_others(out, _MARK):
                refuse("holds other files")
            yield partial(_write_folder, exp, owned)
    elif not exp.mfa_settings:
        refuse("is a zip, which only a Montreal Forced Aligner model can become")
    elif out.exists() and not zipfile.is_zipfile(out):
        refuse("is there already, and is not a zip")
    else:
        with OutDir(out.parent, part=out.name):
            yield partial(_write_zip, exp, out)


def _as_zip(exp: ExpDir, folder: Path, names: list[str], stem: str) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in mfa.with_files(
            exp.name, {n: (folder / n).read_bytes() for n in names}
        ):
            # The aligner looks for a folder of the zip's own name.
            archive.writestr(f"{stem}/{name}", content)
    return buffer.getvalue()


def _write_zip(exp: ExpDir, out: Path, models: Mapping[str, Model]) -> None:
    # The old model is laid out in a temporary folder.
    (folder := exp.path / "adapted").mkdir(exist_ok=True)
    for name, model in models.items():
        write_model(plain(folder / name), model)
    write_bytes(plain(out), _as_zip(exp, folder, [*models], out.stem))


def _write_folder(exp: ExpDir, out: OutDir, models: Mapping[str, Model]) -> None:
    stem, config = out.path.resolve().name, exp.mfcc_config
    sources = {name: exp.path / name for name in _KEPT} | {"phones.txt": exp.phones_file}
    if config:
        pitch = exp.audio.pitch_config or config.parent / "pitch.conf"
        sources |= {"mfcc.conf": config, "pitch.conf": Path(pitch)}
    with out.staging() as folder:
        for name, model in models.items():
            write_model(plain(folder / name), model)
        for name, path in sources.items():
            if path and path.is_file() and (name != "regtree" or exp.regtree_file()):
                shutil.copyfile(path, folder / name)
        if exp.mfa_settings:
            (folder / f"{stem}.zip").write_bytes(_as_zip(exp, folder, [*models], stem))
        (folder / _MARK).write_text(json.dumps({"version": 1, "from": exp.model.gmms.fingerprint}))
        out.publish(folder, *_KEPT, "final.alimdl")
