"""A folder of recordings as utterances, each with its key, its speaker and its words."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import KaldiMllrError, Unusable
from ...kaldi.folders.exp_dir import TIME_UNITS, AudioOptions
from ...kaldi.wav_scp import Clip
from ..recording import read_header, stated_seconds
from ..results.textgrid import Tier
from .channels import speaker_channels
from .layouts.beside import Reading, read_transcript
from .layouts.segment import Segment
from .pairing import Pairing
from .passages import Window, utterances_of

log = logging.getLogger(__name__)
# Folders that hold a corpus's audio or a part of it, and are not named for a speaker.
_NO_SPEAKER = re.compile(r"(?i)(wavs?|flac|mp3|audio|clips|train|dev|test)[0-9]*([-_].*)?")
# No one's words are shorter than this on average.
_WORD_SECONDS = 0.1
_NO_TRANSCRIPT = (
    "it has no transcript: none lies beside it, and no list names it; if they are elsewhere, give "
    "--transcripts"
)


@dataclass(frozen=True)
class Entry:
    """One utterance. ``speaker`` is the name as it was written. Without a ``text`` there is a
    ``problem``."""

    speaker: str
    clip: Clip
    text: str | None = None
    source: Path | None = None
    problem: str = ""


def as_key(name: str) -> str:
    return re.sub(r"[\s\x00-\x20\x7f]", "_", name)


def _folder_speakers(files: list[Path], top: Path) -> list[str]:
    """Each subfolder of ``top``; but where names repeat within one, each of its innermost."""
    home, places = top.resolve().name or "speaker", [path.relative_to(top) for path in files]

    def owner(folders: tuple[str, ...]) -> tuple[str, ...]:
        skipped = len(folders) > 1 and _NO_SPEAKER.fullmatch(folders[0])
        return owner(folders[1:]) if skipped else folders[:1]

    stems = Counter(
        (owner(folder.parts), stem) for folder, stem in {(p.parent, p.stem) for p in places}
    )
    nested = {first for (first, _), count in stems.items() if count > 1}
    folders = [place.parent.parts for place in places]
    return ["-".join(f if owner(f) in nested else owner(f)) or home for f in folders]


def _keys(files: list[Path], speakers: list[str]) -> Iterator[str]:
    names, taken = [as_key(audio.stem) for audio in files], set()
    owners = Counter(name for name, _ in {*zip(names, speakers, strict=True)})
    if max(owners.values(), default=0) > 1:
        names = [f"{as_key(who)}-{name}" for who, name in zip(speakers, names, strict=True)]
    for name, audio in zip(names, files, strict=True):
        key, copies = name, 1
        while key in taken:
            copies += 1
            key = f"{name}-{copies}"
        if key != name:
            log.warning('%s has the name of another recording, so its key is "%s"', audio, key)
        taken.add(key)
        yield key


def _in_seconds(segments: list[Segment], clip: Clip, unit: str | None) -> list[Segment]:
    """Whole numbers count the one unit in which they fit both the recording and their words.

    One such segment from 0 is the whole recording, as in TIMIT.
    """
    if not all(isinstance(s.end, int) and isinstance(s.start, int) for s in segments):
        return segments
    if len(segments) == 1 and not segments[0].start and not unit:
        return [segments[0]._replace(end=None)]
    header, last = read_header(clip), max(segment.end or 0 for segment in segments)
    rates = {name: rate or header.rate or 1 for name, rate in TIME_UNITS.items()}
    per_word = sum((s.end or 0) - s.start for s in segments) / max(
        sum(len(s.text.split()) for s in segments), 1
    )
    fitting = [
        name
        for name, rate in rates.items()
        if name != "cs"
        and last / rate < 1.1 * header.seconds + 2
        and per_word / rate > _WORD_SECONDS
    ]
    if not unit and len(fitting) != 1 and header.seconds:
        ends = (f"{last / rates[name]:.4g} s with --time-unit={name}" for name in fitting or rates)
        raise Unusable(f"its times do not say what they count: they end at {', or '.join(ends)}")
    rate = rates[unit or [*fitting, "s"][0]]
    return [s._replace(start=s.start / rate, end=(s.end or 0) / rate) for s in segments]


class PlainFolder:
    """``path`` may be one file. A recording is cut into its segments if it has several speakers, or
    if the work is ``with_texts``.

    ``tiers`` has each recording's TextGrid. ``layouts`` and ``speaker_sources`` count where the
    words and the speakers came from. ``unused`` has the files or tiers for each reason.
    ``windows`` are stretches with their texts in order, each with the key of any turn to be found.
    """

    def __init__(self, path: Path, options: AudioOptions, with_texts: bool) -> None:
        self._options, self._unchosen = options, dict[str, Sequence[Segment]]()
        self._tier_names = [
            name.strip() for name in (options.tiers or "").split(",") if name.strip()
        ]
        self._pairing = pairing = Pairing(
            path, options.encoding, options.transcripts, options.columns or ""
        )
        if pairing.conflict and with_texts:
            raise KaldiMllrError(pairing.conflict)
        self.top, self.entries = pairing.top, dict[str, Entry]()
        self.tiers: dict[str, list[Tier]] = {}
        self.windows: dict[str, tuple[Clip, list[tuple[str, str]]]] = {}
        self.layouts, self.speaker_sources = Counter[str](), Counter[str]()
        self.unused: dict[str, list[str]] = defaultdict(list)
        for file, why in pairing.unused.items():
            self.unused[why].append(str(file))
        files = self._wanted(pairing.recordings)
        folders = _folder_speakers(files, self.top)
        keys = zip(_keys(files, folders), files, strict=True)
        clips = [Clip(key, str(audio), is_path=True) for key, audio in keys]
        readings = [self._read(audio, clip) for audio, clip in zip(files, clips, strict=True)]
        seen = {tier.name.strip() for tiers in self.tiers.values() for tier in tiers}
        for name in self._tier_names:
            if name not in seen:
                self.unused["no TextGrid has a tier of that name"].append(f'"{name}" of --tiers')
        named = {segment.speaker for parts, _ in readings for segment in parts} - {""}
        # One name throughout, such as a tier's, does not tell several folders' speakers apart.
        self._names_count = len(named) > 1 or len(set(folders)) == 1
        for clip, folder, (segments, problem) in zip(clips, folders, readings, strict=True):
            self._add(clip, folder, segments, problem, with_texts)

    def _wanted(self, recordings: list[Path]) -> list[Path]:
        """A list that the user names also picks the recordings."""
        if not (choice := self._options.transcripts) or not Path(choice).is_file():
            return recordings
        if not (wanted := [audio for audio in recordings if audio in self._pairing.listed]):
            raise KaldiMllrError(
                f"{choice} has no words for any recording in {self.top}.\n"
                "Give a list with a recording's name and its words on each line."
            )
        if others := [str(audio) for audio in recordings if audio not in self._pairing.listed]:
            self.unused[f"{choice} does not list it"] = others
        return wanted

    def _read(self, audio: Path, clip: Clip) -> tuple[list[Segment], str]:
        """Its segments, or else why it has none."""
        pairing = self._pairing
        source = pairing.beside.get(audio)
        try:
            if source:
                reading = read_transcript(
                    source,
                    self._options.encoding,
                    self._options.columns or "",
                    self._tier_names,
                    lambda: read_header(clip).channels == 1,
                )
                self.layouts[f"{source.suffix} files ({reading.layout})"] += 1
            elif audio in pairing.listed:
                source, segments = pairing.listed[audio]
                reading = Reading("a list", segments)
                self.layouts[str(source)] += 1
            else:
                return [], _NO_TRANSCRIPT
            segments = _in_seconds(reading.segments, clip, self._options.time_unit)
        except KaldiMllrError as error:
            reason = " ".join(str(error).replace(f"{source}: ", "").splitlines())
            return [], f"its transcript cannot be read: {source}: {reason}"
        if reading.tiers:
            self.tiers[clip.recording] = list(reading.tiers)
            self._unchosen[clip.recording] = reading.unchosen
        for name, why in reading.left_out.items():
            self.unused[f"{why}; --tiers names the tiers that are speech"].append(
                f'the tier "{name}" of {source}'
            )
        return segments, ""

    def _speaker(self, audio: Path, folder: str, named: str) -> tuple[str, str]:
        """A recording's only speaker, and where the name is from."""
        if count := self._options.speaker_characters:
            return audio.stem[:count], f"the first {count} characters of the files' names"
        if listed := self._pairing.speakers.get(audio):
            return listed[1], str(listed[0])
        return (named, "the transcripts") if named and self._names_count else (folder, "folders")

    def _add(
        self, clip: Clip, folder: str, segments: list[Segment], problem: str, with_texts: bool
    ) -> None:
        audio, pairing = Path(clip.source), self._pairing
        source = pairing.beside.get(audio) or pairing.listed.get(audio, (None,))[0]
        is_timed = bool(segments) and segments[0].end is not None
        names = list(dict.fromkeys(segment.speaker for segment in segments))
        # Without words to align, nothing tells where turns without times lie.
        names = names if is_timed or with_texts or len(names) < 2 else [""]
        speaker, origin = self._speaker(audio, folder, names[0] if len(names) == 1 else "")
        self.speaker_sources[origin if len(names) < 2 else "the transcripts"] += 1
        channels = self._channels(clip, segments) if is_timed else {}
        if len(names) < 2 and not (with_texts and is_timed):
            text = " ".join(s.text for s in sorted(segments, key=lambda s: s.start))
            whole = replace(clip, channel=channels.get("".join(names), -1))
            self.entries[clip.recording] = Entry(
                speaker, whole, text if segments else None, source, problem
            )
            return
        windows: list[Window] = []
        exact, cues = (
            [s for s in segments if (with_texts and s.is_hint) == side] for side in (0, 1)
        )
        if cues:
            cues, windows = utterances_of(
                cues, is_timed and (stated_seconds(clip.source) or read_header(clip).seconds)
            )
        keys = [f"{clip.recording}#{number + 1:04}" for number in range(len(cues + exact))]
        keys = [clip.recording] if len(keys) == len(cues) == 1 else keys
        for key, (text, start, end, name, channel, _) in zip(keys, cues + exact, strict=True):
            channel = channel if channel >= 0 and channels else channels.get(name, -1)
            who = name if name and len(names) > 1 else speaker
            self.entries[key] = Entry(
                who, replace(clip, start=start, end=end, channel=channel), text, source
            )
        for start, end, texts in windows:
            turns = [(keys[number] if number >= 0 else "", text) for number, text in texts]
            self.windows[f"{clip.recording}, part {len(self.windows) + 1}"] = (
                replace(clip, start=start, end=end),
                turns,
            )

    def _channels(self, clip: Clip, segments: list[Segment]) -> dict[str, int]:
        """Each speaker's, if the recording has several. A transcript may name them."""
        turns = [*segments, *self._unchosen.get(clip.recording, ())]
        named = {turn.speaker: turn.channel for turn in turns if turn.channel >= 0}
        has_several = named or len({turn.speaker for turn in turns}) > 1
        if not has_several or (count := read_header(clip).channels) < 2:
            return {}
        return named or speaker_channels(clip, turns, count)

    def transcript(self, key: str) -> str:
        if (entry := self.entries[key]).text is None:
            raise Unusable(entry.problem)
        return entry.text
