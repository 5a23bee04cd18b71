from dataclasses import dataclass
from pathlib import Path

from ..adapt.model import OpenedModel
from ..base.option import OptionGroup, option
from ..io.exp_dir import ExpDir
from ..methods.options import Options
from ..tasks.find_speakers import regroup_folder
from .command import command, print_assignments


@dataclass(frozen=True, kw_only=True)
class GroupOptions(OptionGroup):
    alignments: str | None = option(None, "Rspecifier of labels. Else each utterance is a group.")


@command(
    "<exp-dir> <data-dir> <new-data-dir>", "kaldi-mllr group exp/tri1 data/test data/test_alone"
)
def run(exp_dir: str, data: str, new_data: str, *, options: GroupOptions) -> None:
    """Make a data folder whose speakers are groups of one voice, for --find-speakers."""
    plain = Options.of({"space": "feature", "method": "full"})
    model = OpenedModel(ExpDir(exp_dir), plain)
    count = regroup_folder(model, data, options.alignments, Path(new_data))
    print_assignments({"num_groups": str(count)})
