"""The parties' tables, before any is opened: their names, and the choices that apply to each."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from coblock import InputError
from coblock.apps.tables.parsing.frames import Named, Source, is_frame
from coblock.extend import listing

Sources: TypeAlias = Source | Iterable[Source] | Mapping[str, Source]

# One choice for all tables, or some by name: {"north": "end"}, or ["start", "north=end"].
ByFile: TypeAlias = str | int | Iterable[str] | Mapping[str, str | int] | None

_CHOICES = {
    "dates": ("day-first", "month-first"),
    "times": ("start", "end"),
    "readings": ("interval", "register"),
}
_MOST_LAYOUTS = 5


def name_sources(sources: Sources) -> dict[str, Path | Named]:
    """Each table under its key in a dict, or its file's name less the extensions, or "table".

    Names are numbered where two would be the same.
    """
    given: Any = (
        [sources] if isinstance(sources, str | os.PathLike) or is_frame(sources) else sources
    )
    if not isinstance(given, Iterable):
        raise InputError(f"Give files or DataFrames, not {type(given).__name__}.")
    named: dict[str, Path | Named] = {}
    seen: set[str] = set()
    for label, source in (
        given.items() if isinstance(given, Mapping) else ((None, s) for s in given)
    ):
        if isinstance(source, str | os.PathLike):
            source = Path(source)
            if (real := os.path.realpath(source)) in seen:
                raise InputError(f"{source} is given twice.")
            seen.add(real)
        elif not is_frame(source):
            raise InputError(f"Give files or DataFrames, not {type(source).__name__}.")
        name = stem = own_name(source) if label is None else str(label)
        number = 1
        while name in named:
            number += 1
            name = f"{stem}-{number}"
        named[name] = source if isinstance(source, Path | Named) else Named(name, source)
    if not named:
        raise InputError("Give at least one file.")
    return named


def own_name(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return source.name if isinstance(source, Named) else "table"
    stem = re.sub(r"(?i)(\.(csv|tsv|txt|xlsx|gz))+$", "", Path(source).name)[:90] or "party"
    return stem.encode(errors="replace").decode()


def by_source(option: str, given: ByFile, sources: Mapping[str, Source]) -> dict[str, Any]:
    """For each table the choice that was given for it, or for all, or else None."""
    flag = "--" + option.replace("_", "-")
    if isinstance(given, Mapping):
        given = [f"{name}={value}" for name, value in given.items()]
    elif isinstance(given, str) or not isinstance(given, Iterable):
        given = [] if given is None else [str(given)]
    names = {name: name for name in sources}
    for name, source in sources.items():
        if isinstance(source, str | os.PathLike):
            names |= dict.fromkeys({os.fspath(source), Path(source).name} - names.keys(), name)
    chosen: dict[str | None, str | int] = {}
    for text in given:
        name, equals, value = str(text).strip().rpartition("=")
        if equals and name not in names:
            raise InputError(f"{flag} names no table {name!r}. There are {listing(sources, 12)}.")
        if option in _CHOICES and value.casefold() not in _CHOICES[option]:
            raise InputError(f"{flag} takes {' or '.join(_CHOICES[option])}, not {value!r}.")
        if option not in _CHOICES and not re.fullmatch(r"[0-9]{1,6}", value):
            raise InputError(f"{flag} takes a line's number from 1, or 0 for none, not {value!r}.")
        chosen[names[name] if equals else None] = (
            value.casefold() if option in _CHOICES else int(value)
        )
    return {name: chosen.get(name, chosen.get(None)) for name in sources}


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
