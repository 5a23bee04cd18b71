"""Writing a Kaldi data folder for the same utterances under other speakers, or for some of them."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from ...base.arrays import Array
from ..files import plain
from ..matrix import write_array
from ..stream import Writer, encode
from ..text import read_keyed, write_lines

_BY_UTTERANCE = ("feats.scp", "text", "segments", "utt2dur", "utt2num_frames")
_BY_RECORDING = ("wav.scp", "reco2dur", "reco2file_and_channel", "stm", "glm", "frame_shift")


def write_speakers(folder: Path, spk2utt: Mapping[str, list[str]]) -> None:
    write_lines(
        folder / "spk2utt", {s: " ".join(sorted(ks, key=encode)) for s, ks in spk2utt.items()}
    )
    write_lines(folder / "utt2spk", {key: name for name, keys in spk2utt.items() for key in keys})


def write_regrouped(
    source: Path, folder: Path, final: Path, spk2utt: Mapping[str, list[str]], cmvn: Iterable[Array]
) -> None:
    """Into ``folder``, which will be named ``final``. ``cmvn`` has each speaker's statistics."""
    folder.mkdir(parents=True, exist_ok=True)
    write_speakers(folder, spk2utt)
    keys = {key for listed in spk2utt.values() for key in listed}
    for name in (name for name in _BY_UTTERANCE if (source / name).is_file()):
        table = read_keyed(plain(source / name))
        write_lines(folder / name, {key: rest for key, rest in table.items() if key in keys})
    for name in (name for name in _BY_RECORDING if (source / name).is_file()):
        shutil.copyfile(source / name, folder / name)
    places = {}
    with open(folder / "cmvn.ark", "wb") as archive:
        for name, stats in zip(spk2utt, cmvn, strict=True):
            archive.write(encode(name) + b" ")
            places[name] = f"{final / 'cmvn.ark'}:{archive.tell()}"
            write_array(writer := Writer(True), stats)
            archive.write(writer.value())
    write_lines(folder / "cmvn.scp", places)


def write_parts(source: Path, parts: Mapping[Path, list[str]]) -> None:
    """Each folder gets its utterances of ``source``, with their speakers."""
    utt2spk = read_keyed(plain(source / "utt2spk"))
    for folder, keys in parts.items():
        spk2utt: dict[str, list[str]] = {}
        for key in keys:
            spk2utt.setdefault(utt2spk[key], []).append(key)
        write_speakers(folder, spk2utt)
    by_recording = (source / "segments").is_file()
    for name in (
        name for name in (*_BY_UTTERANCE, "wav.scp", "cmvn.scp") if (source / name).is_file()
    ):
        table = read_keyed(plain(source / name))
        for folder, keys in parts.items():
            wanted: Iterable[str] = {utt2spk[key] for key in keys} if name == "cmvn.scp" else keys
            wanted = table if name == "wav.scp" and by_recording else wanted
            write_lines(folder / name, {key: table[key] for key in wanted if key in table})
