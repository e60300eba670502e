"""Which voltages the meters fix, decided exactly.

The test is the classical one: angles must follow from active power and phasor meters, and
magnitudes from reactive power and voltage meters. Branches get arbitrary weights, and the linear
algebra is modulo a large prime, so there is no tolerance to choose. Each area eliminates its
interior and hands on what remains, which binds boundary variables only.
"""

import heapq
import random
from collections import defaultdict
from collections.abc import Container, Iterable
from typing import TypeAlias

Equation: TypeAlias = dict[int, int]  # coefficients by variable; the right side is zero

PRIME = 2**61 - 1


def arbitrary(label: str) -> int:
    """A number that stands in no relation to those of other labels, the same in every process."""
    return random.Random(label).randrange(1, PRIME)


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
