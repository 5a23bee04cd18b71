"""Parsing of rspecifiers and wspecifiers."""

import re
from dataclasses import dataclass

from ..errors import KaldiMllrError

# Tells a table specifier from a file's name.
TABLE_PREFIX = r"(?:\w+,)*(?:ark|scp)(?:,\w+)*:"
_READ_OPTIONS = {"b", "t", "o", "no", "p", "np", "s", "ns", "cs", "ncs", "bg"}
_WRITE_OPTIONS = {"b", "t", "f", "nf", "p"}


@dataclass(frozen=True)
class Rspecifier:
    """A table to read; the flags are Kaldi's ``s``, ``cs`` and ``p``."""

    name: str
    script: bool
    sorted: bool
    called_sorted: bool
    permissive: bool


@dataclass(frozen=True)
class Wspecifier:
    """A table to write, as an archive, a script file or both."""

    archive: str | None
    script: str | None
    binary: bool
    permissive: bool


def _split(text: str, allowed: set[str], kinds: list[list[str]]) -> tuple[list[str], str]:
    head, colon, name = text.partition(":")
    words = [word for word in re.split("[, ]", head) if word]
    if not colon or [word for word in words if word in ("ark", "scp")] not in kinds:
        forms = " or ".join(f'"{",".join(kind)}:"' for kind in kinds)
        raise KaldiMllrError(
            f'"{text}" is not a table specifier.\nIt starts with {forms}, as in "ark:{text}".'
        )
    if unknown := set(words) - allowed - {"ark", "scp"}:
        raise KaldiMllrError(
            f'"{text}" has the unknown option "{min(unknown)}".\n'
            f"The options are {', '.join(sorted(allowed))}."
        )
    return words, name


def _last(words: list[str], on: str, off: str, default: bool = False) -> bool:
    return next((word == on for word in reversed(words) if word in (on, off)), default)


def parse_rspecifier(text: str) -> Rspecifier:
    words, name = _split(text, _READ_OPTIONS, [["ark"], ["scp"]])
    flags = (_last(words, flag, "n" + flag) for flag in ("s", "cs", "p"))
    return Rspecifier(name, "scp" in words, *flags)


def parse_wspecifier(text: str, binary: bool = True) -> Wspecifier:
    words, name = _split(text, _WRITE_OPTIONS, [["ark"], ["scp"], ["ark", "scp"]])
    binary, permissive = _last(words, "b", "t", binary), "p" in words
    if "scp" not in words:
        return Wspecifier(name, None, binary, permissive)
    if "ark" not in words:
        return Wspecifier(None, name, binary, permissive)
    archive, comma, script = name.partition(",")
    if not comma or archive in ("", "-") or archive.startswith("|"):
        raise KaldiMllrError(
            f'"{text}" needs an archive that is a plain file, and a script file.\n'
            'Write it as "ark,scp:out.ark,out.scp".'
        )
    return Wspecifier(archive, script, binary, permissive)
