"""What the recipe scripts say on the console when they end."""

import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from ..base.option import OptionGroup, option
from ..corpus.checks import is_mostly_lost
from ..errors import KaldiMllrError, counted, first_few
from ..io.details import read_details
from ..io.kaldi.posteriors import POSTERIORS
from ..io.kaldi.tables import read_table
from ..io.text import read_keyed, read_lists, read_spk2utt, read_symbols
from ..search.word_errors import unscorable
from .command import command, print_assignments

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SummaryOptions(OptionGroup):
    words: str | None = option(None, "The decoded words, to name the utterances without any.")
    alignments: str | None = option(None, "Instead: rspecifier of the alignments.")
    logs: str | None = option(None, "Where the jobs' logs are. By default <dir>/log.")
    reference: str | None = option(None, "Transcripts: prints whether they can be scored against.")
    symbols: str | None = option(None, "The graph's words.txt, for that.")


def _say_lost(keys: list[str], options: SummaryOptions, logs: str, needs_most: bool) -> None:
    if options.alignments:
        done = {key for key, _ in read_table(options.alignments, POSTERIORS["ali"])}
        what, cure = "alignment", "check their transcripts, or raise --retry-beam"
    else:
        done, what, cure = set(read_keyed(str(options.words))), "lattice", f"see {logs}"
    if len(lost := [key for key in keys if key not in done]) == len(keys):
        raise KaldiMllrError(f"no utterance has any {what}.\nSee the logs in {logs}.")
    if needs_most and is_mostly_lost(len(lost), len(keys) - len(lost)):
        raise KaldiMllrError(
            f"{len(lost)} of {len(keys)} utterances have no {what}: {first_few(lost, 5)}.\n"
            f"{cure[0].upper()}{cure[1:]}."
        )
    # Not under --quiet: a script checks each pass, and names the utterances once.
    if lost and log.isEnabledFor(logging.INFO):
        share = f"{len(lost)} of {len(keys)}"
        log.warning("%s utterances have no %s: %s; %s", share, what, first_few(lost), cure)


def _say_adapted(speakers: list[str], folder: Path) -> None:
    details, unadapted = read_details(folder), defaultdict(list)
    with_speech = [record for record in details.values() if record["utterances"]]
    if with_speech and not any(record.get("fits", True) for record in with_speech):
        raise KaldiMllrError(
            "no speaker's speech fits the states that it was aligned or decoded to.\n"
            "Check that the transcripts go with the recordings, and the lang folder and features "
            "with the model."
        )
    for speaker in speakers:
        if not (record := details.get(speaker)) or not record["adapted"]:
            unadapted[(record or {}).get("refusal", "no usable speech")].append(speaker)
    for why, names in unadapted.items():
        said = f"{counted(len(names), 'speaker')} not adapted to ({why}): {first_few(names)}"
        log.warning("%s", said, extra={"kind": why})
    adapted = len(speakers) - sum(map(len, unadapted.values()))
    log.info("adapted to %d of %d speakers", adapted, len(speakers))


@command("<spk2utt> [<dir>]", "kaldi-mllr summarise data/test/spk2utt exp/tri1_adapted")
def run(spk2utt_file: str, folder: str = "", *, options: SummaryOptions) -> None:
    """Say who was adapted to in a script's folder, who was not, and what was left out."""
    spk2utt = read_spk2utt(spk2utt_file)
    if options.words or options.alignments:
        keys = [key for listed in spk2utt.values() for key in listed]
        _say_lost(
            keys, options, options.logs or f"{folder or spk2utt_file}/log", needs_most=bool(folder)
        )
    if folder:
        _say_adapted(list(spk2utt), Path(folder))
    if options.reference and options.symbols:
        if problem := unscorable(read_lists(options.reference), read_symbols(options.symbols)):
            log.warning("no error rate is given for %s: %s", options.reference, problem)
        print_assignments({"scorable": "false" if problem else "true"})
