"""PSS/E's transformers as branches: per unit on the system's base, with the ratio at the start."""

import math

import numpy as np

from coblock.apps.grid.case import Element
from coblock.apps.grid.readers.psse.fields import Row
from coblock.apps.grid.readers.psse.layouts import Sections
from coblock.apps.grid.readers.records import Record, new_branch, star_impedances

_PAIRS = ("1_2", "2_3", "3_1")
_WINDING_OUT = {2: 2, 3: 3, 4: 1}  # by the status of a three-winding transformer
_SHIFTS_PHASE = (3, 5)  # control modes


class Transformers:
    def __init__(self, sections: Sections, buses: dict[int, Record]) -> None:
        self._base, self._buses = sections.base_mva, buses
        self._tables: dict[int, list[tuple[float, complex]]] = {}
        for row in sections["impcor"]:
            if factor := complex(row["refact"], row["imfact"]):  # zero pads a table
                self._tables.setdefault(row["itable"], []).append((row["tap"], factor))
        self.missing_tables: set[int] = set()
        self.corrected = 0  # windings

    def two_winding(self, row: Row) -> Record:
        start, end = self._ratio(row, 1), self._ratio(row, 2)
        impedance = self._impedance(row, "1_2") * self._correction(row, 1) * end**2
        branch = self._winding(row, 1, row["jbus"], impedance, row["stat"] > 0)
        return branch | {"tap": start / end, "charging": self._magnetising(row, start / end)}

    def three_winding(self, row: Row, star: int) -> tuple[Record, list[Record]]:
        """The star point, and three branches that meet there."""
        ends = [self._bus(row, side) for side in (1, 2, 3)]
        label = f"transformer {'-'.join(str(bus['id']) for bus in ends)} circuit {row['ckt']}"
        factors = np.array([self._correction(row, side) for side in (1, 2, 3)])
        pairs = np.array([self._impedance(row, pair) for pair in _PAIRS])
        legs = star_impedances(pairs * factors) if row["zcod"] else star_impedances(pairs) * factors
        branches = []
        for side, (bus, impedance) in enumerate(zip(ends, legs.tolist(), strict=True), 1):
            on = row["stat"] > 0 and _WINDING_OUT.get(row["stat"]) != side
            branch = self._winding(row, side, star, impedance, on and bus["kind"] != "ISOLATED")
            element = Element(f"{label}, winding {side}", row["ckt"], row["name"])
            branches.append(branch | {"transformer": star, "element": element})
        branches[0]["charging"] = self._magnetising(row, self._ratio(row, 1))
        live = any(branch["in_service"] for branch in branches)
        point = ends[0] | {"id": star, "kind": "PQ" if live else "ISOLATED", "source": None}
        point |= {"vm": row["vmstar"], "va": row["anstar"]}
        return point | {"element": Element(f"the star point of {label}", "")}, branches

    def _bus(self, row: Row, side: int) -> Record:
        return self._buses[row["ijk"[side - 1] + "bus"]]

    def _winding(self, row: Row, side: int, end: int, impedance: complex, on: bool) -> Record:
        own = {"tap": self._ratio(row, side), "shift": row[f"ang{side}"], "name": row["name"]}
        own |= {f"rate_{letter}": row[f"wdg{side}rate{n}"] for n, letter in enumerate("abc", 1)}
        own["regulates_flow"] = row[f"cod{side}"] in _SHIFTS_PHASE
        return new_branch(self._bus(row, side)["id"], end, impedance, on, source=row, **own)

    def _nominal(self, row: Row, side: int) -> float:
        """The winding's rated voltage, per unit of its bus's."""
        rated, kilovolts = row[f"nomv{side}"], self._bus(row, side)["base_kv"]
        return float(rated / kilovolts) if rated and kilovolts else 1.0

    def _ratio(self, row: Row, side: int) -> float:
        """Per unit of its bus's base voltage. CW says what the file gives it in."""
        stated, kilovolts = row[f"windv{side}"], self._bus(row, side)["base_kv"]
        if row["cw"] == 2 and stated > 0 and not kilovolts:
            raise row.fault("this transformer's ratio is in kV, and its bus has no base voltage")
        if stated < 0:
            raise row.fault(f"this transformer's WINDV{side} is negative")
        ratio = 1.0 if not stated > 0 else stated / kilovolts if row["cw"] == 2 else stated
        return float(ratio * (self._nominal(row, side) if row["cw"] == 3 else 1.0))

    def _rating(self, row: Row, pair: str) -> float:
        return float(row[f"sbase{pair}"]) if row[f"sbase{pair}"] > 0 else self._base

    def _impedance(self, row: Row, pair: str) -> complex:
        """CZ 2 is on the windings' own base, and CZ 3 is a loss in watts and a magnitude."""
        r, x, rating = row[f"r{pair}"], row[f"x{pair}"], self._rating(row, pair)
        if math.isnan(x):
            raise row.fault(f"this transformer lacks its X{pair.replace('_', '-')}")
        if row["cz"] == 3:
            if (r := r / 1e6 / rating) > abs(x):
                raise row.fault("this transformer's load loss is more than its impedance allows")
            x = math.copysign(math.sqrt(x**2 - r**2), x)
        return complex(r, x) * (1.0 if row["cz"] < 2 else self._base / rating)

    def _magnetising(self, row: Row, ratio: float) -> Record:
        """It is at the first bus, so it is referred across the ratio. CM 2 is a no-load test."""
        g, b = row["mag1"], row["mag2"]
        if row["cm"] == 2:
            g, size = g / 1e6 / self._base, b * self._rating(row, "1_2") / self._base
            b, ratio = -math.sqrt(max(size**2 - g**2, 0.0)), ratio / self._nominal(row, 1)
        return {"g_fr": g * ratio**2, "b_fr": b * ratio**2}

    def _correction(self, row: Row, side: int) -> complex:
        """What the winding's table multiplies its impedance by, at its angle or at its ratio."""
        if not (number := row[f"tab{side}"]):
            return 1.0
        if number not in self._tables:
            self.missing_tables.add(number)
            return 1.0
        self.corrected += 1
        taps, factors = zip(*sorted(self._tables[number], key=lambda own: own[0]), strict=True)
        by_angle = abs(row[f"cod{side}"]) in _SHIFTS_PHASE or taps[0] <= 0
        setting = row[f"ang{side}"] if by_angle else self._ratio(row, side)
        return complex(np.interp(setting, taps, factors))
