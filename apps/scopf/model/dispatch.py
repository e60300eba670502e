"""A dispatch of all units, in the case's own terms: generators, DC lines, shifters, load shed."""

import numpy as np

from coblock.apps.grid import columns as c
from coblock.apps.scopf.model.study import TOLERANCE_MW, Study
from coblock.extend import Floats, Ints, Payload


def all_rows(values: Floats, rows: Ints, count: int, absent: float = 0.0) -> Floats:
    """From what is in service to all the rows of its table."""
    table = np.full(count, absent)
    table[rows] = values
    return table


def by_generator(study: Study, dispatch: Floats) -> Floats:
    network = study.network
    return all_rows(dispatch[: network.generators], network.unit_rows, len(study.case.gen))


def describe_dispatch(study: Study, dispatch: Floats) -> Payload:
    network, case = study.network, study.case
    output, shed = by_generator(study, dispatch), dispatch[network.sheds]
    worst = np.argsort(-shed, kind="stable")[: (shed > TOLERANCE_MW).sum()]
    buses = case.bus[network.bus_rows[network.unit_bus[network.sheds][worst]], c.BUS_I]
    lines = zip(network.dc_line_rows.tolist(), dispatch[network.terminals].tolist(), strict=True)
    shifters = network.branch_rows[network.shifters].tolist()
    shifts = zip(shifters, network.shifter_degrees(dispatch).tolist(), strict=True)
    return {
        "dispatch_mw": output,
        "load_mw": float(network.load.sum()),
        "dispatchable_load_mw": 0.0 - float(output[case.gen[:, c.PMAX] <= 0].sum()),
        "shed_mw": float(shed[worst].sum()),
        "shed": [
            {"bus": bus, "shed_mw": amount}
            for bus, amount in zip(case.bus_ids(buses), shed[worst].tolist(), strict=True)
        ],
        "phase_shifters": [
            {"branch": row + 1, **ends(study, "branch", row), "shift_deg": degrees}
            for row, degrees in shifts
        ],
        "dc_lines": [
            {"dc_line": row + 1, **ends(study, "dcline", row)}
            | {"flow_mw": 0.0 - sending, "delivered_mw": receiving}
            for row, (sending, receiving) in lines
        ],
    }


def ends(study: Study, table: str, row: int) -> Payload:
    """The buses of a branch or a DC line, and its name if the file has its own."""
    case = study.case
    start, end = case.bus_ids(getattr(case, table)[row, :2])
    named = {"name": case.label(table, row)} if table in case.elements else {}
    return named | {"from_bus": start, "to_bus": end}


def branch_label(entry: Payload) -> str:
    """Of an entry of `overloads`."""
    return entry.get("name") or f"branch {entry['branch']} ({entry['from_bus']}-{entry['to_bus']})"
