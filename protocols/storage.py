"""Writing a file that others may read, or that must survive a crash, at any moment."""

import contextlib
import os
import shutil
import time
from pathlib import Path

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
