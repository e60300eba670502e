"""Counts and plain arrays as tables, so that they are read and checked as files are."""

import os
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from coblock import InputError
from coblock.apps.offload.network import MAX_LINKS, PAPER_CAPACITY, checked_count, drawn_costs
from coblock.apps.tables import Named, Source, is_frame
from coblock.apps.tables.names import key

NAME_HEADINGS = {"station": ["base station", "bs"], "point": ["access point", "ap"]}


def party_table(role: str, given: Any, seed: int) -> Source:
    """A dict's values are one number, one for each party, or slots × parties."""
    if isinstance(given, Number):
        given = {role: np.arange(min(checked_count(f"{role}s", given), MAX_LINKS)) + 1}
        if role == "point":
            given |= {"capacity": PAPER_CAPACITY, "cost": drawn_costs(given[role].size, seed)}
    if not isinstance(given, Mapping):
        example = (
            '{"weight": [2, 1]}' if role == "station" else '{"capacity": 10, "cost": [0.1, 0.3]}'
        )
        return _as_it_is(f"{role}s", given, f"a count, a table, or arrays by name, as in {example}")
    columns = _broadcast(f"{role}s", given, (1,), 2)
    slots, parties = next(iter(columns.values())).shape
    if not _has_heading(given, role, "name", "id"):
        columns[role] = np.broadcast_to(np.arange(parties) + 1, (slots, parties))
    if slots > 1:
        columns.setdefault("slot", np.broadcast_to(np.arange(slots)[:, None] + 1, (slots, parties)))
    return Named(f"{role}s", {name: values.ravel() for name, values in columns.items()})


def link_table(given: Any, stations: list[str], points: list[str]) -> Source:
    """A matrix is stations × points, or slots × stations × points. A bare one says which are in
    range; in a dict, a pair is out of range where its capacity or rate is 0."""
    if isinstance(given, Mapping) and _has_heading(given, "station"):
        return Named("links", _broadcast("links", given, (1,), 1))
    bare = isinstance(given, np.ndarray | list | tuple)
    if not (bare or isinstance(given, Mapping)):
        return _as_it_is("links", given, "a table, a matrix, or matrices by name")
    columns = _broadcast("links", {"": given} if bare else given, (len(stations), len(points)), 3)
    there = np.ones(next(iter(columns.values())).shape, bool)
    if bare and not np.isin(columns[""], (0, 1)).all():
        raise InputError(
            'A bare matrix of links holds only True and False. Name others: {"rate": matrix}.'
        )
    for name in columns.keys() & {"", "capacity", "rate"}:
        there &= columns[name] != 0
    if not there.any():
        raise InputError("There are no links: no station is in range of a point.")
    there |= there.any(axis=0)  # in every slot, so that one without any link is still a slot
    slot, station, point = np.nonzero(there)
    table = {"station": np.array(stations)[station], "point": np.array(points)[point]}
    table |= {"slot": slot + 1} if len(there) > 1 else {}
    if bare and len(there) > 1:
        return Named("links", table | {"capacity": np.where(columns[""][there], np.inf, 0.0)})
    return Named("links", table | {name: own[there] for name, own in columns.items() if name})


def _as_it_is(name: str, given: Any, expected: str) -> Source:
    if isinstance(given, str | os.PathLike | Named):
        return given
    if not is_frame(given):
        raise InputError(f"{name} must be {expected}; not {type(given).__name__}.")
    return Named(name, given)


def _has_heading(given: Mapping[str, Any], role: str, *others: str) -> bool:
    return not set(map(key, (role, *NAME_HEADINGS[role], *others))).isdisjoint(
        map(key, map(str, given))
    )


def _broadcast(
    name: str, given: Mapping[str, Any], least: tuple[int, ...], axes: int
) -> dict[str, Any]:
    """All to one shape with so many `axes`, whose last are at `least` these."""
    try:
        arrays = {str(heading): np.asarray(values) for heading, values in given.items()}
    except ValueError:
        raise InputError(f"In {name}, the rows of an array differ in length.") from None
    try:
        shape = np.broadcast_shapes((1,) * axes, least, *(own.shape for own in arrays.values()))
    except ValueError:
        shape = ()
    # A lone row could be meant for the stations as well as for the points.
    rows = len(least) == 2 and any(own.ndim == 1 for own in arrays.values())
    if not arrays or len(shape) != axes or rows or (len(least) == 2 and shape[1:] != least):
        shapes = ", ".join(f"{heading or 'it'} is {own.shape}" for heading, own in arrays.items())
        wanted = f"stations × points, {least}" if len(least) == 2 else "one value each"
        raise InputError(
            f"In {name}, the arrays must have {wanted}, but {shapes or 'there are none'}."
        )
    return {heading: np.broadcast_to(own, shape) for heading, own in arrays.items()}
