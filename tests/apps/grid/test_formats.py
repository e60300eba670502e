"""Other formats, against the DC and AC results of the tools that wrote them."""

import contextlib
import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.estimation import estimate
from coblock.apps.grid import load_case
from coblock.apps.grid.ac import energised
from coblock.apps.grid.ac_flow import power_flow
from coblock.apps.scopf import export_scopf, scopf
from commands import invoke, solved
from problems.networks import coast, pandapower_flows, town

GRIDS = Path(__file__).parents[2] / "samples" / "grids"
VALLEY = GRIDS / "valley.raw"
pytestmark = pytest.mark.filterwarnings("ignore")


def flows(source):
    return scopf(source, check=True, contingencies="none").flows_mw


@pytest.mark.parametrize("seed", [None, *range(6)])
def test_flows_are_pandapowers(seed, tmp_path):
    import pandapower as pp

    pp.rundcpp(net := town(seed))
    pp.to_json(net, tmp_path / "town.json")
    theirs = pandapower_flows(net)
    for source in (net, tmp_path / "town.json"):
        np.testing.assert_allclose(flows(source)[: theirs.size], theirs, atol=1e-6)


def test_tabulated_taps_are_pandapowers():
    import pandapower as pp
    import pandas as pd

    net = town()
    step = {"id_characteristic": 0, "step": 2, "voltage_ratio": 1.04, "angle_deg": 1.5}
    for side, percent in (("", 12.5), ("_hv", 11.5), ("_mv", 8.5), ("_lv", 12.0)):
        step |= {f"vk{side}_percent": percent, f"vkr{side}_percent": 0.4}
    net["trafo_characteristic_table"] = pd.DataFrame([step])
    for table in (net.trafo, net.trafo3w):
        table["tap_dependency_table"], table["id_characteristic_table"] = True, 0
    pp.rundcpp(net)
    theirs = pandapower_flows(net)
    np.testing.assert_allclose(flows(net)[: theirs.size], theirs, atol=1e-6)


def test_the_optimum_and_the_voltages_are_pandapowers():
    import pandapower as pp

    net = town()
    net.dcline.drop(0, inplace=True)
    pp.runpp(net, numba=False)
    grid = energised(load_case(net))
    live = np.isin(grid.network.numbers, net.bus.index)
    theirs = net.res_bus.loc[grid.network.numbers[live]]
    state = power_flow(grid).reshape(-1, 2)[live]
    # A closed switch has a small reactance here, and none there.
    np.testing.assert_allclose(state[:, 1], theirs.vm_pu, atol=2e-5)
    np.testing.assert_allclose(np.degrees(state[:, 0]), theirs.va_degree, atol=5e-3)

    pp.create_load(
        net, 7, 0, controllable=True, min_p_mw=0, max_p_mw=70, min_q_mvar=0, max_q_mvar=0
    )
    net.load["controllable"] = net.load.controllable.fillna(False).astype(bool)
    pp.create_poly_cost(net, net.load.index[-1], "load", -25)
    pp.rundcopp(net)
    result = scopf(net, contingencies="none")
    assert result.objective == pytest.approx(net.res_cost, rel=1e-6)
    assert 0 < result.dispatchable_load_mw < 70


def test_pandapowers_names_and_whole_transformers(tmp_path):
    result = scopf(net := town(), overload_price=1, rating_scale=0.5)
    assert [entry["outage"] for entry in result.skipped] == ["trafo3w 0 'T3' (1-5-8)"]
    assert result.contingencies == 7  # five lines, the transformer and the impedance
    assert "trafo 0 'T1' (0-2)" in {entry["outage"] for entry in result.overloads}
    (tmp_path / "list.csv").write_text("branch,generator\nT3,\nline 4,\n,hill GAS\n")
    listed = scopf(net, contingencies=tmp_path / "list.csv", islanding="secure", check=True)
    assert listed.contingencies == 3
    assert [(entry["buses"], entry["load_mw"]) for entry in listed.dark] == [
        ([8], pytest.approx(13.2))
    ]
    net.load.loc[net.load.bus == 8, "bus"] = 7
    net.bus.loc[8, "in_service"] = False
    assert not scopf(net, overload_price=1000).skipped  # a star point alone is no part to lose
    with pytest.raises(InputError, match="nearest is 'L5-9'"):
        scopf(net, contingencies=["L5_9"])


def test_flows_and_the_optimum_are_pypsas(tmp_path):
    net = coast()
    net.export_to_csv_folder(tmp_path / "coast")
    net.export_to_netcdf(tmp_path / "coast.nc")
    sources = net, tmp_path / "coast", tmp_path / "coast.nc"
    results = [scopf(source, contingencies="none") for source in sources]
    peer = net.copy()
    peer.remove("Line", "old")  # PyPSA's optimisation mistakes a line that is not active
    peer.optimize(net.snapshots[:1], log_to_console=False)
    for result in results:
        assert result.objective == pytest.approx(peer.objective, rel=1e-6)
        np.testing.assert_allclose(
            result.nodal_prices, peer.buses_t.marginal_price.iloc[0], atol=1e-3
        )
        assert "first of 3 snapshots" in result.notes[0]
    net.transformers.loc["T3", "phase_shift"] = 2.0  # which PyPSA's optimisation would ignore
    net.generators["p_set"], net.links["p_set"] = [35.0, 0, 20, 10], 12.0
    net.export_to_csv_folder(tmp_path / "set")
    ours = flows(net), flows(tmp_path / "set")
    net.lpf(net.snapshots[:1])
    theirs = [
        net.lines_t.p0.iloc[0].reindex(net.lines.index).fillna(0),
        net.transformers_t.p0.iloc[0],
    ]
    for own in ours:
        np.testing.assert_allclose(own, np.concatenate(theirs), atol=1e-8)


def test_pypsas_names_reach_the_tables_and_an_export(tmp_path):
    coast().export_to_csv_folder(folder := tmp_path / "coast")
    direct = solved("scopf", folder, "--overload-price", 1000, "--out", tmp_path / "out")
    worst = direct["overloads"][0]
    assert (worst["name"], worst["from_bus"]) == ("Line 'MP' (Mill to Port)", "Mill")
    with open(tmp_path / "out" / "dispatch.csv", encoding="utf-8-sig") as file:
        assert [(row["name"], row["bus"]) for row in csv.DictReader(file)][-1] == ("diesel", "Île")
    run_file = export_scopf(tmp_path / "parts", folder, overload_price=1000)
    exported = solved("run", run_file, "--agents", 0)
    assert exported["objective"] == pytest.approx(direct["objective"], rel=2e-6)
    assert exported["overloads"][0]["name"] == worst["name"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [19.0969293, 11.9355808, -41.0325101, 39.1674899, 31.0325101, -21.0325101, -10]),
        ({"'AUTO        ',1": "'AUTO        ',2"}, [6.1538462, 3.8461538, -20, 60.2, 10, 0, -10]),
    ],
)
def test_a_raw_files_flows_are_powsybls(changes, expected, tmp_path):
    """The figures are from the DC load flow of pypowsybl 1.16.1."""
    text = VALLEY.read_text()
    for old, new in changes.items():
        text = text.replace(old, new)
    (tmp_path / "VALLEY.RAW").write_text(text.replace("MILL", "MÜHL"), "cp1252", newline="\r\n")
    np.testing.assert_allclose(flows(tmp_path / "VALLEY.RAW"), expected, atol=1e-6)


def test_a_raw_file_that_is_cut_short_is_refused_or_noted(tmp_path):
    text = VALLEY.read_text()
    for length in range(0, text.index("BEGIN SWITCHED"), 37):
        (tmp_path / "cut.raw").write_text(text[:length])
        with contextlib.suppress(InputError):
            case = load_case(tmp_path / "cut.raw")
            assert len(case.branch) == 7 and "cut short" in case.notes[-1]


@pytest.mark.parametrize(
    "table",
    [
        "generator,linear,constant\n1,10,5\n3,20,\n2,30,\n",
        "Bus;ID;Linear;Constant\n202;g2;20;0\n101;;10;5\n202;'G1';30;0\n",
    ],
)
def test_costs_for_a_raw_file(table, tmp_path):
    with pytest.raises(InputError, match="--costs"):
        scopf(VALLEY)
    (tmp_path / "costs.csv").write_text(table)
    result = scopf(VALLEY, costs=tmp_path / "costs.csv", contingencies="none")
    assert result.objective == pytest.approx(150 * 10 + 5)  # and the lossy DC line stays idle
    tight = scopf(VALLEY, costs=tmp_path / "costs.csv", contingencies=[1], ramp=0, rating_scale=0.6)
    assert tight.dispatch_mw[2] > 1 > tight.dispatch_mw[1]  # G2 is the cheaper of the two


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("generator,linear\n1,10\n", "no cost for generator G1 at bus 202"),
        ("bus,linear\n202,10\n", "line 2.*'G1', 'G2'"),
        ("bus,id,linear\n202,1,10\n", "line 2.*'G1', 'G2'"),
        ("generator,linear\n1,10\n1,12\n", "line 3.*has a cost on line 2"),
        ("generator,linear,quadratic\n1,10,-1\n", "not convex"),
        ("generator,linear\n4,10\n", "1 to 3"),
    ],
)
def test_a_wrong_table_of_costs(table, complaint, tmp_path):
    (tmp_path / "costs.csv").write_text(table)
    with pytest.raises(InputError, match=complaint):
        scopf(VALLEY, costs=tmp_path / "costs.csv")


def test_no_row_of_a_list_with_names_is_taken_for_units_or_a_footer(tmp_path):
    (tmp_path / "list.csv").write_text("generator,branch\n,AUTO\n,1\n,2\n2,\n,STEP DOWN\n")
    result = scopf(VALLEY, contingencies=tmp_path / "list.csv", islanding="secure", check=True)
    assert result.contingencies == 5


def test_a_con_file(tmp_path):
    settings = {"check": True, "islanding": "secure", "rating_scale": 0.3}
    result = scopf(VALLEY, contingencies=GRIDS / "valley.con", **settings)
    same = {
        "L1": {"branches": 2},
        "AUTO": {"branches": "AUTO"},
        "G": {"branches": 3, "generators": 3},
        "BUS": {"branches": 7},
        "BUS2": {"branches": [3, 6]},
        "DC": {"dc_lines": "LINK 1"},
        "L_101_102_1": {"branches": 1},  # from the rule over a subsystem
    }
    listed = scopf(
        VALLEY, contingencies=[{"name": n, **own} for n, own in same.items()], **settings
    )
    assert result.overloads == listed.overloads != [] and result.contingencies == len(same)
    unstudied = {
        e["outage"] for e in result.skipped if "lacks" in e["reason"] or "more" in e["reason"]
    }
    assert unstudied == {"LD", "INC", "BAD"} and result.unstudied == 3
    with pytest.raises(InputError, match=r"subsystems in .*valley\.sub"):
        scopf(VALLEY, contingencies=shutil.copy(GRIDS / "valley.con", tmp_path), check=True)


def test_powermodels_is_the_same_grid_as_in_matpower(tmp_path):
    """closed_switch.m and a second line, in per unit and with keys that are not rows."""
    bus = {"vm": 1, "va": 0, "vmin": 0.9, "vmax": 1.1, "base_kv": 230}
    unit = {"pg": 0, "qg": 0, "pmin": 0, "pmax": 2, "gen_status": 1, "model": 2, "ncost": 2}
    line = {"br_r": 0, "br_x": 0.1, "br_status": 1, "tap": 1, "shift": 0, "f_bus": 2, "t_bus": 3}
    tables = {
        "bus": {n: bus | {"bus_i": n, "bus_type": kind} for n, kind in ((1, 3), (2, 2), (3, 1))},
        "gen": {
            10: unit | {"gen_bus": 2, "cost": [3000, 0]},
            9: unit | {"gen_bus": 1, "cost": [1000, 0]},
        },
        "branch": {7: line | {"rate_a": 1.6}, 12: line | {"rate_a": 1.0}},
        "load": {1: {"load_bus": 3, "pd": 1.5, "qd": 0, "status": 1}},
        "switch": {1: {"f_bus": 1, "t_bus": 2, "state": 1, "status": 1, "thermal_rating": 1.2}},
    }
    document = {
        name: {n: row | {"index": n} for n, row in own.items()} for name, own in tables.items()
    }
    (tmp_path / "pm.json").write_text(json.dumps(document | {"baseMVA": 100, "per_unit": True}))
    result = scopf(tmp_path / "pm.json", overload_price=1000)
    assert result.generation_cost == pytest.approx(120 * 10 + 30 * 30)
    assert [(e["outage"], e["name"]) for e in result.overloads] == [
        ("branch 7 (2-3)", "branch 12 (2-3)")
    ]
    assert dict(
        zip((e["id"] for e in result.names["generators"]), result.dispatch_mw, strict=True)
    ) == pytest.approx({"gen 9": 120, "gen 10": 30})


def test_powermodels_flows_are_those_of_pandapower_which_wrote_the_file(tmp_path):
    import pandapower as pp
    from pandapower.converter.pandamodels import convert_pp_to_pm

    net = town()
    for table in ("dcline", "storage", "switch", "motor", "ward", "shunt", "trafo3w", "impedance"):
        net[table].drop(net[table].index, inplace=True)
    pp.toolbox.drop_buses(net, [8, 12, 13])
    net.trafo["shift_degree"], net.sn_mva = 3.0, 1  # its export is in per unit only on this base
    pp.create_transformer(net, 1, 5, "100 MVA 220/110 kV")
    convert_pp_to_pm(net, pm_file_path=str(tmp_path / "pm.json"), delete_buffer_file=False)
    pp.rundcpp(net)
    np.testing.assert_allclose(flows(tmp_path / "pm.json"), pandapower_flows(net), atol=1e-6)


def test_powerworlds_transformers_are_brought_to_the_systems_base():
    case = load_case(GRIDS / "mill.aux")
    np.testing.assert_allclose(case.branch[1:, [3, 8]], [[0.4, 1.05], [0.1 * 1.05**2, 1 / 1.05]])
    assert [unit.id for unit in case.elements["gen"]] == ["A", "B"]
    assert "not been checked" in case.notes[0]


@pytest.mark.parametrize(
    ("name", "text", "kind"),
    [
        ("a.raw", "", "PSS/E RAW"),
        ("a.aux", "", "PowerWorld"),
        ("a.json", '{"_class": "pandapowerNet"}', "pandapower"),
        ("a.json", '{"baseMVA": 1, "bus": {}}', "PowerModels"),
        ("buses.csv", "", "PyPSA"),
    ],
)
def test_a_hollow_file_and_a_missing_extra(name, text, kind, tmp_path, monkeypatch):
    (tmp_path / name).write_text(text)
    path = tmp_path if kind == "PyPSA" else tmp_path / name
    assert invoke("scopf", path).exit_code == 2
    monkeypatch.setattr("coblock.apps.grid.readers.formats.find_spec", lambda name: None)
    with pytest.raises(InputError, match=f"{kind} format.*'formats' extra"):
        load_case(path)


def test_an_estimate_from_pandapowers_own_measurements(tmp_path):
    import pandapower as pp

    net = town()
    net.dcline.drop(0, inplace=True)
    pp.runpp(net, numba=False)
    live = net.res_bus.dropna().index
    for bus in live:
        pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[bus], 1e-4, bus)
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        for line in net.line.index:
            pp.create_measurement(
                net, kind, "line", net.res_line[f"{kind}_to_{unit}"][line], 0.1, line, "to"
            )
        pp.create_measurement(
            net, kind, "trafo", net.res_trafo[f"{kind}_hv_{unit}"][0], 0.1, 0, "hv"
        )
        for bus in (0, 1, 7, 8, 13):
            pp.create_measurement(net, kind, "bus", net.res_bus[f"{kind}_{unit}"][bus], 0.1, bus)
    net.measurement.to_csv(tmp_path / "meters.csv")
    result = estimate(net, tmp_path / "meters.csv", agents=0)
    assert result.status == "optimal" and result.bus_names[:2] == ["North", "South"]
    rows = np.isin(result.buses, live)
    np.testing.assert_allclose(result.va[rows], net.res_bus.va_degree[live], atol=0.02)


def test_an_estimate_goes_by_pypsas_names(tmp_path):
    coast().export_to_csv_folder(folder := tmp_path / "coast")
    rows = ["type,bus,to,branch,value,sigma"]
    rows += [f"vm,{bus},,,1.0,0.01" for bus in ("North", "South", "Mill", "Port", "Île", "Reef")]
    rows += ["p_flow,South,North,,-70,1", "p_flow,Mill,,MP,-50,1", "p_flow,North,,T1,100,1"]
    (tmp_path / "meters.csv").write_text("\n".join(rows), "utf-8")
    assert estimate(folder, tmp_path / "meters.csv", agents=0).unobservable == ["Île"]
    (tmp_path / "meters.csv").write_text("\n".join([*rows, "p_flow,Reef,,IR 1,18,1"]), "utf-8")
    outputs = "--out", tmp_path, "--report", tmp_path / "page.html", "--agents", 0
    result = solved("estimate", folder, tmp_path / "meters.csv", *outputs)
    assert result["buses"][:2] == ["North", "South"]
    assert np.radians(result["va"][1]) == pytest.approx(-70 * 10 / 380**2, rel=0.03)
    assert "p_flow Mill into Line 'MP'" in (tmp_path / "meter_results.csv").read_text("utf-8")
