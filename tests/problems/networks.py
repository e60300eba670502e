"""Invented networks, built by pandapower and PyPSA themselves."""

import numpy as np


def town(seed=None):
    """With a seed, its tap changers and its switches are set at random."""
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=10, name="town")
    buses = {0: 220, 1: 220, 2: 110, 5: 110, 7: 110, 8: 20, 9: 110, 12: 110, 13: 110}
    names = "North", "South", "Mill", "Port", "Port B", "Yard", "Hill", "Spare", "Farm"
    pp.create_buses(net, len(buses), list(buses.values()), index=list(buses), name=names)
    pp.create_gen(net, 0, 5, min_p_mw=0, max_p_mw=10, controllable=False)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=400, name="Import")
    pp.create_gen(net, 9, 40, min_p_mw=0, max_p_mw=120, controllable=True, name="Hill gas")
    pp.create_sgen(net, 5, 10, name="PV", scaling=0.5)
    pp.create_loads(net, [2, 7, 8, 12, 13], [60, 50, 12, 3, 4], 5, scaling=1.1)
    lines = [(0, 1, 30), (2, 5, 20), (5, 9, 15), (9, 2, 25), (7, 9, 10), (2, 7, 40)]
    for index, (start, end, km) in enumerate(lines):
        more = {"name": f"L{start}-{end}", "max_loading_percent": 90, "parallel": 1 + (index == 1)}
        pp.create_line_from_parameters(
            net, start, end, km, 0.06, 0.35, 10, 0.5, index=2 * index, **more
        )
    tap = {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.5, "tap_pos": 2}
    tap |= {"tap_side": "hv", "tap_changer_type": "Ratio", "max_loading_percent": 60}
    pp.create_transformer_from_parameters(
        net, 0, 2, 150, 225, 110, 0.3, 12, 50, 0.5, name="T1", **tap
    )
    ratings = 220, 115, 20, 150, 120, 40, 11, 8, 13, 0.3, 0.3, 0.3, 30, 0.4
    pp.create_transformer3w_from_parameters(
        net, 1, 5, 8, *ratings, name="T3", shift_lv_degree=30, **tap
    )
    pp.create_switch(net, 5, 7, "b", name="coupler")
    pp.create_switch(net, 2, 10, "l", closed=False)
    pp.create_switch(net, 9, 12, "b", closed=False)
    pp.create_switch(net, 9, 13, "b", z_ohm=2.0)
    pp.create_switch(net, 5, 0, "t3")
    pp.create_dcline(net, 0, 9, 15, 2, 0.3, 1, 1, max_p_mw=30, name="link")
    pp.create_impedance(net, 1, 9, 0.01, 0.5, 100)
    pp.create_ward(net, 2, 3, 0, 1, 0)
    pp.create_motor(net, 7, 2, 0.9, efficiency_percent=90, loading_percent=80)
    pp.create_storage(net, 2, 2, 10)
    pp.create_shunt(net, 2, 3, p_mw=0.2)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    pp.create_poly_cost(net, 1, "gen", 30, cp2_eur_per_mw2=0.01)
    if seed is not None:
        rng = np.random.default_rng(seed)
        for table, sides in ((net.trafo, ["hv", "lv"]), (net.trafo3w, ["hv", "mv", "lv"])):
            table["tap_side"], table["tap_pos"] = rng.choice(sides), rng.integers(-5, 6)
            table["tap_step_degree"] = rng.choice([0.0, 30.0, 90.0])
        net.trafo3w["tap_at_star_point"] = bool(seed % 2)
        if seed % 3 == 0:
            net.trafo[["tap_changer_type", "tap_step_percent", "tap_step_degree"]] = (
                "Ideal",
                0.0,
                1.0,
            )
        if seed % 4 == 1:
            for key, value in tap.items():
                net.trafo[key.replace("tap_", "tap2_")] = value
            net.trafo["tap2_step_degree"] = 10.0
        net.switch["closed"] = rng.random(len(net.switch)) < 0.6
        net.dcline["p_mw"] *= rng.choice([1, -1])
    return net


def pandapower_flows(net):
    """In the order of the case's branches."""
    star = net.res_trafo3w
    windings = np.column_stack([star.p_hv_mw, -star.p_mv_mw, -star.p_lv_mw]).ravel()
    own = net.res_line.p_from_mw, net.res_trafo.p_hv_mw, windings, net.res_impedance.p_from_mw
    return np.nan_to_num(np.concatenate(own))


def coast():
    """Its first snapshot has other loads and limits than its static tables."""
    import pypsa

    pypsa.options.general.allow_network_requests = False
    net = pypsa.Network(name="coast")
    net.set_snapshots(range(3))
    buses = {"North": 380, "South": 380, "Mill": 110, "Port": 110, "Île": 110, "Reef": 110}
    net.add("Bus", list(buses), v_nom=list(buses.values()))
    net.add("Line", "NS", bus0="North", bus1="South", x=10, r=1, s_nom=200, s_max_pu=0.7)
    typed = {"type": "243-AL1/39-ST1A 110.0", "length": 20, "num_parallel": 2}
    net.add("Line", "MP", bus0="Mill", bus1="Port", s_nom=100, **typed)
    net.add("Line", ["IR 1", "IR, 2"], bus0="Île", bus1="Reef", x=[4, 6], r=0.5, s_nom=40)
    net.add("Line", "old", bus0="Mill", bus1="Port", x=3, s_nom=50, active=False)
    tapped = {"tap_ratio": 1.02, "tap_side": 1, "s_max_pu": 0.7, "b": -0.01}
    net.add("Transformer", "T1", bus0="North", bus1="Mill", x=0.1, s_nom=150, **tapped)
    typed = {"type": "160 MVA 380/110 kV", "tap_position": 2, "s_nom": 160}
    net.add("Transformer", "T2", bus0="South", bus1="Port", **typed)
    net.add("Transformer", "T3", bus0="South", bus1="Mill", x=0.2, s_nom=40)
    net.add(
        "Generator", "gas", bus="Port", p_nom=100, marginal_cost=30, marginal_cost_quadratic=0.01
    )
    net.add("Generator", "coal", bus="North", p_nom=300, marginal_cost=10, control="Slack")
    net.add("Generator", "wind", bus="Reef", p_nom=60, p_max_pu=[0.5, 0.9, 0.1])
    net.add("Generator", "diesel", bus="Île", p_nom=50, marginal_cost=90, p_min_pu=0.1)
    net.add("Load", "works", bus="Mill", p_set=[170.0, 100, 120])
    net.add("Load", "village", bus="Île", p_set=55)
    net.add("Link", "cable", bus0="Port", bus1="Île", p_nom=15, efficiency=0.97, marginal_cost=1)
    return net


def varied(seed):
    """A ring with chords, which has what the optimisation of PyPSA 1.4 honours in one snapshot."""
    import pypsa

    pypsa.options.general.allow_network_requests = False
    net, rng, buses = pypsa.Network(), np.random.default_rng(seed), list("abcdef")
    net.add("Bus", buses, v_nom=220)
    for n, bus in enumerate(buses):
        own = {"x": rng.uniform(5, 30), "s_nom": rng.uniform(40, 120), "s_max_pu": 0.9}
        net.add("Line", f"L{n}", bus0=bus, bus1=buses[n - 1], v_ang_max=rng.uniform(1, 4), **own)
        net.add("Load", f"D{n}", bus=bus, p_set=rng.uniform(0, 70))
        prices = np.sort(rng.uniform(5, 60, 3))
        curve = {0.0: 0.0, 0.3: prices[0], 0.6: prices[1], 1.0: prices[2]}
        cost = curve if n % 2 else prices[1]
        net.add("Generator", f"G{n}", bus=bus, p_nom=rng.uniform(50, 150), marginal_cost=cost)
    own = {"x": 0.05, "s_nom": 60, "tap_ratio": 1.04, "tap_side": seed % 2}
    net.add(
        "Transformer", "moves", bus0="a", bus1="d", phase_shift_min=-3, phase_shift_max=1, **own
    )
    net.add("Transformer", "stays", bus0="b", bus1="e", phase_shift=1.0, v_ang_max=3.0, **own)
    net.add("Link", "set", bus0="c", bus1="f", p_nom=20, p_set=7.0, efficiency=0.9)
    net.add("Link", "free", bus0="f", bus1="b", p_nom=30, marginal_cost={0.0: 0, 0.5: 1, 1.0: 4})
    net.add("Generator", "must run", bus="c", p_nom=30, p_set=12.0, marginal_cost=70)
    net.add("Generator", "sink", bus="d", p_nom=30, sign=-1, marginal_cost={0: 0, 0.5: -50, 1: -9})
    return net
