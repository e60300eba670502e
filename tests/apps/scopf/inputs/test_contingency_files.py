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
    assert [e for e in result.overloads if e["outage"] not in ("LD", "W")] == listed.overloads != []
    assert result.contingencies == len(same) + 2
    assert {e["outage"]: e.get("place", "")[:7] for e in result.skipped if "place" in e} == {
        "INC": "line 25",
        "BAD": "line 34",
    }
    with pytest.raises(InputError, match=r"subsystems in .*valley\.sub"):
        scopf(VALLEY, contingencies=shutil.copy(GRIDS / "valley.con", tmp_path), check=True)


CASE = GRIDS / "psse" / "con_case.raw"
CHECK = {"check": True, "islanding": "secure", "ramp": 0, "balancing_ramp": 0.5, "agents": 0}


def checked(tmp_path, text, case=CASE, **more):
    (tmp_path / "list.con").write_text(text)
    return scopf(case, contingencies=tmp_path / "list.con", **CHECK | more)


def test_bus_names_open_buses_and_removed_loads_are_studied():
    result = scopf(CASE, contingencies=GRIDS / "psse" / "spellings.con", **CHECK)
    assert result.secure and result.contingencies == 3
    assert [(e["outage"], e["buses"], e["load_mw"]) for e in result.dark] == [("OPENBUS", [2], 20)]
    assert sum(
        e["change_mw"] for e in result.redispatch if e["outage"] == "NOLOAD"
    ) == pytest.approx(-20)


def test_an_opened_bus_goes_dark_even_with_the_most_load(tmp_path):
    (dark,) = checked(tmp_path, "CONTINGENCY A\nOPEN BUS 'cedar'\nEND").dark
    assert (dark["buses"], dark["load_mw"]) == ([3], 180)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("OPEN BUS 9", "names a bus that the case lacks"),
        ("OPEN BUS 'ASH 115.0'", "names a bus that the case lacks"),
        ("OPEN LINE FROM BUS 1 TO BUS 3 CKT 7", "names a circuit that the case lacks"),
        ("REMOVE UNIT 4 FROM BUS 1", "names a generator that the case lacks"),
        ("REMOVE LOAD 1 FROM BUS 1", "names a load that the case lacks"),
        ("BLOCK VSCDC 'V'", "names a DC line that the case lacks"),
        ("CLOSE LINE FROM BUS 1 TO BUS 3", "switches something on"),
        ("SET BUS 3 LOAD TO 5 MW", "changes an amount"),
        ("OPEN SESAME", "has a line that is not understood"),
    ],
)
def test_a_skipped_contingency_has_its_reason_and_its_line(line, reason, tmp_path):
    result = checked(
        tmp_path, f"CONTINGENCY A\nOPEN 1 TO 2\n{line}\nEND\nCONTINGENCY B\ntrip 1 to 2\nend"
    )
    (entry,) = result.skipped
    assert reason in entry["reason"] and entry["place"] == f"line 3: {line}"
    assert result.contingencies == 1 and result.secure is None


def test_a_list_that_is_cut_short_is_not_studied_in_part(tmp_path):
    result = checked(tmp_path, "CONTINGENCY A\nOPEN 1 TO 2\n")
    assert not result.contingencies and "cut short" in result.headline


@pytest.mark.parametrize(
    ("rule", "subsystem", "count"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'S'", "AREA 1", 4),
        ("SKIP\n1 TO 3 CKT 2\nEND\nSINGLE LINE IN SYSTEM s", "KVRANGE 200 300", 3),
        ("DOUBLE BRANCH IN SUBSYSTEM S", "BUSES 1 3", 6),
        ("PARALLEL BRANCH IN SUBSYSTEM S", "JOIN 'G'\nZONE 1\nKV 230\nEND", 1),
        ("SINGLE TIE FROM SUBSYSTEM S", "BUS 1", 3),
        ("SINGLE UNIT IN SUBSYSTEM S", "OWNER 1\nSKIP BUS 1", 1),
        ("SINGLE BUS IN SUBSYSTEM S", "BUS 2 BUS 'CEDAR'", 2),
        ("SINGLE BRANCH IN AREA 1", "", 4),
        ("SINGLE BRANCH IN SUBSYSTEM S", "AREA 1\nKVRANGE 10 20", 0),
        ("SINGLE BRANCH IN SUBSYSTEM S", "AREA 1\nCOUNTY 3", 0),
    ],
)
def test_a_list_may_hold_only_rules(rule, subsystem, count, tmp_path):
    (tmp_path / "list.sub").write_text(f"SUBSYSTEM 'S'\n{subsystem}\nEND\nEND\n")
    result = checked(tmp_path, rule + "\nEND\n")
    assert (result.contingencies, result.unstudied) == (count, int(not count))


def test_a_multi_section_line_is_lost_whole(tmp_path):
    text = "CONTINGENCY A\nOPEN LINE FROM BUS 3 TO BUS 1 CKT &1\nEND"
    result = checked(tmp_path, text, GRIDS / "psse" / "vsc_note_hidden.raw", islanding="skip")
    assert [entry["buses"] for entry in result.dark] == [[2]]


def test_a_table_is_accounted_for_and_may_be_a_dataframe():
    import pandas as pd

    names = ["Tower", "TOWER", "Tower"]
    frame = pd.DataFrame({"name": names, "branch": [1, 2, 6], "enabled": [1, 0, 1]})
    result = scopf("case5_pjm", contingencies=frame, overload_price=1000)
    (account,) = result.to_json()["inputs"]
    assert (result.contingencies, account["used"], sum(account["merged"].values())) == (2, 2, 1)
    assert "'Tower' and 'TOWER'" in result.notes[0] and "'enabled' is not used" in result.notes[1]
    assert (
        "Files",
        "pglib_opf_case5_pjm.m (case), DataFrame (contingencies)",
    ) in result.summary_lines()
