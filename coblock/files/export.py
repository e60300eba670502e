"""Party files: one party's share of an application's data, as JSON, beside a run file."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coblock.coordinator.options import IN_RUN_FILE
from coblock.coordinator.privacy import check_privacy
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.settings import Settings
from coblock.protocols.arrays import Payload
from coblock.protocols.errors import InputError
from coblock.protocols.version import LATER
from coblock.runfile import VERSION as RUN_FILE_VERSION
from coblock.runfile import coupling_tables
from coblock.text import read_text

# The latest. To SCOPF's data, 2 adds islanding, shedding, DC lines and names, and 3 adds phase
# shifters that move and loads that are lost. To offloading's, 3 adds utilities and links' numbers.
VERSION = 3
_FORMAT = "coblock party"
_LIMIT_BYTES = 2**31
_ARRAY_TYPES = {"f": "float", "i": "int", "u": "int", "b": "bool"}


def export(
    folder: str | os.PathLike[str],
    application: str,
    parties: Mapping[str, Payload],
    couplings: Mapping[str, Coupling],
    *,
    method: str = "auto",
    method_options: Mapping[str, Any] | None = None,
    version: int = 1,
    **options: Any,
) -> Path:
    """Write a file for each party and `run.toml`, which is returned. Nothing is overwritten.

    `folder` is made if need be. `parties` has each party's data by its name, which the `blocks`
    function of the `application` of that name will be given. `couplings`, `method` and
    `method_options` go into the run file, and so do those `options` of `solve` that it can hold.
    `version` is that of the party files: the earliest whose readers understand the data.
    """
    import tomlkit

    kept = {name: options[name] for name in IN_RUN_FILE if options.get(name) is not None}
    Settings(**kept)
    if "privacy" in kept:
        check_privacy(kept["privacy"])
    folder = Path(folder)
    files = {name: f"{stem}.json" for name, stem in file_stems(parties).items()}
    run = {"version": RUN_FILE_VERSION, "application": application, "method": method, **kept}
    if method_options:
        run["method_options"] = json.loads(json.dumps(method_options, default=lambda a: a.tolist()))
    run["couplings"] = coupling_tables(couplings)
    run["agents"] = {name: {"block": file} for name, file in files.items()}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in ("run.toml", *files.values()):
            if (folder / file).exists():
                raise InputError(f"{folder / file} exists already: export to another folder.")
        for name, data in parties.items():
            party = {
                "format": _FORMAT,
                "version": version,
                "application": application,
                "data": data,
            }
            (folder / files[name]).write_text(json.dumps(party, default=_pack) + "\n", "utf-8")
        (folder / "run.toml").write_text(tomlkit.dumps(run), "utf-8")
    except OSError as error:
        raise InputError(f"Cannot export to {folder}: {error.strerror}.") from None
    return folder / "run.toml"


def read_party(path: Path) -> tuple[str, Payload]:
    """The application's name, and the party's data."""
    text = read_text(path, limit_bytes=_LIMIT_BYTES)
    try:
        party = json.loads(text, object_hook=_unpack)
        if party["format"] != _FORMAT:
            raise KeyError
        version, application, data = party["version"], str(party["application"]), party["data"]
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{path} is not a party file written by --export.") from None
    if version not in range(1, VERSION + 1):
        raise InputError(f"{path} has version {version!r}, which needs {LATER}.")
    return application, data


def file_stems(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """Names come from users' data, so they may not choose a path."""
    stems, used = {}, set(taken)
    for number, name in enumerate(names, 1):
        stem = re.sub(r"[^\w-]+", "_", name, flags=re.ASCII).strip("-_")[:60] or "party"
        while stem.lower() in used:
            stem += f"-{number}"
        used.add(stem.lower())
        stems[name] = stem
    return stems


def _pack(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in _ARRAY_TYPES:
        kind = _ARRAY_TYPES[value.dtype.kind]
        return {"array": kind, "shape": value.shape, "values": value.ravel().tolist()}
    return value.tolist()


def _unpack(entry: dict[str, Any]) -> Any:
    if entry.keys() == {"array", "shape", "values"} and entry["array"] in _ARRAY_TYPES.values():
        return np.array(entry["values"], dtype=entry["array"]).reshape(entry["shape"])
    return entry
