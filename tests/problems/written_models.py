"""Small cvxpy models in the styles that people write them, with the parties that each should have.

Each maker takes a random generator, and returns the objective, the parties' own constraints and
the couplings. All data are invented.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np


@dataclass(frozen=True)
class Written:
    make: Any
    parties: int
    totals: bool  # whether a block of totals stands beside them
    gp: bool

    def __call__(self, seed):
        objective, own, shared = self.make(np.random.default_rng(seed))
        return cp.Problem(objective, own + shared), shared


MODELS: dict[str, Written] = {}


def model(parties, totals=True, gp=False):
    def keep(make):
        MODELS[make.__name__] = Written(make, parties, totals, gp)
        return make

    return keep


def cars(rng, n=5, hours=6):
    """With a need each, which ties a car's hours."""
    x = cp.Variable((n, hours), nonneg=True, name="x")
    own = [x <= 4, cp.sum(x, axis=1) == rng.uniform(4, 9, n)]
    return x, cp.sum(x, axis=0), 0.1 * cp.sum_squares(x - rng.uniform(0, 3, (n, hours))), own


def loads(rng, n=5, hours=6):
    """With nothing that ties a party's hours."""
    x = cp.Variable((n, hours), nonneg=True, name="x")
    return x, cp.sum(x, axis=0), cp.sum_squares(x - rng.uniform(0, 3, (n, hours)))


def vectors(rng, n=4, hours=6):
    xs = [cp.Variable(hours, nonneg=True, name=f"x{i}") for i in range(n)]
    return xs, sum(xs), sum(cp.sum_squares(x - rng.uniform(0, 3, hours)) for x in xs)


def sites(rng, n=4):
    ws, z = [cp.Variable(3, name=f"w{i}") for i in range(n)], cp.Variable(3, name="z")
    misses = [rng.normal(size=(7, 3)) @ w - rng.normal(size=7) for w in ws]
    return misses, z, [w == z for w in ws]


# Costs of a total


@model(5)
def valley_filling(rng):
    _, total, cost, own = cars(rng)
    return cp.Minimize(cp.sum_squares(rng.uniform(2, 9, 6) + total) + cost), own, []


@model(5)
def price_that_rises_with_demand(rng):
    _, total, cost = loads(rng)
    return cp.Minimize(cost + rng.uniform(0.1, 0.3, 6) @ cp.square(total)), [], []


@model(4)
def price_that_rises_with_vectors(rng):
    _, total, cost = vectors(rng)
    return cp.Minimize(cost + 0.1 * cp.sum_squares(total)), [], [total <= 4.5]


@model(5)
def cap_in_the_evening_only(rng):
    _, total, cost = loads(rng)
    return cp.Minimize(cost + 0.1 * cp.sum_squares(total)), [], [total[3:5] <= 4]


@model(5)
def parties_in_columns(rng):
    x = cp.Variable((6, 5), nonneg=True, name="x")
    total = cp.sum(x, axis=1)
    cost = cp.sum_squares(x - rng.uniform(0, 3, (6, 5))) + 0.1 * cp.sum_squares(total)
    return cp.Minimize(cost), [], [total <= 5]


@model(5)
def peak_and_square_of_one_total(rng):
    _, total, cost, own = cars(rng)
    return cp.Minimize(cost + cp.max(total) + 0.1 * cp.sum_squares(total)), own, [total <= 9]


@model(6)
def cars_and_a_generator(rng):
    _, total, cost, own = cars(rng)
    made = cp.Variable(6, nonneg=True, name="made")
    cost += cp.sum_squares(made) / 4 + 3 * cp.max(total)
    return cp.Minimize(cost), own, [total <= made + rng.uniform(0, 5, 6)]


@model(5)
def tracking_with_a_norm(rng):
    _, total, cost, own = cars(rng)
    return cp.Minimize(cost + cp.norm(total - rng.uniform(0, 12, 6))), own, [total <= 7.5]


@model(5)
def ramping_cost(rng):
    _, total, cost, own = cars(rng)
    cost += 0.1 * cp.norm1(cp.diff(total + rng.uniform(0, 9, 6)))
    return cp.Minimize(cost), own, [total <= 7.5]


@model(5)
def penalty_over_a_contract(rng):
    _, total, cost = loads(rng)
    return cp.Minimize(cost + cp.sum(cp.pos(total - 6)) + cp.sum(cp.huber(total - 7))), [], []


@model(5)
def three_highest_hours(rng):
    _, total, cost = loads(rng)
    return cp.Minimize(cost + cp.sum_largest(total, 3)), [], [cp.sum(total) >= 38]


@model(5)
def congestion_delay(rng):
    x = cp.Variable((5, 3), nonneg=True, name="x")
    flow = cp.sum(x, axis=0)
    cost = cp.sum(cp.inv_pos(rng.uniform(3, 5, 3) - flow)) + 0.1 * cp.sum_squares(
        x - rng.random((5, 3))
    )
    return cp.Minimize(cost), [cp.sum(x, axis=1) == rng.uniform(1, 1.5, 5)], []


@model(6)
def cars_that_exist_only_while_plugged_in(rng):
    """A variable for each stay, and a term for each hour."""
    stays = [(0, 4), (0, 6), (1, 5), (2, 8), (2, 7), (3, 8)]
    xs = [cp.Variable(b - a, nonneg=True, name=f"car{i}") for i, (a, b) in enumerate(stays)]
    cost = sum(0.1 * cp.sum_squares(x) for x in xs)
    for t in range(8):
        here = [x[t - a] for x, (a, b) in zip(xs, stays, strict=True) if a <= t < b]
        cost += cp.square(rng.uniform(0, 3) + sum(here))
    return cp.Minimize(cost), [cp.sum(x) == rng.uniform(3, 6) for x in xs], []


@model(4)
def homes_whose_devices_meet_only_in_the_bill(rng):
    heat, car = (cp.Variable((4, 5), nonneg=True, name=name) for name in ("heat", "car"))
    net = heat + car - rng.uniform(0, 3, (4, 5))
    own = [cp.sum(heat, axis=1) == 4, cp.sum(car, axis=1) == 6]
    total = cp.sum(net, axis=0)
    cost = cp.sum(cp.pos(net)) + 0.1 * (cp.sum_squares(heat) + cp.sum_squares(car))
    return cp.Minimize(cost + cp.sum_squares(total)), own, [total <= 4.5]


@model(4)
def stores_that_track_a_level(rng):
    u = cp.Variable((4, 7), name="u")
    cost = cp.sum_squares(cp.cumsum(u, axis=1) - rng.normal(2, 1, (4, 7)))
    return cp.Minimize(cost + cp.sum_squares(cp.sum(u, axis=0))), [], []


@model(3)
def accounts_with_joint_impact_and_risk(rng):
    ws = [cp.Variable(4, name=f"w{i}") for i in range(3)]
    root, total = rng.normal(size=(4, 4)) / 3, sum(ws)
    gain = sum(rng.normal(size=4) @ w - cp.sum_squares(w) for w in ws)
    gain -= cp.quad_form(total, root @ root.T) + cp.sum(cp.abs(total) ** 1.5)
    return cp.Maximize(gain), [cp.sum(w) == 1 for w in ws], [total <= 1.2]


@model(4)
def features_held_by_different_owners(rng):
    ws = [cp.Variable(2, name=f"w{i}") for i in range(4)]
    score = sum(rng.normal(size=(12, 2)) @ w for w in ws)
    cost = cp.sum(cp.logistic(score)) + sum(0.5 * cp.sum_squares(w) + 0.1 * cp.norm1(w) for w in ws)
    return cp.Minimize(cost), [], []


@model(5)
def neighbours_that_should_be_alike(rng):
    xs = [cp.Variable(2, name=f"x{i}") for i in range(5)]
    cost = sum(cp.sum_squares(x - 3 * rng.normal(size=2)) for x in xs)
    return cp.Minimize(cost + sum(0.5 * cp.norm(xs[i] - xs[i - 1]) for i in range(5))), [], []


# Limits on a total


def limited(limit, source=loads, parties=5):
    def make(rng):
        _, total, cost, *own = source(rng)
        return cp.Minimize(cost), own[0] if own else [], [limit(total)]

    return Written(make, parties, True, False)


MODELS |= {
    "limit_on_the_peak": limited(lambda total: cp.max(total) <= 5),
    "limit_on_the_trough": limited(lambda total: 0.5 * cp.min(total) >= 4),
    "limit_on_the_range": limited(lambda total: cp.max(total) - cp.min(total) <= 1),
    "limit_on_the_norm": limited(lambda total: cp.norm(total) <= 12),
    "limit_on_the_largest_miss": limited(lambda total: cp.norm_inf(total - 7) <= 0.5),
    "limit_on_the_summed_miss": limited(lambda total: cp.norm1(total - 5) <= 4),
    "limit_on_the_square": limited(lambda total: cp.sum_squares(total) <= 140),
    "limit_on_each_square": limited(lambda total: cp.square(total) <= 36),
    "limit_on_the_running_sum": limited(lambda total: cp.cumsum(total) <= 5 * np.arange(1, 7)),
    "limit_on_a_shared_store": limited(lambda total: cp.abs(cp.cumsum(total - 6)) <= 2),
    "limit_on_the_tail": limited(lambda total: cp.sum_largest(total, 2) <= 12),
    "limit_as_a_cone": limited(lambda total: cp.SOC(cp.Constant(12), total)),
    "limit_on_the_norm_of_cars": limited(lambda total: cp.norm(total[:3]) <= 6, cars),
    "limit_on_the_norm_of_vectors": limited(lambda total: cp.norm(total) <= 9, vectors, 4),
    "limit_on_the_peak_of_two": limited(lambda t: cp.max(t) <= 2, lambda r: vectors(r, 2), 2),
}


@model(5)
def apparent_power_of_a_transformer(rng):
    P, Q = cp.Variable((5, 3), name="P"), cp.Variable((5, 3), name="Q")
    cost = cp.sum_squares(P - rng.uniform(1, 2, (5, 3))) + cp.sum_squares(Q - rng.random((5, 3)))
    both = cp.vstack([cp.sum(P, axis=0), cp.sum(Q, axis=0)])
    return cp.Minimize(cost), [P + Q <= 2.2], [cp.norm(both, axis=0) <= 6]


@model(6)
def peak_that_is_bought(rng):
    _, total, cost = loads(rng)
    size = cp.Variable(name="size")
    return cp.Minimize(cost + 2 * size), [], [cp.max(total) <= size]


@model(3)
def information_that_must_add_up(rng):
    amounts = [cp.Variable(2, nonneg=True, name=f"a{i}") for i in range(3)]
    views = rng.normal(size=(3, 2, 2))
    total = sum(
        a[k] * np.outer(v[k], v[k]) for a, v in zip(amounts, views, strict=True) for k in (0, 1)
    )
    cost = sum(cp.sum_squares(a + 1) for a in amounts)
    return cp.Minimize(cost), [cp.sum(a) <= 9 for a in amounts], [total >> np.eye(2)]


# Fairness


def jobs(rng):
    x = cp.Variable((5, 3), nonneg=True, name="x")
    speed = cp.sum(cp.multiply(rng.uniform(0.5, 3, (5, 3)), x), axis=1)
    return speed, 0.05 * cp.sum_squares(x), [cp.sum(x, axis=1) <= 1], [cp.sum(x, axis=0) <= 1]


@model(5)
def max_min(rng):
    speed, wear, own, shared = jobs(rng)
    return cp.Maximize(cp.min(speed) - wear), own, shared


@model(5)
def max_min_of_logarithms(rng):
    speed, wear, own, shared = jobs(rng)
    return cp.Maximize(cp.min(cp.log(speed) + rng.random(5)) - wear), own, shared


@model(5)
def max_min_by_nested_pairs(rng):
    speed, wear, own, shared = jobs(rng)
    return cp.Maximize(reduce(cp.minimum, [speed[i] for i in range(5)]) - wear), own, shared


@model(5)
def nash_bargaining(rng):
    speed, wear, own, shared = jobs(rng)
    return cp.Maximize(cp.geo_mean(speed) - wear), own, shared


@model(5)
def the_two_worst_off(rng):
    speed, wear, own, shared = jobs(rng)
    return cp.Maximize(cp.sum_smallest(speed, 2) - wear), own, shared


@model(6, totals=False)
def max_min_with_its_own_epigraph(rng):
    speed, wear, own, shared = jobs(rng)
    least = cp.Variable(name="least")
    return cp.Maximize(least - wear), own, [*shared, speed >= least]


@model(6)
def max_min_rates(rng):
    rate, routes = cp.Variable(6, name="rate"), np.eye(3).repeat(2, 1) + np.eye(3, 6, 3)
    gain = cp.min(rate) - 0.01 * cp.sum_squares(rate - 1)
    return cp.Maximize(gain), [], [routes @ rate <= rng.uniform(1, 3, 3)]


@model(5)
def least_longest_delay(rng):
    band, cpu = cp.Variable(5, name="band"), cp.Variable(5, name="cpu")
    delay = cp.multiply(rng.uniform(1, 2, 5), cp.inv_pos(band)) + cp.inv_pos(cpu)
    return cp.Minimize(cp.max(delay)), [], [cp.sum(band) <= 6, cp.sum(cpu) <= 4]


@model(5)
def worst_site(rng):
    misses, z, agree = sites(rng)
    worst = cp.max(cp.hstack([cp.sum_squares(miss) for miss in misses]))
    return cp.Minimize(worst + 0.1 * cp.sum_squares(z)), [], agree


@model(4)
def worst_distance(rng):
    xs, total, _ = vectors(rng, 4, 3)
    worst = cp.maximum(*(cp.norm(x - rng.uniform(1, 3, 3)) for x in xs))
    return cp.Minimize(worst + 0.1 * sum(map(cp.sum_squares, xs))), [], [total <= 4]


# Terms that belong to one party, and parties whose entries nothing ties


@model(5, totals=False)
def sites_with_a_norm_each(rng):
    misses, z, agree = sites(rng)
    return cp.Minimize(sum(map(cp.norm, misses)) + 0.1 * cp.norm(z)), [], agree


@model(2, totals=False)
def large_plant_and_a_slack(rng):
    x, slack = cp.Variable(8, name="x"), cp.Variable(name="slack")
    cost = cp.sum_squares(rng.normal(size=(12, 8)) @ x - 1) + cp.square(slack)
    return cp.Minimize(cost), [], [cp.sum(x) + slack == 4]


@model(4, totals=False)
def budget_of_norms(rng):
    xs, _, cost = vectors(rng)
    return cp.Minimize(cost), [], [sum(map(cp.norm, xs)) <= 10]


@model(4, totals=False)
def vectors_under_one_budget(rng):
    _, total, cost = vectors(rng)
    return cp.Minimize(cost), [], [cp.sum(total) <= 20]


@model(3, totals=False)
def plants_with_a_limit_for_each_day(rng):
    xs, total, cost = vectors(rng, 3, 8)
    own = [cp.sum(cp.reshape(x, (4, 2), "C"), axis=1) <= 3.5 for x in xs]
    return cp.Minimize(cost), own, [total == rng.uniform(3, 5, 8)]


@model(3, totals=False)
def solar_that_is_untied_at_night(rng):
    xs, total, cost = vectors(rng, 3)
    size = cp.Variable(name="size")
    own = [xs[0] <= size * np.array([0, 0, 0.5, 1, 0.5, 0]) + 0.1]
    return cp.Minimize(cost + size), own, [total == rng.uniform(3, 5, 6)]


@model(4, totals=False)
def a_matrix_for_each_party(rng):
    Xs = [cp.Variable((2, 3), name=f"X{i}") for i in range(4)]
    cost = sum(cp.sum_squares(X - rng.normal(size=(2, 3))) for X in Xs)
    return cp.Minimize(cost), [], [sum(Xs) == 1]


@model(4, totals=False)
def a_matrix_of_devices_for_each_home(rng):
    Xs = [cp.Variable((2, 3), name=f"X{i}") for i in range(4)]
    cost = sum(cp.sum_squares(X - rng.normal(size=(2, 3))) for X in Xs)
    return cp.Minimize(cost), [], [sum(cp.sum(X, axis=0) for X in Xs) == 1]


@model(11, totals=False)
def three_matrices_of_units_at_nodes(rng):
    units = [cp.Variable((4, 3), name=name) for name in ("made", "stored", "shed")]
    cost = sum(cp.sum_squares(X - rng.normal(size=(4, 3))) for X in units)
    return cp.Minimize(cost), [units[0][0] == units[1][0]], [sum(units) == 1]


@model(4, totals=False)
def copies_in_one_long_vector(rng):
    w, z = cp.Variable(9, name="w"), cp.Variable(3, name="z")
    copies = [w[3 * i : 3 * i + 3] for i in range(3)]
    cost = sum(cp.sum_squares(rng.normal(size=(5, 3)) @ own - 1) for own in copies)
    return cp.Minimize(cost), [], [own == z for own in copies]


@model(4, totals=False)
def own_rows_named_as_couplings(rng):
    x, total, cost = loads(rng, 4)
    cost += cp.sum(cp.norm(x - 1, axis=1))
    return cp.Minimize(cost), [], [total <= 5, cp.sum(x, axis=1) <= 6.5]


@model(4, totals=False)
def trades_between_peers(rng):
    P = cp.Variable((4, 4), name="P")
    cost = cp.sum_squares(cp.sum(P, axis=1) - rng.normal(0, 3, 4)) + 0.1 * cp.sum_squares(P - 1)
    return cp.Minimize(cost), [], [P + P.T == 0]


@model(3, totals=False)
def links_that_one_flow_has_to_itself(rng):
    x = cp.Variable((3, 2), nonneg=True, name="x")
    uses = np.array(
        [[1, 0, 1, 0, 1, 0], [0, 1, 0, 1, 0, 1], [1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0]]
    )
    gain = cp.sum(cp.log(cp.sum(x, axis=1))) - 0.05 * cp.sum_squares(x)
    return (
        cp.Maximize(gain),
        [],
        [uses @ cp.vec(x, order="C") <= rng.uniform(0.9, 1.1, 4) * [2, 2, 0.5, 0.2]],
    )


# Geometric programs


def radios(rng, n=4):
    gain, p = rng.uniform(0.01, 0.1, (n, n)), cp.Variable(n, pos=True, name="p")
    noise = [0.5 + sum(gain[i, k] * p[k] for k in range(n) if k != i) for i in range(n)]
    return p, [noise[i] / (rng.uniform(1, 3) * p[i]) for i in range(n)]


@model(4, gp=True)
def least_power(rng):
    p, inverse_ratios = radios(rng)
    return cp.Minimize(cp.sum(p)), [p <= 5], [ratio <= 1 for ratio in inverse_ratios]


@model(4, gp=True)
def best_worst_signal(rng):
    p, inverse_ratios = radios(rng)
    return cp.Minimize(cp.max(cp.hstack(inverse_ratios))), [p >= 0.01], [cp.sum(p) <= 4]


@model(3, gp=True)
def boxes_from_one_sheet(rng):
    sides = [cp.Variable(2, pos=True, name=f"box{i}") for i in range(3)]
    own = [s[0] + rng.uniform(1, 2) * s[1] <= rng.uniform(3, 9) for s in sides]
    area = sum(s[0] ** 2 + s[1] for s in sides)
    return cp.Maximize(cp.prod(cp.hstack(sides))), own, [area <= 9]
