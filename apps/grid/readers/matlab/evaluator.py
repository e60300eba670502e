"""The variables that a MATLAB case file defines, worked out without running it.

Arithmetic, indexed assignment and `if` are evaluated. Anything else that is reached is never
skipped: what it assigns to holds the `Refusal`, with its line, for whoever goes on to use it.
"""

import re
from bisect import bisect_left
from pathlib import Path
from typing import Any

import numpy as np

from coblock import InputError
from coblock.apps.grid.readers.matlab import arrays, names
from coblock.apps.grid.readers.matlab.arrays import Array, Forbidden, Index, check_size
from coblock.apps.grid.readers.matlab.parser import Node, Parser
from coblock.apps.grid.readers.matlab.scanner import Fatal, Refusal
from coblock.extend import read_text

LIMIT_BYTES = 64 * 2**20
MAX_WORK = 100_000_000  # numbers computed in all
_CELLS = object()  # a cell array: names, which nothing here needs
_TOGGLES = ("toggle_dcline", "toggle_iflims", "toggle_reserves", "toggle_softlims")
_WRITING_ELSEWHERE = ("eval", "evalc", "evalin", "assignin", "run")  # than in what they return


def evaluate_file(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Its variables, and the names of those that its function returns."""
    text = read_text(path, limit_bytes=LIMIT_BYTES)
    evaluator = _Evaluator(text)
    try:
        outputs, statements = Parser(text).file()
        with np.errstate(all="ignore"):
            evaluator.run(statements)
        for name in outputs[:1] or ("mpc", "chgtab"):
            _usable(evaluator.variables.get(name))
    except Refusal as refusal:
        line = text.count("\n", 0, refusal.position) + 1
        raise InputError(f"{path}, line {line}: {refusal}.") from None
    return evaluator.variables, outputs


class _Evaluator:
    def __init__(self, text: str) -> None:
        self._text = text
        self._line_ends: list[int] = []
        self.variables: dict[str, Any] = {}
        self._work = 0
        self._ends: list[int] = []  # what `end` means in the indices being read

    def run(self, statements: list[Node]) -> bool:
        """False after a `return`."""
        for kind, position, parts in statements:
            try:
                if kind == "refused":
                    raise ValueError(parts[0])
                if kind == "return" or (kind == "if" and not self._choose(parts)):
                    return False
                if kind == "assign":
                    self._assign_or_spoil(position, *parts)
                elif kind == "loop":
                    self._spoil_all(parts[1], Refusal(position, parts[0]))
                elif kind == "bare":
                    self._bare(*parts)
            except ValueError as error:
                raise _refusal(position, error) from None
            except RecursionError:
                raise Refusal(position, "this statement is nested too deeply") from None
        return True

    def _choose(self, branches: tuple[Any, ...]) -> bool:
        for condition, body in branches:
            if (holds := self._array(condition)).size and holds.all():
                return self.run(body)
        return True

    def _bare(self, node: Any) -> None:
        name = _called(node)
        if name == "define_constants":
            for constants in names.INDEX_FUNCTIONS.values():
                self.variables |= {name: _as_array(value) for name, value in constants.items()}
        elif name in ("clear", "clearvars") and _kind(node) == "name":
            self.variables.clear()
        elif name not in names.PRINTING:
            self._value(node)

    def _assign_or_spoil(self, position: int, target: Any, source: Any) -> None:
        try:
            self._assign(target, source)
        except ValueError as error:
            self._spoil(target, _refusal(position, error))
        except Refusal as refusal:
            self._spoil(target, refusal)

    def _spoil_all(self, statements: list[Node], refusal: Refusal) -> None:
        for kind, _, parts in statements:
            if kind == "assign" and _called(parts[1]) not in _WRITING_ELSEWHERE:
                self._spoil(parts[0], refusal)
            elif kind in ("if", "loop"):
                for _, body in parts if kind == "if" else [parts]:
                    self._spoil_all(body, refusal)
            elif kind != "bare" or _called(parts[0]) not in names.PRINTING:
                raise refusal

    def _spoil(self, target: Any, refusal: Refusal) -> None:
        """Put the refusal in place of the variable or the field that `target` is a part of."""
        if isinstance(refusal, Fatal):
            raise refusal
        if not refusal.line:
            self._line_ends = self._line_ends or [m.end() for m in re.finditer("\n", self._text)]
            refusal.line = bisect_left(self._line_ends, refusal.position + 1) + 1
        if _kind(target) == "matrix":
            for cell in (cell for _, cells in target.parts for cell in cells if _kind(cell)):
                self._spoil(cell, refusal)
            return
        place = target
        while _kind(target) in ("index", "field"):
            if _kind(target) == "index" or _kind(target.parts[0]) == "field":
                place = target.parts[0]
            target = target.parts[0]
        if _kind(target) != "name":
            raise refusal
        if not isinstance(self.variables.get(_name(target), {}), dict):
            place = target
        if not isinstance(self._held(place, None), Refusal):  # the first cause is the one to mend
            self._store(place, refusal)

    def _assign(self, target: Any, source: Any) -> None:
        if _kind(target) == "matrix":
            values = list(names.INDEX_FUNCTIONS.get(_name(source), {}).values())
            targets = [_name(cell) for _, cells in target.parts for cell in cells]
            if len(targets) > len(values):
                raise ValueError("only MATPOWER's idx_ functions can set several names at once")
            self.variables |= {n: _as_array(v) for n, v in zip(targets, values, strict=False) if n}
        elif _kind(target) == "index":
            place, *arguments = target.parts
            old = _usable(self._held(place, np.zeros((0, 0))))
            if old is _CELLS or any(_kind(argument) == "cell" for argument in arguments):
                if old is not _CELLS and np.size(old):
                    raise ValueError("only a cell array takes braces")
                return self._store(place, _CELLS)
            indices = self._indices(old := _numeric(old), arguments)
            if _kind(source) == "matrix" and not source.parts:
                self._store(place, self._counted(arrays.delete(old, indices)))
            else:
                self._store(place, self._counted(arrays.write(old, indices, self._array(source))))
        else:
            self._store(target, self._value(source))

    def _held(self, place: Any, default: Any) -> Any:
        if _kind(place) == "name":
            return self.variables.get(_name(place), default)
        if _kind(place) != "field" or not isinstance(owner := self._held(place.parts[0], {}), dict):
            raise ValueError("only a variable, a field or part of a table can be assigned")
        return owner.get(place.parts[1], default)

    def _store(self, place: Any, value: Any) -> None:
        self._held(place, None)
        if _kind(place) == "name":
            self.variables[_name(place)] = value
        else:  # a copy, since another variable may hold the same struct
            owner, field = place.parts
            struct = {**self._held(owner, {}), field: value}
            self._work += 10 * len(struct)
            self._store(owner, self._counted(struct))

    def _array(self, node: Any) -> Array:
        return _numeric(self._value(node))

    def _value(self, node: Any) -> Any:
        if isinstance(node, float):
            return _as_array(node)
        try:
            return self._counted(getattr(self, f"_of_{node.kind}")(*node.parts))
        except ValueError as error:
            raise _refusal(node.position, error) from None

    def _counted(self, value: Any) -> Any:
        self._work += getattr(value, "size", 0)
        if self._work > MAX_WORK:
            raise Forbidden(f"computing over {MAX_WORK:,} numbers is too much")
        return value

    def _of_value(self, value: Any) -> Any:
        check_size(np.size(value))
        return value

    def _of_cell(self, *rows: Any) -> object:
        return _CELLS

    def _of_unreadable(self, reason: str) -> None:
        raise ValueError(reason)

    def _of_all(self) -> None:
        raise ValueError("a bare ':' can only be an index")

    def _of_name(self, name: str) -> Any:
        if name in self.variables:
            return _usable(self.variables[name])
        if name == "end" and self._ends:
            return _as_array(self._ends[-1])
        if name == "struct":
            return {}
        if name not in names.CONSTANTS:
            raise ValueError(f"{name!r} is not defined here, and case files are read, never run")
        return _as_array(names.CONSTANTS[name])

    def _of_field(self, owner: Any, field: str) -> Any:
        struct = self._value(owner)
        if not isinstance(struct, dict) or field not in struct:
            raise ValueError(f"there is no field {field!r} yet")
        return _usable(struct[field])

    def _of_transpose(self, operand: Any) -> Any:
        value = self._value(operand)
        return value if value is _CELLS else _numeric(value).T

    def _of_sign(self, sign: str, operand: Any) -> Array:
        value = self._array(operand)
        return value * float(sign + "1") if sign in "+-" else np.logical_not(value)

    def _of_range(self, *nodes: Any) -> Array:
        first, *middle, last = (self._scalar(node) for node in nodes)
        step = middle[0] if middle else 1.0
        count = max(np.floor((last - first) / step + 1e-10) + 1, 0) if step else 0
        check_size(count)
        return first + step * np.arange(int(count))[None]

    def _of_operator(self, symbol: str, *nodes: Any) -> Array:
        left, right = (self._array(node).astype(float) for node in nodes)
        if symbol in ("*", "/", "^"):
            if {"*": min(left.size, right.size), "/": right.size, "^": left.size * right.size}[
                symbol
            ] > 1:
                raise ValueError(f"{symbol!r} between matrices is not evaluated")
            symbol = "." + symbol
        if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
            raise ValueError(f"the two sides of {symbol!r} differ in size")
        check_size(*np.broadcast_shapes(left.shape, right.shape))
        return _as_array(names.OPERATORS[symbol](left, right))

    def _of_matrix(self, *rows: tuple[int, list[Any]]) -> Array:
        built = []
        for position, cells in rows:
            plain = [cell if isinstance(cell, float) else self._number(cell) for cell in cells]
            if None not in plain:
                row = np.array([plain])
            else:
                row = arrays.join([self._array(cell) for cell in cells], axis=1)
            built += [(position, row)] if row.size else []
        widths = [row.shape[1] for _, row in built]
        usual = int(np.bincount(widths).argmax()) if widths else 0
        for position, row in built:
            if row.shape[1] != usual:
                raise Refusal(position, f"this row has {row.shape[1]} cells, and others {usual}")
        return arrays.join([row for _, row in built], axis=0)

    def _number(self, node: Node) -> Any:
        """The value of a name that stands for one number, or None."""
        value = self.variables.get(node.parts[0]) if node.kind == "name" else None
        return value.item() if isinstance(value, np.ndarray) and value.size == 1 else None

    def _of_index(self, target: Any, *arguments: Any) -> Any:
        name = _name(target)
        if name and name not in self.variables:
            return self._call(name, arguments)
        array = self._array(target)
        return arrays.read(array, self._indices(array, arguments))

    def _call(self, name: str, arguments: tuple[Any, ...]) -> Any:
        if name in names.FUNCTIONS and len(arguments) == 1:
            return _as_array(names.FUNCTIONS[name](self._array(arguments[0]).astype(float)))
        if name in ("min", "max") and len(arguments) == 2:
            return self._of_operator(name, *arguments)
        if name == "size" and len(arguments) == 2:
            return arrays.read(self._call(name, arguments[:1]), [self._array(arguments[1])])
        if name in ("zeros", "ones") and len(arguments) in (1, 2):
            shape = arrays.join([self._array(node) for node in arguments], axis=1).ravel()
            if shape.size in (1, 2) and (shape >= 0).all():
                check_size(shape[0], shape[-1])
                return np.full((int(shape[0]), int(shape[-1])), float(name == "ones"))
        if name == "struct" and not arguments:
            return {}
        if name in _TOGGLES and len(arguments) == 2:
            return _toggled(name.removeprefix("toggle_"), *map(self._value, arguments))
        kind = Forbidden if name in _WRITING_ELSEWHERE else ValueError
        raise kind(f"the call of {name!r} is not evaluated: case files are read, never run")

    def _indices(self, array: Array, arguments: Any) -> list[Index]:
        indices: list[Index] = []
        for axis, argument in enumerate(arguments):
            self._ends.append(array.shape[axis] if len(arguments) == 2 else array.size)
            indices.append(None if _kind(argument) == "all" else self._array(argument))
            self._ends.pop()
        return indices

    def _scalar(self, node: Any) -> float:
        if (value := self._array(node)).size != 1:
            raise ValueError("the ends of a range must be single numbers")
        return float(value.item())


def _toggled(extension: str, case: Any, state: Any) -> dict[str, Any]:
    """The case with MATPOWER's own mark that the extension is on or off."""
    if not isinstance(case, dict) or str(state).lower() not in ("on", "off"):
        raise ValueError(f"toggle_{extension} takes a case, and 'on' or 'off'")
    userfcn = case.get("userfcn")
    status = userfcn.get("status") if isinstance(userfcn, dict) else None
    status = (status if isinstance(status, dict) else {}) | {extension: state.lower() == "on"}
    return case | {"userfcn": {"status": status}}


def _refusal(position: int, error: ValueError) -> Refusal:
    return (Fatal if isinstance(error, Forbidden) else Refusal)(position, str(error))


def _usable(value: Any) -> Any:
    if isinstance(value, Refusal):
        raise value.with_traceback(None)
    return value


def _called(node: Any) -> str:
    return _name(node.parts[0] if _kind(node) == "index" else node)


def _kind(node: Any) -> str:
    return node.kind if isinstance(node, Node) else ""


def _name(node: Any) -> str:
    return str(node.parts[0]) if _kind(node) == "name" else ""


def _as_array(value: Any) -> Array:
    array = np.array(value, ndmin=2, copy=None)
    return array if array.dtype == bool else array.astype(float, copy=False)


def _numeric(value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        raise ValueError("only numbers can be computed with here")
    return value
