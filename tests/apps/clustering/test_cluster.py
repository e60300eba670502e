"""Clustering against scikit-learn on the pooled data."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from sklearn.cluster import KMeans

from coblock.apps.clustering import cluster, export_cluster, party
from coblock.apps.clustering.model.kmeans import KMeans as Method
from coblock.files.export import read_party
from coblock.testing import Harness
from commands import refused, solved

PUBLIC = Path(__file__).parents[4] / "shared" / "data" / "meters" / "readings_week44.csv.gz"


def households(count=120, days=2):
    rng, hours = np.random.default_rng(0), np.arange(24 * days) % 24
    peaks = rng.choice([3, 8, 13, 19], (count, 1))
    use = 0.2 + np.exp(-((hours - peaks) ** 2) / 6) + 0.3 * rng.random((count, hours.size))
    return (use * rng.lognormal(0, 0.6, (count, 1))).round(6)


def wide(folder, readings, holders):
    paths = [folder / f"holder{i}.csv" for i in range(holders)]
    header = "meter," + ",".join(f"v{i + 1}" for i in range(readings.shape[1]))
    for path, rows in zip(paths, np.array_split(np.arange(len(readings)), holders), strict=True):
        lines = [f"m{row}," + ",".join(map(str, readings[row])) for row in rows]
        path.write_text("\n".join([header, *lines]) + "\n")
    return paths


def shapes(readings, per_day):
    day = readings.reshape(len(readings), -1, per_day).mean(axis=1)
    return day / day.sum(axis=1, keepdims=True)


def inertia(points, labels):
    return sum(
        ((points[labels == k] - points[labels == k].mean(0)) ** 2).sum() for k in set(labels)
    )


def assert_as_good(points, result, clusters):
    best = KMeans(clusters, n_init=10, random_state=0).fit(points).inertia_
    assert inertia(points, result.labels[result.labels >= 0]) <= 1.02 * best


@pytest.mark.parametrize(
    ("raw", "holders", "clusters"), [(True, 3, 6), (False, 10, 4), (False, 1, 7)]
)
def test_inertia_is_within_two_percent_of_scikit_learn(tmp_path, raw, holders, clusters):
    readings = households()
    result = cluster(wide(tmp_path, readings, holders), clusters, raw=raw, per_day=24)
    points = readings if raw else shapes(readings, 24)
    assert_as_good(points, result, clusters)
    assert result.objective == pytest.approx(inertia(points, result.labels), rel=1e-6)


@pytest.mark.skipif(
    not PUBLIC.exists(), reason="the public meter readings are not beside the project"
)
@pytest.mark.parametrize("holders", [3, 10])
@pytest.mark.parametrize("raw", [True, False])
def test_the_public_readings(tmp_path, holders, raw):
    readings = np.genfromtxt(PUBLIC, delimiter=",", skip_header=1)[:, 1:]
    result = cluster(wide(tmp_path, readings, holders), 6, raw=raw)
    used = readings[result.labels >= 0]
    assert len(used) >= readings.any(axis=1).sum() - 1
    assert_as_good(used if raw else shapes(used, 96), result, 6)


def test_a_long_file_with_gaps_a_dead_meter_and_a_clock_change(tmp_path):
    readings = households(20)
    readings[0], readings[1, 5] = 0.0, -0.1
    times = np.datetime64("2023-10-28T00:00") + np.arange(48) * np.timedelta64(1, "h")
    rows = [(m, t) for m in range(20) for t in [*range(27), *range(26, 48)] if (m, t) != (2, 9)]
    lines = [f"m{m},{times[t]},{readings[m, t]}" for m, t in rows]
    (tmp_path / "long.csv").write_text("\n".join(["meter,timestamp,kWh", *lines]))
    result = cluster([tmp_path / "long.csv"], 4)
    counted = ("gaps", "dead_meters", "negative_readings", "clock_changes")
    assert [result.counts[name] for name in counted] == [1, 1, 1, 1]
    assert result.labels[0] == -1
    assert_as_good(shapes(readings[1:], 24), result, 4)


async def test_no_reading_leaves_a_holder(tmp_path):
    readings = households(30)
    export_cluster(tmp_path / "out", wide(tmp_path, readings, 3), 3, raw=True)
    blocks = {
        p.stem: partial(party.blocks, read_party(p)[1]) for p in (tmp_path / "out").glob("*.json")
    }
    async with Harness(blocks) as harness:
        assert (await harness.solve({}, method=Method(3, 0))).status == "optimal"
    sent = b"".join(message.data for message in harness.transcript if message.from_agent)
    assert not any(value.tobytes() in sent for value in readings[:, :3].ravel())


def test_the_command_over_processes_and_from_an_export(tmp_path):
    paths = wide(tmp_path, households(40), 2)
    local = cluster(paths, 3, raw=True)
    assert (
        solved("cluster", *paths, "--clusters", 3, "--raw", "--agents", 2)["labels"]
        == local.labels.tolist()
    )
    run_file = export_cluster(tmp_path / "out", paths, 3, raw=True)
    assert solved("run", run_file, "--agents", 0)["objective"] == pytest.approx(local.objective)
    assert "40" in refused("cluster", *paths, "--clusters", 41, "--raw")


def test_the_spread_and_the_inertia_of_other_counts(tmp_path):
    readings = households()
    result, points = cluster(wide(tmp_path, readings, 3), 4, per_day=24), shapes(readings, 24)
    deviations = [points[result.labels == k].std(axis=0) for k in range(4)]
    np.testing.assert_allclose(result.deviations, deviations, rtol=1e-5)
    assert result.days == 2 and result.period is None
    curve = result.inertia_by_k
    assert curve[1] == pytest.approx(inertia(points, np.zeros(len(points))))
    assert curve[4] == pytest.approx(result.objective)
    for count in (2, 3, 5):
        best = KMeans(count, n_init=10, random_state=0).fit(points).inertia_
        assert 0.98 * best <= curve[count] <= 1.05 * best
