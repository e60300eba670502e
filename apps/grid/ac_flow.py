"""AC power flow by Newton's method. Generators' reactive limits are not enforced."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coblock import InputError
from coblock.apps.grid import columns as col
from coblock.apps.grid.ac import AcGrid, Powers, implausible, positions
from coblock.extend import Bools, Floats

_LOAD_BUS = 1
_ITERATIONS = 20
_LAST_STEP = 1e-9  # convergence is quadratic, so the error after such a step is rounding
_LOADINGS = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)


def operating_point(grid: AcGrid) -> tuple[Floats, str]:
    """A solved state, and what had to be changed to find one.

    Cases made for optimal power flow often store set-points that have no solution.
    """
    if (state := power_flow(grid)) is not None:
        return state, ""
    for loading in _LOADINGS:
        if (state := power_flow(grid, loading)) is not None:
            load = f", at {loading:.0%} of the load" if loading < 1 else ""
            change = f"generators share the load by their capacity{load}"
            return state, f"The case's set-points have no power flow, so {change}."
    raise InputError(
        f"No AC power flow was found for {grid.case.name}, even at a tenth of its load. "
        "Store a solved operating point in the case."
    )


def power_flow(grid: AcGrid, loading: float | None = None) -> Floats | None:
    """The state at the case's set-points, or None if none is found.

    With `loading`, the load is scaled by it, and each island's generators share that and the
    losses in proportion to their capacity.
    """
    case, size = grid.case, grid.rows.size
    bus, at = case.bus[grid.rows], positions(grid.network.numbers, case.gen[:, col.GEN_BUS])
    running = (case.gen[:, col.GEN_STATUS] > 0) & (at >= 0)
    gen, at = case.gen[running], at[running]
    references, island = np.unique(grid.references, return_inverse=True)

    wanted = -bus[:, [col.PD, col.QD]] * (loading or 1.0)
    if loading is None:
        np.add.at(wanted, at, gen[:, [col.PG, col.QG]])
        shares = np.isin(np.arange(size), references).astype(float)
    else:
        most = np.abs(wanted[:, 0]).sum()  # also stands in for a capacity without limit
        shares = np.bincount(at, gen[:, col.PMAX].clip(0, most), size).astype(float)
        shares[references] += 1e-9
        shares /= np.bincount(island, shares)[island]
    slack = sparse.csc_array((shares, (2 * np.arange(size), island)), (2 * size, references.size))

    held = np.zeros((size, 2), bool)
    held[references] = True
    held[at, 1] |= bus[at, col.BUS_TYPE] != _LOAD_BUS
    set_points = np.where(bus[:, col.VM] > 0, bus[:, col.VM], 1.0)
    set_points[at] = gen[:, col.VG]
    stored = np.column_stack([np.radians(bus[:, col.VA]), bus[:, col.VM]])
    for start in (stored, grid.flat.reshape(-1, 2).copy()):
        start[held[:, 1], 1] = set_points[held[:, 1]]
        with np.errstate(all="ignore"):
            state = _newton(
                grid, start.ravel(), held.ravel(), wanted.ravel() / case.base_mva, slack
            )
        if state is not None and not implausible(grid.network, state).any():
            return state
    return None


def _newton(
    grid: AcGrid,
    state: Floats,
    held: Bools,
    wanted: Floats,
    slack: sparse.csc_array,
) -> Floats | None:
    """Rows are P and Q, bus by bus. The unknowns are the free state and each island's slack."""
    buses, reactive = np.divmod(np.arange(state.size), 2)
    powers = Powers(grid.network.bus_admittances()[buses], buses, reactive == 1)
    free, binding = np.flatnonzero(~held), np.flatnonzero(~held | (reactive == 0))
    for _ in range(_ITERATIONS):
        values, slopes = powers(state)
        jacobian = sparse.csc_array((slopes, powers.pattern), (state.size, state.size))
        system = sparse.hstack([jacobian[:, free], slack], format="csr")[binding]
        try:
            step = splu(system.tocsc()).solve((wanted - values)[binding])[: free.size]
        except RuntimeError:  # singular
            return None
        state[free] += step
        if np.abs(step).max(initial=0) < _LAST_STEP:
            return state
        if not np.abs(state[1::2]).max() < 10:
            return None
    return None
