from dataclasses import dataclass

from ..adapt.runner import CoresOption
from ..audio.corpus.validate import validate
from ..audio.lexicon.phone_map import lines_to_fill
from ..base.log import printable
from ..errors import KaldiMllrError, counted
from ..kaldi.folders.exp_dir import AudioOptions, ExpDir
from .command import command


@dataclass(frozen=True, kw_only=True)
class ValidateOptions(CoresOption, AudioOptions):
    """How the corpus is read."""


@command(
    "<model> <data> [<lexicon>]",
    "kaldi-mllr validate exp/tri1 recordings lexicon.txt",
    leading="transcripts tiers speaker-characters encoding",
)
def run(model: str, data: str, lexicon: str = "", *, options: ValidateOptions) -> None:
    """Show what would be read, and what is wrong with it, without decoding or aligning.

    <model>, <data> and <lexicon> are as for align. Without a lexicon, or with a graph's folder, it
    checks as for decode. The exit status is 1 if that run would fail.
    """
    report = validate(ExpDir(model, options), data, lexicon, options.cores)
    sections = {
        "Speakers": {name: counted(n, "utterance") for name, n in report.speakers.items()},
        "Words that the lexicon lacks": {
            word: f"{counted(n, 'time')}, first in {place}"
            for word, (n, place) in report.unknown_words.items()
        },
        "Not used": report.unused,
        "Would be skipped": report.skipped,
    }
    print(*map(printable, report.summary), sep="\n")
    for title, lines in sections.items():
        if lines:
            print(f"\n{title} ({len(lines)}):")
            print(
                *(printable(f"  {name}: {said}") for name, said in lines.items()),
                sep="\n",
                flush=True,
            )
    if phones := report.unknown_phones:
        print(f"\nPhones that the model lacks ({len(phones)}), as lines for --phone-map:")
        print(*lines_to_fill(phones), sep="\n", flush=True)
    if report.errors:
        raise KaldiMllrError("\n".join(report.errors))
