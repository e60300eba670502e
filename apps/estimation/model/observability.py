"""Which voltages the meters fix, decided exactly.

The classical decoupled test comes first: angles must follow from active power and phasor meters,
and magnitudes from reactive power and voltage meters, with arbitrary weights on the branches. What
fails it may still be fixed through resistance and losses, so the verdict then lies with the AC
Jacobian, at the case's own admittances and arbitrary voltages.

The linear algebra is modulo a large prime, so there is no tolerance to choose. Each area eliminates
its interior and hands on what remains, which binds boundary variables only.
"""

import heapq
import random
from collections import defaultdict
from collections.abc import Container, Iterable
from functools import lru_cache
from typing import TypeAlias

Equation: TypeAlias = dict[int, int]  # coefficients by variable; the right side is zero

PRIME = 2**61 - 1


def arbitrary(label: str) -> int:
    """A number that stands in no relation to those of other labels, the same in every process."""
    return random.Random(label).randrange(1, PRIME)


def power_terms(bus: int, admittances: Iterable[tuple[int, complex]], reactive: bool) -> Equation:
    """The derivatives of `Σ_k V conj(y_k V_k)` by the angles and the magnitudes' logarithms."""
    equation: Equation = defaultdict(int)
    e, f = _voltage(bus)
    for other, admittance in admittances:
        (c, d), g, b = _voltage(other), _residue(admittance.real), _residue(admittance.imag)
        along, across = g * c - b * d, g * d + b * c  # the current
        p, q = e * along + f * across, f * along - e * across
        by_magnitude, by_angle = (q, p) if reactive else (p, -q)
        for number, sign in ((bus, 1), (other, -1)):
            equation[2 * number] += sign * by_angle
            equation[2 * number + 1] += by_magnitude
    return equation


@lru_cache(maxsize=4096)
def _voltage(bus: int) -> tuple[int, int]:
    return arbitrary(f"real {bus}"), arbitrary(f"imaginary {bus}")


def _residue(number: float) -> int:
    """A float is a fraction, so it has an exact value modulo the prime."""
    numerator, denominator = number.as_integer_ratio()
    return numerator * pow(denominator, -1, PRIME) % PRIME


def eliminate(
    equations: Iterable[Equation], kept: Container[int] = ()
) -> tuple[dict[int, Equation], list[Equation]]:
    """The pivot equation of each variable, in order, and the equations left over `kept`."""
    rows = {
        number: {variable: value % PRIME for variable, value in equation.items() if value % PRIME}
        for number, equation in enumerate(equations)
    }
    users: dict[int, set[int]] = defaultdict(set)
    for number, row in rows.items():
        for variable in row:
            users[variable].add(number)
    # The least used variable goes first, by its shortest equation, which keeps them all short.
    queue = sorted((len(using), variable) for variable, using in users.items())
    pivots = {}
    while queue:
        count, variable = heapq.heappop(queue)
        if variable in kept or not users[variable]:
            continue
        if count < len(users[variable]):
            heapq.heappush(queue, (len(users[variable]), variable))
            continue
        chosen = min(users[variable], key=lambda number: len(rows[number]))
        inverse = pow(rows[chosen][variable], -1, PRIME)
        pivot = {other: value * inverse % PRIME for other, value in rows.pop(chosen).items()}
        pivots[variable] = pivot
        for other in pivot:
            users[other].remove(chosen)
        for number in list(users[variable]):
            row, factor = rows[number], rows[number][variable]
            for other, value in pivot.items():
                row[other] = (row.get(other, 0) - factor * value) % PRIME
                users[other].add(number)
                if not row[other]:
                    del row[other]
                    users[other].remove(number)
    return pivots, [row for row in rows.values() if row]


def unseen_change(
    pivots: dict[int, Equation], variables: Iterable[int], given: dict[int, int]
) -> dict[int, int]:
    """An arbitrary solution that extends `given`: zero just where meters fix the state."""
    change = dict(given)
    for variable in variables:
        if variable not in pivots and variable not in change:
            change[variable] = arbitrary(f"variable {variable}")
    for variable, pivot in reversed(pivots.items()):
        others = (value * change[other] for other, value in pivot.items() if other != variable)
        change[variable] = -sum(others) % PRIME
    return change
