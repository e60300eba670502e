"""PyPSA's networks, against its own results."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest

from coblock.apps.scopf import export_scopf, scopf
from commands import solved
from problems.networks import coast, varied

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


SAMPLES = Path(__file__).parents[3] / "samples" / "grids" / "pypsa"
NONE = {"contingencies": "none", "agents": 0}


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("piecewise", 3000),
        ("pst", 1500),
        ("build_year", 1500),
        ("p_set", 3000),
        ("s_max_pu_0", None),
    ],
)
def test_what_pypsas_optimisation_honours(name, objective):
    result = scopf(SAMPLES / f"{name}.nc", **NONE)
    assert result.status == ("optimal" if objective else "infeasible")
    assert result.objective == (objective and pytest.approx(objective))


def test_a_check_takes_the_solved_phase_shift():
    np.testing.assert_allclose(flows(SAMPLES / "pst_solved.nc"), [70, 80, 70])


def test_a_branch_that_may_carry_nothing_is_drawn(tmp_path):
    net = coast()
    net.lines.loc["IR 1", "s_max_pu"], net.generators.loc["diesel", "p_nom"] = 0.0, 90.0
    result = scopf(net, **NONE)
    assert result.status == "optimal" and abs(result.flows_mw[2]) < 1e-5
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result.plot()


def test_whatever_is_set_and_not_used_has_a_note(tmp_path):
    net = coast()
    net.generators["must_run_mw"], net.lines["operator"] = 5.0, "North Grid"
    net.generators.loc["coal", ["e_sum_max", "capital_cost"]] = 100.0, 3.0
    net.add("GlobalConstraint", "cap", sense="<=", constant=1.0)
    net.export_to_csv_folder(tmp_path)
    (tmp_path / "reserves.csv").write_text("name,mw\nspinning,10\n")
    (tmp_path / "links-wear.csv").write_text(",cable\n0,1\n1,1\n2,1\n")
    (tmp_path / "pipes-flow.csv").write_text(",a\n0,1\n")
    for source, more in ((net, ()), (tmp_path, ("'reserves'", "links (wear)", "pipes-flow.csv"))):
        *notes, last = scopf(source, **NONE).notes
        for words in ("generators (must_run_mw)", "e_sum_max is set", "cap", *more):
            assert words in " ".join(notes)
        assert "lines (operator)" in last and "capital_cost" not in " ".join(notes)


def test_a_solved_network_has_no_note_on_its_results():
    net = coast()
    net.remove("Line", "old")
    net.optimize(log_to_console=False, assign_all_duals=True)
    assert scopf(net, **NONE).notes == [
        "only the first of 3 snapshots is used: --periods takes more"
    ]


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_the_newest_pypsa(seed, tmp_path):
    pytest.importorskip("pypsa", "1.4", reason="piecewise costs and moving shifters need PyPSA 1.4")
    net = varied(seed)
    net.export_to_csv_folder(tmp_path)
    results = [scopf(source, **NONE) for source in (net, tmp_path)]
    solved = net.optimize(log_to_console=False)[0] == "ok"
    for result in results:
        assert result.objective == (pytest.approx(net.objective, rel=1e-6) if solved else None)
        assert all("set point" in note for note in result.notes)
    if solved:
        theirs = [net.lines_t.p0.iloc[0], net.transformers_t.p0.iloc[0]]
        np.testing.assert_allclose(flows(net), np.concatenate(theirs), atol=1e-5)
