"""From what a run file or a command line names to code: a block's function, or a method.

An application is imported only when a file names it.
"""

import contextlib
import importlib
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterable, Mapping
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


def stated_options(plan: RunFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """The run file's options under those `given`."""
    options: dict[str, Any] = {"method": "auto", **plan.options}
    if given.get("method", options["method"]) != options["method"]:
        options["method_options"] = {}
    return options | dict(given)


def solve_options(plan: RunFile, given: Mapping[str, Any]) -> dict[str, Any]:
    """The same, with its application's method made."""
    options = stated_options(plan, given)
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
    return _PythonBlock(path, function) if path.suffix == ".py" else partial(_from_party, path)


def _from_party(path: Path) -> Any:
    name, data = read_party(path)
    try:
        return application(name).blocks(data)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"{path} lacks or misstates an entry: {error!r}.") from None


class _PythonBlock:
    """From its second call on, the user's modules that the file imports are read anew too."""

    def __init__(self, path: Path, function: str) -> None:
        self._path, self._function = path, function
        self._there_before: set[str] | None = None

    def __call__(self) -> Any:
        before = set(sys.modules)
        try:
            # Agents in one process take turns, but do not wait for ever on one that hangs.
            with contextlib.ExitStack() as turn:
                if _importing.acquire(timeout=_TURN_SECONDS):
                    turn.callback(_importing.release)
                self._unload_users_modules()
                before = set(sys.modules)
                made = _from_python(self._path, self._function)
            return made() if callable(made) else made
        finally:
            _imported_by_blocks.update(set(sys.modules) - before)

    def _unload_users_modules(self) -> None:
        if self._there_before is None:
            self._there_before = set(sys.modules) - _imported_by_blocks
        else:
            beside = _users_modules(set(sys.modules) - self._there_before, self._path.parent)
            _unload(beside | _users_modules(_imported_by_blocks))


_TURN_SECONDS = 10.0
_importing = threading.RLock()
_imported_by_blocks: set[str] = set()


def _users_modules(names: Iterable[str], folder: Path | None = None) -> set[str]:
    """Those that are no installed library's. A package with compiled parts cannot be reloaded."""
    places = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    libraries = (*places, *site.getsitepackages(), site.getusersitepackages())
    files = {name: getattr(sys.modules.get(name), "__file__", None) for name in list(names)}
    own = {n: file for n, file in files.items() if file and not file.startswith(libraries)}
    kept = {"coblock"} | {n.partition(".")[0] for n, file in own.items() if file[-3:] != ".py"}
    return {
        name
        for name, file in own.items()
        if name.partition(".")[0] not in kept and (not folder or folder in Path(file).parents)
    }


def _unload(names: Iterable[str]) -> None:
    for name in names:
        module = sys.modules.get(name)
        if not module or getattr(module.__spec__, "_initializing", False):  # on another thread
            continue
        del sys.modules[name]
        package, _, own = name.rpartition(".")
        if getattr(sys.modules.get(package), own, None) is module:
            delattr(sys.modules[package], own)  # or `from package import own` would find it
        # Python trusts its bytecode if the source has the same size and the same whole second.
        with contextlib.suppress(OSError):
            os.unlink(getattr(module, "__cached__", None) or "")
    importlib.invalidate_caches()


def _from_python(path: Path, function: str) -> Any:
    if sys.path[:1] != [folder := str(path.parent)]:
        sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    module = ModuleType(f"coblock_block_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise InputError(f"{error.filename}, line {error.lineno}: {error.msg}.") from None
    if not hasattr(module, function):
        named = vars(module).items()
        own = [name for name, value in named if getattr(value, "__module__", "") == module.__name__]
        raise InputError(f"{path} has no function {function!r}.{suggestion(function, own)}")
    return getattr(module, function)
