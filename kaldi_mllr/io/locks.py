"""Locks on files. The system frees them when their owner ends, however it ends."""

import contextlib
import errno
import fcntl
import logging
import os
import weakref
from typing import BinaryIO

log = logging.getLogger(__name__)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_held: weakref.WeakSet[BinaryIO] = weakref.WeakSet()


def _leave_to_parent() -> None:
    """A forked worker must not keep a lock alive, nor write what its parent has buffered."""
    for file in (file for file in list(_held) if not file.closed):
        with open(os.devnull, "wb") as nothing:
            os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


os.register_at_fork(after_in_child=_leave_to_parent)


class NoLocks(Exception):
    """The file system has none."""


def lock(path: str | os.PathLike[str], wait: bool = False) -> BinaryIO | None:
    """The file, made if need be, and locked until it is closed. None if another run has it."""
    while True:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(open(path, "ab"))
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except BlockingIOError:
                return None
            except OSError as error:
                raise NoLocks if error.errno in _NO_LOCKS else error from None
            # Its last owner may have removed or renamed it meanwhile.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                    stack.pop_all()
                    _held.add(file)
                    return file


def lock_or_warn(path: str | os.PathLike[str], wait: bool = False) -> BinaryIO | None:
    """The same, but on a file system without locks the file is only opened."""
    try:
        return lock(path, wait)
    except NoLocks:
        log.warning(
            "%s is on a file system without locks, so make sure that no other run writes there",
            os.path.dirname(path),
        )
        return open(path, "ab")


def flush_to_disk(path: str | os.PathLike[str]) -> None:
    """A file, or a folder's list of names. Some file systems cannot."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    finally:
        os.close(descriptor)
