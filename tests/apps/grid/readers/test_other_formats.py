"""PowerModels and PowerWorld, and what all formats share."""

import json
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.grid import load_case
from coblock.apps.scopf import scopf
from commands import invoke
from problems.networks import pandapower_flows, town

GRIDS = Path(__file__).parents[3] / "samples" / "grids"
pytestmark = pytest.mark.filterwarnings("ignore")


def flows(source):
    return scopf(source, check=True, contingencies="none").flows_mw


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
        ("a.aux", "", "PowerWorld"),
        ("a.json", '{"_class": "pandapowerNet"}', "pandapower"),
        ("a.json", '{"baseMVA": 1, "bus": {}}', "PowerModels"),
    ],
)
def test_a_hollow_file_and_a_missing_extra(name, text, kind, tmp_path, monkeypatch):
    (tmp_path / name).write_text(text)
    path = tmp_path / name
    assert invoke("scopf", path).exit_code == 2
    monkeypatch.setattr("coblock.apps.grid.readers.formats.find_spec", lambda name: None)
    with pytest.raises(InputError, match=f"{kind} format.*'formats' extra"):
        load_case(path)


def test_no_refusal_advises_a_command_that_the_user_lacks(tmp_path):
    (tmp_path / "grid.uct").write_text("##C 2007.05.01")
    with pytest.raises(InputError, match="have its own program save it"):
        load_case(tmp_path / "grid.uct")
