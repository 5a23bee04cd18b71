"""What local/decode_mllr.sh asks after each pass."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..adapt.schedule import Change, Schedule
from ..base.option import OptionGroup, option
from ..errors import KaldiMllrError
from ..io.details import UNCERTAINTY_KEY, read_details
from ..io.files import plain
from ..io.text import read_keyed, read_lists, read_spk2utt, read_symbols
from .command import command, print_assignments

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ScheduleOptions(OptionGroup):
    passes: int = option(1, "The number of the last pass that may run.", minimum=1, maximum=1000)
    always_search: bool = option(False, "Search in every pass, until the words stay the same.")
    drafts: bool = option(False, "A search that a rescoring can follow may use a stand-in.")


def _history(
    spk2utt: dict[str, list[str]], words: dict[str, list[str]], folders: Sequence[str]
) -> tuple[dict[str, int], dict[str, Change], list[Change]]:
    """Each speaker's latest pass and what that changed, and the changes of the last folder."""
    numbers: dict[str, int] = {}
    changes: dict[str, Change] = {}
    latest: dict[str, Change] = {}
    for folder in map(Path, folders):
        before, words = words, read_lists(plain(folder / "text"))
        taken, details = read_symbols(plain(folder / "speakers")), read_details(folder)
        files = folder.glob("risk.*")
        risks = {key: float(risk) for f in files for key, risk in read_keyed(plain(f)).items()}
        latest = {
            speaker: Change.between(
                (before.get(key, []) for key in keys),
                (words.get(key, []) for key in keys),
                details.get(speaker, {}).get(UNCERTAINTY_KEY, 0.0),
                sum(risks.get(key, 0.0) for key in keys),
            )
            for speaker, keys in spk2utt.items()
            if speaker in taken
        }
        numbers, changes = numbers | taken, changes | latest
    return numbers, changes, list(latest.values())


def _first(
    spk2utt: dict[str, list[str]], words: dict[str, list[str]], spk2utt_file: str
) -> dict[str, int]:
    if not any(key in words for keys in spk2utt.values() for key in keys):
        raise KaldiMllrError(
            f"the first pass has no lattice for any utterance of {spk2utt_file}.\n"
            "Give a --si-dir that decoded this data, or see the first pass's logs."
        )
    numbers = {name: int(any(map(words.get, keys))) for name, keys in spk2utt.items()}
    if lost := [name for name, number in numbers.items() if not number]:
        log.warning("decoding unadapted, since the first pass found no words: %s", " ".join(lost))
    return numbers


def _drafts(folders: Sequence[str]) -> list[str]:
    """The speakers whose lattices the last pass may have left with a stand-in's scores."""
    path = Path(*folders[-1:], "drafts")
    return list(read_lists(plain(path))) if folders and path.exists() else []


@command(
    "<spk2utt> <unadapted-words> [<finished-pass-dir>...]",
    "kaldi-mllr schedule --passes=4 data/test/spk2utt data/test/text",
)
def run(spk2utt_file: str, unadapted_words: str, *pass_dirs: str, options: ScheduleOptions) -> None:
    """Tell local/decode_mllr.sh which pass comes next, as shell assignments.

    Odd passes search and even ones rescore. Each takes the speakers whose words are still
    changing. What it prints is for the scripts.
    """
    spk2utt, words = read_spk2utt(spk2utt_file), read_lists(unadapted_words)
    numbers, changes, latest = _history(spk2utt, words, pass_dirs)
    done = max(numbers.values(), default=0)
    number, action, chosen = 1, "search", {} if pass_dirs else _first(spk2utt, words, spk2utt_file)
    schedule = Schedule(options.passes, options.always_search, drafts=options.drafts)
    # Those get another pass in any case, even if a run is resumed with fewer.
    drafts = [name for name in _drafts(pass_dirs) if numbers.get(name)]
    last = done + 1 if drafts else options.passes if pass_dirs else 0
    for number in range(max(done, 1) + 1, last + 1):
        action = "search" if schedule.searches(number) else "rescore"
        # Lattices that have been rescored gain from a second time only if the first changed much.
        chosen = {
            name: number
            for name, change in changes.items()
            if schedule.should_run(number, change)
            and numbers[name] >= (1 if action == "search" or change.is_unexpected else number - 1)
        } | dict.fromkeys(drafts, number)
        if chosen:
            break
    share = sum(c.changed for c in latest) / max(sum(c.words for c in latest), 1)
    print_assignments(
        {
            "pass": str(number),
            "action": action if chosen else "write",
            "drafts": [name for name in chosen if schedule.is_draft(number, changes.get(name))],
            "speakers": [f"{name} {last}" for name, last in (chosen or numbers).items()],
            "changed": f"{share:.1%}",
        }
    )
