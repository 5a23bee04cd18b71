"""The files of a recipe's folders, which Kaldi splits by job."""

import re
from collections.abc import Generator
from pathlib import Path
from typing import Generic, TypeVar

from ..base.arrays import Array
from ..errors import KaldiMllrError
from .files import FileName, plain
from .matrix import MATRICES
from .tables import Format, read_table
from .text import read_text

T = TypeVar("T")


def existing(folder: FileName, name: str, cure: str) -> Path:
    path = Path(folder) / name
    if not path.exists():
        missing = path if Path(folder).exists() else folder
        raise KaldiMllrError(f"{missing} does not exist.\n{cure}")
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


def read_feature_transforms(folder: FileName) -> dict[str, Array]:
    existing(folder, "trans.1", "--transform-dir is a folder that fMLLR was estimated in.")
    return dict(read_jobs(job_files(folder, "trans.{}"), MATRICES))
