"""What the recipe scripts say on the console when they end."""

from __future__ import annotations

import logging
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from ..adapt.outputs import why_unadapted
from ..base.option import OptionGroup, option
from ..errors import KaldiMllrError, some_of
from ..io.details import read_details
from ..io.text import read_keyed, read_spk2utt
from .command import Command

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SummaryOptions(OptionGroup):
    words: str | None = option(None, "The decoded words, to name the utterances without any.")


def run(args: list[str], options: SummaryOptions) -> None:
    """Say who was adapted to in a script's folder, who was not, and what was left out."""
    spk2utt, details = read_spk2utt(args[0]), read_details(Path(args[1]))
    keys = [key for own in spk2utt.values() for key in own]
    if options.words:
        done = read_keyed(options.words)
        if len(lost := [key for key in keys if key not in done]) == len(keys):
            raise KaldiMllrError(f"no utterance was decoded.\nSee the logs in {args[1]}/log.")
        if lost:
            log.warning("%d utterances have no lattice: %s", len(lost), some_of(lost))
    unadapted = defaultdict(list)
    for speaker in spk2utt:
        if not (record := details.get(speaker)) or not record["adapted"]:
            why = why_unadapted(record, counted=False) if record else "no usable speech"
            unadapted[why].append(speaker)
    for why, names in unadapted.items():
        log.warning("%d speakers are not adapted to (%s): %s", len(names), why, some_of(names))
    adapted = len(spk2utt) - sum(map(len, unadapted.values()))
    log.info("adapted to %d of %d speakers", adapted, len(spk2utt))


COMMAND = Command(
    run,
    "<spk2utt> <dir>",
    "kaldi-mllr summarise data/test/spk2utt exp/tri1/decode_mllr",
    (SummaryOptions,),
)
