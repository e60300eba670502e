"""Files, the command, exports, and areas that restart."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.estimation import Simulation, estimate, export_estimate, party
from coblock.apps.estimation.solving.area import Area
from coblock.files.export import read_party
from coblock.testing import Harness
from problems.estimation import case_dict, meters_from, pypower_flow, write


def coblock(*arguments):
    command = [sys.executable, "-m", "coblock", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_command_its_output_and_its_export(tmp_path):
    flags = "case14_ieee", "--simulate", "--bad", 1, "--robust"
    first = coblock("estimate", *flags, "--agents", 2, "--out", tmp_path)
    assert [suspect["name"] for suspect in first["suspects"]] == first["planted"]
    table = tmp_path / "meter_results.csv"
    run_file = export_estimate(tmp_path / "run", "case14_ieee", table, robust=True)
    assert coblock("run", run_file)["objective"] == pytest.approx(first["objective"])


async def test_an_area_holds_only_its_own_meters_and_sends_none(tmp_path):
    whole = estimate("case14_ieee", Simulation())
    export_estimate(tmp_path, "case14_ieee", Simulation())
    shares = {area: read_party(tmp_path / f"area-{area}.json")[1] for area in (1, 2)}
    for area, share in shares.items():
        assert set(share["meters"]["bus"]) == set(whole.buses[whole.areas == area])
    async with Harness({f"a{area}": party.blocks(s) for area, s in shares.items()}) as harness:
        result = await harness.solve({}, method=party.method("robust-gauss-newton", {}))
    assert (result.status, result.objective, result.solutions) == ("optimal", None, {})
    sent = np.concatenate([m.numbers for m in harness.transcript if m.from_agent])
    assert sent.size
    assert not np.isin(np.append(whole.meters.value, whole.meters.value / 100), sent).any()


def test_areas_may_forget_everything_between_questions(monkeypatch):
    expected, answer = estimate("case14_ieee", Simulation(bad=2), robust=True), Area.answer

    def forgetful(self, topic, payload):
        self.prepare({})
        return answer(self, topic, payload)

    monkeypatch.setattr(Area, "answer", forgetful)
    result = estimate("case14_ieee", Simulation(bad=2), robust=True)
    assert result.status == "optimal"
    assert result.vm == pytest.approx(expected.vm, abs=1e-6)
    assert (result.meters.suspect == expected.meters.suspect).all()


def test_a_checkpoint_resumes_for_the_same_readings_only(tmp_path):
    options = {"robust": True, "checkpoint": tmp_path / "saved"}
    assert estimate("case14_ieee", Simulation(bad=2), max_rounds=4, **options).rounds == 4
    with pytest.raises(InputError, match="another problem"):
        estimate("case14_ieee", Simulation(seed=2), **options)
    result = estimate("case14_ieee", Simulation(bad=2), **options)
    assert {suspect["name"] for suspect in result.suspects} == set(result.planted)


def test_a_table_for_each_area(tmp_path):
    case = case_dict("case14")
    rows = meters_from(pypower_flow(case), seed=1)
    case["bus"][5:, 6] = 7
    whole = estimate(case, write(tmp_path / "all.csv", rows))
    write(tmp_path / "area-1.csv", [row for row in rows if row["bus"] <= 5])
    with pytest.raises(InputError, match=r"lacks area-7\.csv"):
        estimate(case, tmp_path)
    write(tmp_path / "area-7.csv", rows)
    with pytest.raises(InputError, match=r"line 2.*lies in area 1"):
        estimate(case, tmp_path)
    write(tmp_path / "area-7.csv", [row for row in rows if row["bus"] > 5])
    assert estimate(case, tmp_path).va == pytest.approx(whole.va, abs=1e-9)


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("pflw,1,2,5,1", "p_flow"),
        ("p,99,,5,1", "is no bus"),
        ("p,1,2,5,1", "goes only with"),
        ("p_flow,1,14,5,1", "not joined"),
        ("p_flow,1,,5,1", "needs its far bus"),
        ("p,1,,5,0", "not positive"),
        ("p,1,,,1", "gap"),
        ("vm,1,,138,1", "per unit"),
    ],
)
def test_mistakes_are_named_with_their_line(row, complaint, tmp_path):
    (tmp_path / "m.csv").write_text(f"type,bus,to,value,sigma\nq,1,,5,1\n{row}\n")
    with pytest.raises(InputError, match=f"line 3.*{complaint}"):
        estimate(case_dict("case14"), tmp_path / "m.csv")


def test_the_kept_export_still_runs():
    result = coblock(
        "run", Path(__file__).parents[2] / "samples/estimation-v1/run.toml", "--agents", 0
    )
    expected = estimate("three-bus", Simulation())
    assert result["objective"] == pytest.approx(expected.objective)


def test_the_example_names_its_planted_errors():
    result = runpy.run_path(Path(__file__).parents[3] / "examples/state_estimation.py")["result"]
    assert {suspect["name"] for suspect in result.suspects} == set(result.planted)
