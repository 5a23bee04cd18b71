import importlib.util
import json
import os
import shutil
from pathlib import Path

from ..adapt.decoder import DecoderOptions
from ..errors import KaldiMllrError, require
from ..evaluation.scoring import format_table
from . import adapt, evaluate, report
from .command import Command

SAMPLE = Path(__file__).resolve().parents[1] / "sample"
_MARK = "SYNTHETIC"


def copy_sample(folder: Path) -> None:
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise KaldiMllrError(f"{folder} holds other files.\nGive a new or empty folder.")
    for source in sorted(SAMPLE.rglob("*"), key=lambda path: path.name != _MARK):
        if source.is_file():
            target = folder / source.relative_to(SAMPLE)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)


def _demonstrate(name: str) -> None:
    folders = ["exp/tri1", "data/test"]
    enrolment = ["exp/tri1_ali_test", "exp/tri1_adapted", "--spk2utt=data/test/adapt_order"]
    adapt.COMMAND("adapt", [*folders, *enrolment])
    options = evaluate.EvaluateOptions(ali_dir="exp/tri1_ali_test", amounts="1,3,10")
    methods = ['full label="Kaldi\'s MLLR"', "mdl-average", "auto"]
    result = evaluate.evaluate([*folders, *methods], options, DecoderOptions())
    result["title"] = "Demo on synthetic speech"
    Path("result.json").write_text(json.dumps(result))
    print(f"\nWord error rates (%) on synthetic speech:\n\n{format_table(result['rows'])}\n")
    print("For real speech, see the README.")
    print(f"Kaldi's files: {os.path.join(name, 'exp/tri1_adapted')}")
    if importlib.util.find_spec("matplotlib"):
        report.COMMAND("report", ["result.json", "report.html"])
        print(f"Report: {os.path.join(name, 'report.html')}")
    else:
        print('For a report as well, install the "report" extra.')


def run(args: list[str]) -> None:
    """Adapt and decode a small sample of synthetic speech, with no Kaldi.

    <out-dir>, by default demo, gets the sample as a recipe's folders, the adapted files and a
    report.
    """
    name, here = args[0] if args else "demo", os.getcwd()
    require("kaldifst", "decode")
    copy_sample(Path(name))
    print("The speech is synthetic: digits from espeak-ng, a model of low voices, four high ones.")
    # As in any recipe, the paths in the .scp files start at the recipe's folder.
    os.chdir(name)
    try:
        _demonstrate(name)
    finally:
        os.chdir(here)


COMMAND = Command(run, "[<out-dir>]", "kaldi-mllr demo")
