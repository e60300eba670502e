"""From the `block` of a run file or a command line to a function that makes the block."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from coblock.export import read_party
from coblock.protocols.errors import InputError, suggestion

# A file can name one of these and nothing else, so it never chooses code to run.
_APPLICATIONS = ("air", "clustering", "estimation", "offload", "scopf")


def application(name: str) -> ModuleType:
    """Its `party` module: `blocks(data)`, and `method(name, options)` if it has methods."""
    if name not in _APPLICATIONS:
        raise InputError(f"There is no application {name!r}.{suggestion(name, _APPLICATIONS)}")
    return importlib.import_module(f"coblock.apps.{name}.party")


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
    sys.path.insert(0, str(path.parent))  # as for a script, so that it can import its neighbours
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
