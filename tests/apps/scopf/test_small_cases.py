"""Small case files, each with a trait that users' files have."""

from pathlib import Path

import pytest
from scipy.io import savemat

from coblock import InputError
from coblock.apps.grid import load_case
from coblock.apps.scopf import scopf
from commands import invoke

GRIDS = Path(__file__).parents[2] / "samples" / "grids"
NONE = {"contingencies": "none"}
STEP_UP = {"contingencies": GRIDS / "step_up.csv"}


@pytest.mark.parametrize(
    ("name", "settings", "objective", "remark"),
    [
        ("base3", {}, 2100, ""),
        ("closed_switch", NONE, 1500, ""),
        ("storage", NONE, 2700, "(storage)"),
        ("interface", NONE, 1500, "interface flows"),
        ("step_up", STEP_UP, 1500, ""),
        ("step_up", STEP_UP | {"islanding": "secure"}, 4100, ""),
        ("dcline", NONE, 2700, "--dc-lines"),
        ("dcline", NONE | {"dc_lines": True}, 1500, ""),
        ("dcline_on", NONE, 1500, ""),
        ("text_table", {}, 2100, ""),
        ("two_slacks", NONE, 1500, "several reference buses"),
        ("quoted_version", NONE, 1500, ""),
        ("bus_type_0", NONE, 1500, ""),
    ],
)
def test_the_objective_and_the_note(name, settings, objective, remark):
    result = scopf(GRIDS / f"{name}.m", **settings)
    assert result.objective == pytest.approx(objective)
    assert [remark in note for note in result.notes] == [True] * bool(remark)


@pytest.mark.parametrize("method", ["cuts", "admm", "central"])
@pytest.mark.parametrize("outages", ["all", [2, [6, 1]]])
def test_an_outage_that_leaves_flows_undefined_is_reported(method, outages):
    result = scopf(GRIDS / "cancelling_pair.m", method=method, contingencies=outages)
    assert result.objective == pytest.approx(2100)
    assert [6 in entry["branches"] for entry in result.skipped] == [True]
    assert "1 outage was not studied, as it leaves reactances that cancel" in result.headline
    assert result.worst_flows_mw[2] == pytest.approx(150)


@pytest.mark.parametrize(
    ("name", "words"),
    [("angle_floor", "2.14° under its minimum of 5°"), ("flex_load", "100.0 MW of load")],
)
def test_the_summary(name, words):
    assert words in " ".join(invoke("scopf", GRIDS / f"{name}.m", "--ramp", 1).stdout.split())


@pytest.mark.parametrize(
    ("statement", "remark"),
    [
        ("mpc.bus_name = cellfun(@(x) strtrim(x), {'a;', 'b'}, 'UniformOutput', false);", ""),
        ("names = strsplit('a b'); mpc.gen_name = names';", ""),
        ("for k = 1:3\n mpc.bus_name{k} = sprintf('%d', k);\nend", ""),
        ("mpc.areas = [1 2; 3];", ""),
        ("mpc.reserves.zones = sparse(1, 2); mpc = toggle_reserves(mpc, 'on');", "reserve"),
        ("mpc.load_profile = [1 2 3];", "'load_profile' is not known"),
        ("mpc.dcline = [1 2 3];", "DC lines"),
    ],
)
def test_a_table_that_is_not_used_never_refuses_a_file(statement, remark, tmp_path):
    (tmp_path / "case.m").write_text((GRIDS / "base3.m").read_text() + statement + "\n")
    result = scopf(tmp_path / "case.m")
    assert result.objective == pytest.approx(2100)
    assert [remark in note for note in result.notes] == [True] * bool(remark)


@pytest.mark.parametrize(
    "statement",
    [
        "scale = loadfactor(); mpc.bus(:, 3) = scale * mpc.bus(:, 3);",
        "mpc.bus(3, 3) = f(@g);",
        "[mpc, ok] = adjust(mpc);",
        "x = evalc('mpc.bus(3, 3) = 0');",
        "for k = 1:3, mpc.bus(k, 3) = 0;\nend",
        "if flag(), mpc.bus(3, 3) = 0; end",
        "mpc.gencost = costs();",
    ],
)
def test_what_spoils_a_table_in_use_is_refused_with_its_line(statement, tmp_path):
    (tmp_path / "case.m").write_text((GRIDS / "base3.m").read_text() + statement + "\n")
    with pytest.raises(InputError, match=r"case\.m, line 22: "):
        scopf(tmp_path / "case.m")
    if "gencost" in statement:
        assert scopf(tmp_path / "case.m", check=True, ramp=1).secure


def test_dc_lines_are_on_in_a_mat_file_saved_after_the_toggle(tmp_path):
    case = load_case(GRIDS / "dcline.m")
    tables = {name: getattr(case, name) for name in ("bus", "gen", "branch", "gencost", "dcline")}
    mark = {"userfcn": {"status": {"dcline": 1}}}
    savemat(tmp_path / "on.mat", {"mpc": {"version": "2", "baseMVA": 100, **tables, **mark}})
    assert scopf(tmp_path / "on.mat", **NONE).objective == pytest.approx(1500)
