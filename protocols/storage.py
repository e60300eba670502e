"""Files that others may read at any moment, or that only one process may write."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from coblock.protocols.errors import InputError, writing

_BUSY_TRIES, _BUSY_SECONDS = 40, 0.05


def replace_file(path: Path, *parts: bytes) -> None:
    """`path` holds its old bytes or all the `parts`, and keeps its permissions. Raises OSError."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(path, partial)
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        for _ in range(_BUSY_TRIES):
            try:
                return os.replace(partial, path)
            except PermissionError:  # on Windows, for as long as a reader holds the file
                time.sleep(_BUSY_SECONDS)
        os.replace(partial, path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


@contextlib.contextmanager
def exclusive(path: Path, complaint: str) -> Iterator[None]:
    """Be the only user of `path`, or raise `complaint`. The system frees it if we are killed.

    The lock is a file beside it, which is removed again: `filelock` would leave one behind.
    """
    path = path.resolve()
    lock = path.with_name(f".{path.name}.lock")
    with contextlib.ExitStack() as stack:
        with writing(path):
            while True:
                file = stack.enter_context(open(lock, "ab"))
                if not _try_lock(file.fileno()):
                    raise InputError(complaint)
                with contextlib.suppress(FileNotFoundError):  # its last holder has just removed it
                    if os.path.samestat(os.fstat(file.fileno()), os.stat(lock)):
                        break
        try:
            yield
        finally:
            if sys.platform == "win32":
                file.close()  # it cannot remove an open file, and so none that another has locked
            with contextlib.suppress(OSError):
                lock.unlink()


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # a file system without locks must not stop the run
        return True
    return True
