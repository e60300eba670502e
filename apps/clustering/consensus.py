"""Clustering as a holder for each file, under the k-means method."""

import os
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Unpack

from msgspec import convert

from coblock import InputError, solve
from coblock.apps.clustering.inputs.layouts import ROLES, read_profiles
from coblock.apps.clustering.model.holder import Holder
from coblock.apps.clustering.model.kmeans import KMeans
from coblock.apps.clustering.party import METHOD, share
from coblock.apps.clustering.result import ClusterResult, combine
from coblock.apps.tables import Account, Source, log_accounts
from coblock.apps.tables.parties import ByFile, Sources, name_sources
from coblock.apps.tables.series.hints import Codes, Hints, Pairs
from coblock.extend import Options, export


def cluster(
    files: Sources,
    clusters: int,
    *,
    raw: bool = False,
    per_day: int | None = None,
    seed: int = 0,
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    valid: Pairs = (),
    header_row: ByFile = None,
    dates: ByFile = None,
    times: ByFile = None,
    readings: ByFile = None,
    add: bool = False,
    **options: Unpack[Options],
) -> ClusterResult:
    """Cluster the meters of several holders, each of whose tables is read in its own agent.

    Args:
        files: A table for each holder: a path or a DataFrame, a list of them, or a dict by name.
        clusters: How many clusters to make.
        raw: Cluster the rows as given, and not each meter's mean day as shares of its total.
        per_day: The readings in a day, for tables whose headings give no times.
        seed: Of the search.
        missing: Numbers or words that stand for a gap. "none" stops the guessing of codes.
        column: Which column has which role, as {"ROLE": "Heading"}. The roles are meter, date,
            time and value.
        where: Take only the rows with these values, as {"Heading": value or values}.
        valid: Readings are gaps unless their row has these values, given likewise. "all" stops
            the guessing of which flags mean invalid.
        header_row: The header's line in the file, from 1, or 0 for none.
        dates: "day-first" or "month-first".
        times: Whether a time is its interval's "start" or its "end".
        readings: Whether a reading is the use of one "interval", or a "register"'s running total.
        add: Add up the chosen columns or rows of each meter, such as its tariffs.
        **options: As for `coblock.solve`.

    What is not given is guessed, and the result's `inputs` says how. `header_row`, `dates`, `times`
    and `readings` also take a dict by holder.
    """
    _check(per_day)
    sources, shared = name_sources(files), Hints.parse(ROLES, missing, column, where, valid, add)
    hints = shared.for_each(
        sources, header_row=header_row, dates=dates, times=times, readings=readings
    )
    holders = {
        name: partial(_holder, name, source, raw, per_day, hints[name])
        for name, source in sources.items()
    }
    result = combine(
        solve(holders, {}, method=KMeans(clusters, seed), **options), list(sources), raw
    )
    shared.require_used(result.notes, len(sources))
    return result


def export_cluster(
    folder: str | os.PathLike[str],
    files: Sources,
    clusters: int,
    *,
    raw: bool = False,
    per_day: int | None = None,
    seed: int = 0,
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    valid: Pairs = (),
    header_row: ByFile = None,
    dates: ByFile = None,
    times: ByFile = None,
    readings: ByFile = None,
    add: bool = False,
    **options: Unpack[Options],
) -> Path:
    """Write into `folder` a file for each holder with its own meters, and a run file.

    It returns the run file's path. The other arguments are those of `cluster`. How each table was
    read is logged, under "coblock.inputs".
    """
    _check(per_day)
    sources, shared = name_sources(files), Hints.parse(ROLES, missing, column, where, valid, add)
    hints = shared.for_each(
        sources, header_row=header_row, dates=dates, times=times, readings=readings
    )
    KMeans(clusters, seed)
    profiles = {name: read_profiles(sources[name], raw, per_day, hints[name]) for name in sources}
    shared.require_used((note for own in profiles.values() for note in own.notes), len(sources))
    log_accounts(convert(own.about["account"], Account) for own in profiles.values())
    shares = {name: share(name, own) for name, own in profiles.items()}
    settings: Options = {**options, "method_options": {"clusters": clusters, "seed": seed}}
    return export(folder, "clustering", shares, {}, method=METHOD, **settings)


def _check(per_day: int | None) -> None:
    if per_day is not None and not (isinstance(per_day, Integral) and 2 <= per_day <= 86_400):
        raise InputError(f"The readings in a day must be a whole number from 2, not {per_day!r}.")


def _holder(name: str, source: Source, raw: bool, per_day: int | None, hints: Hints) -> Holder:
    return Holder(name, read_profiles(source, raw, per_day, hints))
