"""Invented studies over several periods."""

import numpy as np

from problems.secure_dispatch import random_grid


def random_day(seed, periods=4):
    """The keywords of `scopf`, and the arguments of `least_cost_of_periods`."""
    (grid, outages), rng = random_grid(seed), np.random.default_rng(seed + 1000)
    hours, load = rng.choice([0.5, 1.0, 3.0], periods), rng.uniform(0.5, 1.1, periods)
    wind, price, rating = (rng.uniform(*ends, periods) for ends in ((0.2, 1), (5, 50), (0.9, 1.2)))
    profiles = {"hours": hours, "load": load, "availability 1": wind, "price 2": price}
    profiles |= {"rating": rating} if seed % 2 else {}
    ramps = {row: (rng.uniform(8, 25), grid["gen"][row, 8] / 3) for row in (2, 3, 4)[seed % 4 :]}
    for row, (most, initial) in ramps.items():
        profiles |= {f"ramp {row + 1}": [most] * periods, f"initial {row + 1}": [initial] * periods}
    storage = [
        {"bus": int(rng.integers(1, 15)), "power_mw": 25.0, "energy_mwh": 60.0, "cost": 0.5}
        | {"charge_efficiency": 0.9, "discharge_efficiency": 0.95, "standing_loss": 0.02}
        | {"inflow_mw": inflow, "cyclic": cyclic, "initial_mwh": 30.0 * (not cyclic)}
        for inflow, cyclic in ((0.0, True), (20.0, False))[: seed % 5]
    ]
    cases = []
    for period in range(periods):
        case = grid | {name: grid[name].copy() for name in ("bus", "gen", "branch", "gencost")}
        case["bus"][:, 2] *= load[period]
        case["gen"][0, 8] *= wind[period]
        case["gen"][0, 9] = case["gen"][0, 8:10].min()
        case["gencost"][1, 4] = price[period]
        case["branch"][:, 5] *= rating[period] if seed % 2 else 1
        cases.append(case)
    given = {"case": grid, "contingencies": outages, "profiles": profiles}
    given |= {"islanding": "secure", "dc_lines": True, "agents": 0}
    if storage:
        given["storage"] = {name: [own[name] for own in storage] for name in storage[0]}
    return given, (cases, hours, ramps, storage, outages)


def pypsa_day(seed=0):
    import pandas as pd
    import pypsa

    pypsa.options.general.allow_network_requests = False
    net, rng, buses = pypsa.Network(), np.random.default_rng(seed), list("abcde")
    net.set_snapshots(pd.date_range("2030-01-01", periods=6, freq="2h"))
    net.snapshot_weightings.loc[:, ["objective", "stores"]] = rng.choice([1.0, 2.0, 3.0], (6, 2))

    def series(low, high):
        return pd.Series(rng.uniform(low, high, 6), net.snapshots)

    net.add("Bus", buses, v_nom=220)
    for n, bus in enumerate(buses):
        own = {"x": rng.uniform(5, 20), "s_nom": 90, "s_max_pu": series(0.8, 1)}
        net.add("Line", f"L{n}", bus0=bus, bus1=buses[n - 1], **own)
        net.add("Load", f"D{n}", bus=bus, p_set=series(10, 70))
        net.add("Generator", f"peak {n}", bus=bus, p_nom=80, marginal_cost=90 + n, carrier="oil")
    net.add("Line", "chord", bus0="a", bus1="c", x=12, s_nom=70)
    ramps = {"ramp_limit_up": 0.1, "ramp_limit_down": 0.05, "p_init": 60.0}
    net.add("Generator", "coal", bus="a", p_nom=250, marginal_cost=series(15, 25), **ramps)
    net.add("Generator", "wind", bus="c", p_nom=200, p_max_pu=series(0, 1), carrier="wind")
    net.add(
        "Link", "cable", bus0="a", bus1="d", p_nom=30, efficiency=series(0.9, 1), ramp_limit_up=0.2
    )
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.85, "standing_loss": 0.01}
    net.add(
        "StorageUnit", "pump", bus="b", p_nom=30, max_hours=4, cyclic_state_of_charge=True, **losses
    )
    dam = {"inflow": series(0, 60), "spill_cost": 0.3, "state_of_charge_initial": 20, "p_min_pu": 0}
    net.add("StorageUnit", "dam", bus="e", p_nom=20, max_hours=3, marginal_cost=1, **dam)
    tank = {"e_min_pu": 0.1, "e_initial": 25, "marginal_cost": 2, "marginal_cost_storage": 0.1}
    net.add("Store", "tank", bus="d", e_nom=80, standing_loss=0.02, e_cyclic=bool(seed % 2), **tank)
    return net
