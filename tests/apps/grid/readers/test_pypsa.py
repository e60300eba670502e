"""PyPSA's networks, against its own results."""

import csv

import numpy as np
import pytest

from coblock.apps.scopf import export_scopf, scopf
from commands import solved
from problems.networks import coast

pytestmark = pytest.mark.filterwarnings("ignore")


def flows(source):
    return scopf(source, check=True, contingencies="none").flows_mw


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
