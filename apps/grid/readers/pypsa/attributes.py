"""What the reader knows of PyPSA's attributes, up to its version 1.4. Any other gets a note."""

import math

from coblock.apps.grid.readers.accounting import Columns

# Results of an earlier solve that nothing here uses. Their series are not even read.
RESULTS = r"mu_.* [pq][1-9]\d* q0 q .*_pu_eff [xrgb]_pu sub_network status start_up shut_down"
RESULTS += r" maintenance maintenance_start .*_piecewise_opt marginal_price v_ang v_mag_pu"
RESULTS += " p_dispatch p_store state_of_charge spill e loss"
# They bear only on a choice of size or of commitment, or on a global constraint. Each of those has
# its own note.
_PLANNING = r"[pse]_nom_(min|max|mod) (capital|overnight|fom)_cost discount_rate terrain_factor"
_COMMITMENT = r"(start_up|shut_down)_cost min_(up|down)_time (up|down)_time_before"
_COMMITMENT += " ramp_limit_(start_up|shut_down) maintenance_(duration|pu|events)"
_HARMLESS = f"{RESULTS} {_PLANNING} type carrier"
_ASSET = "name active build_year lifetime [pse]_nom(_opt|_set)?"
_DISPATCHED = f"{_ASSET} p_(min|max)_pu p_set marginal_cost(_quadratic|_curve)? stand_by_cost"
_BRANCH = f"{_ASSET} bus[01] [xrgb] s_max_pu num_parallel v_ang_max"

_LEFT_OUT = "is left out"
_SIZE = False, "each has its optimised or else its present size"
_UNIT = {
    "p_nom_extendable": _SIZE,
    "committable": (False, "each is taken as committed"),
    "maintainable": (False, "no maintenance is scheduled"),
}
_RAMPS = dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), (None, "has no effect on one period"))
_PASSIVE = {"s_nom_extendable": _SIZE, "v_ang_min": (-math.inf, "is left out, as in PyPSA")}
_STORAGE = "name bus active build_year lifetime sign p p_set q_set"
# Storage is held at its stated output, with a note, so its own model changes nothing.
_STORAGE_MODEL = r"[pe]_nom.* [pe]_(min|max)_pu marginal_cost.* standing_loss control"

KNOWN = {
    "buses": Columns(
        "name active v_nom carrier v_mag_pu_set",
        f"{_HARMLESS} x y unit location v_mag_pu_(min|max) control generator p",
    ),
    "generators": Columns(
        f"{_DISPATCHED} bus control sign p q_set",
        f"{_HARMLESS} {_COMMITMENT} efficiency(_curve)? weight p_init capital_cost_curve",
        _UNIT | _RAMPS | {"e_sum_min": (-math.inf, _LEFT_OUT), "e_sum_max": (math.inf, _LEFT_OUT)},
    ),
    "loads": Columns("name bus active sign p_set q_set", f"{_HARMLESS} p"),
    "lines": Columns(
        f"{_BRANCH} type length", f"{_HARMLESS} p0 v_nom capital_cost_curve", _PASSIVE
    ),
    "transformers": Columns(
        f"{_BRANCH} type model tap_(ratio|side|position) phase_shift(_min|_max|_opt)?",
        f"{_HARMLESS} p0 capital_cost_curve",
        _PASSIVE,
    ),
    "links": Columns(
        f"{_DISPATCHED} bus[01] efficiency p0",
        rf"{_HARMLESS} {_COMMITMENT} p length p_init cyclic_delay\d* (efficiency|delay)[2-9]"
        " capital_cost_curve",
        _UNIT
        | _RAMPS
        | {f"bus{n}": (None, "only bus0 and bus1 are used") for n in range(2, 10)}
        | {"delay": (0, _LEFT_OUT), "efficiency_curve": (None, _LEFT_OUT)},
    ),
    "shunt_impedances": Columns("name bus active sign g b", f"{_HARMLESS} p"),
    "storage_units": Columns(
        _STORAGE,
        f"{_HARMLESS} {_STORAGE_MODEL} p_(dispatch|store)_set spill_cost max_hours inflow"
        " (cyclic_)?state_of_charge.* efficiency_(store|dispatch) capital_cost_curve",
    ),
    "stores": Columns(
        _STORAGE, f"{_HARMLESS} {_STORAGE_MODEL} e_(initial|cyclic|set).* capital_cost_curve"
    ),
}
# Where storage is dispatched, and ramp limits hold.
_STORED = f"{_STORAGE} [pe]_nom(_opt|_set)? [pe]_(min|max)_pu marginal_cost(_quadratic|_storage)?"
_STORED += " standing_loss"
_CURVE = {"marginal_cost_curve": (None, _LEFT_OUT)}
BY_PERIOD = KNOWN | {
    "storage_units": Columns(
        f"{_STORED} p_(dispatch|store)_set spill_cost max_hours inflow efficiency_(store|dispatch)"
        " state_of_charge_(initial|set) cyclic_state_of_charge(_per_period)?",
        f"{_HARMLESS} control capital_cost_curve state_of_charge_initial_per_period",
        _CURVE | {"p_nom_extendable": _SIZE},
    ),
    "stores": Columns(
        f"{_STORED} e_(initial|set) e_cyclic(_per_period)?",
        f"{_HARMLESS} capital_cost_curve e_initial_per_period",
        _CURVE | {"e_nom_extendable": _SIZE},
    ),
}
BY_PERIOD |= {
    table: Columns(
        f"{KNOWN[table].used} ramp_limit_(up|down) p_init",
        KNOWN[table].harmless,
        {key: own for key, own in KNOWN[table].not_modelled.items() if key not in _RAMPS},
    )
    for table in ("generators", "links")
}
TYPES = ("line_types", "transformer_types")
# A carrier's emissions and growth count only through global constraints and a choice of size.
HARMLESS_TABLES = ("carriers", "shapes", "sub_networks")
