"""Locks on files. The system frees them when their owner ends, however it ends."""

import contextlib
import errno
import fcntl
import logging
import os
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger(__name__)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def locked(path: Path, wait: bool = False) -> Iterator[None]:
    """Unless it may ``wait``, it raises ``BlockingIOError`` if another run has the lock.

    The owner may remove the file, which ``filelock`` does not allow.
    """
    while True:
        with open(path, "ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                said = "%s is on a file system without locks; let no other run write there"
                log.warning(said, path.parent)
            # Its last owner may have removed it meanwhile.
            if os.fstat(file.fileno()).st_nlink:
                yield
                return


def flush_to_disk(path: Path) -> None:
    """A file, or a folder's list of names. Some file systems cannot."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    finally:
        os.close(descriptor)
