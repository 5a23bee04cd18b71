from pathlib import Path

from ..io.out_dir import OutDir
from .command import command


@command("<work-dir> <dir> [<pattern>...]", "kaldi-mllr publish exp/ali/new exp/ali 'ali.*.gz'")
def run(work_dir: str, out_dir: str, *patterns: str) -> None:
    """Replace a folder's result by a finished one. Earlier files that match a pattern go."""
    with OutDir(folder := Path(out_dir)) as out:
        earlier = (path for pattern in patterns for path in folder.glob(pattern))
        out.publish(Path(work_dir), [str(p.relative_to(folder)) for p in earlier if not p.is_dir()])
