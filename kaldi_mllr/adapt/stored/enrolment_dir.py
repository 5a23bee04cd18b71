"""An enrolment folder: a file of statistics for each speaker.

``local/enrol_mllr.sh`` also leaves its estimates there, as Kaldi's tables. They hold for a speaker
until the statistics change. Before release 0.5 that script left only the tables.
"""

import contextlib
import hashlib
import json
import logging
import re
import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...base.arrays import Array
from ...base.locks import locked
from ...base.written import KEPT, digest
from ...errors import KaldiMllrError, check_version, first_few
from ...estimators.accumulators import Accumulators, Digest, EnrolmentStats
from ...estimators.adaptation import Adaptation
from ...gmm.model import Gmms
from ...gmm.regtree import RegressionTree
from ...gmm.stats import Stats
from ...kaldi.files import FileName, plain, write_bytes
from ...kaldi.job_tables import job_files
from ...kaldi.matrix import MATRICES
from ...kaldi.model import GMMS, read_model
from ...kaldi.regtree import read_tree
from ...kaldi.stream import encode
from ...kaldi.tables import Format, open_table, places_in
from ...kaldi.transforms import TRANSFORMS
from .details import Record, read_details
from .store import Store, read_store, write_store

log = logging.getLogger(__name__)
MARK, VERSION = "enrolment.json", 1
_KIND, _PARTS = "an enrolled speaker", ("transcribed", "decoded")
_IN_TABLES = "in tables"
T = TypeVar("T")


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
    # Release 0.3.0 kept none, and 0.4.0 none of the words.
    if f"{part} digests" not in store.arrays:
        return accumulated
    words = np.zeros(len(speech := store.array(f"{part} digests", -1, 2)), np.float32)
    if f"{part} words" in store.arrays:
        words = store.array(f"{part} words", len(speech))
    return replace(accumulated, digests=np.column_stack([speech, words]))


def _speech_in(path: Path) -> set[Digest]:
    """Nothing for a file that is missing or damaged, or that lists no utterances and words."""
    with contextlib.suppress(KaldiMllrError, KeyError):
        arrays = read_store(plain(path), _KIND).arrays
        parts = (part for part in _PARTS if f"{part} frames" in arrays)
        lists = (np.column_stack([arrays[f"{p} digests"], arrays[f"{p} words"]]) for p in parts)
        return {(a, b, words) for listed in lists for a, b, words in listed.tolist()}
    return set()


def _has_more(path: Path, speech: set[Digest]) -> bool:
    return not (known := _speech_in(path)) or not known <= speech


def _keep(folder: Path, speakers: list[Path]) -> None:
    """As an enrolment folder of their own."""
    kept = folder / KEPT / hashlib.sha256("".join(map(digest, speakers)).encode()).hexdigest()[:6]
    (kept / "speakers").mkdir(parents=True, exist_ok=True)
    for path in filter(Path.is_file, (folder / MARK, *speakers)):
        shutil.copy2(path, kept / path.relative_to(folder))
    names = first_few([f'"{path.name.rpartition("-")[0]}"' for path in speakers], 5)
    log.warning("the earlier enrolment of %s is kept in %s", names, kept)


class EnrolmentDir:
    """For the model with these ``gmms``. With ``writes``, it may be missing or empty."""

    def __init__(self, path: FileName, gmms: Gmms, writes: bool = False) -> None:
        self.path, self._gmms = Path(path), gmms
        self._places: dict[str, dict[str, str]] = {}
        self._has_tables = all((self.path / name).exists() for name in ("final.mdl", "spk2utt"))
        if (self.path / MARK).exists():
            made_for = self._marked_model()
        elif self._has_tables:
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
        except (ValueError, KeyError, TypeError) as error:
            raise KaldiMllrError(f"{self.path / MARK} is damaged.\nEnrol again.") from error

    def _file(self, speaker: str) -> Path:
        """Whatever the name holds, it is one file inside the folder, on any file system."""
        tag = hashlib.sha256(encode(speaker)).hexdigest()[:16]
        return self.path / "speakers" / f"{re.sub('[^A-Za-z0-9_]', '_', speaker)[:40]}-{tag}"

    def read(
        self, speaker: str, tree: RegressionTree | None = None
    ) -> tuple[EnrolmentStats | None, Adaptation | None]:
        """The statistics, and any estimate in the tables. That has its transforms if they are for
        this ``tree``."""
        if not (path := self._file(speaker)).exists():
            return None, self._estimate(speaker, tree)
        store = read_store(plain(path), _KIND)
        store.require(_KIND, "Enrol again.", model=self._gmms.fingerprint)
        stats = EnrolmentStats(*(_accumulators(store, part, self._gmms) for part in _PARTS))
        return stats, self._estimate(speaker, tree) if _IN_TABLES in store.metadata else None

    @staticmethod
    def has_learnt(folder: Path) -> bool:
        """Whether it holds statistics that ``local/enrol_mllr.sh`` did not write."""
        stores = (read_store(plain(path), _KIND) for path in folder.glob("speakers/[!.]*"))
        return any(_IN_TABLES not in store.metadata for store in stores)

    @cached_property
    def _details(self) -> dict[str, Record]:
        details = read_details(self.path) if self._has_tables else {}
        return {name: record for name, record in details.items() if record["adapted"]}

    def _entry(self, pattern: str, form: Format[T], speaker: str) -> T | None:
        if pattern not in self._places:
            files = job_files(self.path, pattern) if "{}" in pattern else self.path.glob(pattern)
            self._places[pattern] = {k: v for f in files for k, v in places_in(f, form).items()}
        if not (places := self._places[pattern]):
            return None
        with open_table(f"scp:{plain(self.path / pattern)}", form, places=places) as table:
            return table.get(speaker)

    def _estimate(self, speaker: str, tree: RegressionTree | None) -> Adaptation | None:
        if speaker not in self._details:
            return None
        own = self.path / "regtree"
        is_own = tree and own.exists() and read_tree(plain(own)).fingerprint == tree.fingerprint
        return Adaptation(
            self._entry("xforms.{}", TRANSFORMS, speaker) if is_own else None,
            self._entry("trans.{}", MATRICES, speaker),
            self._entry("gmms.{}", GMMS, speaker),
            {k: v for k, v in self._details[speaker].items() if k not in ("version", "speaker")},
        )

    def cmvn(self, speaker: str) -> Array:
        """For a speaker who is only in the tables. It is empty if the folder has none."""
        stats = self._entry("cmvn.ark", MATRICES, speaker)
        return np.zeros((2, 0)) if stats is None else stats

    def speakers(self) -> list[str]:
        files = sorted((self.path / "speakers").glob("[!.]*"))
        stored = (
            read_store(plain(path), _KIND).metadata.get("speaker", path.name) for path in files
        )
        return sorted({*stored, *self._details})

    def __contains__(self, speaker: str) -> bool:
        return self._file(speaker).exists() or speaker in self._details

    def create(self) -> None:
        """Marks the folder as this model's, unless it is."""
        if not (self.path / MARK).exists():
            mark = {"version": VERSION, "model": self._gmms.fingerprint}
            write_bytes(plain(self.path / MARK), json.dumps(mark).encode() + b"\n")
        elif self._marked_model() != self._gmms.fingerprint:
            raise KaldiMllrError(
                f"{self.path} was enrolled with another model.\nGive a new folder."
            )
        (self.path / "speakers").mkdir(exist_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """For reading a speaker, adding to it and writing it, while other runs wait."""
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path / ".lock", wait=True):
            self.create()
            # What a killed run was writing.
            for left in self.path.glob("speakers/.*.tmp"):
                shutil.rmtree(left, ignore_errors=True)
            yield

    def replace(self, speaker: str, stats: EnrolmentStats) -> None:
        with self.locked():
            speech = {(*sound, words) for sound, words in stats.digests(False).items()}
            if (path := self._file(speaker)).exists() and _has_more(path, speech):
                _keep(self.path, [path])
            self.write(speaker, stats)

    def keep_replaced(self, folder: Path) -> None:
        """Before this one takes the place of ``folder``, which may be another model's."""
        earlier = sorted(folder.glob("speakers/[!.]*"))
        if lost := [
            p for p in earlier if _has_more(p, _speech_in(self.path / "speakers" / p.name))
        ]:
            _keep(folder, lost)

    def write(self, speaker: str, stats: EnrolmentStats, in_tables: bool = False) -> None:
        """``in_tables`` says that the folder's tables hold the estimate from just this speech."""
        arrays: dict[str, Array] = {}
        for part in _PARTS:
            if accumulated := getattr(stats, part):
                fields = {
                    name: getattr(accumulated, name)
                    for name in ("cmvn", "packed", "target", "frames")
                }
                fields |= {"gaussians": accumulated.sums.index, "sums": accumulated.sums.moments}
                fields |= {
                    "digests": accumulated.digests[:, :2],
                    "words": accumulated.digests[:, 2],
                }
                arrays |= {f"{part} {name}": np.asarray(array) for name, array in fields.items()}
        facts = {"model": self._gmms.fingerprint, "speaker": speaker}
        facts |= {_IN_TABLES: "true"} if in_tables else {}
        write_store(plain(self._file(speaker)), Store(_KIND, facts, arrays), singles=True)
