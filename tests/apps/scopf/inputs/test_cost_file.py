"""Costs from a file of their own."""

from pathlib import Path

import pytest

from coblock import InputError
from coblock.apps.scopf import scopf

GRIDS = Path(__file__).parents[3] / "samples" / "grids"
VALLEY = GRIDS / "valley.raw"
pytestmark = pytest.mark.filterwarnings("ignore")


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


CASE = GRIDS / "psse" / "con_case.raw"  # 200 MW of load, and no branch binds
ROP = """0 / nothing is added
0
0
0
0
1, '1', 1.0, 1
2, 1,, 2
0
1, 400, 0, 2.0, 2, 1, 5
2, 400, 0, 1.0, {kind}, 1, 6
0
0
0
0
5, LINEAR 5, 3
0, 50
100, 550
400, 6550
0
6, 'Q', 7, 2
0, 10
400, 90
0
6, 'P', 7, 10, 0.1
0
"""


def cost(source):
    return scopf(CASE, costs=source, contingencies="none", agents=0)


@pytest.mark.parametrize(
    "table",
    [
        "generator,mw,cost,linear\n1,0,0,\n1,400,13000,\n1,100,1000,\n2,,,30\n",
        "bus,mw,price\n1,100,10\n2,400,30\n1,400,40\n",
    ],
)
def test_piecewise_linear_costs(table, tmp_path):
    (tmp_path / "costs.csv").write_text(table)
    assert cost(tmp_path / "costs.csv").objective == pytest.approx(100 * 10 + 100 * 30)


@pytest.mark.parametrize(
    ("table", "complaint"),
    [
        ("generator,mw,linear\n1,100,40\n1,400,10\n2,400,5\n", "not convex"),
        ("generator,mw,cost\n1,100,40\n", "line 2.*second point"),
        ("generator,mw,cost,linear\n1,100,40,\n1,200,,3\n", "line 3.*has a cost on line 2"),
        ("generator,mw,cost,linear\n1,100,40,3\n", "either 'cost' or 'linear'"),
    ],
)
def test_a_wrong_piecewise_cost(table, complaint, tmp_path):
    (tmp_path / "costs.csv").write_text(table)
    with pytest.raises(InputError, match=complaint):
        cost(tmp_path / "costs.csv")


@pytest.mark.parametrize("kind", [1, 3])
def test_costs_from_a_rop_file(kind, tmp_path):
    (tmp_path / "case.rop").write_text(ROP.format(kind=kind))
    result = cost(tmp_path / "case.rop")
    assert result.objective == pytest.approx(2 * 550 + 7 + 10 * 100 + 0.1 * 100**2, rel=1e-6)
    assert len(result.notes) == (kind == 3)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("2, 1,, 2", "3, 1,, 2", "line 7: the case has no generator 1 at bus 3"),
        ("2, 1, 5", "2, 1, 9", "line 9: there is no linear cost table 9"),
        ("10, 0.1", "10, 0.1, 1, 2", "exponential"),
    ],
)
def test_a_wrong_rop_file(old, new, complaint, tmp_path):
    (tmp_path / "case.rop").write_text(ROP.format(kind=1).replace(old, new))
    with pytest.raises(InputError, match=complaint):
        cost(tmp_path / "case.rop")


def test_costs_from_a_dataframe_are_accounted_for():
    import pandas as pd

    result = cost(pd.DataFrame({"bus": [1, 2], "linear": [10, 30], "startup": [5, 6]}))
    assert result.objective == pytest.approx(2000) and "'startup' is not used" in result.notes[0]
