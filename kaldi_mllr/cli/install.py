import hashlib
import json
import logging
import stat
from pathlib import Path

from ..errors import KaldiMllrError
from ..io.files import plain, write_bytes
from .command import command

log = logging.getLogger(__name__)
RECORD = ".kaldi-mllr-installed"
LINES = """\
Add to run.sh, wherever steps/decode_fmllr.sh could stand:

  local/train_mllr_prior.sh --nj 4 --cmd "$train_cmd" data/train data/lang exp/tri1  # optional
  local/decode_mllr.sh --nj 4 --cmd "$decode_cmd" --keep-gmms false \\
    exp/tri1/graph data/test exp/tri1/decode_mllr

and wherever steps/align_fmllr.sh could:

  local/align_mllr.sh --nj 4 --cmd "$train_cmd" data/train data/lang exp/tri1 exp/tri1_ali
"""


def _shipped(name: str) -> Path:
    """A wheel holds the folder inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else "not a file"


def _recorded(path: Path) -> dict[str, str]:
    """What earlier runs wrote. Without the record, any file that differs counts as the user's."""
    try:
        return dict(json.loads(path.read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


@command("<recipe-dir>", "kaldi-mllr install .")
def run(recipe_dir: str) -> None:
    """Put the local/ scripts and conf/mllr/ presets into a Kaldi recipe.

    Files from an earlier release are brought up to date. A file that you changed stays, and the
    new version is put beside it with .new added to its name.
    """
    recipe = Path(recipe_dir)
    if not recipe.is_dir():
        raise KaldiMllrError(f"{recipe} is not a folder.\nGive the folder that holds your run.sh.")
    files = {f"local/{path.name}": path for path in _shipped("local").glob("*.sh")}
    files |= {f"conf/mllr/{path.name}": path for path in _shipped("conf").glob("*.yaml")}
    record, written = _recorded(recipe / RECORD), 0
    for name, source in sorted(files.items()):
        target, digest = recipe / name, _digest(source)
        if target.exists() and _digest(target) not in (digest, record.get(name)):
            log.warning("keeping your %s; ours is beside it, as %s.new", target, target.name)
            target, name = recipe / f"{name}.new", f"{name}.new"
        if _digest(target) != digest:
            target.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(plain(target), source.read_bytes())
            written += 1
        if source.read_bytes().startswith(b"#!"):
            mode = stat.S_IMODE(target.stat().st_mode)
            target.chmod(mode | (mode & 0o444) >> 2)
        record[name] = digest
    write_bytes(
        plain(recipe / RECORD), json.dumps({"version": 1, "files": record}, indent=1).encode()
    )
    log.info(
        "Wrote %d files in %s; %d were there already.",
        written,
        recipe.resolve(),
        len(files) - written,
    )
    print(LINES, end="")
