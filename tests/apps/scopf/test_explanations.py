"""What SCOPF says when there is no dispatch, and how it takes its inputs."""

import json

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.scopf import export_scopf, scopf
from commands import invoke, solved
from problems.grids import as_dict


def test_insecure_outages_are_named_with_the_mw_and_the_flag():
    result = scopf("three-bus", contingencies="all")
    assert result.status == "infeasible" and result.dispatch_mw is None
    found = {(entry["outage"], entry["branch"]): entry["overload_mw"] for entry in result.overloads}
    assert found == pytest.approx({("branch 2 (1-3)", 3): 150, ("branch 3 (2-3)", 2): 150})
    assert "300 MW" in result.message and "--overload-price" in result.message
    priced = invoke("scopf", "three-bus", "--contingencies", "all", "--overload-price", 1000)
    assert priced.exit_code == 0 and "NOT SECURE" in priced.stdout


@pytest.mark.parametrize("price", [None, 1000])
def test_a_lost_unit_that_the_rest_cannot_replace_is_a_shortage(price):
    result = scopf("three-bus", contingencies=[{"generators": 2}], ramp=1, overload_price=price)
    assert result.status == "infeasible"
    assert result.shortages == [
        {"outage": "generator 2 (bus 2)", "shortage_mw": pytest.approx(120)}
    ]


def test_an_infeasible_base_case_is_told_apart():
    assert "angle limit" in scopf("case14_ieee__sad").message
    case = as_dict("case9")
    case["branch"][[1, 2], 10] = 0
    result = scopf(case)
    assert result.status == "infeasible"
    assert "base case" in result.message and "island of bus 5 has 90 MW" in result.message


def test_served_islands_and_isolated_buses_are_solved():
    case = as_dict("case9")
    case["branch"][[2, 7], 10] = 0
    case["bus"][2, 1] = 4
    result = scopf(case)
    assert result.dispatch_mw == pytest.approx([215, 100, 0])
    assert np.isnan(result.nodal_prices[2])


def test_units_without_limits_can_be_unbounded():
    case = as_dict("case5_pjm")
    case["gen"][:2, 8:10] = np.inf, -np.inf
    assert scopf(case).status == "unbounded"


def test_ratings_and_ramp_columns():
    case = as_dict("case5_pjm")
    case["branch"][:, 6], case["branch"][:, 7] = 1.1 * case["branch"][:, 5], 0
    case["gen"][:, 17] = 0.1 * case["gen"][:, 8]
    usual = pytest.approx(scopf(case).objective)
    assert scopf(case, rating="B").objective == pytest.approx(
        scopf(case, rating_scale=1.1).objective
    )
    assert scopf(case, rating="B").objective != usual
    assert scopf(case, ramp="RAMP_10").objective == usual
    unstated = scopf(case, rating="C")
    assert unstated.objective == usual and "keep rating A" in unstated.notes[0]


def test_a_table_and_a_contab_give_the_same_outages(tmp_path):
    (tmp_path / "list.csv").write_text(
        "Name;From bus;To bus;Generator\n;1;2;\n;;;1\npair;4;5;\npair;;;2\ncut;2;3;\ncut;3;4;\n"
    )
    rows = [
        (1, "BRCH", 1),
        (2, "GEN", 1),
        (3, "BRCH", 6),
        (3, "GEN", 2),
        (4, "BRCH", 4),
        (4, "BRCH", 5),
    ]
    status = {"BRCH": "BR_STATUS", "GEN": "GEN_STATUS"}
    table = "".join(f"{n} 0 CT_T{kind} {row} {status[kind]} CT_REP 0;\n" for n, kind, row in rows)
    (tmp_path / "list.m").write_text(f"define_constants;\nchgtab = [\n{table}];\n")
    listed = [1, {"generators": 1}, {"branches": 6, "generators": 2}]
    expected = scopf("case5_pjm", contingencies=listed, method="central").objective
    for name in ("list.csv", "list.m"):
        result = scopf("case5_pjm", contingencies=tmp_path / name)
        assert result.objective == pytest.approx(expected, rel=1e-6)
        assert [(s["branches"], s["reason"]) for s in result.skipped] == [
            ([4, 5], "splits the network")
        ]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"ramp": -1}, "ramp must be"),
        ({"ramp": "RAMP_30"}, "column is empty"),
        ({"overload_price": 0}, "positive"),
        ({"contingencies": [99]}, "rows 1 to 6"),
        ({"method": "cut"}, "Did you mean 'cuts'"),
        ({"method": "central", "tol": -1}, "tol must be"),
    ],
)
def test_a_wrong_option(options, complaint):
    with pytest.raises(InputError, match=complaint):
        scopf("case5_pjm", **options)


@pytest.mark.parametrize(
    ("cost", "complaint"),
    [([2, 0, 0, 4, 1, 0, 1, 0], "third degree"), ([1, 0, 0, 3, 0, 0, 9, 90, 40, 99], "not convex")],
)
def test_an_unsupported_cost_names_its_unit(cost, complaint):
    case = as_dict("case5_pjm")
    case["gencost"] = np.pad(case["gencost"], ((0, 0), (0, 3)))
    case["gencost"][0, : len(cost)] = cost
    with pytest.raises(InputError, match=f"generator 1 .*{complaint}"):
        scopf(case)


def test_admm_over_sockets_with_its_tables(tmp_path):
    result = solved("scopf", "case57_ieee", "--method", "admm", "--agents", 2, "--out", tmp_path)
    assert result["objective"] == pytest.approx(37120.63154, rel=2e-6)
    assert result["admm_rounds"] + result["cut_rounds"] == result["rounds"]
    assert sum(result["dispatch_mw"]) == pytest.approx(result["load_mw"])
    assert {"dispatch", "buses", "branches", "binding", "redispatch"} <= {
        p.stem for p in tmp_path.iterdir()
    }


@pytest.mark.parametrize("method", ["cuts", "admm"])
def test_an_export_keeps_the_costs_with_the_base(tmp_path, method):
    run_file = export_scopf(tmp_path, "case5_pjm", method=method)
    parties = {path.stem: json.loads(path.read_text())["data"] for path in tmp_path.glob("*.json")}
    assert [name for name, data in parties.items() if "costs" in data] == ["base"]
    assert solved("run", run_file, "--agents", 0)["objective"] == pytest.approx(
        21312.42424, rel=2e-6
    )
