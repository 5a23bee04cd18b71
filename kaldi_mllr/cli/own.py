import os
import shlex
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

from ..base.option import OptionGroup, option
from ..io.out_dir import OWNER_VARIABLE, OutDir
from ..io.shell import shell_command
from .command import command


@dataclass(frozen=True, kw_only=True)
class OwnOptions(OptionGroup):
    part: str = option("", "Own only the files of this name, so that other runs may write others.")


@command("<dir> <command>...", "kaldi-mllr own exp/ali -- bash local/align_mllr.sh")
def run(folder: str, *words: str, options: OwnOptions) -> None:
    """Run a script as the owner of a folder. When this is stopped, so are the script's jobs."""
    with OutDir(Path(folder), options.part) as out:
        env = os.environ | {OWNER_VARIABLE: out.owner}
        with shell_command(f"exec {shlex.join(words)}", env=env) as script:

            def suspend(*_: object) -> None:
                """The script has a session of its own, which Ctrl-Z does not reach."""
                os.killpg(script.pid, signal.SIGSTOP)
                signal.raise_signal(signal.SIGSTOP)
                os.killpg(script.pid, signal.SIGCONT)

            signal.signal(signal.SIGTSTP, suspend)
            # Unlike script.wait, this holds no lock that a signal's handler would need.
            ended = os.waitid(os.P_PID, script.pid, os.WEXITED | os.WNOWAIT)
            if ended and ended.si_code != os.CLD_EXITED:
                os.killpg(script.pid, signal.SIGTERM)
            status = script.wait()
    sys.exit(status if status >= 0 else 128 - status)
