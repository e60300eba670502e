"""Phase shifters that move and loads that are lost, against an independent program in angles."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from coblock.apps.grid import load_case
from coblock.apps.scopf import export_scopf, scopf
from commands import solved
from problems.secure_dispatch import least_cost, random_grid

SAMPLES = Path(__file__).parents[3] / "samples"
SETTINGS = [
    {"ramp": 0.2, "overload_price": 300, "shed_price": 2000},
    {"ramp": 0, "balancing_ramp": 0.4, "overload_price": 300, "shed_price": 2000},
    {"ramp": 0.5, "shed_price": 2000},
]
SECURE = {"islanding": "secure", "dc_lines": True, "agents": 0}


def with_shifters(seed):
    grid, outages = random_grid(seed)
    rows = np.random.default_rng(seed).choice(len(grid["branch"]), 4, replace=False).tolist()
    shifters = dict(zip(rows, [(-8, 8), (-3, 12), (1, 2), (-20, 0)], strict=True))
    ranges = np.array([(row, *degrees) for row, degrees in shifters.items()], float)
    return grid | {"shifters": shifters}, replace(load_case(grid), shift_ranges=ranges), outages


def agree(result, expected):
    assert result.status == ("infeasible" if expected is None else "optimal")
    assert expected is None or result.objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("seed", range(12))
def test_shifters_on_random_grids(seed, monkeypatch):
    (grid, case, outages), settings = with_shifters(seed), SETTINGS[seed % 3]
    if seed % 2:
        monkeypatch.setattr("coblock.apps.scopf.master.program._LARGEST_SPARSE", -1)
    expected = least_cost(grid, outages, **settings)
    for method in ("cuts", "central", "admm")[: 2 + (seed < 2)]:
        result = scopf(case, contingencies=outages, method=method, **settings, **SECURE)
        agree(result, expected)
    for entry in result.phase_shifters if expected else ():  # the angles that it reports do as well
        grid["shifters"][entry["branch"] - 1] = entry["shift_deg"] - 1e-6, entry["shift_deg"] + 1e-6
    agree(result, least_cost(grid, outages, **settings))


@pytest.mark.parametrize("seed", [*range(7), 33, 57])  # those two shed a load that is then lost
def test_lost_loads_on_random_grids(seed, tmp_path):
    (grid, _), settings = random_grid(seed), SETTINGS[seed % 3]
    buses = (np.flatnonzero(grid["bus"][:, 2]) + 1).tolist()
    outages = [{"loads": [bus]} for bus in buses] + [{"loads": buses[:2], "branches": [2]}]
    text = ""
    for number, outage in enumerate(outages):
        lines = [f"REMOVE LOAD FROM BUS {bus}" for bus in outage["loads"]]
        lines += ["OPEN LINE FROM BUS 2 TO BUS 3"] * ("branches" in outage)
        text += "\n".join([f"CONTINGENCY C{number}", *lines, "END\n"])
    (tmp_path / "loads.con").write_text(text)
    for method in ("cuts", "central"):
        result = scopf(
            grid, contingencies=tmp_path / "loads.con", method=method, **settings, **SECURE
        )
        agree(result, least_cost(grid, outages, **settings))
        assert result.contingencies == len(outages)


def test_an_export_with_a_shifter_is_of_version_3(tmp_path):
    run_file = export_scopf(
        tmp_path / "parts", SAMPLES / "grids" / "pypsa" / "pst.nc", contingencies="none"
    )
    assert json.loads((tmp_path / "parts" / "base.json").read_text())["version"] == 3
    (shifter,) = solved("run", run_file, "--agents", 0)["phase_shifters"]
    assert -10 <= shifter["shift_deg"] <= -0.68


def test_the_version_3_sample_runs(tmp_path):
    folder = shutil.copytree(SAMPLES / "scopf-cuts-v3", tmp_path / "parts")
    grid, _, outages = with_shifters(0)
    result = solved("run", folder / "run.toml", "--agents", 0)
    assert result["objective"] == pytest.approx(least_cost(grid, outages, **SETTINGS[0]), rel=2e-6)
