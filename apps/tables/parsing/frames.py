"""Tables that are already in memory: a DataFrame of pandas or Polars, or a dict of columns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from coblock import InputError


class Frame(Protocol):
    """A DataFrame of pandas or Polars, or an Arrow table."""

    @property
    def columns(self) -> Any: ...


@dataclass(frozen=True, eq=False)
class Named:
    """A table in memory, `frame`, with the `name` by which messages call it."""

    name: str
    frame: Frame | Mapping[str, Any]


File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | Frame | Mapping[str, Any] | Named


def is_frame(source: object) -> bool:
    """Whether `source` is a table in memory, and not a path."""
    if isinstance(source, Mapping):
        return not any(isinstance(v, str | os.PathLike) or is_frame(v) for v in source.values())
    return isinstance(source, Named) or hasattr(type(source), "columns")


def source_name(source: Source) -> str:
    """How messages call `source`: by its path, or as a DataFrame."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return f"DataFrame {source.name!r}" if isinstance(source, Named) else "DataFrame"


def frame_columns(source: Any) -> tuple[list[str], list[Any]]:
    """The headings, and the columns. An index of pandas that is more than a count comes first."""
    frame: Any = source.frame if isinstance(source, Named) else source
    if isinstance(frame, Mapping):
        pairs = list(frame.items())
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        pairs = [(own.name, own) for own in levels if own.name or own.dtype.kind not in "iu"]
        pairs = [(name, own) for name, own in pairs if name is None or name not in frame.columns]
        pairs += frame.items()
    elif hasattr(frame, "to_arrow") or hasattr(frame, "column_names"):
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        pairs = list(zip(table.column_names, table.columns, strict=True))
    else:
        raise InputError(f"A table must be a file or a DataFrame, not {type(frame).__name__}.")
    for name, values in pairs:
        flat = not isinstance(values, np.ndarray) or values.ndim == 1
        if isinstance(values, str) or not flat or not hasattr(values, "__len__"):
            raise InputError(f"{source_name(source)}: {name!r} must be a column of values.")
    if not pairs:
        raise InputError(f"{source_name(source)} has no columns.")
    if len({len(values) for _, values in pairs}) > 1:
        lengths = ", ".join(f"{name!r} has {len(values)}" for name, values in pairs[:12])
        raise InputError(f"{source_name(source)}: the columns differ in length: {lengths}.")
    return [_heading(name) for name, _ in pairs], [values for _, values in pairs]


def _heading(name: object) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return " ".join(str(part) for part in parts if part is not None).strip()
