"""Generation costs: a quadratic, or the largest of some lines, for each unit."""

from dataclasses import dataclass

import numpy as np

from coblock import InputError
from coblock.apps.grid import columns as c
from coblock.apps.grid.dc import DcGrid
from coblock.extend import Floats, Ints

_ROUNDING = 1e-5  # of a curve's largest cost: so much concavity comes from rounded points


@dataclass(frozen=True)
class Costs:
    quadratic: Floats
    linear: Floats
    constant: float
    line_unit: Ints
    line_slope: Floats
    line_intercept: Floats

    def of(self, dispatch: Floats) -> float:
        lines = self.line_slope * dispatch[self.line_unit] + self.line_intercept
        piecewise = np.full(dispatch.size, -np.inf)
        np.maximum.at(piecewise, self.line_unit, lines)
        polynomial = (self.quadratic * dispatch + self.linear) @ dispatch + self.constant
        return float(polynomial + piecewise[np.isfinite(piecewise)].sum())

    def free(self) -> "Costs":
        """The same units, at no cost."""
        none = self.line_slope[:0]
        return Costs(0 * self.quadratic, 0 * self.linear, 0.0, self.line_unit[:0], none, none)


def read_costs(grid: DcGrid, shed_price: float | None) -> Costs:
    """A DC line's cost is on its flow, which is minus the output of its sending end."""
    case, name = grid.case, grid.case.name
    case.require("gencost", *["dclinecost"] * bool(grid.dc_line_rows.size))
    if case.gencost is None:
        raise InputError(
            f"{name} has no costs (a gencost table), or is cut short before them. Give them with "
            "--costs FILE, or use --check, which needs none."
        )
    priced = list(enumerate(case.gencost[grid.unit_rows]))
    if case.dclinecost is not None:
        priced += zip(
            grid.terminals[:, 0].tolist(), case.dclinecost[grid.dc_line_rows], strict=True
        )
    terms, lines = np.zeros((grid.unit_bus.size, 3)), [np.empty((0, 3))]
    terms[grid.sheds, 1] = shed_price or 0.0
    for own, units in zip(case.storage, grid.storage_units, strict=True):
        terms[units, :2] = own.out_cost, own.in_cost
        if own.out_cost[0] < 0:
            raise InputError(f"{name}: the cost of {own.name} is not convex.")
    for unit, row in priced:
        sign = 1.0 if unit < grid.generators else -1.0
        count = int(row[c.NCOST])
        try:
            if row[c.MODEL] == c.POLYNOMIAL:
                terms[unit] = _polynomial(row[c.COST : c.COST + count]) * [1, sign, 1]
            else:
                slopes, intercepts = _lines(*row[c.COST : c.COST + 2 * count].reshape(-1, 2).T)
                lines.append(
                    np.column_stack([np.full(slopes.size, unit), sign * slopes, intercepts])
                )
        except InputError as error:
            raise InputError(f"{name}: the cost of {grid.unit_name(unit)} {error}.") from None
    units, slopes, intercepts = np.vstack(lines).T
    constant = float(terms[:, 2].sum())
    return Costs(terms[:, 0], terms[:, 1], constant, units.astype(np.int64), slopes, intercepts)


def _polynomial(coefficients: Floats) -> Floats:
    if coefficients[:-3].any():
        raise InputError("is of third degree or higher, and only quadratics are supported")
    terms = np.concatenate([np.zeros(3), coefficients])[-3:]
    if terms[0] < 0:
        raise InputError("is not convex: its quadratic term is negative")
    return terms


def _lines(power: Floats, cost: Floats) -> tuple[Floats, Floats]:
    repeated = (np.diff(power, prepend=np.nan) == 0) & (np.diff(cost, prepend=np.nan) == 0)
    power, cost = power[~repeated], cost[~repeated]
    if power.size < 2:
        return np.zeros(power.size), cost
    if (np.diff(power) <= 0).any():
        raise InputError("has points that do not rise in MW")
    slopes = np.diff(cost) / np.diff(power)
    intercepts = cost[:-1] - slopes * power[:-1]
    if (np.outer(power, slopes) + intercepts - cost[:, None]).max() > _ROUNDING * np.abs(
        cost
    ).max():
        raise InputError("is not convex: a later segment is cheaper than an earlier one")
    return slopes, intercepts
