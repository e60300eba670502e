"""SCOPF as one linear program in angles, from a PYPOWER dict. It shares no code with coblock."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components


class Model:
    def __init__(self):
        self.cost, self.bounds, self.equal, self.at_most = [], [], [], []

    def variable(self, low=None, high=None, cost=0.0):
        self.cost.append(cost)
        self.bounds.append((low, high))
        return len(self.cost) - 1

    def minimum(self):
        def stacked(rows):
            entries = [(i, *term) for i, (terms, _) in enumerate(rows) for term in terms]
            row, column, value = zip(*entries, strict=True)
            matrix = sp.csr_array((value, (row, column)), (len(rows), len(self.cost)))
            return matrix, [right for _, right in rows]

        found = linprog(self.cost, *stacked(self.at_most), *stacked(self.equal), self.bounds)
        assert found.status in (0, 2), found.message
        return found.fun if found.status == 0 else None


def least_cost(
    case, contingencies, ramp, balancing_ramp=None, overload_price=None, shed_price=None, fixed=None
):
    """With islanding secured, and DC lines on; None if infeasible.

    Buses are numbered from 1, all is in service, and costs are `[2, 0, 0, 2, linear, 0]`.
    With a `fixed` dispatch and DC flows, base-case limits are dropped, and only penalties count.
    `case["shifters"]` has ranges in degrees by row. An outage's `loads` are buses that lose theirs.
    `case["monitored"]` has rows, and `case["interfaces"]` signs by row, limits, and whether those
    hold after outages.
    """
    model = Model()
    add_period(model, case, contingencies, ramp, balancing_ramp, overload_price, shed_price, fixed)
    return model.minimum()


def least_cost_of_periods(cases, hours, ramps, storage, contingencies, **settings):
    """`ramps` has MW and the initial output by row. `storage` has the rows of a table of units."""
    model, outputs = Model(), []
    levels = [[model.variable(0, own["energy_mwh"]) for own in storage] for _ in cases]
    for period, (case, length) in enumerate(zip(cases, hours, strict=True)):
        first, held = len(model.cost), []
        for own, level, before in zip(storage, levels[period], levels[period - 1], strict=True):
            out, into = (model.variable(0, own["power_mw"], c) for c in (own["cost"], 0))
            held += [(own["bus"] - 1, out, 1), (own["bus"] - 1, into, -1)]
            terms = [(level, 1), (out, length / own["discharge_efficiency"])]
            terms += [(into, -length * own["charge_efficiency"])]
            terms += [(model.variable(0, own["inflow_mw"]), length)]
            carried = period > 0 or own["cyclic"]
            terms += [(before, -carried * (1 - own["standing_loss"]) ** length)]
            model.equal.append(
                (terms, length * own["inflow_mw"] + (not carried) * own["initial_mwh"])
            )
        outputs.append(add_period(model, case, contingencies, **settings, held=held))
        model.cost[first:] = [length * cost for cost in model.cost[first:]]
        for row, (most, initial) in ramps.items():
            for sign in (1, -1):
                earlier = [(outputs[period - 1][row], -sign)] * (period > 0)
                limit = most + sign * initial * (period == 0)
                model.at_most.append(([(outputs[period][row], sign), *earlier], limit))
    return model.minimum()


def add_period(
    model,
    case,
    contingencies,
    ramp,
    balancing_ramp=None,
    overload_price=None,
    shed_price=None,
    fixed=None,
    held=(),
):
    """The generators' variables. `held` has each other injection: a bus, a variable, a sign."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    lines = case.get("dcline", np.zeros((0, 17)))
    load, ends = bus[:, 2] + bus[:, 4], branch[:, :2].astype(int) - 1
    positive, line_ends = np.maximum(load, 0), lines[:, :2].astype(int) - 1
    if fixed is None:
        output = [
            model.variable(g[9], g[8], c[4]) for g, c in zip(gen, case["gencost"], strict=True)
        ]
        carried = [model.variable(line[9], line[10]) for line in lines]
    else:
        output, carried = ([model.variable(value, value) for value in own] for own in fixed)
    sheddable = positive * (shed_price is not None and fixed is None)
    shed = [model.variable(0, most, shed_price or 0) for most in sheddable]

    moved = {k: model.variable(*degrees) for k, degrees in case.get("shifters", {}).items()}

    def parts(kept):
        graph = sp.csr_array((np.ones(len(kept)), tuple(ends[kept].T)), (len(bus),) * 2)
        return connected_components(graph, directed=False)[1]

    island = parts(list(range(len(branch))))
    for outage in [None, *contingencies]:
        lost = {kind: [n - 1 for n in (outage or {}).get(kind, [])] for kind in KINDS}
        kept = [k for k in range(len(branch)) if k not in lost["branches"]]
        part, live = parts(kept), np.zeros(len(bus), bool)
        for number in set(island):
            candidates = set(part[island == number])
            live |= part == max(candidates, key=lambda p: (load[part == p].sum(), sum(part == p)))
        units = [
            u for u, g in enumerate(gen) if live[int(g[0]) - 1] and u not in lost["generators"]
        ]
        on = [
            d for d in range(len(lines)) if live[line_ends[d]].all() and d not in lost["dc_lines"]
        ]
        unbalanced = len(units) < len(gen) or len(on) < len(lines) or load[~live].any()
        gone = [b - 1 for b in (outage or {}).get("loads", [])]
        unbalanced = unbalanced or bool(gone) or any(not live[b] for b, *_ in held)
        share = balancing_ramp if unbalanced and balancing_ramp is not None else ramp
        terms, demand = [[(own, 1)] for own in shed], load.copy()
        for b in gone:
            terms[b], demand[b] = [], 0.0
        for b, *term in held:
            terms[b].append(term)
        for u in units:
            after = model.variable(gen[u, 9], gen[u, 8]) if outage else output[u]
            terms[int(gen[u, 0]) - 1].append((after, 1))
            for sign in (1, -1):
                model.at_most.append(([(after, sign), (output[u], -sign)], share * abs(gen[u, 8])))
        for d in on:
            terms[line_ends[d, 0]].append((carried[d], -1))
            terms[line_ends[d, 1]].append((carried[d], 1 - lines[d, 16]))
            demand[line_ends[d, 1]] += lines[d, 15]
        for number in set(island) if unbalanced and shed_price else ():
            weights = positive * live * (island == number)
            for sign in (1, -1):
                spread = model.variable(0, None, shed_price)
                for b in np.flatnonzero(weights):
                    terms[b].append((spread, sign * weights[b] / weights.sum()))
        angle, flows = [model.variable() for _ in bus], {}
        for k in (k for k in kept if live[ends[k, 0]]):
            (start, end), flow = ends[k], model.variable()
            flows[k] = flow
            watched = not outage or k in case.get("monitored", [k])
            reactance, shift = branch[k, 3] * (branch[k, 8] or 1), np.radians(branch[k, 9])
            law = [(angle[start], 1), (angle[end], -1), (flow, -reactance)]
            if k in moved:
                law, shift = [*law, (moved[k], -np.radians(case["baseMVA"]))], 0.0
            model.equal.append((law, shift * case["baseMVA"]))
            terms[start].append((flow, -1))
            terms[end].append((flow, 1))
            soft = outage and overload_price
            excess = model.variable(0, None if soft else 0, overload_price or 0)
            for sign in (1, -1) if branch[k, 5] and watched and (outage or fixed is None) else ():
                model.at_most.append(([(flow, sign), (excess, -1)], branch[k, 5]))
        for signs, least, most, after in case.get("interfaces", ()):
            excess = model.variable(
                0, None if outage and overload_price else 0, overload_price or 0
            )
            for way, limit in ((1, most), (-1, -least)) if after or not outage else ():
                own = [(flows[k], way * sign) for k, sign in signs.items() if k in flows]
                model.at_most += [([*own, (excess, -1)], limit)] * bool(np.isfinite(limit))
        model.equal += [(terms[b], demand[b]) for b in np.flatnonzero(live)]
    return output


KINDS = ("branches", "generators", "dc_lines")


def random_grid(seed, buses=14):
    """A mesh with radial spurs; some have a second island, DC lines, shifters or negative load."""
    rng = np.random.default_rng(seed)
    core = buses // 2
    pairs = [(b, (b + 1) % core) for b in range(core)] + [(0, 3), (2, 5)]
    pairs += [(rng.integers(b), b) for b in range(core, buses)] + [pairs[-1][::-1]][: seed % 2]
    pairs += [(buses - 1, buses - 2)] * (seed % 3 == 0)
    units = rng.choice(buses, 6).tolist()
    if seed % 4 == 1:
        pairs += [(buses, buses + 1), (buses, buses + 1), (buses + 1, buses + 2)]
        units, buses = [*units, buses, buses + 2], buses + 3
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], (buses, 1))
    bus[:, 0], bus[:, 2] = (
        np.arange(1, buses + 1),
        rng.uniform(-8, 50, buses) * (rng.random(buses) < 0.7),
    )
    bus[units[0], 1] = 3
    gen = np.zeros((len(units), 21))
    gen[:, 0], gen[:, 5:8], gen[:, 8] = (
        np.add(units, 1),
        [1, 100, 1],
        rng.uniform(40, 160, len(units)),
    )
    gen[:, 9] = gen[:, 8] * rng.choice([0, 0, 0.1], len(units))
    branch = np.tile([0.0] * 10 + [1, -360, 360], (len(pairs), 1))
    branch[:, :2], branch[:, 3] = np.add(pairs, 1), rng.uniform(0.05, 0.3, len(pairs))
    branch[:, 5] = rng.uniform(35, 130, len(pairs))
    branch[rng.choice(len(pairs), 2), 9] = rng.uniform(-2, 2, 2)
    costs = [[2, 0, 0, 2, price, 0] for price in rng.uniform(10, 60, len(units))]
    case = {"baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": np.array(costs)}
    outages = [{"branches": [row]} for row in range(1, len(pairs) + 1)] + [{"generators": [2]}]
    outages += [{"branches": [1, 2, len(pairs)]}, {"branches": [4, 6], "generators": [3]}]
    if seed % 3 == 1:
        lines = np.zeros((2, 17))
        lines[:, :3] = [[1, buses, 1], [core + 2, 4, 1]]
        lines[:, [9, 10, 15, 16]] = [[0, 25, 0.5, 0.03], [-20, 20, 0, 0.02]]
        case["dcline"], outages = lines, [*outages, {"dc_lines": [1]}]
    return case, outages
