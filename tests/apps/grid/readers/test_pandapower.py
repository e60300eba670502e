"""pandapower's networks, against its own DC and AC results."""

import contextlib
import copy

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.grid import load_case
from coblock.apps.grid.ac import energised
from coblock.apps.grid.ac_flow import power_flow
from coblock.apps.grid.readers.pandapower.attributes import KNOWN
from coblock.apps.scopf import scopf
from problems.networks import pandapower_flows, town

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


def with_external_grids(count):
    import pandapower as pp

    net = town()
    net.dcline.drop(0, inplace=True)
    net.ext_grid["va_degree"] = 1.0
    for bus, angle, price in ((9, -2.0, 20), (2, -3.0, 25))[: count - 1]:
        own = pp.create_ext_grid(net, bus, va_degree=angle, min_p_mw=-300, max_p_mw=300)
        pp.create_poly_cost(net, own, "ext_grid", price)
    return net


@pytest.mark.parametrize("count", [2, 3])
def test_several_external_grids_hold_their_angles_before_and_after_an_outage(count):
    import pandapower as pp

    pp.rundcpp(net := with_external_grids(count))
    result, theirs = scopf(net, check=True, contingencies="none"), pandapower_flows(net)
    assert result.flows_mw.size == len(load_case(net).branch)
    np.testing.assert_allclose(result.flows_mw[: theirs.size], theirs, atol=1e-6)
    np.testing.assert_allclose(result.dispatch_mw[2 : 2 + count], net.res_ext_grid.p_mw, atol=1e-6)
    result = scopf(net, check=True, ramp=0, contingencies=["line 4"])
    net.line.loc[4, "in_service"] = False
    pp.rundcpp(net)
    np.testing.assert_allclose(
        result.worst_flows_mw[: theirs.size], pandapower_flows(net), atol=1e-6
    )


@pytest.mark.parametrize("count", [2, 3])
def test_the_optimum_with_several_external_grids_is_pandapowers(count):
    import pandapower as pp

    pp.rundcopp(net := with_external_grids(count))
    result = scopf(net, contingencies="none")
    assert result.objective == pytest.approx(net.res_cost, rel=1e-6)
    assert "only the first fixes its angle" in " ".join(result.notes)


def test_a_lost_external_grid_holds_no_angle():
    import pandapower as pp

    net = with_external_grids(2)
    net.gen["controllable"] = False
    result = scopf(net, check=True, ramp=1, rating_scale=9, contingencies=[{"generators": 4}])
    net.ext_grid.loc[1, "in_service"] = False
    pp.rundcpp(net)
    theirs = pandapower_flows(net)
    np.testing.assert_allclose(result.worst_flows_mw[: theirs.size], theirs, atol=1e-6)


def test_whatever_is_set_and_not_used_has_a_note():
    import pandapower as pp

    net = town()
    before = scopf(net, check=True).notes
    net.line["derating"], net.bus["owner"], net["reserves"] = 0.5, "Town", {"mw": 5}
    pp.set_user_pf_options(net, trafo_model="pi")
    pp.create_tcsc(net, 0, 1, 1, -10, 5, 140)
    *notes, last = (note for note in scopf(net, check=True).notes if note not in before)
    assert len(notes) == 4 and "bus (owner)" in last and "not known" not in " ".join(before)
    for words in ("line (derating)", "'reserves'", "trafo_model", "'tcsc'"):
        assert words in " ".join(notes)


@pytest.mark.slow
def test_no_number_changes_pandapowers_flows_and_not_ours():
    import pandapower as pp

    base, tried = with_external_grids(2), 0
    for table in KNOWN.keys() - {"poly_cost", "pwl_cost"}:
        for column in base[table].select_dtypes(float):
            net = copy.deepcopy(base)
            net[table][column] = (
                net[table][column].fillna(0) * 1.1 + 0.1 * net[table][column].isna()
            )
            with contextlib.suppress(UserWarning, ValueError, FloatingPointError):
                pp.rundcpp(net)
                theirs, tried = pandapower_flows(net), tried + 1
                np.testing.assert_allclose(
                    flows(net)[: theirs.size], theirs, atol=1e-5, err_msg=column
                )
    assert tried > 100


@pytest.mark.slow
def test_simbenchs_grid_with_three_external_grids():
    import pandapower as pp

    pp.rundcpp(net := pytest.importorskip("simbench").get_simbench_net("1-HV-mixed--0-sw"))
    theirs = pandapower_flows(net)
    np.testing.assert_allclose(flows(net)[: theirs.size], theirs, atol=1e-5)
