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
