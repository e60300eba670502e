"""Studies over several periods, against an independent program and against PyPSA."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.scopf import export_scopf, scopf
from commands import invoke, solved
from problems.days import pypsa_day, random_day
from problems.grids import as_dict
from problems.secure_dispatch import least_cost_of_periods

SAMPLES = Path(__file__).parents[2] / "samples"
SETTINGS = [
    {"ramp": 0.2, "overload_price": 300, "shed_price": 2000},
    {"ramp": 0, "balancing_ramp": 0.4, "overload_price": 300, "shed_price": 2000},
    {"ramp": 0.6, "shed_price": 2000},
]
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("seed", [*range(10), 70])
def test_random_days_against_an_independent_program(seed):
    (given, stated), settings = random_day(seed, 3), SETTINGS[seed % 3]
    expected = least_cost_of_periods(*stated, **settings)
    for method in ("cuts", "central")[: 1 + (seed < 4)]:
        result = scopf(**given, **settings, method=method)
        assert result.status == ("infeasible" if expected is None else "optimal")
        if expected is not None:
            assert result.objective == pytest.approx(expected, rel=2e-6)
            assert result.lower_bound <= expected * (1 + 1e-8)


@pytest.mark.parametrize("linked", [False, True])
def test_quadratic_costs_over_periods_are_the_central_ones(linked, monkeypatch):
    monkeypatch.setattr("coblock.apps.scopf.master.program._LARGEST_SPARSE", 0)
    profiles = {"load": [0.7, 1.0, 0.85], "hours": [2, 1, 0.5]} | (
        {"ramp": [0.3] * 3} if linked else {}
    )
    settings = {"profiles": profiles, "overload_price": 100, "rating_scale": 0.7, "agents": 0}
    ours, central = (
        scopf("case24_ieee_rts", **settings, ramp=0, method=m) for m in ("cuts", "central")
    )
    assert ours.objective == pytest.approx(central.objective, rel=2e-6)


@pytest.mark.parametrize("seed", [1, 15])
def test_admm_over_periods(seed):
    (given, stated), settings = random_day(seed, 2), SETTINGS[seed % 3]
    result = scopf(**given, **settings, method="admm")
    assert result.objective == pytest.approx(least_cost_of_periods(*stated, **settings), rel=2e-6)


@pytest.mark.parametrize("linked", [False, True])
def test_admm_alone_counts_each_periods_hours(linked):
    given = {"profiles": {"load": [0.8, 1], "hours": [3, 0.5]}, "ramp": 0, "overload_price": 7}
    given |= {"storage": {"bus": [3], "power_mw": [20], "energy_mwh": [5]}} if linked else {}
    result = scopf("three-bus", **given, method="admm", polish=False, agents=0)
    central = scopf("three-bus", **given, method="central")
    assert result.details["cut_rounds"] == 0 and result.status == "optimal"
    assert result.objective == pytest.approx(central.objective, rel=1e-5)


def stated_day(output, ramp=np.nan, **storage):
    """A generator and a storage unit with these outputs serve 50 MW, over two lines."""
    import pypsa

    pypsa.options.general.allow_network_requests = False
    net = pypsa.Network(snapshots=range(len(output)))
    net.add("Bus", ["a", "b"])
    net.add("Line", ["one", "two"], bus0="a", bus1="b", x=1, s_nom=100)
    net.add("Load", "town", bus="b", p_set=50)
    net.add("Generator", "coal", bus="a", p_nom=100, ramp_limit_up=ramp, marginal_cost=1)
    net.add("StorageUnit", "pump", bus="b", p_nom=20, max_hours=1.5, p_set=output, **storage)
    return net


@pytest.mark.parametrize(
    ("given", "ramps", "levels"),
    [
        ({"output": [-20, -10, 15], "ramp": 0.1}, [], []),
        ({"output": [0, -15, 15], "ramp": 0.1}, [(1, 5)], []),
        ({"output": [-20, 15, 15]}, [], [(2, -10)]),
        ({"output": [-20, -20, 0]}, [], [(1, 10)]),
        ({"output": [-20, 20, 0], "efficiency_store": 0.9}, [], [(1, -2)]),
        ({"output": [20, 0, -20], "cyclic_state_of_charge": True}, [], []),
        ({"output": [10, 0, -5], "cyclic_state_of_charge": True}, [], [(2, -5)]),
        ({"output": [0, 0, 20], "inflow": 25}, [], []),
    ],
)
def test_a_check_follows_ramps_and_storage_levels(given, ramps, levels):
    result = scopf(stated_day(**given), periods="all", check=True, agents=0)
    assert [(e["period"], round(e["excess_mw"], 6)) for e in result.missed_ramps] == ramps
    assert [(e["period"], round(e["excess_mwh"], 6)) for e in result.missed_levels] == levels
    assert result.secure is not bool(ramps + levels)
    assert result.status == ("infeasible" if ramps + levels else "optimal")
    assert result.to_json()["missed_levels"] == result.missed_levels
    if "inflow" in given:
        assert result.storage_mwh[:, 0] == pytest.approx([25, 30, 30])


def test_one_period_is_the_plain_study_with_an_axis():
    plain, day = (scopf("case57_ieee", agents=0, **own) for own in ({}, {"periods": 1}))
    assert day.objective == plain.objective and day.to_json()["periods"] == [0]
    assert "periods" not in plain.to_json()
    for name in ("dispatch_mw", "flows_mw", "angles_deg", "nodal_prices", "worst_flows_mw"):
        np.testing.assert_array_equal(getattr(day, name), getattr(plain, name)[None])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_day_is_pypsas(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("coblock.apps.scopf.master.program._MANY_ROWS", 0)  # storage is held first
    net = pypsa_day(seed)
    net.export_to_csv_folder(tmp_path)
    plain = scopf(tmp_path, periods="all", contingencies="none", agents=0)
    secure = scopf(net, periods="all", ramp=0, agents=0)
    assert not plain.notes and plain.periods == secure.periods and len(plain.periods) == 6
    net.optimize(log_to_console=False)
    assert plain.objective == pytest.approx(net.objective, rel=1e-6)
    np.testing.assert_allclose(plain.nodal_prices, net.buses_t.marginal_price, atol=1e-4)
    checked = scopf(net, periods="all", check=True, ramp=0, agents=0)
    np.testing.assert_allclose(checked.flows_mw, net.lines_t.p0, atol=1e-5)
    assert checked.secure is False and not checked.base_overloads + checked.outside_limits
    later = scopf(net, periods="3:5", check=True, contingencies="none", agents=0)
    assert not any(own.missed_ramps + own.missed_levels for own in (checked, later))
    net.optimize.optimize_security_constrained(branch_outages=net.lines.index, log_to_console=False)
    assert secure.secure and secure.objective == pytest.approx(net.objective, rel=1e-6)
    assert secure.objective > plain.objective + 1


@pytest.mark.slow
def test_some_of_the_periods_are_pypsas():
    net = pypsa_day()
    result = scopf(net, periods="2:5", contingencies="none", agents=0)
    assert result.periods == [f"2030-01-01 0{hour}:00:00" for hour in (4, 6, 8)]
    net.generators["p_init"] = np.nan  # which is the output before the network's first snapshot
    net.optimize(net.snapshots[2:5], log_to_console=False)
    assert result.objective == pytest.approx(net.objective, rel=1e-6)


def test_a_nodal_price_is_the_cost_of_more_load_in_its_period():
    given, (cases, hours, *_) = random_day(6, 3)
    result = scopf(**given, **SETTINGS[0], tol=1e-9)
    loads = np.array([case["bus"][4, 2] for case in cases])
    for period in range(3):
        more = given["profiles"] | {"load 5": loads + 0.01 * (np.arange(3) == period)}
        other = scopf(
            **given | {"profiles": more}, ramp=0.2, overload_price=300, shed_price=2000, tol=1e-9
        )
        slope = (other.objective - result.objective) / 0.01 / hours[period]
        assert result.nodal_prices[period, 4] == pytest.approx(slope, rel=0.02)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (
            {"profiles": {"load": [1, 1.5]}},
            "infeasible in period 1, before any outage: the grid has 675",
        ),
        (
            {"profiles": {"period": ["dawn", "noon"], "load": [0.5, 1], "ramp": [0.1] * 2}},
            "in period noon, generator",
        ),
        (
            {"profiles": {"load": [1, 1], "availability 2": [1, 0.2]}}
            | {"storage": {"bus": [3], "power_mw": [80], "energy_mwh": [20]}},
            "storage 1 (bus 3) lacks 40 MWh",
        ),
        (
            {"profiles": {"load": [0.5, 1]}, "contingencies": [2]},
            "branch 2 (1-3) in period 1, which",
        ),
    ],
)
def test_an_infeasible_day_names_its_period_and_its_cause(more, words):
    result = scopf("three-bus", agents=0, **more)
    assert result.status == "infeasible" and words in result.message


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        ({"periods": 2}, "not among the 1 of three-bus.*--profiles"),
        ({"periods": "1:x"}, "takes all"),
        ({"periods": "2:2", "profiles": {"load": [1, 1, 1]}}, "not among the 3"),
        ({"profiles": {"demand": [1]}}, "changes nothing"),
        ({"profiles": {"load 7": [1]}}, "'load 7': '7' is no bus"),
        ({"profiles": {"availability 1": [80]}}, "no share of Pmax"),
        ({"profiles": {"gen 1": [1], "unit 1": [1]}}, "twice"),
        ({"profiles": {"hours": [1, 0]}}, "row 2.*must be positive"),
        ({"profiles": {"period": ["max", "Total"], "load": [1, 1]}}, "row 2.*is no period"),
        ({"storage": {"bus": [9], "power_mw": [1], "energy_mwh": [1]}}, "no bus in service"),
        ({"storage": {"bus": [1], "mw": [1], "mwh": [1], "charge_efficiency": [90]}}, "at most 1"),
    ],
)
def test_a_wrong_choice_of_periods(more, complaint):
    with pytest.raises(InputError, match=complaint):
        scopf("three-bus", **more)


@pytest.mark.parametrize(
    "column", [{"Load (MW)": [225, 450]}, {"bus_3": [225, None]}, {"load": [0.5, 1]}]
)
def test_ways_of_stating_the_load(column):
    assert scopf("three-bus", profiles=column, agents=0).load_mw.tolist() == [225, 450]


def test_periods_must_share_their_network():
    with pytest.raises(InputError, match="differs between the periods 2020 now and 2030 now"):
        scopf(SAMPLES / "grids" / "pypsa" / "build_year.nc", periods="all")
    result = scopf(
        SAMPLES / "grids" / "pypsa" / "build_year.nc", periods="1:2", contingencies="none"
    )
    assert result.objective == pytest.approx(150)


def test_a_removed_load_follows_its_profile(tmp_path):
    (tmp_path / "list.con").write_text("CONTINGENCY A\nREMOVE LOAD FROM BUS 3\nEND")
    given = {"profiles": {"load": [1, 0.5]}, "contingencies": tmp_path / "list.con", "ramp": 0}
    result = scopf(as_dict("case5_pjm"), **given, check=True, agents=0)
    assert [(e["period"], e["shortage_mw"]) for e in result.shortages] == [
        (0, pytest.approx(300)),
        (1, pytest.approx(150)),
    ]


def test_the_command_over_processes_with_its_tables_and_its_report(tmp_path):
    (tmp_path / "day.csv").write_text("hour,load,gen 1\nnight,0.5,\nnoon,1,0.9\n")
    (tmp_path / "pumps.csv").write_text("name,bus,power_mw,energy_mwh,cyclic\nLake,3,50,40,yes\n")
    files = "--profiles", tmp_path / "day.csv", "--storage", tmp_path / "pumps.csv"
    outputs = "--out", tmp_path / "out", "--report", tmp_path / "page.html"
    result = solved("scopf", "three-bus", "--ramp", 0, "--agents", 2, *files, *outputs)
    assert result["objective"] == pytest.approx(20 * (265 + 297) + 30 * 113)
    assert result["periods"] == ["night", "noon"] and np.shape(result["flows_mw"]) == (2, 3)
    np.testing.assert_allclose(result["storage_mwh"], [[40], [0]], atol=1e-6)
    for name in ("dispatch", "buses", "branches", "storage", "binding", "overloads"):
        with open(tmp_path / "out" / f"{name}.csv", encoding="utf-8-sig") as file:
            assert next(csv.reader(file))[0] == "period"
    assert "Storage levels" in (tmp_path / "page.html").read_text("utf-8")


def test_an_export_of_a_day_resumes_from_a_checkpoint(tmp_path):
    given, stated = random_day(1, 3)
    run_file = export_scopf(tmp_path / "parts", **given | {"agents": 3}, **SETTINGS[1])
    party = json.loads((tmp_path / "parts" / "outages-1.json").read_text())
    assert party["version"] == 3 and not party["data"].keys() & {"costs", "links"}
    run = "run", run_file, "--agents", 0, "--checkpoint", tmp_path / "state"
    assert invoke(*run, "--max-rounds", 2).exit_code != 0
    result = solved(*run)
    assert result["objective"] == pytest.approx(
        least_cost_of_periods(*stated, **SETTINGS[1]), rel=2e-6
    )
    assert result["periods"] == [0, 1, 2] and len(result["storage"]) == 3


def test_the_sample_of_a_day_resumes_from_its_checkpoint(tmp_path):
    folder = shutil.copytree(SAMPLES / "scopf-periods-v3", tmp_path / "parts")
    result = solved(
        "run", folder / "run.toml", "--agents", 0, "--checkpoint", folder / "checkpoint"
    )
    expected = least_cost_of_periods(*random_day(2, 2)[1], **SETTINGS[0])
    assert result["objective"] == pytest.approx(expected, rel=2e-6)
