"""Runs ``kaldi-mllr`` in a fork of a process that has imported it already.

The scripts' tests call the command hundreds of times, and starting Python for each would
take much of their time. The tests of stops, of the wheel and of other versions start it anew.
"""

import ast
import gc
import os
import signal
import socket
import sys
from pathlib import Path

CLIENT = """\
#!{python} -IS
import _socket, os, sys
line = _socket.socket(_socket.AF_UNIX)
line.connect({address!r})
streams = b"".join(number.to_bytes(4, sys.byteorder) for number in range(3))
line.sendmsg([b"."], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, streams)])
line.sendall(ascii((sys.argv, os.getcwd(), dict(os.environ))).encode())
line.shutdown(_socket.SHUT_WR)
os._exit((line.recv(1) or b"\\1")[0])
"""


def run(line, main):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number, stream in enumerate(socket.recv_fds(line, 1, 3)[1]):
        os.dup2(stream, number)
        os.close(stream)
    sys.argv, folder, env = ast.literal_eval(line.makefile().read())
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    status = main()
    sys.stderr.flush()
    line.send(bytes([status]))


def serve(folder):
    """Puts the command into ``folder``, and says so with a line."""
    from kaldi_mllr.cli.main import NAMES, load, main
    from kaldi_mllr.recipe.script import SCRIPTS, script_class

    for name in (*NAMES, "job"):
        load(name)
    for name in SCRIPTS:
        script_class(name)
    gc.freeze()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    (server := socket.socket(socket.AF_UNIX)).bind(address := str(folder / "socket"))
    server.listen()
    (folder / "kaldi-mllr").write_text(CLIENT.format(python=sys.executable, address=address))
    (folder / "kaldi-mllr").chmod(0o755)
    print(flush=True)
    while True:
        with server.accept()[0] as line:
            if not os.fork():
                run(line, main)
                return


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
