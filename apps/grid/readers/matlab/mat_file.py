"""Reading a .mat file, in a process of its own: SciPy's reader can crash on a damaged one."""

import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from coblock import InputError
from coblock.extend import open_bytes, pack, unpack

LIMIT_BYTES = 64 * 2**20
_LIMIT_NUMBERS = 10_000_000
_LIMIT_MEMORY = 4 * 2**30
_LIMIT_SECONDS = 30


def read_mat(path: Path) -> dict[str, Any]:
    """Its variables: numeric tables, text, and structs of those."""
    with open_bytes(path, limit_bytes=LIMIT_BYTES) as file:
        data = file.read()
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a version 7.3 file: save it with MATLAB's -v7 option.")
    if data.startswith(b"# Created by Octave"):
        raise InputError(f"{path} is in Octave's text format: save it with the -v7 option.")
    command = [sys.executable, "-P", "-m", "coblock.apps.grid.readers.matlab.mat_file"]
    try:
        ran = subprocess.run(command, input=data, capture_output=True, timeout=_LIMIT_SECONDS)
    except subprocess.TimeoutExpired:
        ran = None
    if ran is None or ran.returncode:
        raise InputError(f"{path} is damaged, cut short, too large, or not a MAT-file.")
    variables: dict[str, Any] = unpack(ran.stdout, dict)
    return variables


def _plain(value: Any, depth: int = 0) -> Any:
    if hasattr(value, "nnz"):  # sparse: only whether it holds anything matters
        return np.ones(min(value.nnz, 1))
    if not isinstance(value, np.ndarray):
        return "other"
    if value.dtype.names and value.size == 1 and depth < 3:
        return {name: _plain(value.flat[0][name], depth + 1) for name in value.dtype.names}
    if value.size > _LIMIT_NUMBERS:
        raise MemoryError
    if value.dtype.kind in "fiub":
        return value.astype(float)
    return str(value.flat[0]) if value.dtype.kind == "U" and value.size else "other"


def _main() -> None:
    import io

    from scipy.io import loadmat

    if sys.platform == "linux":
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + _LIMIT_MEMORY,) * 2)
    warnings.simplefilter("ignore")
    file: Any = io.BytesIO(sys.stdin.buffer.read())
    variables = loadmat(file)
    own = {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}
    sys.stdout.buffer.write(pack(own))


if __name__ == "__main__":
    _main()
