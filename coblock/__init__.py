"""Multi-block ADMM between parties that keep their costs private."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# In a clone without symbolic links, as on Windows, the source folders are found beside this one.
if not os.path.isdir(os.path.join(__path__[0], "agents")):
    __path__.append(os.path.dirname(__path__[0]))

from coblock.protocols.version import VERSION as _VERSION
from coblock.splitting import registration as _registration

if TYPE_CHECKING:
    from coblock.agents.blocks.block import Block
    from coblock.agents.blocks.prox_block import ProxBlock
    from coblock.agents.blocks.rows import Rows
    from coblock.coordinator.problem.couplings import Agree, AtLeast, AtMost, Equals
    from coblock.coordinator.status import Status
    from coblock.protocols.errors import CoblockError, InputError
    from coblock.report.result import Result
    from coblock.serving.agent_result import AgentResult
    from coblock.serving.serve import serve, serve_async
    from coblock.session import Session, solve, solve_async
    from coblock.splitting.problem import split

__version__ = _VERSION
__all__ = [
    "AgentResult",
    "Agree",
    "AtLeast",
    "AtMost",
    "Block",
    "CoblockError",
    "Equals",
    "InputError",
    "ProxBlock",
    "Result",
    "Rows",
    "Session",
    "Status",
    "serve",
    "serve_async",
    "solve",
    "solve_async",
    "split",
]

# Imported on first use: cvxpy alone takes a second, and most processes never need it.
_HOMES = {
    "serving.agent_result": ("AgentResult",),
    "agents.blocks.block": ("Block",),
    "agents.blocks.prox_block": ("ProxBlock",),
    "agents.blocks.rows": ("Rows",),
    "coordinator.problem.couplings": ("Agree", "AtLeast", "AtMost", "Equals"),
    "report.result": ("Result",),
    "coordinator.status": ("Status",),
    "protocols.errors": ("CoblockError", "InputError"),
    "serving.serve": ("serve", "serve_async"),
    "session": ("Session", "solve", "solve_async"),
    "splitting.problem": ("split",),
}
_registration.register()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(import_module(f"coblock.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'coblock' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
