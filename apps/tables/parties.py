"""Naming parties after their files, without opening them, and saying how each was read."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from coblock import InputError
from coblock.extend import listing

File: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = File | Iterable[File]

_MOST_LAYOUTS = 5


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


def layout_lines(read_as: Mapping[str, str]) -> list[tuple[str, str]]:
    """The opening of a summary: each way in which files were understood, and which files."""
    groups: dict[str, list[str]] = {}
    for name, layout in read_as.items():
        groups.setdefault(layout, []).append(name)
    if len(groups) == 1:
        return [("Read as", layout) for layout in groups]
    lines = [("Read as", f"{layout} ({listing(names, 3)})") for layout, names in groups.items()]
    rest = [("Read as", f"{len(lines) - _MOST_LAYOUTS} more: see --json")]
    return lines if len(lines) <= _MOST_LAYOUTS + 1 else lines[:_MOST_LAYOUTS] + rest
