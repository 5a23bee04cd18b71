"""The warnings on what aligning found in the transcripts, for the commands and the classes."""

import logging
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ...adapt.fit.verifier import Verdict
from ...adapt.task import SpeakerResult
from ...errors import counted, first_few
from .transcript import UNTRANSCRIBED

log = logging.getLogger(__name__)


class TranscriptErrors:
    """Unknown words were aligned as ``unknown_as``. ``with_errors`` are the utterances with a
    deleted word or inserted speech."""

    def __init__(self, unknown_as: str) -> None:
        self.unknown, self.with_errors = Counter[str](), list[str]()
        self._unknown_as, self._deletions, self._inserted_seconds = unknown_as, 0, 0.0
        self._poor_fits: dict[str, float] = {}

    def put(self, result: SpeakerResult) -> None:
        self.unknown += result.unknown
        for key, transcript in result.transcripts.items():
            deletions = sum(row.is_missing for row in transcript.rows)
            insertions = [row for row in transcript.rows if row.word == UNTRANSCRIBED]
            self._deletions += deletions
            self._inserted_seconds += sum((row.end or 0) - (row.start or 0) for row in insertions)
            if deletions or insertions:
                self.with_errors.append(key)
            if key in result.fits and result.fits[key].verdict < Verdict.FITS:
                self._poor_fits[key] = -result.fits[key].misfit

    def warn(self, out: Path | None = None, named: Callable[[str], str] = str) -> None:
        """``out`` is the result's folder, if there is one."""
        if self.unknown:
            log.warning(
                "aligned as %s, since the lexicon lacks them: %s%s",
                self._unknown_as,
                first_few([f"{word} ({count})" for word, count in self.unknown.most_common()], 10),
                f"; see {out / 'unknown_words.txt'}" if out else "",
            )
        if self.with_errors:
            log.warning(
                "%s not spoken, and %.1f s of speech without a transcript, in: %s; see %s",
                *(counted(self._deletions, "word"), self._inserted_seconds),
                *(
                    first_few(self.with_errors, 10),
                    out / "words.csv" if out else "the transcript's rows",
                ),
            )
        if worst_first := [*map(named, sorted(self._poor_fits, key=self._poor_fits.__getitem__))]:
            log.warning(
                "listen to these, which fit their transcripts poorly: %s",
                first_few(worst_first, 10),
            )
