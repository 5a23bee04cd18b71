"""A folder of corrected TextGrids: which utterance each of their intervals belongs to."""

import logging
import math
import re
import unicodedata
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import accumulate
from pathlib import Path

from ...base.written import unedited
from ...errors import KaldiMllrError, first_few
from ...kaldi.files import plain
from ...kaldi.text import read_typed
from ..corpus.corpus import AudioCorpus
from ..corpus.layouts.segment import is_pause
from ..corpus.layouts.tiers import parse_name
from ..corpus.plain_folder import as_key
from ..results.files import textgrid_name
from ..results.textgrid import Tier, parse_textgrid
from ..results.transcript import Correction, Interval

log = logging.getLogger(__name__)
_ENDING = re.compile(r"(?i)(\.edited-[0-9a-f]{6})?\.textgrid$")


def _comparable(name: str) -> str:
    return as_key(unicodedata.normalize("NFC", _ENDING.sub("", name)))


def _recordings(corpus: AudioCorpus) -> list[dict[str, set[str]]]:
    """By the names that their TextGrids may have: as we write them, and then more loosely."""
    exact, loose = defaultdict(set), defaultdict(set)
    for key, speaker in corpus.utt2spk.items():
        recording = corpus.place_of(key).recording
        path = corpus.relative_name(key)
        for name in (textgrid_name(recording), path):
            exact[_comparable(name)].add(recording)
        for name in (stem := Path(path).name, f"{speaker}-{stem}", f"{speaker}/{stem}"):
            loose[_comparable(name)].add(recording)
    return [exact, loose]


def _edited(folder: Path) -> list[Path]:
    """Without those that are just as we wrote them."""
    if not folder.is_dir():
        raise KaldiMllrError(f"--corrected={folder} is not a folder.\nGive that of the TextGrids.")
    if not (paths := {path for path in folder.rglob("[!.]*") if _ENDING.search(path.name)}):
        raise KaldiMllrError(f"{folder} has no TextGrid.\nGive the folder of the corrected ones.")
    if not (paths := paths - unedited(folder, paths)):
        log.warning("no TextGrid in %s has been edited, so there is nothing to learn", folder)
    return sorted(paths)


def _check_alike(first: Path, second: Path) -> None:
    """Either may hold corrections that the other lacks."""
    if first != second and [*map(_spoken, _tiers(first))] != [*map(_spoken, _tiers(second))]:
        raise KaldiMllrError(
            f"{first} and {second} are different corrections of one recording.\n"
            "Make all corrections in one of them, and take the other out of the folder."
        )


def _files(folder: Path, corpus: AudioCorpus) -> dict[str, Path]:
    """Each recording's."""
    tables, path_of, unowned = _recordings(corpus), dict[str, Path](), []
    for path in _edited(folder):
        parts = path.relative_to(folder).parts
        names = (_comparable("/".join(parts[at:])) for at in range(len(parts)))
        owners = next((table[name] for name in names for table in tables if name in table), set())
        if len(owners) == 1:
            _check_alike(path_of.setdefault(min(owners), path), path)
        else:
            unowned.append(str(path))
    if unowned and not path_of:
        raise KaldiMllrError(
            f"{folder} has no TextGrid that is named as one recording of {corpus.path}.\n"
            "Give a folder of corrected TextGrids, with the names that align gave them."
        )
    if unowned:
        log.warning("not used, since no one recording has their name: %s", first_few(unowned, 5))
    return path_of


def _tiers(path: Path) -> list[Tier]:
    try:
        tiers = [t for t in parse_textgrid(read_typed(plain(path), "utf-8")) if t.has_words]
    except KaldiMllrError as error:
        reason = str(error).removeprefix(f"{path}: ").splitlines()[0].rstrip(".")
        raise KaldiMllrError(
            f"{path}: {reason}.\nMend it, or take it out of the folder."
        ) from error
    names = [parse_name(tier.name) for tier in tiers]
    timed = [
        t
        for t, n in zip(tiers, names, strict=True)
        if n.kind in ("words", "phones") and not n.is_given
    ]
    if not timed:
        raise KaldiMllrError(
            f'{path} has no tier named "words" or "phones".\n'
            "Keep the names that align gave the tiers, or take it out of the folder."
        )
    return timed


def _spoken(tier: Tier) -> list[Interval]:
    """A label is one field of a CTM."""
    labelled = (interval for interval in tier.labelled if not is_pause(interval.label))
    return [interval._replace(label="_".join(interval.label.split())) for interval in labelled]


def _rank(previous: str, fit: tuple[float, tuple[str, float, float]]) -> tuple[float, bool]:
    """The segment that an interval overlaps most, or else lies nearest to."""
    return fit[0], fit[1][0] == previous


def _by_utterance(
    path: Path, keys: list[str], corpus: AudioCorpus
) -> Iterator[tuple[str, str, Interval]]:
    """Each interval with its utterance and its tier's kind, in the utterance's own time."""
    speakers = {corpus.utt2spk[key] for key in keys}
    tiers, taken = _tiers(path), set[tuple[str, str]]()
    has_one = len(speakers) == len({parse_name(tier.name).speaker for tier in tiers}) == 1
    for tier in tiers:
        speaker, kind, _ = parse_name(tier.name)
        candidates = [
            k for k in keys if has_one or not speaker or corpus.utt2spk[k] == as_key(speaker)
        ]
        if not candidates:
            log.warning(
                '%s: the tier "%s" is not used, since no speaker has its name', path, tier.name
            )
            continue
        places = [(key, corpus.place_of(key)) for key in candidates]
        spans = [(key, at.start, math.inf if at.end is None else at.end) for key, at in places]
        # Where segments overlap, each has its own tier, and a tier stays with its segment.
        spans = [span for span in spans if (span[0], kind) not in taken] or spans
        spans.sort(key=lambda span: span[1])
        starts, reached = [span[1] for span in spans], [*accumulate((s[2] for s in spans), max)]
        key = ""
        for label, start, end in _spoken(tier):
            near = spans[max(bisect_left(reached, start) - 1, 0) : bisect_left(starts, end) + 1]
            overlaps = (round(min(end, b) - max(start, a), 3) for _, a, b in near)
            _, (key, offset, _) = max(zip(overlaps, near, strict=True), key=partial(_rank, key))
            taken.add((key, kind))
            yield key, kind, Interval(label, start - offset, end - offset)


def read_corrections(folder: Path, corpus: AudioCorpus) -> dict[str, Correction]:
    """By utterance. TextGrids that are just as we wrote them are passed over."""
    keys: dict[str, list[str]] = defaultdict(list)
    for key in corpus.utt2spk:
        keys[corpus.place_of(key).recording].append(key)
    corrections: dict[str, Correction] = defaultdict(lambda: Correction([], []))
    for recording, path in _files(folder, corpus).items():
        for key, kind, interval in _by_utterance(path, keys[recording], corpus):
            getattr(corrections[key], kind).append(interval)
    for tier in (tier for correction in corrections.values() for tier in correction):
        tier.sort(key=lambda interval: interval.start)
    return dict(corrections)


class CorrectedFiles:
    """For whole recordings of one speaker. A TextGrid in a subfolder is for a recording in a folder
    of that name."""

    def __init__(self, folder: Path) -> None:
        self._paths: dict[str, Path] = {}
        for path in _edited(folder):
            name = _comparable(path.relative_to(folder).as_posix()).removeprefix("textgrids/")
            _check_alike(self._paths.setdefault(name, path), path)

    def of(self, recording: str) -> Correction | None:
        *folders, name = Path(recording).absolute().parts
        names = ("/".join([*folders[at:], Path(name).stem]) for at in range(1, len(folders) + 1))
        if not (path := next(filter(None, map(self._paths.get, map(_comparable, names))), None)):
            return None
        timed = _tiers(path)
        tiers = {parse_name(tier.name).kind: tier for tier in timed}
        if len(tiers) < len(timed):
            raise KaldiMllrError(
                f"{path} has several tiers of words or phones.\nAlign it with kaldi-mllr align."
            )
        return Correction(*(_spoken(tiers[k]) if k in tiers else [] for k in Correction._fields))
