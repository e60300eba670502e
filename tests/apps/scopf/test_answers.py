"""SCOPF against reference objectives, the central model in angles, and PYPOWER."""

import numpy as np
import pytest
from pypower.api import ppoption, rundcopf, rundcpf

from coblock.apps.scopf import scopf
from problems.grids import as_dict

SETTINGS = [
    {"ramp": 0},
    {"ramp": 0, "overload_price": 1000},
    {},
    {"overload_price": 1000},
]
# From central solves: outages, skipped, and each of SETTINGS' objectives (None: infeasible).
REFERENCE = {
    "case5_pjm": (6, 0, [22869.59596, 22869.59596, 21312.42424, 21312.42424]),
    "case14_ieee": (19, 1, [None, 74957.09035, None, 74866.53394]),
    "case24_ieee_rts": (37, 1, [61001.24031] * 4),
    "case57_ieee": (79, 1, [37492.65685, 37492.65685, 37120.63154, 37120.63154]),
    "case39": (35, 11, [None, 532039.5698, None, 147236.2159]),
    "case118_ieee": (177, 9, [None, 265306.9805, None, 172543.9673]),
    "case300_ieee": (322, 89, [None, 4157732.527, None, 2628657.056]),
    "case500_goc": (582, 146, [None, 506647.8147, None, 486638.8908]),
}
QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_GRADTOL=1e-9, PDIPM_COMPTOL=1e-9, PDIPM_COSTTOL=1e-10)


@pytest.mark.parametrize(
    ("method", "name"),
    [("cuts", name) for name in REFERENCE]
    + [(method, name) for method in ("admm", "central") for name in list(REFERENCE)[:4]],
)
def test_the_reference_objectives(method, name):
    outages, skipped, objectives = REFERENCE[name]
    for settings, objective in zip(SETTINGS, objectives, strict=True):
        result = scopf(as_dict(name), method=method, **settings)
        assert (result.contingencies, len(result.skipped)) == (outages, skipped)
        assert result.status == ("optimal" if objective else "infeasible")
        if objective:
            assert result.objective == pytest.approx(objective, rel=2e-6)
            assert objective * (1 - 2e-6) <= result.lower_bound <= objective * (1 + 1e-7)


@pytest.mark.parametrize(
    ("name", "setting"), [("case57_ieee", 0), ("case57_ieee", 2), ("case14_ieee", 3)]
)
def test_admm_alone_reaches_the_optimum(name, setting):
    result = scopf(name, method="admm", polish=False, **SETTINGS[setting])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(REFERENCE[name][2][setting], rel=1e-5)


@pytest.mark.parametrize("setting", [1, 3])
def test_tangents_stand_in_for_quadratic_costs(setting, monkeypatch):
    monkeypatch.setattr("coblock.apps.scopf.master.program._LARGEST_SPARSE", 0)
    monkeypatch.setattr("coblock.apps.scopf.master.program.DenseMaster.solve", lambda *_: None)
    result, objective = (
        scopf(as_dict("case39"), **SETTINGS[setting]),
        REFERENCE["case39"][2][setting],
    )
    assert result.objective == pytest.approx(objective, rel=2e-6)
    assert result.lower_bound <= objective * (1 + 1e-7)


def test_admm_alone_finds_infeasibility():
    assert scopf("case14_ieee", method="admm", polish=False).status == "infeasible"


@pytest.mark.parametrize(
    "name", ["case9", "case30pwl", "case5_pjm", "case118_ieee", "case300_ieee"]
)
def test_without_outages_it_is_pypowers_dc_opf(name):
    ours, theirs = scopf(as_dict(name), contingencies="none"), rundcopf(as_dict(name), QUIET)
    assert ours.objective == pytest.approx(theirs["f"], rel=1e-8)
    np.testing.assert_allclose(ours.nodal_prices, theirs["bus"][:, 13], atol=1e-4)
    if name != "case30pwl":  # whose dispatch is not unique
        np.testing.assert_allclose(ours.dispatch_mw, theirs["gen"][:, 1], atol=1e-3)
        np.testing.assert_allclose(ours.flows_mw, theirs["branch"][:, 13], atol=1e-3)
        np.testing.assert_allclose(ours.angles_deg, theirs["bus"][:, 8], atol=1e-4)


def varied(seed):
    """Shifters, ties, negative reactance, dispatchable load, and outages of several elements."""
    rng, case = (
        np.random.default_rng(seed),
        as_dict(["case39", "case30", "case24_ieee_rts"][seed % 3]),
    )
    branch, gen = case["branch"], case["gen"]
    shifter, tie, negative, off, unlimited = rng.choice(len(branch), 5, replace=False)
    branch[:, 5] *= rng.uniform(0.9, 1.6, len(branch))
    branch[shifter, 9], branch[tie, 3], branch[unlimited, 5] = rng.uniform(-3, 3), 0.0, 0.0
    branch[negative, 3] *= -0.1
    branch[off, 10] = seed % 4 > 0
    gen[-1, 9] = -20.0
    case["gencost"][:, 4] *= seed % 2
    case["gencost"][:, 5] *= rng.uniform(0.5, 2, len(gen))
    outages = [*range(1, len(branch) + 1), {"generators": [1]}]
    outages += [
        {"branches": 1 + rng.choice(len(branch), 2), "generators": [2][: i % 2]} for i in range(4)
    ]
    settings = {"contingencies": outages, "ramp": [0.0, 0.05, 0.3, 0.15][seed % 4]}
    return case, settings | {"overload_price": [None, 40.0, 500.0, 500.0, 500.0][seed % 5]}


@pytest.mark.parametrize("seed", range(16))
def test_cuts_agree_with_the_central_model_on_varied_grids(seed):
    case, settings = varied(seed)
    cuts, central = (scopf(case, method=method, **settings) for method in ("cuts", "central"))
    assert cuts.status == central.status
    assert cuts.status in ("optimal", "infeasible")
    if cuts.status == "optimal":
        assert cuts.objective == pytest.approx(central.objective, rel=2e-6)


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_nodal_price_is_the_cost_of_more_load(settings):
    result = scopf("case57_ieee", **settings)
    for bus in (7, 30):
        more = as_dict("case57_ieee")
        more["bus"][bus, 2] += 0.01
        slope = (scopf(more, **settings).objective - result.objective) / 0.01
        assert result.nodal_prices[bus] == pytest.approx(slope, rel=1e-4)


def test_each_redispatch_passes_pypowers_power_flow():
    result, case = scopf("case57_ieee"), as_dict("case57_ieee")
    assert result.redispatch and result.binding
    worst, skipped = np.zeros(len(case["branch"])), result.skipped[0]["branches"]
    for row in set(range(1, len(worst) + 1)) - set(skipped):
        gen, branch = case["gen"].copy(), case["branch"].copy()
        gen[:, 1], branch[row - 1, 10] = result.dispatch_mw, 0
        for move in result.redispatch:
            if move["outage"].startswith(f"branch {row} "):
                assert abs(move["change_mw"]) <= 0.1 * gen[move["generator"] - 1, 8] + 1e-6
                gen[move["generator"] - 1, 1] += move["change_mw"]
        flows = rundcpf(case | {"gen": gen, "branch": branch}, QUIET)[0]["branch"][:, 13]
        worst = np.maximum(worst, np.abs(flows))
    assert (worst <= case["branch"][:, 5] + 1e-4).all()
    np.testing.assert_allclose(np.abs(result.worst_flows_mw), worst, atol=1e-4)


def test_the_papers_three_buses():
    assert scopf("three-bus", contingencies="none").dispatch_mw == pytest.approx([330, 120])
    secure = scopf("three-bus", ramp=0)
    assert secure.dispatch_mw == pytest.approx([300, 150])
    assert secure.security_cost == pytest.approx(300)
    assert secure.binding == [{"outage": "branch 1 (1-2)", "shadow_price": pytest.approx(10)}]
