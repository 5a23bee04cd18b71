import itertools
import logging
import os
import stat
from pathlib import Path

from ..errors import KaldiMllrError
from ..kaldi.files import plain, write_bytes
from .command import command

log = logging.getLogger(__name__)
LINES = """\
Add to run.sh, wherever steps/decode_fmllr.sh could stand:

  local/train_mllr_prior.sh --nj 4 --cmd "$train_cmd" data/train data/lang exp/tri1  # optional
  local/decode_mllr.sh --nj 4 --cmd "$decode_cmd" exp/tri1/graph data/test exp/tri1/decode_mllr

and wherever steps/align_fmllr.sh could:

  local/align_mllr.sh --nj 4 --cmd "$train_cmd" data/train data/lang exp/tri1 exp/tri1_ali
"""


def _shipped(name: str) -> Path:
    """A wheel holds the folder inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def _set_aside(path: Path) -> Path:
    """Under a name that is free."""
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in itertools.count())
    return path.rename(next(name for name in names if not os.path.lexists(name)))


@command("<recipe-dir>", "kaldi-mllr install .")
def run(recipe_dir: str) -> None:
    """Put the local/ scripts and conf/mllr/ presets into a Kaldi recipe.

    A script that differs from ours is replaced, and kept with .old added to its name. A preset that
    is there stays as it is.
    """
    recipe = Path(recipe_dir)
    if not recipe.is_dir():
        raise KaldiMllrError(f"{recipe} is not a folder.\nGive the folder that holds your run.sh.")
    files = {recipe / "local" / path.name: path for path in _shipped("local").glob("*.sh")}
    files |= {recipe / "conf/mllr" / path.name: path for path in _shipped("conf").glob("*.yaml")}
    written = 0
    for target, source in sorted(files.items()):
        content, is_script = source.read_bytes(), source.suffix == ".sh"
        if target.exists() and target.read_bytes() != content:
            if is_script:
                log.warning("%s differed from ours, and is kept as %s", target, _set_aside(target))
            else:
                log.warning("keeping your %s; to get ours, delete it and install again", target)
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(plain(target), content)
            written += 1
        if is_script:
            mode = stat.S_IMODE(target.stat().st_mode)
            target.chmod(mode | (mode & 0o444) >> 2)
    log.info(
        "Wrote %d files in %s; %d were there already.",
        written,
        recipe.resolve(),
        len(files) - written,
    )
    print(LINES, end="")
