"""An enrolment folder: a file for each speaker, and what ``local/enrol_mllr.sh`` leaves."""

import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..acoustic.model import Gmms
from ..acoustic.stats import Stats
from ..base.arrays import Array
from ..errors import KaldiMllrError, check_version
from ..speaker.accumulators import Accumulators, EnrolmentStats
from ..speaker.adaptation import Adaptation
from .details import read_details
from .files import FileName, plain, write_bytes
from .kaldi.matrix import MATRICES
from .kaldi.model import GMMS, read_model
from .kaldi.recipe import job_files, read_jobs
from .kaldi.tables import open_table
from .locks import lock_or_warn
from .store import Store, read_store, write_store
from .stream import encode
from .text import read_spk2utt

MARK, VERSION = "enrolment.json", 1
_KIND, _PARTS = "an enrolled speaker", ("transcribed", "decoded")


class ScriptEnrolment(NamedTuple):
    """A speaker of ``local/enrol_mllr.sh``: its result, from so many ``frames``."""

    adaptation: Adaptation
    frames: float
    cmvn: Array


def _accumulators(store: Store, part: str, gmms: Gmms) -> Accumulators | None:
    if f"{part} frames" not in store.arrays:
        return None
    dim, index = gmms.dim, store.array(f"{part} gaussians", -1).astype(np.int64)
    if not (np.diff(index, prepend=-1, append=gmms.num_gaussians) > 0).all():
        raise KaldiMllrError(f"{store.name} names Gaussians that the model lacks.\nEnrol again.")
    shapes = {
        "cmvn": (2, -1),
        "packed": (dim, (dim + 1) * (dim + 2) // 2),
        "target": (dim, dim + 1),
    }
    cmvn, packed, target = (
        store.array(f"{part} {name}", *shape).astype(float) for name, shape in shapes.items()
    )
    sums = Stats(index, store.array(f"{part} sums", len(index), 2 * dim + 1).astype(float))
    accumulated = Accumulators(cmvn, packed, target, float(store.array(f"{part} frames")), sums)
    # Release 0.3.0 kept none.
    has_digests = f"{part} digests" in store.arrays
    return (
        replace(accumulated, digests=store.array(f"{part} digests", -1, 2))
        if has_digests
        else accumulated
    )


class EnrolmentDir:
    """For the model with these ``gmms``. With ``writes``, it may be missing or empty."""

    def __init__(self, path: FileName, gmms: Gmms, writes: bool = False) -> None:
        self.path, self._gmms = Path(path), gmms
        self._is_scripts = all((self.path / name).exists() for name in ("final.mdl", "spk2utt"))
        if (self.path / MARK).exists():
            made_for = self._marked_model()
        elif self._is_scripts:
            made_for = read_model(plain(self.path / "final.mdl")).gmms.fingerprint
        elif writes and not self.path.is_file() and not any(self.path.glob("[!.]*")):
            return
        # Another run may have made it just now.
        elif (self.path / MARK).exists():
            made_for = self._marked_model()
        else:
            cure = (
                "Give a new folder." if writes else "Make one with enrol, or add --keep-learning."
            )
            raise KaldiMllrError(f"{path} is not a finished enrolment.\n{cure}")
        if made_for != gmms.fingerprint:
            raise KaldiMllrError(
                f"{path} was enrolled with another model.\nGive that model, or enrol again."
            )

    def _marked_model(self) -> str:
        try:
            mark = json.loads((self.path / MARK).read_bytes())
            check_version(self.path, mark["version"], VERSION)
            return str(mark["model"])
        except (ValueError, KeyError, TypeError):
            raise KaldiMllrError(f"{self.path / MARK} is damaged.\nEnrol again.") from None

    def _file(self, speaker: str) -> Path:
        """Whatever the name holds, it is one file inside the folder, on any file system."""
        digest = hashlib.sha256(encode(speaker)).hexdigest()[:16]
        return self.path / "speakers" / f"{re.sub('[^A-Za-z0-9_]', '_', speaker)[:40]}-{digest}"

    def stats(self, speaker: str) -> EnrolmentStats | None:
        if not (path := self._file(speaker)).exists():
            return None
        store = read_store(plain(path), _KIND)
        store.require(_KIND, "Enrol again.", model=self._gmms.fingerprint)
        return EnrolmentStats(*(_accumulators(store, part, self._gmms) for part in _PARTS))

    @cached_property
    def _script_speakers(self) -> dict[str, ScriptEnrolment]:
        """Without their GMMs, which are large."""
        if not self._is_scripts:
            return {}
        details, files = read_details(self.path), job_files(self.path, "trans.{}")
        transforms = dict(read_jobs(files, MATRICES))
        means = dict(read_jobs([*self.path.glob("cmvn.ark")], MATRICES))
        return {
            name: ScriptEnrolment(
                Adaptation(feature_transform=transforms.get(name)),
                details.get(name, {}).get("frames", 0.0),
                means.get(name, np.zeros((2, 0))),
            )
            for name in read_spk2utt(plain(self.path / "spk2utt"))
        }

    def feature_transform(self, speaker: str) -> Array | None:
        """That which the script estimated, if any."""
        enrolled = self._script_speakers.get(speaker)
        return enrolled.adaptation.feature_transform if enrolled else None

    def script_enrolment(self, speaker: str) -> ScriptEnrolment | None:
        if (enrolled := self._script_speakers.get(speaker)) is None:
            return None
        for path in job_files(self.path, "gmms.{}"):
            with open_table(f"ark:{plain(path)}", GMMS, {speaker}) as table:
                if gmms := table.get(speaker):
                    return enrolled._replace(adaptation=replace(enrolled.adaptation, refined=gmms))
        return enrolled

    def speakers(self) -> list[str]:
        files = sorted((self.path / "speakers").glob("[!.]*"))
        stored = (
            read_store(plain(path), _KIND).metadata.get("speaker", path.name) for path in files
        )
        return sorted({*stored, *self._script_speakers})

    def __contains__(self, speaker: str) -> bool:
        return self._file(speaker).exists() or speaker in self._script_speakers

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """For reading a speaker, adding to it and writing it, while other runs wait."""
        self.path.mkdir(parents=True, exist_ok=True)
        with lock_or_warn(self.path / ".lock", wait=True) or contextlib.nullcontext():
            if not (self.path / MARK).exists():
                mark = {"version": VERSION, "model": self._gmms.fingerprint}
                write_bytes(plain(self.path / MARK), json.dumps(mark).encode() + b"\n")
            elif self._marked_model() != self._gmms.fingerprint:
                raise KaldiMllrError(
                    f"{self.path} was enrolled with another model.\nGive a new folder."
                )
            (self.path / "speakers").mkdir(exist_ok=True)
            yield

    def write(self, speaker: str, stats: EnrolmentStats) -> None:
        arrays: dict[str, Array] = {}
        for part in _PARTS:
            if accumulated := getattr(stats, part):
                fields = {
                    name: getattr(accumulated, name)
                    for name in ("cmvn", "packed", "target", "frames")
                }
                fields |= {"gaussians": accumulated.sums.index, "sums": accumulated.sums.moments}
                fields |= {"digests": accumulated.digests}
                arrays |= {f"{part} {name}": np.asarray(array) for name, array in fields.items()}
        facts = {"model": self._gmms.fingerprint, "speaker": speaker}
        write_store(plain(self._file(speaker)), Store(_KIND, facts, arrays), singles=True)
