"""Clustering as a holder for each file, under the k-means method."""

import os
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Unpack

from coblock import InputError, solve
from coblock.apps.clustering.inputs.layouts import ROLES, read_profiles
from coblock.apps.clustering.model.holder import Holder
from coblock.apps.clustering.model.kmeans import KMeans
from coblock.apps.clustering.party import METHOD, share
from coblock.apps.clustering.result import ClusterResult, combine
from coblock.apps.tables.parties import Files, name_files
from coblock.apps.tables.series.hints import Codes, Hints, Pairs
from coblock.extend import Options, export


def cluster(
    files: Files,
    clusters: int,
    *,
    raw: bool = False,
    per_day: int | None = None,
    seed: int = 0,
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    **options: Unpack[Options],
) -> ClusterResult:
    """Cluster the meters of several holders, each of whose files is read in its own agent.

    It clusters each meter's mean day as shares of its total, or with `raw` the rows as given.
    `per_day` is the readings in a day, for wide files whose headings give no times.
    `missing`, `column` and `where` say how to read the files, as in docs/tables.md.
    """
    _check(per_day)
    method, paths = KMeans(clusters, seed), name_files(files)
    hints = Hints.parse(ROLES, missing, column, where, several=len(paths) > 1)
    holders = {
        name: partial(_holder, name, path, raw, per_day, hints) for name, path in paths.items()
    }
    result = combine(solve(holders, {}, method=method, **options), list(paths), raw)
    hints.require_used(result.notes, len(paths))
    return result


def export_cluster(
    folder: str | os.PathLike[str],
    files: Files,
    clusters: int,
    *,
    raw: bool = False,
    per_day: int | None = None,
    seed: int = 0,
    missing: Codes = (),
    column: Pairs = (),
    where: Pairs = (),
    **options: Unpack[Options],
) -> Path:
    """Write a run file, and for each holder a file with its own meters."""
    _check(per_day)
    KMeans(clusters, seed)
    paths = name_files(files)
    hints = Hints.parse(ROLES, missing, column, where, several=len(paths) > 1)
    profiles = {name: read_profiles(path, raw, per_day, hints) for name, path in paths.items()}
    hints.require_used((note for own in profiles.values() for note in own.notes), len(paths))
    shares = {name: share(name, own) for name, own in profiles.items()}
    settings: Options = {**options, "method_options": {"clusters": clusters, "seed": seed}}
    return export(folder, "clustering", shares, {}, method=METHOD, **settings)


def _check(per_day: int | None) -> None:
    if per_day is not None and not (isinstance(per_day, Integral) and 2 <= per_day <= 86_400):
        raise InputError(f"The readings in a day must be a whole number from 2, not {per_day!r}.")


def _holder(name: str, path: Path, raw: bool, per_day: int | None, hints: Hints) -> Holder:
    return Holder(name, read_profiles(path, raw, per_day, hints))
