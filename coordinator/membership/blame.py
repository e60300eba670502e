"""Errors that lie with certain agents, so that a run with a quorum can go on without them."""

from collections.abc import Mapping
from typing import TypeVar

from coblock.coordinator.status import Halt, Numerical, Status
from coblock.protocols.errors import CoblockError, InputError
from coblock.protocols.wire import messages as m

Error = TypeVar("Error", bound=CoblockError)


def blaming(error: Error, reasons: Mapping[str, str]) -> Error:
    """`reasons` has a phrase for each agent at fault, such as "it did not join within 5 s"."""
    vars(error)["blamed"] = dict(reasons)
    return error


def blamed_by(error: BaseException) -> dict[str, str]:
    reasons: dict[str, str] = vars(error).get("blamed", {})
    return reasons


def failure_of(agent: str, what: str) -> Halt:
    """`what` follows the agent's name in a sentence."""
    what = what.rstrip(".")
    return blaming(Halt(Status.AGENT_FAILED, f"Agent {agent!r} {what}."), {agent: f"it {what}"})


def error_of(agent: str, fault: m.Fault, building: bool = False) -> CoblockError:
    same = fault.block in ("", agent)
    who = f"Block {agent!r}" if same else f"Block {fault.block!r} of agent {agent!r}"
    reason = fault.reason.rstrip(".")
    error: CoblockError
    if fault.kind == "input":
        error = InputError(f"Block {fault.block or agent!r}: {fault.reason}")
    elif fault.kind in ("infeasible", "unbounded"):
        error = Halt(Status(fault.kind), f"{who} is {fault.kind} on its own: {reason}.")
        reason = f"its block is {fault.kind} on its own"
    else:
        kind = Numerical if fault.kind == "numerical" else Halt
        error = kind(Status.AGENT_FAILED, f"{who} failed: {reason}.")
    return blaming(
        error, {agent: f"it cannot build its block, as {reason}" if building else reason}
    )
