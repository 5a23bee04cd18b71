"""The directories of a Kaldi recipe: models, data, alignments and graphs."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from ..acoustic.features import Pipeline, transform
from ..acoustic.model import Model
from ..base.arrays import Array
from ..errors import KaldiMllrError
from .files import FileName, plain
from .matrix import MATRICES
from .model import read_model
from .pipeline import lda_file, read_pipeline
from .tables import Format, open_table, read_table
from .text import read_lists, read_spk2utt, read_symbols, read_text

T = TypeVar("T")
_SILENCE_NAMES = re.compile(r"(?i)(sil|sp|spn|nsn|<sil>)(_[BEIS])?")


def existing(folder: FileName, name: str, cure: str) -> Path:
    path = Path(folder) / name
    if not path.exists():
        raise KaldiMllrError(f"{path} does not exist.\n{cure}")
    return path


def job_files(folder: FileName, pattern: str) -> list[Path]:
    """The files of each job, such as ``ali.{}.gz``: up to ``num_jobs``, or as many as there are."""
    folder = Path(folder)
    if (folder / pattern.format(1)).exists() and (folder / "num_jobs").exists():
        text = read_text(plain(folder / "num_jobs")).strip()
        if not re.fullmatch(r"[1-9][0-9]{0,5}", text):
            raise KaldiMllrError(f"{folder / 'num_jobs'} holds no number of jobs.\nCorrect it.")
        cure = f"num_jobs there says {text}: run the step that made the folder again."
        return [existing(folder, pattern.format(job + 1), cure) for job in range(int(text))]
    files: list[Path] = []
    while (path := folder / pattern.format(len(files) + 1)).exists():
        files.append(path)
    return files


def read_jobs(files: list[Path], form: Format[T]) -> Generator[tuple[str, T], None, None]:
    seen: set[str] = set()
    for path in files:
        for key, value in read_table(f"ark:{plain(path)}", form):
            if key in seen:
                raise KaldiMllrError(
                    f'{path}: "{key}" is in an earlier job\'s file too.\n'
                    "Remove the files that an older run left there."
                )
            seen.add(key)
            yield key, value


class JobTables(Generic[T]):
    """The archives of all jobs as one table. Memory stays flat if keys are asked for in order."""

    def __init__(self, files: list[Path], form: Format[T]) -> None:
        self._entries = read_jobs(files, form)
        self._passed: dict[str, T] = {}

    def get(self, key: str) -> T | None:
        while key not in self._passed and (entry := next(self._entries, None)):
            self._passed[entry[0]] = entry[1]
        return self._passed.pop(key, None)

    def close(self) -> None:
        self._entries.close()


class ExpDir:
    """A trained system, such as ``exp/tri2``."""

    def __init__(self, path: FileName) -> None:
        self.path = Path(path)
        self.model_file = existing(path, "final.mdl", "Give a model's folder, such as exp/tri1.")

    @cached_property
    def pipeline(self) -> Pipeline:
        return read_pipeline(self.path)

    @property
    def alignment_model_file(self) -> Path | None:
        """A SAT model's companion for features that have had no fMLLR."""
        path = self.path / "final.alimdl"
        return path if path.exists() else None

    def prior_file(self, space: str) -> Path:
        return self.path / ("mllr.prior" if space == "model" else "fmllr.prior")

    @cached_property
    def model(self) -> Model:
        return read_model(plain(self.model_file))

    def adapter_options(self) -> dict[str, Any]:
        """What the folder says that ``est`` would have to be told."""
        silence = ":".join(map(str, self.silence_phones)) or None
        lda = lda_file(self.path)
        return {"silence_phones": silence, "lda_matrix": lda and plain(lda)}

    @cached_property
    def silence_phones(self) -> tuple[int, ...]:
        """From a graph's phone lists, or from the usual names in ``phones.txt``."""
        for path in sorted(self.path.glob("graph*/phones/silence.csl")):
            return tuple(map(int, re.findall(r"[0-9]{1,9}", read_text(plain(path)))))
        if (self.path / "phones.txt").exists():
            phones = read_symbols(plain(self.path / "phones.txt"))
            return tuple(n for name, n in phones.items() if _SILENCE_NAMES.fullmatch(name))
        return ()


class DataDir:
    """Speakers and their features, such as ``data/test``."""

    def __init__(self, path: FileName) -> None:
        self.path = Path(path)
        self.spk2utt = read_spk2utt(self.file("spk2utt"))

    def file(self, name: str) -> str:
        cure = "Give a data folder with features and cepstral means (steps/compute_cmvn_stats.sh)."
        return plain(existing(self.path, name, cure))

    def text(self) -> dict[str, list[str]]:
        return read_lists(plain(existing(self.path, "text", "Scoring needs the transcripts.")))

    @contextlib.contextmanager
    def features(
        self, exp: ExpDir, transform_of: Callable[[str], Array | None] = lambda _: None
    ) -> Iterator[Callable[[str, str], Array | None]]:
        """Yield a function from speaker and utterance to the features that the model expects."""
        pipeline, dim = exp.pipeline, exp.model.gmms.dim
        with contextlib.ExitStack() as stack:
            feats = stack.enter_context(open_table(f"scp:{self.file('feats.scp')}", MATRICES))
            if pipeline.norm_means:
                cmvn = stack.enter_context(open_table(f"scp:{self.file('cmvn.scp')}", MATRICES))

            def load(speaker: str, key: str) -> Array | None:
                if (raw := feats.get(key)) is None or not raw.size:
                    return None
                width = raw.shape[1]
                if pipeline.output_dim(width) != dim:
                    raise KaldiMllrError(
                        f'{self.file("feats.scp")}: "{key}" has {width} dimensions, which the '
                        f"pipeline of {exp.path} does not turn into the model's {dim}.\n"
                        "Compute the features with the configuration the model was trained on."
                    )
                stats = cmvn.get(speaker) if pipeline.norm_means else None
                if pipeline.norm_means and (
                    stats is None or stats.shape != (2, width + 1) or not stats[0, -1] >= 1
                ):
                    raise KaldiMllrError(
                        f'{self.file("cmvn.scp")} has no usable statistics for "{speaker}".\n'
                        f"Run steps/compute_cmvn_stats.sh {self.path}"
                    )
                with np.errstate(all="ignore"):
                    features = pipeline(raw, stats)
                    matrix = transform_of(speaker)
                    return features if matrix is None else transform(features, matrix)

            yield load


def read_feature_transforms(folder: FileName) -> dict[str, Array]:
    existing(folder, "trans.1", "--transform-dir is a folder that fMLLR was estimated in.")
    return dict(read_jobs(job_files(folder, "trans.{}"), MATRICES))
