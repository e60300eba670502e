"""What follows each outage at the final dispatch. Computed on request, as it can take a while."""

from dataclasses import dataclass

import numpy as np

from coblock.apps.scopf.assessor import Assessor
from coblock.apps.scopf.contingencies import Outage
from coblock.apps.scopf.redispatch import Outaged, OverloadProgram
from coblock.apps.scopf.study import TOLERANCE_MW, Study
from coblock.extend import Floats, Ints

_MOVEMENT_PRICE = 1e6  # a MW of overload outweighs so many MW of redispatch


@dataclass(frozen=True)
class Aftermath:
    redispatch: dict[int, tuple[Ints, Floats]]  # by outage: the units that move, and how far
    worst_flows: Floats  # by branch, over all outages, after their redispatch
    worst_outage: Ints  # -1 without outages


def trace(study: Study, outages: list[Outage], dispatch: Floats) -> Aftermath:
    flows, reach = study.network.flows(dispatch), study.reach(dispatch)
    exposed = {outage.number for outage in Assessor(study, outages).exposed(dispatch)}
    aftermath = Aftermath({}, np.zeros(flows.size), np.full(flows.size, -1))
    for outage in outages:
        outaged = Outaged(study, outage)
        after = outaged.after(flows)
        if outage.number in exposed and (outage.units or not study.preventive):
            move, after = _least_movement(outaged, dispatch, reach, after)
            if (moved := np.flatnonzero(np.abs(move) > 0.1 * TOLERANCE_MW)).size:
                aftermath.redispatch[outage.number] = moved, move[moved]
        worse = np.abs(after) > np.abs(aftermath.worst_flows)
        aftermath.worst_flows[worse], aftermath.worst_outage[worse] = after[worse], outage.number
    return aftermath


def _least_movement(
    outaged: Outaged, dispatch: Floats, reach: tuple[Floats, Floats], after: Floats
) -> tuple[Floats, Floats]:
    """Among the redispatches with the least overload, one that moves the fewest MW."""
    program = OverloadProgram(outaged, _MOVEMENT_PRICE, dispatch)  # as much is lowered as raised
    program.set_reach(*outaged.reach(*reach))
    program.watch(after)
    solution, flows = program.solve_fully()
    return program.dispatch(solution) - dispatch, flows
