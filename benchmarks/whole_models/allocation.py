"""Sharing links, machines, goods and radio spectrum."""

from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.whole_models.signature import Coupled, Random


def links_in_bits_a_second(rng: Random, flows: int, raw: bool) -> Coupled:
    gigabit, links = 1e9 if raw else 1.0, flows // 4 + 1
    routes = rng.random((links, flows)) < 3 / links
    routes[rng.integers(links, size=flows), np.arange(flows)] = True
    rate = cp.Variable(flows, name="rate")
    shared = [1.0 * routes @ rate <= gigabit * 10.0 ** rng.integers(-1, 3, links)]
    utility = cp.sum(cp.log(rate)) - flows * np.log(gigabit / 1e3)
    return cp.Problem(cp.Maximize(utility), shared), shared


def edge_servers_in_hertz(rng: Random, users: int, raw: bool) -> Coupled:
    megahertz, gigahertz = (1e6, 1e9) if raw else (1.0, 1.0)
    band, clock = cp.Variable(users, name="band"), cp.Variable(users, name="clock")
    delay = cp.multiply(megahertz * rng.uniform(0.05, 0.3, users), cp.inv_pos(band))
    delay += cp.multiply(gigahertz * rng.uniform(0.3, 1, users), cp.inv_pos(clock))
    shared = [cp.sum(band) <= megahertz * users, cp.sum(clock) <= 2 * gigahertz * users]
    return cp.Problem(cp.Minimize(cp.sum(delay)), [delay <= 0.7, *shared]), shared


def _cluster(rng: Random, jobs: int) -> tuple[Any, list[Any], list[Any]]:
    time = cp.Variable((jobs, 3), nonneg=True, name="time")
    throughput = cp.sum(cp.multiply(rng.uniform(0.2, 1, (jobs, 3)) * [1, 1.5, 3], time), axis=1)
    machines = rng.integers(1, 5, jobs) @ time <= jobs * np.array([0.6, 0.3, 0.15])
    return throughput, [cp.sum(time, axis=1) <= 1, machines], [machines]


def max_min_cluster(rng: Random, jobs: int, raw: bool) -> Coupled:
    throughput, constraints, shared = _cluster(rng, jobs)
    return cp.Problem(cp.Maximize(cp.min(throughput)), constraints), shared


def proportional_cluster(rng: Random, jobs: int, raw: bool) -> Coupled:
    throughput, constraints, shared = _cluster(rng, jobs)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(10 * throughput))), constraints), shared


def bundles(rng: Random, firms: int, raw: bool) -> Coupled:
    """Each firm makes four things of the goods that it gets, and needs them all."""
    goods = [cp.Variable(firms + 2, nonneg=True, name=f"goods{i}") for i in range(firms)]
    recipes = rng.random((firms, 4, firms + 2)) * (rng.random((firms, 4, firms + 2)) < 0.3)
    worth = sum(cp.geo_mean(1 + recipe @ own) for recipe, own in zip(recipes, goods, strict=True))
    shared = [sum(goods) <= rng.lognormal(1, 1, firms + 2)]
    return cp.Problem(cp.Maximize(worth), shared), shared


def transport_with_thin_tails(rng: Random, bins: int, raw: bool) -> Coupled:
    place = np.linspace(0, 1, bins)
    have, want = (np.exp(-(((place - rng.random()) / width) ** 2)) for width in (0.1, 0.2))
    plan = cp.Variable((bins, bins), nonneg=True, name="plan")
    shared = [cp.sum(plan, axis=0) == want / want.sum()]
    cost = cp.sum(cp.multiply(1 + 100 * np.subtract.outer(place, place) ** 2, plan))
    own = [cp.sum(plan, axis=1) == have / have.sum()]
    return cp.Problem(cp.Minimize(cost), own + shared), shared


def uplink_power(rng: Random, radios: int, raw: bool) -> Coupled:
    """A geometric program."""
    power, leak = cp.Variable(radios, pos=True, name="power"), rng.random((radios, radios)) / radios
    shared = [
        0.2 + sum(leak[i, j] * power[j] for j in range(radios) if j != i) <= gain * power[i]
        for i, gain in enumerate(rng.uniform(1, 3, radios))
    ]
    return cp.Problem(cp.Minimize(cp.sum(power)), [power <= 10, *shared]), shared
