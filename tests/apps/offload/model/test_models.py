"""Researchers' models, each against one central cvxpy problem that is written out here."""

from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from coblock import InputError
from coblock.apps.offload import export_offload, offload, utilities
from commands import solved

UTILITIES = {
    "log1p": cp.log1p,
    "log": cp.log,
    "sqrt": cp.sqrt,
    "linear": lambda t: t,
    "power:0.75": lambda t: cp.power(t, 0.75),
    "alpha-fair:2": lambda t: -cp.inv_pos(t),
    "alpha-fair:0.5": lambda t: 2 * cp.sqrt(t),
    "exp": lambda t: 1 - cp.exp(-t),
    "quadratic": lambda t: 0.5 - cp.square(cp.pos(1 - t)) / 2,
}


def drawn(seed, stations=4, points=5):
    """Stations, points and links, with each limit binding somewhere."""
    rng, shape = np.random.default_rng(seed), (stations, points)
    reach = (rng.random(shape) < 0.6) | (
        np.arange(points) == rng.integers(points, size=(stations, 1))
    )
    return (
        {
            "weight": rng.uniform(0.5, 4, stations),
            "demand": rng.choice([0.7, 3, np.inf], stations),
            "scale": rng.choice([0.5, 1, 3], stations),
            "utility": rng.choice(list(UTILITIES), stations),
        },
        {
            "capacity": rng.uniform(0.5, 4, points),
            "cost": rng.uniform(0.02, 0.4, points),
            "quadratic_cost": rng.choice([0, 0.1], points),
        },
        {
            "capacity": np.where(reach, rng.choice([0.3, 0.9, np.inf], shape), 0),
            "rate": rng.uniform(0.3, 2, shape),
            "cost": rng.uniform(0, 0.2, shape),
        },
    )


def gains(x, stations, points, links, cost=None):
    """Each station's utility and each point's cost, and the limits."""
    sent, loads = cp.sum(x, axis=1), cp.sum(x / links["rate"], axis=0)
    utility = [
        stations["weight"][b] * UTILITIES[name](sent[b] / stations["scale"][b])
        for b, name in enumerate(stations["utility"])
    ]
    costs = [
        (cost(load) if cost else points["cost"][a] * load + points["quadratic_cost"][a] * load**2)
        + links["cost"][:, a] @ x[:, a]
        for a, load in enumerate(loads[a] for a in range(x.shape[1]))
    ]
    most = np.minimum(stations["demand"], 1e3), np.minimum(links["capacity"], 1e3)
    return utility, costs, [sent <= most[0], x <= most[1], loads <= points["capacity"]]


def central(stations, points, links, cost=None):
    x = cp.Variable(links["rate"].shape, nonneg=True)
    utility, costs, limits = gains(x, stations, points, links, cost)
    return cp.Problem(cp.Maximize(sum(utility) - sum(costs)), limits).solve(solver="CLARABEL")


def assert_in_equilibrium(result, stations, points, links, cost=None):
    """The net utility is the central one, and at the prices no party could do better."""
    assert result.status == "optimal"
    assert result.net_utility == pytest.approx(
        central(stations, points, links, cost), rel=1e-5, abs=1e-5
    )
    prices, x = np.zeros(result.traffic.shape), cp.Variable(result.traffic.shape, nonneg=True)
    prices[result.links] = result.slots[0].prices
    utility, costs, limits = gains(x, stations, points, links, cost)
    x.value = result.traffic
    assert max(limit.violation().max() for limit in limits) < 1e-6
    paid = cp.multiply(prices, x)
    np.testing.assert_allclose(result.station_payments, paid.value.sum(axis=1))
    np.testing.assert_allclose(result.point_payments, paid.value.sum(axis=0))
    surplus = cp.sum(paid, axis=0) - cp.hstack(costs)
    cp.Problem(cp.Maximize(cp.sum(surplus)), limits[1:]).solve(solver="CLARABEL")
    np.testing.assert_allclose(result.point_surplus, surplus.value, atol=2e-4)
    surplus = cp.hstack(utility) - cp.sum(paid, axis=1)
    reach = [limits[0], x <= 20 * (links["capacity"] > 0)]
    cp.Problem(cp.Maximize(cp.sum(surplus)), reach).solve(solver="CLARABEL")
    np.testing.assert_allclose(result.station_surplus, surplus.value, atol=2e-4)


@pytest.mark.parametrize("seed", range(8))
def test_links_and_named_utilities(seed):
    model = drawn(seed)
    result = offload(*model)
    assert_in_equilibrium(result, *model)
    assert result.objective_by_round.size == result.rounds
    assert result.objective_by_round[-1] == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize("options", [{"privacy": "masked"}, {"method": "two-block", "agents": 2}])
def test_other_runs_give_the_same_payments(options):
    result = offload(*drawn(1), **options)
    assert_in_equilibrium(result, *drawn(1))
    assert np.isnan(result.objective_by_round).all() == ("privacy" in options)


def test_the_users_own_functions():
    stations, points, links = drawn(2, 3, 3)
    own = {str(b + 1): UTILITIES[name] for b, name in enumerate(stations["utility"])}

    def delay(load):
        return cp.inv_pos(5 - load)

    given = {"capacity": points["capacity"]}
    result = offload(stations, given, links, utility=own, cost=delay)
    assert_in_equilibrium(result, stations, points, links, delay)
    assert result.objective_by_round[-1] == pytest.approx(result.objective, rel=1e-5)
    with pytest.raises(InputError, match=r"point-1.*not convex"):
        offload(2, 2, cost=cp.sqrt)


def test_functions_of_each_link():
    worth, x = np.array([1.0, 2, 3]), cp.Variable((2, 3), nonneg=True)
    net = cp.sum(cp.log1p(x) @ worth) - cp.sum(cp.norm(x, 2, axis=0))
    best = cp.Problem(cp.Maximize(net), [cp.sum(x, axis=0) <= 10]).solve(solver="CLARABEL")
    result = offload(2, 3, utility=lambda own: worth @ cp.log1p(own), cost=cp.norm, by_link=True)
    assert result.net_utility == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(result.traffic, x.value, atol=1e-3)


@pytest.mark.parametrize("how", ["named", "functions", "exported"])
def test_links_that_change_with_the_slot(how, tmp_path):
    (stations, points, first), second = drawn(3, 3, 3), drawn(4, 3, 3)[2]
    links = {name: np.array([first[name], second[name]]) for name in first}
    stations["utility"], later = ["sqrt"] * 3, {"weight": [1, 2, 3], "scale": [2, 2, 2]}
    both = stations | {name: [stations[name], own] for name, own in later.items()}
    cost = cp.square if how == "functions" else None
    expected = [
        central(stations, points, first, cost),
        central(stations | later, points, second, cost),
    ]
    if how == "exported":
        ran = solved("run", export_offload(tmp_path, both, points, links), "--agents", 0)
        assert -ran["objective"] == pytest.approx(sum(expected), rel=1e-5)
        return
    result = offload(both, points, links, cost=cost, utility=cp.sqrt if cost else None)
    assert [-slot.run.objective for slot in result.slots] == pytest.approx(expected, rel=1e-5)
    surplus = result.station_surplus.sum() + result.point_surplus.sum()
    assert surplus == pytest.approx(result.net_utility)


def test_a_version_3_export_runs():
    folder = Path(__file__).parents[3] / "samples" / "offload-v3"
    ran = solved("run", folder / "run.toml", "--agents", 0)
    # Each link carries 1, its capacity or what its rate leaves of the point's 3.
    assert -ran["objective"] == pytest.approx(2 * 1**0.5 + 4 * np.log(2) - 0.1 * 3 - 0.25, rel=1e-5)


def test_the_first_rounds_objective_is_that_of_the_first_answers():
    whole = offload(3, 4, method="proximal-jacobian")
    for rounds in (1, 7):
        cut = offload(3, 4, method="proximal-jacobian", max_rounds=rounds)
        assert whole.objective_by_round[rounds - 1] == pytest.approx(cut.objective)


@pytest.mark.parametrize("name", UTILITIES)
def test_a_marginal_utility_meets_its_line_at_any_magnitude(name):
    rng = np.random.default_rng(0)
    family, exponent = (np.full(500, float(own)) for own in utilities.parse(name))
    t, b = 10 ** rng.uniform(-4, 1, 500), 10 ** rng.uniform(-6, 6, 500)
    above, below = (utilities.value(family, exponent, t * (1 + way * 1e-5)) for way in (1, -1))
    slope = (above - below) / (2e-5 * t)
    with np.errstate(all="ignore"):
        found = utilities.marginal_on_line(family, exponent, t - b * slope, b)
    np.testing.assert_allclose(found, slope, rtol=1e-7, atol=1e-9)
