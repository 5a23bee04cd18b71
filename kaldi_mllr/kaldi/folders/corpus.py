"""Whose speech there is and where, by a Kaldi data folder."""

import logging
from functools import cached_property
from pathlib import Path

from ...errors import KaldiMllrError, Unusable, first_few
from ..files import FileName, plain
from ..job_tables import existing
from ..stream import encode
from ..text import read_keyed, read_spk2utt
from ..wav_scp import Clip, read_segments

log = logging.getLogger(__name__)
CURE = "Give a Kaldi data folder with feats.scp or wav.scp, or a folder of recordings."


class Corpus:
    """Stored features have ``places`` in ``table``, and audio has ``clips``.

    ``left_out`` says why an utterance belongs to no speaker. One that ``is_flat`` has one speaker
    only since its recordings share a folder.
    """

    is_flat = False

    def __init__(self, path: FileName, with_labels: bool = True) -> None:
        self.path, self._with_labels = Path(path), with_labels
        self.table, self.places = str(path), dict[str, str]()
        self.clips: dict[str, Clip] | None = None
        self.left_out: dict[str, str] = {}
        self.regroup(self._read(), self.left_out)

    def _read(self) -> dict[str, list[str]]:
        """Finds the speech, and returns each speaker's utterances."""
        self.table = self.file("feats.scp")
        self.places = read_keyed(self.table)
        return self._speakers(list(self.places))

    def regroup(self, spk2utt: dict[str, list[str]], left_out: dict[str, str]) -> None:
        self.spk2utt, self.left_out = spk2utt, left_out
        self.utt2spk = {key: name for name, keys in spk2utt.items() for key in keys}

    def file(self, name: str) -> str:
        return plain(existing(self.path, name, CURE))

    def _speakers(self, keys: list[str]) -> dict[str, list[str]]:
        if not keys:
            if (self.path / "segments").is_file() and not self._segments:
                raise KaldiMllrError(f"{self.path / 'segments'} is empty.\nFill it, or remove it.")
            raise KaldiMllrError(f"{self.path} holds no speech.\n{CURE}")
        if not self._with_labels:
            return {key: [key] for key in keys}
        if (self.path / "spk2utt").exists():
            speakers = read_spk2utt(self.file("spk2utt"))
        elif (self.path / "utt2spk").exists():
            speakers = grouped(read_keyed(self.file("utt2spk")))
        else:
            return grouped({key: self.place_of(key).recording for key in keys})
        listed = {key for utterances in speakers.values() for key in utterances}
        if unlisted := [key for key in keys if key not in listed]:
            self.left_out = dict.fromkeys(unlisted, "it has no speaker in spk2utt or utt2spk")
            log.warning(
                "%d utterances of %s have no speaker, and are left out: %s",
                len(unlisted),
                self.table,
                first_few(unlisted, 5),
            )
        if not listed:
            raise KaldiMllrError(f"{self.path} holds no speech.\n{CURE}")
        return speakers

    @cached_property
    def _segments(self) -> dict[str, Clip]:
        return read_segments(self.path) if (self.path / "segments").is_file() else {}

    def place_of(self, key: str) -> Clip:
        """The recording that the utterance is part of, and where it starts."""
        return (self.clips or self._segments).get(key) or Clip(key, "")

    @cached_property
    def text(self) -> dict[str, str]:
        return read_keyed(self.file("text")) if (self.path / "text").is_file() else {}

    def transcript(self, key: str) -> str:
        """As it was typed. In Kaldi's ``text``, bytes that are not UTF-8 pass through."""
        if key not in self.text:
            raise Unusable(f"it has no transcript in {self.path / 'text'}")
        return self.text[key]


def grouped(utt2spk: dict[str, str]) -> dict[str, list[str]]:
    speakers: dict[str, list[str]] = {}
    for key in sorted(utt2spk, key=lambda key: (encode(utt2spk[key]), encode(key))):
        speakers.setdefault(utt2spk[key] or key, []).append(key)
    return speakers
