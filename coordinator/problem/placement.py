"""The shape of a coupling, from the blocks' expressions, and the mistakes in that."""

import math

from coblock.coordinator.problem.couplings import Coupling
from coblock.protocols.errors import InputError
from coblock.protocols.wire.messages import Touch

MAX_ROWS = 2**25  # a message could not carry more


def coupling_shape(name: str, coupling: Coupling, touches: dict[str, Touch]) -> tuple[int, ...]:
    """The shape of `c`; for a single number or `Agree`, the one that the blocks imply."""
    if not touches:
        raise InputError(f"No block touches coupling {name!r}: add it to `couples`, or remove it.")
    for block, touch in touches.items():
        far = touch.rows is not None and (not touch.rows.size or touch.rows.max() >= MAX_ROWS)
        size = math.prod(touch.shape)
        bad_units = touch.units is not None and not (
            touch.units.size == size and ((touch.units >= 0) & (touch.units < 1e150)).all()
        )
        if far or bad_units or not 0 < size <= MAX_ROWS:
            raise InputError(f"Block {block!r} describes impossible rows of coupling {name!r}.")
    if coupling.c.ndim:
        whole = (touch.shape for touch in touches.values() if touch.rows is None)
        return next(
            (shape for shape in whole if _stretches(coupling.c.shape, shape)), coupling.c.shape
        )
    for touch in touches.values():
        if touch.rows is None:
            return touch.shape
    partial = [(touch.rows, touch.shape) for touch in touches.values() if touch.rows is not None]
    if min(rows.min() for rows, _ in partial) < 0:
        raise InputError(
            f"Coupling {name!r} has no stated length, so Rows cannot count from its end."
        )
    length = 1 + max(int(rows.max()) for rows, _ in partial)
    width = math.prod(partial[0][1]) // partial[0][0].size
    if length * width > MAX_ROWS:
        raise InputError(f"Coupling {name!r} would have over {MAX_ROWS} rows.")
    return (length, width) if width > 1 else (length,)


def _stretches(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether NumPy would repeat an array of the `given` shape to fill a larger `shape`."""
    fits = all(own in (1, other) for own, other in zip(given[::-1], shape[::-1], strict=False))
    return fits and len(given) <= len(shape) and math.prod(given) < math.prod(shape)
