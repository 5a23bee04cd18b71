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
        for name in (*_tails(Path(path)), *(speaker + joint + Path(path).name for joint in "-/")):
            loose[_comparable(name)].add(recording)
    return [exact, loose]


def _tails(path: Path) -> list[str]:
    """With all of its folders, and then with ever fewer."""
    return ["/".join(path.parts[at:]) for at in range(len(path.parts))]


def _edited(folder: Path) -> list[Path]:
    """Without those that are just as we wrote them."""
    if not folder.is_dir():
        raise KaldiMllrError(f"--corrected={folder} is not a folder.\nGive that of the TextGrids.")
    if not (paths := {path for path in folder.rglob("[!.]*") if _ENDING.search(path.name)}):
        raise KaldiMllrError(f"{folder} has no TextGrid.\nGive the folder of the corrected ones.")
    if not (paths := paths - unedited(folder, paths)):
        log.warning("no TextGrid in %s has been edited, so there is nothing to learn", folder)
    return sorted(paths)


def _tiers(path: Path, encoding: str) -> list[Tier]:
    text = read_typed(plain(path), encoding)
    try:
        tiers = [tier for tier in parse_textgrid(text) if tier.has_words]
    except KaldiMllrError as error:
        raise KaldiMllrError(f"{path}: {error}.\nMend it, or take it out of the folder.") from error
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
    path: Path, tiers: list[Tier], keys: list[str], corpus: AudioCorpus
) -> Iterator[tuple[str, str, Interval]]:
    """Each interval with its utterance and its tier's kind, in the utterance's own time."""
    speakers = {corpus.utt2spk[key] for key in keys}
    taken = set[tuple[str, str]]()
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


class CorrectedFiles:
    """Those of a folder that are not just as we wrote them."""

    def __init__(self, folder: Path, encoding: str) -> None:
        self._folder, self._encoding, self._paths = folder, encoding, _edited(folder)

    def _check_alike(self, *paths: Path) -> None:
        """Either may hold corrections that the other lacks."""
        first, second = ([*map(_spoken, _tiers(path, self._encoding))] for path in paths)
        if first != second:
            raise KaldiMllrError(
                f"{paths[0]} and {paths[1]} are different corrections of one recording.\n"
                "Make all corrections in one of them, and take the other out of the folder."
            )

    def _files(self, corpus: AudioCorpus, is_part: bool) -> dict[str, Path]:
        """Each recording's."""
        tables, path_of, unowned = _recordings(corpus), dict[str, Path](), []
        for path in self._paths:
            name = path.relative_to(self._folder)
            tails = _tails(name)[: 1 + (name.parts[0] == "textgrids") if is_part else None]
            names = map(_comparable, tails)
            owners = next((table[n] for n in names for table in tables if n in table), set())
            if len(owners) != 1:
                unowned += [str(path)] * (not is_part)
            elif (first := path_of.setdefault(min(owners), path)) != path:
                self._check_alike(first, path)
        if unowned and not path_of:
            raise KaldiMllrError(
                f"{self._folder} has no TextGrid that is named as one recording of {corpus.path}.\n"
                "Give a folder of corrected TextGrids, with the names that align gave them."
            )
        if unowned:
            log.warning(
                "not used, since no one recording has their name: %s", first_few(unowned, 5)
            )
        return path_of

    def read(self, corpus: AudioCorpus, is_part: bool = False) -> dict[str, Correction]:
        """By utterance. If the corpus ``is_part`` of what was corrected, a TextGrid may be of a
        recording that it lacks, so a subfolder must be the recording's too."""
        keys: dict[str, list[str]] = defaultdict(list)
        for key in corpus.utt2spk:
            keys[corpus.place_of(key).recording].append(key)
        corrections: dict[str, Correction] = defaultdict(lambda: Correction([], []))
        for recording, path in self._files(corpus, is_part).items():
            tiers = _tiers(path, self._encoding)
            for key, kind, interval in _by_utterance(path, tiers, keys[recording], corpus):
                getattr(corrections[key], kind).append(interval)
        for tier in (tier for correction in corrections.values() for tier in correction):
            tier.sort(key=lambda interval: interval.start)
        return dict(corrections)
