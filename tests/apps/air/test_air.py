"""Air-quality fusion against a central cvxpy fit."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from coblock.apps.air import air, export_air
from commands import refused, solved

COVARIATES = {
    "north": ["temp", "traffic"],
    "south": ["temp", "traffic", "wind"],
    "new": ["temp", "wind"],
}


@pytest.fixture
def stations(tmp_path):
    rng, data = np.random.default_rng(0), {}
    for (name, columns), rows in zip(COVARIATES.items(), (300, 200, 12), strict=True):
        x = {column: rng.normal(10, 3, rows) for column in columns}
        y = 5 + sum((1 + len(c) + 0.2 * rng.normal()) * x[c] for c in x) + rng.normal(0, 4, rows)
        y[3] = np.nan
        table = np.column_stack([y, *x.values()])
        np.savetxt(
            tmp_path / f"{name}.csv",
            table,
            delimiter=",",
            header=",".join(["no2", *x]),
            comments="",
        )
        data[name] = x, y
    return [tmp_path / f"{name}.csv" for name in data], data


def central(data, penalty, weights):
    """The model of docs/air.md: its cost, and each station's predictions."""
    pooled = {
        c: np.concatenate([x[c] for x, _ in data.values() if c in x]) for c in COVARIATES["south"]
    }
    thetas, fits, cost = [], [], 0
    for x, y in data.values():
        theta = {name: cp.Variable() for name in ("intercept", *x)}
        fit = theta["intercept"] + sum(
            theta[c] * (x[c] - pooled[c].mean()) / pooled[c].std() for c in x
        )
        known = ~np.isnan(y)
        cost += cp.sum_squares(fit[known] - y[known]) + 0.01 * sum(theta[c] ** 2 for c in x)
        thetas, fits = [*thetas, theta], [*fits, fit]
    for i, j in combinations(range(len(thetas)), 2):
        shared = thetas[i].keys() & thetas[j].keys()
        cost += penalty * weights[i, j] * sum((thetas[i][c] - thetas[j][c]) ** 2 for c in shared)
    return cp.Problem(cp.Minimize(cost)).solve(solver="CLARABEL"), [fit.value for fit in fits]


@pytest.mark.parametrize("penalty", [0.5, 300.0])
@pytest.mark.parametrize("located", [False, True])
def test_it_equals_the_central_fit(stations, tmp_path, penalty, located):
    paths, data = stations
    places = tmp_path / "places.csv"
    places.write_text("station,latitude,longitude\nnorth,0,0\nsouth,0,0.1\nnew,0,0.3\n")
    apart = np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3]))
    weights = (apart > 0) / (1.0 + located * apart**2)
    result = air(paths, "no2", penalty=penalty, holdout=0, coordinates=places if located else None)
    cost, fits = central(data, penalty, 3 * weights / weights.sum())
    assert result.objective == pytest.approx(cost, rel=1e-4)
    for station, fit in zip(result.stations, fits, strict=True):
        np.testing.assert_allclose(station.predicted, fit, rtol=1e-4)
        assert station.filled[3] == station.predicted[3]


def test_held_out_rows_do_not_shape_their_own_predictions(stations):
    paths, _ = stations
    before = air(paths, "no2").stations[0]
    *kept, last = paths[0].read_text().splitlines()
    paths[0].write_text("\n".join([*kept, "9999," + last.partition(",")[2]]))
    after = air(paths, "no2").stations[0]
    np.testing.assert_allclose(after.held_out, before.held_out, rtol=1e-4)
    misses = before.held_out - before.measured
    assert before.errors["network"] == pytest.approx(np.sqrt(np.nanmean(misses**2)))


def test_the_command_over_processes_and_from_an_export(stations, tmp_path):
    paths, _ = stations
    expected = pytest.approx(air(paths, "no2").objective)
    assert solved("air", *paths, "--target", "NO2", "--agents", 2)["objective"] == expected
    assert (
        solved("run", export_air(tmp_path / "out", paths, "no2"), "--agents", 0)["objective"]
        == expected
    )
    assert "no column 'ozone'" in refused("air", *paths, "--target", "ozone")


def test_frames_tell_where_their_gaps_are_and_in_what_unit():
    times = pd.date_range("2024-03-01", periods=100, freq="h")
    frame = pd.DataFrame({"NO2 (ppb)": 20 + np.sin(np.arange(100) / 4)}, times)
    frame.iloc[[7, 30, 31, 32]] = np.nan
    other = frame.rename(columns={"NO2 (ppb)": "NO2 [ug/m3]"})
    result = air({"Oak": frame.drop(times[33]), "OAK": other}, "NO2")
    gaps = result.output_tables()["gaps"]
    assert gaps["rows"] == [1, 4, 1, 3] and gaps["last"][1] == "2024-03-02 09:00"
    assert [own.missing for own in result.inputs] == [1, 0]
    assert "'Oak' and 'OAK'" in result.notes[0] and "ppb, ug/m3" in result.notes[1]
    assert result.plot().axes[0].get_title("left") == "Where the gaps are"
    assert "ppb on trial gaps" in air(frame, "NO2").answer_sentence()
