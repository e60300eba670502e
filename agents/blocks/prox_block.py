"""A block given as a NumPy function."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coblock.agents.blocks.batch import Batch
from coblock.agents.blocks.rows import Rows, touch
from coblock.agents.oracle import BlockError, Oracle, nearest_by_prox
from coblock.protocols.arrays import Floats, Payload
from coblock.protocols.errors import InputError, suggestion
from coblock.protocols.wire.messages import Touch


class ProxBlock(Oracle):
    """One party's part of a problem, as its proximal operator. The solution appears in `value`.

    Args:
        `prox`: `prox(v, rho, **parameters)` returns `argmin f(x) + ½ Σ rho (x − v)²`. x, v and rho
            are flat, and run over the entries of `couples` in order. rho differs between entries.
        `couples`: for each coupling that it joins, by name, the shape of what it puts in, or
            `Rows(index)`.
        `cost`: `cost(x, **parameters)` returns f(x). Without it the result has no objective.
        `parameters`: the first value of each parameter, by name. A later solve may change them.
        `batched`: solve all like blocks in a process in one call. v, rho and each parameter then
            gain a first axis, with a row for each block.
    """

    def __init__(
        self,
        prox: Callable[..., Any],
        couples: Mapping[str, int | tuple[int, ...] | Rows],
        *,
        cost: Callable[..., Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        batched: bool = False,
    ) -> None:
        if not callable(prox):
            raise InputError(f"A ProxBlock needs a function, not {type(prox).__name__}.")
        if not isinstance(couples, Mapping) or not couples:
            raise InputError("A ProxBlock needs couples={coupling name: shape}.")
        self.touches = tuple(_touch(name, place) for name, place in couples.items())
        self.value: Floats | None = None
        self._function, self._cost, self._batched = prox, cost, batched
        self._parameters = {
            name: _numbers(name, value) for name, value in (parameters or {}).items()
        }
        self._last: Floats | None = None
        self._restored: list[Any] = []

    def forget(self) -> None:
        self._last, self._restored = None, []

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        for name, value in parameters.items():
            if name not in self._parameters:
                raise InputError(f"No parameter {name!r}.{suggestion(name, self._parameters)}")
            old = self._parameters[name]
            if value.size != old.size:
                raise InputError(f"Parameter {name!r} has {old.size} entries, not {value.size}.")
            self._parameters[name] = _numbers(name, value).reshape(old.shape)

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        if self._batched:
            self._last = ProxBatch({"": self}).rows(target, rho).ravel()
            return self._last
        # Copies, since the function may work in place or return its own buffer.
        self._last = _checked(self._function(target.copy(), rho.copy(), **self._parameters), target)
        return self._last

    def last_answer(self) -> object:
        """A reference to the last `prox`'s solution, for `restore`."""
        return self._last

    def restore(self, answer: object) -> None:
        """Make the next `settle` publish `answer`, whatever a `prox` finds in the meantime."""
        self._restored = [answer]

    def settle(self, solved: bool) -> Payload:
        answer = self._restored.pop() if self._restored else self._last
        self.value = answer if solved else None
        return {} if self.value is None else {"x": self.value}

    def objective(self) -> float | None:
        if self._cost is None or self.value is None:
            return None
        return float(self._cost(self.value, **self._parameters))

    def batch_key(self) -> object | None:
        """Equal for blocks that one call can solve together."""
        shapes = tuple((name, value.shape) for name, value in self._parameters.items())
        return (self._function, shapes) if self._batched else None


class ProxBatch(Batch):
    """Like `ProxBlock`s, with their parameters stacked."""

    def __init__(self, blocks: Mapping[str, ProxBlock]) -> None:
        self.names, self._blocks = list(blocks), list(blocks.values())
        self._parameters = {
            name: np.stack([block._parameters[name] for block in self._blocks])
            for name in self._blocks[0]._parameters
        }
        self._plain = all(type(block).nearest is Oracle.nearest for block in self._blocks)
        self._last: Floats | None = None

    def rows(self, targets: Floats, rhos: Floats) -> Floats:
        """From the blocks' vectors end to end, to their answers as rows."""
        targets, rhos = targets.reshape(len(self._blocks), -1), rhos.reshape(len(self._blocks), -1)
        answer = self._blocks[0]._function(targets.copy(), rhos.copy(), **self._parameters)
        return _checked(answer, targets)

    def prox(
        self, target: Floats, rho: Floats, accuracy: float, roots: Mapping[str, Floats]
    ) -> Floats:
        if roots and not roots.keys().isdisjoint(self.names):
            raise BlockError("it cannot work with a full metric")
        self._last = self.rows(target, rho)
        return self._last.ravel()

    def nearest(self, target: Floats, rho: Floats) -> Floats:
        targets, rhos = target.reshape(len(self._blocks), -1), rho.reshape(len(self._blocks), -1)
        if self._plain:
            return nearest_by_prox(self.rows, targets, rhos).ravel()
        asked = zip(self._blocks, targets, rhos, strict=True)
        return np.concatenate([block.nearest(*question) for block, *question in asked])

    def last_answer(self) -> object:
        return self._last

    def restore(self, answer: object) -> None:
        if isinstance(answer, np.ndarray):
            for block, row in zip(self._blocks, answer, strict=True):
                block.restore(row)

    def hand_out(self) -> None:
        for block, row in zip(self._blocks, () if self._last is None else self._last, strict=False):
            block._last = row


def _touch(coupling: str, place: int | tuple[int, ...] | Rows) -> Touch:
    if isinstance(place, Rows):
        rows = place.positions(None)
        return touch(coupling, rows.shape, rows)
    shape = place if isinstance(place, tuple) else (place,)
    if not all(isinstance(length, int | np.integer) and length >= 0 for length in shape):
        raise InputError(f"A ProxBlock couples to {coupling!r} by a shape or Rows(index).")
    return touch(coupling, tuple(map(int, shape)), None)


def _numbers(name: str, value: Any) -> Floats:
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"Parameter {name!r} must be numbers.") from None
    if np.isnan(numbers).any():
        raise InputError(f"Parameter {name!r} holds NaN.")
    return numbers


def _checked(answer: Any, target: Floats) -> Floats:
    if answer is None or np.iscomplexobj(answer):
        raise BlockError("its prox function did not return real numbers")
    values = np.array(answer, dtype=float, ndmin=1)
    if values.shape != target.shape:
        raise BlockError(f"its prox function returned shape {values.shape}, not {target.shape}")
    return values
