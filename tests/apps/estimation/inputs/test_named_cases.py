"""Measurements on cases that have names of their own."""

import numpy as np
import pytest

from coblock.apps.estimation import estimate
from commands import solved
from problems.networks import coast, town

pytestmark = pytest.mark.filterwarnings("ignore")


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
