"""Cases in other formats than MATPOWER's, some of which need the `formats` extra."""

import csv
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from coblock import InputError
from coblock.apps.grid.case import Case
from coblock.apps.grid.readers.pandapower.network import read_pandapower
from coblock.apps.grid.readers.powermodels import read_powermodels
from coblock.apps.grid.readers.powerworld import read_powerworld
from coblock.apps.grid.readers.psse.fields import Fault
from coblock.apps.grid.readers.psse.network import read_psse
from coblock.apps.grid.readers.psse.raw import read_raw
from coblock.apps.grid.readers.psse.rawx import read_rawx
from coblock.apps.grid.readers.pypsa import components
from coblock.apps.grid.readers.pypsa.network import read_pypsa
from coblock.apps.grid.readers.records import Records, to_case
from coblock.extend import missing_extra, open_bytes, read_text

LIMIT_BYTES = 256 * 2**20
_PSSE = {".raw": read_raw, ".rawx": read_rawx}
_BY_POWERIO = ("pandapower", "PowerModels", "PowerWorld")
_SAVE_AS = {
    ".sav": "PSS/E's binary format: save it as RAW",
    ".p": "a pickle, which could run code: save it with pandapower.to_json",
    ".pkl": "a pickle, which could run code: save it with pandapower.to_json",
    ".xlsx": "a workbook: save it with pandapower.to_json, or PyPSA's export_to_csv_folder",
    ".h5": "HDF5: save it with PyPSA's export_to_csv_folder or export_to_netcdf",
    ".csv": "one table: for a PyPSA network, give its folder",
} | dict.fromkeys(
    (".uct", ".epc", ".xiidm", ".jiidm", ".xml", ".zip", ".dss"),
    "in a format that coblock does not read: have its own program save it as PSS/E RAW or MATPOWER",
)


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def from_object(source: Any) -> Case | None:
    """None unless it is a pandapower or a PyPSA network."""
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    where = "The network"
    if "pandapower" in packages and isinstance(source, Mapping):
        name = source.get("name") or "network"
        return _read("pandapower", str(name), where, lambda: read_pandapower(source, where))
    if "pypsa" in packages and hasattr(source, "export_to_netcdf"):
        name = source.name or "network"
        return _read_pypsa(name, where, partial(components.from_network, source))
    return None


def from_file(path: Path) -> Case | None:
    """None for what may be a MATPOWER file."""
    name, where, kind = path.absolute().name.partition(".")[0], str(path), suffix(path)
    if (path / "buses.csv").is_file():
        return _read_pypsa(name, where, partial(components.from_folder, path))
    if not path.is_file():
        return None
    if kind in _SAVE_AS:
        raise InputError(f"{path} is {_SAVE_AS[kind]}.")
    if kind in _PSSE:
        return _read("PSS/E RAW", name, where, lambda: read_psse(_PSSE[kind](_text(path))))
    if kind in (".aux", ".pwb"):
        content = _text if kind == ".aux" else _bytes
        return _read("PowerWorld", name, where, lambda: read_powerworld(content(path), where))
    if kind == ".nc":
        return _read_pypsa(name, where, partial(components.from_netcdf, path))
    return _from_json(path, name) if kind == ".json" else None


def _from_json(path: Path, name: str) -> Case:
    text, where = _text(path), str(path)
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except RecursionError:
        document = None
    document = document if isinstance(document, dict) else {}
    if document.get("_class") == "pandapowerNet":
        net: Any = document.get("_object")
        return _read(
            "pandapower",
            name,
            where,
            lambda: read_pandapower(json.loads(net) if isinstance(net, str) else net, where),
        )
    if document.get("multinetwork"):
        raise InputError(f"{path} is a PowerModels multinetwork: give one of its networks.")
    if "baseMVA" in document and isinstance(document.get("bus"), dict):
        return _read("PowerModels", name, where, lambda: read_powermodels(text, where))
    raise InputError(f"{path} is the JSON of neither pandapower nor PowerModels.")


def _read_pypsa(name: str, where: str, read: Callable[[], components.Components]) -> Case:
    whole = cache(read)

    def at(snapshot: int | None) -> Case:
        return _read("PyPSA", name, where, lambda: read_pypsa(whole(), snapshot))

    return replace(at(None), period_count=len(whole().snapshots), read_period=at)


def _read(kind: str, name: str, where: str, read: Callable[[], Records]) -> Case:
    if kind in _BY_POWERIO and not find_spec("powerio"):
        raise missing_extra(f"{where} is in the {kind} format, and reading that", "formats")
    try:
        return replace(to_case(read(), name, where), format=kind)
    except InputError:
        raise
    except Fault as fault:
        raise InputError(f"{where}, {fault}.".replace("?.", "?")) from None
    except KeyError as error:
        raise InputError(
            f"{where}: the {kind} data lacks {error}, which it needs or names."
        ) from None
    except (
        ValueError,
        TypeError,
        IndexError,
        AttributeError,
        ArithmeticError,
        OSError,
        csv.Error,
    ) as error:
        raise InputError(f"{where}: the {kind} data cannot be read: {error}.") from None


def _text(path: Path) -> str:
    return read_text(path, limit_bytes=LIMIT_BYTES)


def _bytes(path: Path) -> bytes:
    with open_bytes(path, limit_bytes=LIMIT_BYTES) as file:
        return file.read()
