"""Makes `problem.solve(method="coblock")` work without importing cvxpy, which takes a second."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_HOME = "cvxpy"


def register() -> None:
    """Now if cvxpy is loaded, and otherwise as soon as it is."""
    if problem := getattr(sys.modules.get(_HOME), "Problem", None):
        problem.register_solve("coblock", _solve)
    else:
        sys.meta_path.insert(0, _OnImport())


def _solve(problem: Any, *arguments: Any, **options: Any) -> Any:
    solving = import_module("coblock.cvxpy_method")
    return solving.solve_problem(problem, *arguments, **options)


class _OnImport:
    """Stands in for the finder and the loader of that one module, and then withdraws."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != _HOME:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if hasattr(finder, "find_spec") and (spec := finder.find_spec(name, path, target)):
                self._loader: Any = spec.loader
                spec.loader = self  # type: ignore[assignment]
                return spec
        return None

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        sys.meta_path.remove(self)
        register()
