"""The built-in methods, one a file, with their acceleration and their choice of ρ.

A method may import `problem`, `run` and `method`. It knows neither a socket nor `stopping`.
"""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from coblock.coordinator.method import Method
from coblock.coordinator.methods.auto.iteration import Auto
from coblock.coordinator.methods.paper.back_substitution import BackSubstitution
from coblock.coordinator.methods.paper.gauss_seidel import GaussSeidel
from coblock.coordinator.methods.paper.jacobian import Jacobian
from coblock.coordinator.methods.paper.proximal_jacobian import ProximalJacobian
from coblock.coordinator.methods.paper.two_block import TwoBlock
from coblock.coordinator.methods.paper.variable_splitting import VariableSplitting
from coblock.protocols.errors import InputError, suggestion

# Each is a dataclass, whose fields are its options.
METHODS: dict[str, Any] = {
    method.name: method
    for method in (
        Auto,
        TwoBlock,
        GaussSeidel,
        Jacobian,
        VariableSplitting,
        BackSubstitution,
        ProximalJacobian,
    )
}


def choose(method: str | Method[Any], options: Mapping[str, Any]) -> Method[Any]:
    """The built-in `method` of this name, made with its `options`. An instance stays as it is."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"There is no method {method!r}.{suggestion(str(method), METHODS)}")
    known = [option.name for option in fields(METHODS[method])]
    for option in options:
        if option not in known:
            raise InputError(
                f"Method {method!r} has no option {option!r}.{suggestion(option, known)}"
            )
    chosen: Method[Any] = METHODS[method](**options)
    return chosen
