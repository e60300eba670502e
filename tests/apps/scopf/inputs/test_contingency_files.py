"""Lists of contingencies."""

import shutil
from pathlib import Path

import pytest

from coblock import InputError
from coblock.apps.scopf import scopf

GRIDS = Path(__file__).parents[3] / "samples" / "grids"
VALLEY = GRIDS / "valley.raw"
pytestmark = pytest.mark.filterwarnings("ignore")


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
