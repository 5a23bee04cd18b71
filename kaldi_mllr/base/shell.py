"""Shell commands that never outlive us."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Iterator
from typing import Any

# A command is first asked to end, so that it can cancel its jobs on a cluster.
_GRACE_SECONDS = 0.5


def _end(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGTERM)
        os.killpg(process.pid, signal.SIGCONT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_SECONDS)


@contextlib.contextmanager
def shell_command(command: str, **streams: Any) -> Iterator[subprocess.Popen[bytes]]:
    """All its processes end with the block, or with this process if that is killed."""
    watched, lifeline = os.pipe()
    # The watcher ends the command's process group if the lifeline closes without a word.
    ending = f"kill -TERM 0; kill -CONT 0; sleep {_GRACE_SECONDS}; kill -KILL 0"
    watcher = f"( (trap '' TERM; read -r _ <&{watched} || {{ {ending}; }}) &>/dev/null & )\n"
    # With pipefail a failure anywhere in the command is seen, not only in its last part.
    shell = ["bash", "-o", "pipefail", "-c"]

    try:
        process = subprocess.Popen(
            [*shell, watcher + command], start_new_session=True, pass_fds=[watched], **streams
        )
        try:
            yield process
        finally:
            if process.poll() is None:
                _end(process)
            else:
                os.write(lifeline, b"\n")
            for stream in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    stream.close()
    finally:
        os.close(watched)
        os.close(lifeline)
