"""Naming parties after their files, without opening them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from coblock.protocols.errors import InputError

File: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = File | Iterable[File]


def name_files(files: Files) -> dict[str, Path]:
    """Each file under its name less the extensions, numbered where two would be the same."""
    named: dict[str, Path] = {}
    seen: set[str] = set()
    for path in map(Path, [files] if isinstance(files, str | os.PathLike) else files):
        if (real := os.path.realpath(path)) in seen:
            raise InputError(f"{path} is given twice.")
        seen.add(real)
        stem = re.sub(r"(?i)(\.(csv|tsv|txt|xlsx|gz))+$", "", path.name)[:90] or "party"
        name = stem = stem.encode(errors="replace").decode()
        number = 1
        while name in named:
            number += 1
            name = f"{stem}-{number}"
        named[name] = path
    if not named:
        raise InputError("Give at least one file.")
    return named
