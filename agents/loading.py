"""From what the user gave, blocks or functions that make them, to named blocks."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from coblock.agents.faults import BlockFailure
from coblock.agents.oracle import Oracle
from coblock.protocols.errors import InputError

# A factory runs in the process that hosts its block. It may return several, by name.
Source: TypeAlias = Oracle | Callable[[], "Oracle | Mapping[str, Oracle]"]


def build_blocks(sources: Mapping[str, Source]) -> dict[str, Oracle]:
    blocks: dict[str, Oracle] = {}
    owners: dict[int, str] = {}
    for source_name, source in sources.items():
        try:
            made = source() if callable(source) else source
            for name, block in (made if isinstance(made, Mapping) else {source_name: made}).items():
                _check(name, block, blocks, owners)
                blocks[name] = block
        except BlockFailure:
            raise
        except (Exception, SystemExit) as error:
            raise BlockFailure(source_name, error) from error
    return blocks


def check_name(name: object) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= 200:
        raise InputError(f"A name must be text of 1 to 200 characters, not {name!r}.")


def _check(name: str, block: object, blocks: Mapping[str, Oracle], owners: dict[int, str]) -> None:
    check_name(name)
    if not isinstance(block, Oracle):
        raise InputError(f"Expected a Block or a ProxBlock, but got {type(block).__name__}.")
    if block.mistake:
        raise BlockFailure(name, block.mistake)
    if name in blocks:
        raise InputError(f"Two blocks are named {name!r}.")
    # cvxpy counts its ids up from zero, so they cannot meet an object's address.
    for identity, variable in {**block.variable_ids(), id(block): "x"}.items():
        if owners.setdefault(identity, name) != name:
            raise InputError(
                f"Variable {variable!r} is in both {owners[identity]!r} and {name!r}. "
                "Give each block its own, and tie them with Agree()."
            )
