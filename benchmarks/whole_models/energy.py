"""Charging, dispatch and planning."""

from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.whole_models.signature import Coupled, Random


def _charging(rng: Random, cars: int, slots: int) -> tuple[Any, list[Any]]:
    amperes, slot = cp.Variable((cars, slots), nonneg=True, name="amperes"), np.arange(slots)
    comes = rng.integers(0, slots // 2, (cars, 1))
    present = (slot >= comes) & (slot < comes + rng.integers(slots // 4, slots // 2, (cars, 1)))
    wanted = 16 * present.sum(axis=1) * rng.uniform(0.3, 1, cars)
    return amperes, [amperes <= 16 * present, cp.sum(amperes, axis=1) <= wanted]


def depot_with_a_demand_charge(rng: Random, cars: int, raw: bool) -> Coupled:
    amperes, own = _charging(rng, cars, 2 * cars + 8)
    kilowatts = 0.23 * cp.sum(amperes, axis=0)
    margin = rng.uniform(0.02, 0.06, kilowatts.size)
    shared = [kilowatts <= 1.5 * cars]
    profit = margin @ kilowatts - 0.01 * margin.size * cp.max(kilowatts)
    return cp.Problem(cp.Maximize(profit), own + shared), shared


def three_phase_garage(rng: Random, cars: int, raw: bool) -> Coupled:
    """The magnitude of the current in the neutral, and in each phase, is limited."""
    amperes, own = _charging(rng, cars, 2 * cars + 8)
    phase = rng.choice(3, cars, p=[0.5, 0.3, 0.2])
    phasors = np.array([np.cos(2 * np.pi * phase / 3), np.sin(2 * np.pi * phase / 3)])
    shared = [cp.norm(phasors @ amperes, axis=0) <= cars / 2]
    shared.append(np.eye(3)[:, phase] @ amperes <= 2.5 * cars)
    early = np.linspace(2, 1, amperes.shape[1]) @ cp.sum(amperes, axis=0)
    return cp.Problem(cp.Maximize(early - 0.002 * cp.sum_squares(amperes)), own + shared), shared


def plants_in_kilowatts(rng: Random, plants: int, raw: bool) -> Coupled:
    """Emissions grow with the square of the output, and are capped in all."""
    rating, hours = 2e5 if raw else 1.0, 6
    output, dirt = cp.Variable((plants, hours), nonneg=True, name="kw"), rng.uniform(1, 4, plants)
    load = plants * rng.uniform(0.3, 0.6, hours)
    cap = 1.05 * (load @ load) / (1 / dirt).sum()
    shared = [cp.sum(output, axis=0) == rating * load]
    shared.append(cp.sum(dirt @ cp.square(output)) <= cap * rating**2)
    cost = cp.sum((60 - 10 * dirt) @ output) / rating
    return cp.Problem(cp.Minimize(cost), [output <= rating, *shared]), shared


def inverters_in_volt_amperes(rng: Random, count: int, raw: bool) -> Coupled:
    rating = 5e4 if raw else 1.0
    active, reactive = (cp.Variable((count, 5), name=name) for name in ("watts", "vars"))
    shared = [cp.sum(active, axis=0) == count * rating * rng.uniform(0.5, 0.8, 5)]
    shared.append(cp.sum(reactive, axis=0) == count * rating * rng.uniform(0.1, 0.5, 5))
    own = [active >= 0, cp.square(active) + cp.square(reactive) <= rating**2]
    cost = cp.sum(rng.uniform(10, 50, count) @ active) / rating
    return cp.Problem(cp.Minimize(cost), own + shared), shared


def capacity_planning(rng: Random, hours: int, raw: bool) -> Coupled:
    """Build and run four kinds of plant and a store, in MW and dollars. A linear program."""
    day = np.sin(2 * np.pi * np.arange(hours) / 24)
    load = 5000 + 1200 * day + 150 * rng.normal(size=hours)
    breeze = np.clip(0.4 + np.cumsum(rng.normal(0, 0.04, hours)) % 0.5 - 0.25, 0, 1)
    kinds = {"sun": (day.clip(0), 0, 6), "wind": (breeze, 0, 13), "gas": (1, 70, 7)}
    cost, own, supply = 0, [], 0
    for name, (available, running, rent) in (kinds | {"peak": (1, 200, 3)}).items():
        output, built = cp.Variable(hours, nonneg=True, name=name), cp.Variable(nonneg=True)
        own.append(output <= available * built)
        cost, supply = cost + running * cp.sum(output) + rent * hours * built, supply + output
    into, out, level = (cp.Variable(hours, nonneg=True, name=n) for n in ("into", "out", "level"))
    built = cp.Variable(nonneg=True)
    own += [into <= built, out <= built, level <= 6 * built]
    own.append(cp.diff(cp.hstack([level[-1:], level])) == 0.9 * into - out)
    shared = [supply + out - into == load]
    return cp.Problem(cp.Minimize(cost + 8 * hours * built), own + shared), shared


def lossy_ring(rng: Random, nodes: int, raw: bool) -> Coupled:
    """A generator at each node, and lines whose losses grow with the square of their flow."""
    hours, cost, own = 6 * nodes, 0, []
    sent, received = (
        [cp.Variable(hours, name=f"{end}{i}") for i in range(nodes)] for end in ("sent", "got")
    )
    shared = []
    for i in range(nodes):
        made = cp.Variable(hours, nonneg=True, name=f"made{i}")
        cost += rng.uniform(0.02, 0.1) * cp.sum_squares(made) + rng.uniform(15, 50) * cp.sum(made)
        own += [cp.abs(cp.diff(made)) <= 12, cp.abs(sent[i]) <= 60]
        own.append(received[i] <= sent[i] - 5e-4 * cp.square(sent[i]))
        shared.append(made + received[i - 1] - sent[i] == rng.uniform(70, 90, hours))
    return cp.Problem(cp.Minimize(cost), own + shared), shared
