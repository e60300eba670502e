"""State estimation against a central estimator and PYPOWER's power flow."""

import numpy as np
import pytest

from coblock import InputError
from coblock.apps.estimation import Simulation, estimate, export_estimate
from commands import solved
from estimation.central import (
    Central,
    case_dict,
    meters_from,
    phasors,
    pypower_flow,
    rows_of,
    write,
)

CASES = {"case14": 3, "case118": 4, "case300": 6}


def flow(name):
    case = case_dict(name)
    state = pypower_flow(case)
    return case, state, state["bus"][:, 7:9].T


@pytest.mark.parametrize("name", CASES)
def test_it_equals_the_central_estimate(name, tmp_path):
    case, state, true = flow(name)
    rows = meters_from(state, seed=1)
    result = estimate(case, write(tmp_path / "meters.csv", rows), areas=CASES[name])
    assert result.status == "optimal"
    assert np.abs(phasors(result.vm, result.va) - Central(case, rows).solve(*true)).max() < 1e-5


@pytest.mark.parametrize("name", CASES)
def test_exact_readings_give_pypowers_power_flow(name, tmp_path):
    case, state, true = flow(name)
    for readings in (write(tmp_path / "meters.csv", meters_from(state)), Simulation(noise=0)):
        result = estimate(case, readings, areas=CASES[name])
        assert np.abs(phasors(result.vm, result.va) - phasors(*true)).max() < 1e-6


@pytest.mark.parametrize("name", CASES)
def test_planted_errors_are_named_and_left_out(name):
    case, _, true = flow(name)
    result = estimate(case, Simulation(seed=2, bad=3), areas=CASES[name], robust=True)
    assert {suspect["name"] for suspect in result.suspects} == set(result.planted)
    sound = [row for row in rows_of(result.meters) if row["name"] not in result.planted]
    assert np.abs(phasors(result.vm, result.va) - Central(case, sound).solve(*true)).max() < 1e-5


def test_an_unobservable_bus_is_reported(tmp_path):
    case, state, _ = flow("case14")
    rows = [row for row in meters_from(state) if row["bus"] not in (7, 8) and row.get("to") != 8]
    result = estimate(case, write(tmp_path / "meters.csv", rows), areas=2)
    assert (result.status, result.unobservable) == ("infeasible", [8])


def test_processes_and_an_export_give_the_same_estimate(tmp_path):
    local = estimate("case14_ieee", Simulation(), areas=3)
    remote = solved("estimate", "case14_ieee", "--simulate", "--areas", 3, "--agents", 2)
    np.testing.assert_allclose(remote["vm"], local.vm, atol=1e-9)
    run_file = export_estimate(tmp_path, "case14_ieee", Simulation(), areas=3)
    assert solved("run", run_file, "--agents", 0)["objective"] == pytest.approx(local.objective)
    reading = repr(float(local.meters.value[-1]))
    assert sum(reading in path.read_text() for path in tmp_path.iterdir()) == 1


@pytest.mark.parametrize(
    ("change", "complaint"),
    [({"bus": 99}, "no bus"), ({"sigma": 0}, "not positive"), ({"type": "p_flw"}, "'p_flow'")],
)
def test_a_bad_row_is_named(tmp_path, change, complaint):
    case, state, _ = flow("case14")
    first, *rest = meters_from(state)
    with pytest.raises(InputError, match=f"line 2.*{complaint}"):
        estimate(case, write(tmp_path / "meters.csv", [first | change, *rest]))
