"""pandapower's measurement table, filled from PYPOWER's power flow."""

from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.estimation import estimate
from commands import solved
from problems.estimation import case_dict, meters_from, phasors, pypower_flow

HEADER = ",name,measurement_type,element_type,element,value,std_dev,side"


def table(path, case, index_of, sides_by_bus=False):
    """`index_of` gives pandapower's index of a bus number."""
    flow, lines = pypower_flow(case), []
    trafo = ~np.isin(case["branch"][:, 8], (0, 1))
    kilovolts = dict(case["bus"][:, [0, 9]])
    for meter in meters_from(flow):
        kind, bus, value = meter["type"], meter["bus"], meter["value"]
        if "flow" not in kind:
            cells = kind[0], "bus", index_of(bus), value if kind == "vm" else -value, ""
        else:
            row = meter["branch"] - 1
            side = "from" if bus == case["branch"][row, 0] else "to"
            if trafo[row]:
                side = "hv" if kilovolts[bus] > kilovolts[meter["to"]] else "lv"
            element = ("line", "trafo")[int(trafo[row])], (trafo[:row] == trafo[row]).sum()
            cells = kind[0], *element, value, index_of(bus) if sides_by_bus else side
        lines.append("{},,{},{},{},{},{sigma},{}".format(len(lines), *cells, **meter))
    path.write_text("\n".join([HEADER, *lines, "999,,i,line,0,0.4,0.01,from"]))
    return phasors(*flow["bus"][:, 7:9].T)


@pytest.mark.parametrize("sides_by_bus", [False, True])
@pytest.mark.parametrize("index_of", [lambda n: n - 1, lambda n: n // 10 - 1, lambda n: n])
def test_it_gives_the_power_flow(tmp_path, index_of, sides_by_bus):
    case = case_dict("case14")
    case["bus"][:, 9] = [20] * 5 + [110] * 9  # so that a transformer's high side is its to end
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[name][:, :columns] *= 10
    truth = table(tmp_path / "m.csv", case, index_of, sides_by_bus)
    result = estimate(case, tmp_path / "m.csv")
    assert np.abs(phasors(result.vm, result.va) - truth).max() < 1e-6
    assert ("!Not used", "1 row of i at a line") in result.summary_lines()


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("v,bus,99,1,0.01,", "'99' is no bus"),
        ("p,line,17,1,1,from", "'17' is no line of .*, which has 17"),
        ("p,line,0,1,1,5", "'5' is not from, to"),
    ],
)
def test_an_element_that_the_case_lacks_is_refused(tmp_path, row, complaint):
    (tmp_path / "m.csv").write_text(f"{HEADER}\n0,,v,bus,0,1,0.01,\n1,,{row}\n")
    with pytest.raises(InputError, match=f"line 3.*{complaint}"):
        estimate(case_dict("case14"), tmp_path / "m.csv")


def test_a_version_2_export_still_runs():
    run_file = Path(__file__).parents[3] / "samples" / "estimation-v2" / "run.toml"
    assert solved("run", run_file, "--agents", 0)["objective"] == pytest.approx(1.7046e-7, rel=1e-3)
