"""The run file: all that the coordinator knows. docs/run-files.md describes the format."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from coblock.agents.loading import check_name
from coblock.agents.masked.guard import COLLUDERS, MOST_EXCHANGES, Guard
from coblock.coordinator.membership.quorum import Quorum
from coblock.coordinator.options import IN_RUN_FILE, SolveOptions
from coblock.coordinator.privacy import check_privacy
from coblock.coordinator.problem.couplings import Agree, AtLeast, AtMost, Coupling, Equals
from coblock.coordinator.settings import Settings
from coblock.protocols.arrays import Floats
from coblock.protocols.errors import InputError, listing, suggestion
from coblock.protocols.keys import KeyPair, is_key
from coblock.protocols.version import LATER
from coblock.text import read_text

VERSION = 1
LIMIT_BYTES = 256 * 2**20
_KEYS = (
    *IN_RUN_FILE,
    "version",
    "application",
    "coordinator_key",
    "colluders",
    "quorum",
    "couplings",
    "agents",
)
COUPLING_KINDS: dict[str, type[Coupling]] = {
    kind.key: kind for kind in (Equals, AtMost, AtLeast, Agree)
}


@dataclass(frozen=True)
class AgentEntry:
    block: str | None
    key: str | None
    required: bool = False
    absent: dict[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class RunFile:
    path: Path
    options: SolveOptions
    application: str | None  # the one whose method this run uses
    coordinator_key: str | None
    couplings: dict[str, Coupling]
    agents: dict[str, AgentEntry]
    colluders: int = COLLUDERS
    quorum: int | None = None


def quorum_from(plan: RunFile, masked: bool) -> Quorum | None:
    if plan.quorum is None:
        return None
    required = frozenset(name for name, entry in plan.agents.items() if entry.required)
    least = max(plan.quorum, plan.colluders + 2) if masked else plan.quorum
    return Quorum(least, required, {name: entry.absent for name, entry in plan.agents.items()})


def guard_from(plan: RunFile, name: str, keys: KeyPair | None) -> Guard:
    """The terms of party `name`, from its own copy of the run file."""
    path, peers = plan.path, {who: entry.key for who, entry in plan.agents.items() if entry.key}
    if name not in plan.agents:
        raise InputError(f"{path} has no agent {name!r}.{suggestion(name, plan.agents)}")
    if lacking := [repr(who) for who in plan.agents if who not in peers]:
        raise InputError(f"{path} has no key for {listing(lacking)}: see `coblock keys --help`.")
    if keys is None:
        raise InputError("An agent that is given its peers needs its own secret key too.")
    if keys.public != peers[name]:
        raise InputError(f"This agent's key is not the one that {path} gives {name!r}.")
    if len(set(peers.values())) < len(peers):
        raise InputError(f"{path} gives two agents the same key.")
    if len(peers) < plan.colluders + 2:
        raise InputError(
            f"{path} has too few parties to hide among: {len(peers)}, where colluders = "
            f"{plan.colluders} needs at least {plan.colluders + 2}."
        )
    shapes = {coupling: kind.c.shape for coupling, kind in plan.couplings.items() if kind.c.ndim}
    required = frozenset(who for who, entry in plan.agents.items() if entry.required)
    most = max(MOST_EXCHANGES, 100 * plan.options.get("max_rounds", 0))
    return Guard(keys, peers, plan.colluders, shapes, plan.quorum, required, most)


def coupling_tables(couplings: Mapping[str, Coupling]) -> dict[str, Any]:
    """As a run file states them."""
    return {
        name: {coupling.key: isinstance(coupling, Agree) or coupling.c.tolist()}
        for name, coupling in couplings.items()
    }


def read_run_file(path: Path) -> RunFile:
    text = read_text(path, limit_bytes=LIMIT_BYTES)
    try:
        return _interpret(path, tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " ")))
    except tomllib.TOMLDecodeError as error:
        curly = " Use straight quotes, not curly ones." if re.search("=\\s*[“”‘’]", text) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{curly}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _interpret(path: Path, document: dict[str, Any]) -> RunFile:
    if str(document.get("version", VERSION)) != str(VERSION):
        raise InputError(f"It has version {document['version']!r}, which needs {LATER}.")
    top = _known_keys(document, _KEYS, "the top level")
    options: Any = {name: top[name] for name in IN_RUN_FILE if name in top}
    _table(options.get("method_options", {}), "method_options")
    _text(options.get("method"), "method")
    Settings(**options)
    if "privacy" in options:
        options["privacy"] = check_privacy((_text(options["privacy"], "privacy") or "").lower())
    colluders = top.get("colluders", COLLUDERS)
    if type(colluders) is not int or not 0 <= colluders < 2**31:
        raise InputError(f"colluders must be a whole number from 0, not {colluders!r}.")
    couplings = {
        name: _coupling(name, entry)
        for name, entry in _table(top.get("couplings", {}), "couplings").items()
    }
    agents = {
        name: _agent(name, entry, couplings)
        for name, entry in _table(top.get("agents", {}), "agents").items()
    }
    if not agents:
        raise InputError("It names no agents: add an [agents.NAME] table for each.")
    application = _text(top.get("application"), "application")
    key = _key(top.get("coordinator_key"), "coordinator_key")
    quorum = top.get("quorum")
    if quorum is not None and (type(quorum) is not int or not 0 < quorum <= len(agents)):
        raise InputError(f"quorum must be a whole number from 1 to {len(agents)}, not {quorum!r}.")
    if quorum and application:
        raise InputError(f"It has a quorum, but an answer of {application!r} needs every party.")
    return RunFile(path, options, application, key, couplings, agents, colluders, quorum)


def _coupling(name: str, entry: object) -> Coupling:
    where = f"[couplings.{name}]"
    stated = _known_keys(entry, COUPLING_KINDS, where)
    if len(stated) != 1 or stated.get("agree", True) is not True:
        raise InputError(f"{where} needs exactly one of equals, at_most, at_least or agree = true.")
    ((kind, value),) = stated.items()
    try:
        coupling = Agree() if kind == "agree" else COUPLING_KINDS[kind](_numbers(value))
    except InputError:
        raise InputError(f"{kind} in {where} must be a number, or even lists of numbers.") from None
    coupling.check(name)
    return coupling


def _numbers(value: object) -> object:
    """NumPy would read `true` and "3" as numbers."""
    if isinstance(value, list):
        return [_numbers(item) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError("not a number")
    return value


def _agent(name: str, entry: object, couplings: dict[str, Coupling]) -> AgentEntry:
    check_name(name)
    where = f"[agents.{name}]"
    stated = _known_keys(entry, ("block", "key", "required", "absent"), where)
    block = _text(stated.get("block"), f"block in {where}")
    if not isinstance(required := stated.get("required", False), bool):
        raise InputError(f"required in {where} must be true or false, without quotes.")
    absent = {
        coupling: _absent(coupling, values, couplings, where)
        for coupling, values in _table(stated.get("absent", {}), f"absent in {where}").items()
    }
    return AgentEntry(block, _key(stated.get("key"), f"key in {where}"), required, absent)


def _absent(name: str, values: object, couplings: dict[str, Coupling], where: str) -> Floats:
    if couplings and name not in couplings:
        raise InputError(
            f"absent in {where} names no coupling: {name!r}.{suggestion(name, couplings)}"
        )
    shape = couplings[name].c.shape if couplings else ()
    try:
        numbers = np.array(_numbers(values), float)
        if np.isfinite(numbers).all():
            return np.broadcast_to(numbers, shape).copy() if shape else numbers
    except (ValueError, OverflowError):
        pass
    fitting = f" that fit its shape {shape}" * bool(shape)
    raise InputError(f"absent in {where} must give {name!r} a number, or numbers{fitting}.")


def _known_keys(entry: object, known: Collection[str], where: str) -> dict[str, Any]:
    """Keys match whatever their case, and with hyphens as the flags have them."""
    found: dict[str, Any] = {}
    for written, value in _table(entry, where).items():
        key = written.strip().lower().replace("-", "_").replace(" ", "_")
        if key in (*IN_RUN_FILE, "quorum", "colluders") and key not in known:
            raise InputError(f"{written!r} is in {where}: move it above the first [table].")
        if key not in known:
            raise InputError(f"Unknown key {written!r} in {where}.{suggestion(key, known)}")
        if key in found:
            raise InputError(f"{key!r} is given twice in {where}.")
        found[key] = value
    return found


def _table(value: object, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not a {type(value).__name__}.")
    return value


def _text(value: object, where: str) -> str | None:
    if value is not None and not isinstance(value, str):
        raise InputError(f"{where} must be text in quotes.")
    return value.strip() if value else None


def _key(value: object, where: str) -> str | None:
    key = _text(value, where)
    if key is not None and not is_key(key):
        raise InputError(f"{where} must be a public key of 64 hex digits, from `coblock keys`.")
    return key and key.lower()
