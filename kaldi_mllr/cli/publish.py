from pathlib import Path

from ..io.out_dir import OutDir
from .command import Command


def run(args: list[str]) -> None:
    """Replace a folder's result by a finished one. Earlier files that match a pattern go."""
    with OutDir(folder := Path(args[1])) as out:
        earlier = (path for pattern in args[2:] for path in folder.glob(pattern))
        out.publish(Path(args[0]), [str(p.relative_to(folder)) for p in earlier if not p.is_dir()])


COMMAND = Command(
    run, "<work-dir> <dir> [<pattern>...]", "kaldi-mllr publish exp/ali/new exp/ali 'ali.*.gz'"
)
