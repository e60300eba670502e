"""Preventive SCOPF with hard limits, by PyPSA's security-constrained solve."""

import numpy as np
import pypsa

from benchmarks.peers.grid import read_grid
from benchmarks.problems import Report


def solve(case: str) -> Report:
    pypsa.options.general.allow_network_requests = False
    grid, network = read_grid(case), pypsa.Network()
    if grid.shift.any():
        raise ValueError("This peer takes no phase shifters.")
    buses, lines, units = (
        np.arange(len(values)).astype(str) for values in (grid.load, grid.rating, grid.p_max)
    )
    network.add("Bus", buses)
    network.add("Load", buses, bus=buses, p_set=grid.load)
    starts, ends = buses[grid.ends]
    network.add("Line", lines, bus0=starts, bus1=ends, x=1 / grid.susceptance, s_nom=grid.rating)
    network.add(
        "Generator",
        units,
        bus=buses[grid.unit_bus],
        p_nom=1.0,
        p_min_pu=grid.p_min,
        p_max_pu=grid.p_max,
        marginal_cost_quadratic=grid.costs[:, 0],
        marginal_cost=grid.costs[:, 1],
    )
    _, condition = network.optimize.optimize_security_constrained(
        branch_outages=lines[grid.outages].tolist(),
        solver_name="highs",
        io_api="direct",
        log_to_console=False,
    )
    return {"status": condition, "objective": network.objective + grid.costs[:, 2].sum()}
