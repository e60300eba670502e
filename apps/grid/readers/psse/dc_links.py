"""PSS/E's DC lines. Each may carry from nothing up to its schedule, and loses the same share.

The current is taken as the scheduled power over the scheduled voltage.
"""

from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.psse.fields import Row
from coblock.apps.grid.readers.records import Record

_BY_CURRENT = 2  # a two-terminal line's MDC
_HOLDS_VOLTAGE, _HOLDS_POWER = 1, 2  # a converter's TYPE
_MOST_LOST = 0.5  # of the schedule; more, and the voltage or the resistance is a stand-in


def two_terminal(row: Row, notes: list[str]) -> Record:
    """SETVL is in amperes, or in MW at the rectifier, or if negative at the inverter."""
    power, kilovolts = abs(row["setvl"]), row["vschd"]
    if by_current := row["mdc"] == _BY_CURRENT:
        power *= kilovolts / 1000
    loss = row["rdc"] * _current(power, kilovolts) ** 2
    at_end = row["setvl"] < 0 and not by_current
    return _line(row, (row["ipr"], row["ipi"]), power, loss, at_end, row["mdc"] > 0, notes)


def voltage_source(row: Row, notes: list[str]) -> Record:
    """One converter holds the DC voltage, and the other feeds DCSET MW into its AC bus."""
    kinds = row["type1"], row["type2"]
    if not row["mdc"] or sorted(kinds) != [_HOLDS_VOLTAGE, _HOLDS_POWER]:
        line = _line(row, (row["ibus1"], row["ibus2"]), 0.0, 0.0, False, False, notes)
        if row["mdc"] and all(kinds):
            reason = "one converter must hold the voltage (TYPE 1) and the other the power (TYPE 2)"
            notes.append(f"{line['element'].label} is left out: {reason}")
        return line
    held, other = ("1", "2") if kinds[0] == _HOLDS_POWER else ("2", "1")
    fed, ends = row[f"dcset{held}"], (row[f"ibus{other}"], row[f"ibus{held}"])
    current = _current(abs(fed), row[f"dcset{other}"])
    loss = row["rdc"] * current**2
    for side in "12":  # a converter's losses are in kW, and kW per ampere
        stated = row[f"aloss{side}"] + row[f"bloss{side}"] * 1000 * current
        loss += max(stated, row[f"minloss{side}"]) / 1000
    return _line(row, ends if fed >= 0 else ends[::-1], abs(fed), loss, fed >= 0, True, notes)


def _current(power: float, kilovolts: float) -> float:
    return power / kilovolts if kilovolts > 0 else 0.0


def _line(
    row: Row,
    ends: tuple[int, int],
    power: float,
    loss: float,
    at_end: bool,
    on: bool,
    notes: list[str],
) -> Record:
    """`power` is scheduled at its start, or `at_end`."""
    label = f"DC line {row['name'] or 'at ' + row.place} ({ends[0]}-{ends[1]})"
    if loss > _MOST_LOST * power:
        notes += [f"{label} is taken as lossless: it would lose {loss:.4g} of {power:g} MW"] * on
        loss = 0.0
    sent = power + loss * at_end
    line = {"from": ends[0], "to": ends[1], "in_service": on, "pf": sent, "pmax": sent}
    line |= {"pt": sent - loss, "loss1": loss / sent if sent else 0.0}
    return line | {"source": row, "element": Element(label, row["name"])}
