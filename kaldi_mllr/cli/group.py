from dataclasses import dataclass
from pathlib import Path

from ..adapt.model import OpenedModel
from ..base.option import OptionGroup, option
from ..io.exp_dir import ExpDir
from ..methods.options import Options
from ..tasks.find_speakers import regroup_folder
from .command import Command, print_assignments


@dataclass(frozen=True, kw_only=True)
class GroupOptions(OptionGroup):
    alignments: str | None = option(None, "Rspecifier of labels. Else each utterance is a group.")


def run(args: list[str], options: GroupOptions) -> None:
    """Make a data folder whose speakers are groups of one voice, for --find-speakers."""
    plain = Options.of({"space": "feature", "method": "full"})
    model = OpenedModel(ExpDir(args[0]), plain)
    count = regroup_folder(model, args[1], options.alignments, Path(args[2]))
    print_assignments({"num_groups": str(count)})


COMMAND = Command(
    run,
    "<exp-dir> <data-dir> <new-data-dir>",
    "kaldi-mllr group exp/tri1 data/test data/test_alone",
    (GroupOptions,),
)
