"""From what a run file or a command line names to code: a block's function, or a method.

An application is imported only when a file names it.
"""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from coblock.files.export import read_party
from coblock.protocols.errors import InputError, suggestion
from coblock.runfile import RunFile

_BUILT_IN = ("air", "clustering", "estimation", "offload", "scopf")


def application(name: str) -> ModuleType:
    """Its `party` module: `blocks(data)`, and `method(name, options)` if it has methods.

    A file can name only a built-in one, or one that an installed package offers as an entry point,
    so it never chooses other code to run.
    """
    if name in _BUILT_IN:
        return importlib.import_module(f"coblock.apps.{name}.party")
    from importlib.metadata import entry_points

    installed = entry_points(group="coblock.applications")
    if name not in installed.names:
        hint = suggestion(name, [*_BUILT_IN, *sorted(installed.names)])
        raise InputError(f"There is no application {name!r}: is its package installed?{hint}")
    try:
        party: ModuleType = installed[name].load()
    except Exception as error:
        raise InputError(f"Application {name!r} cannot be loaded: {error!r}.") from None
    return party


def solve_options(plan: RunFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """The run file's options under those `given`, with its application's method made."""
    options: dict[str, Any] = {"method": "auto", **plan.options}
    if given.get("method", options["method"]) != options["method"]:
        options["method_options"] = {}
    options |= given
    named = isinstance(options["method"], str)
    if named and plan.application and hasattr(party := application(plan.application), "method"):
        options["method"] = party.method(options["method"], options.get("method_options", {}))
    return options


def block_source(spec: str, folder: Path) -> Callable[[], Any]:
    """`spec` is FILE.py:FUNCTION or a party file. The file is only opened when that is called."""
    file, _, function = spec.rpartition(":")
    if not function.isidentifier() or not file:
        file, function = spec, "block"
    path = (folder / Path(file).expanduser()).absolute()
    if not path.is_file():
        raise InputError(f"There is no file {folder / file} (from {spec!r}).")
    return (
        partial(_from_python, path, function)
        if path.suffix == ".py"
        else partial(_from_party, path)
    )


def _from_party(path: Path) -> Any:
    name, data = read_party(path)
    try:
        return application(name).blocks(data)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"{path} lacks or misstates an entry: {error!r}.") from None


def _from_python(path: Path, function: str) -> Any:
    if sys.path[:1] != [folder := str(path.parent)]:
        sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    spec = importlib.util.spec_from_file_location(f"coblock_block_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    if not hasattr(module, function):
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", "") == spec.name]
        raise InputError(f"{path} has no function {function!r}.{suggestion(function, own)}")
    made = getattr(module, function)
    return made() if callable(made) else made
