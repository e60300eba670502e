"""Offloading against its closed form and against a central cvxpy solve."""

import csv
import json
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from typer.testing import CliRunner

from coblock import Agree, InputError
from coblock.apps.offload import export_offload, offload, party
from coblock.cli import app
from coblock.files.export import read_party
from coblock.testing import Harness

STATIONS = "station,weight,demand\nnorth,2,3\nsouth,1,\neast,4,0.5\nlonely,1,9\n"
POINTS = "point,capacity,cost,quadratic_cost\ncafe,1.5,0.1,0\nmall,10,0.2,0.05\nbus,0,0,0\n"
LINKS = "station,point\nnorth,cafe\nnorth,mall\nsouth,mall\neast,cafe\neast,bus\nnorth,cafe\n"
COVERED = np.array([[1, 1, 0], [0, 1, 0], [1, 0, 1], [0, 0, 0]])


def closed_form(stations, costs):
    """Fill the points in order of cost, while the cost is below the marginal utility."""
    loads = np.zeros(len(costs))
    for a in np.argsort(costs):
        loads[a] = np.clip(stations * (1 / costs[a] - 1) - loads.sum(), 0, 10)
    return loads, costs @ loads - stations * np.log1p(loads.sum() / stations)


def central(weights=(2, 1, 4, 1), demands=(3, 1e3, 0.5, 9), utility=cp.log1p):
    x = cp.Variable((4, 3), nonneg=True)
    sent, carried = cp.sum(x, axis=1), cp.Variable(3)
    cost = np.array([0.1, 0.2, 0]) @ carried + 0.05 * cp.square(carried[1])
    balance = cp.sum(x, axis=0) == carried
    limits = [x <= 100 * COVERED, sent <= np.array(demands), carried <= [1.5, 10, 0], balance]
    problem = cp.Problem(cp.Minimize(cost - np.array(weights)[:3] @ utility(sent[:3])), limits)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return problem.value, x.value, balance.dual_value


@pytest.fixture
def files(tmp_path):
    def write(stations=STATIONS, points=POINTS, links=LINKS):
        texts = {"stations.csv": stations, "points.csv": points, "links.csv": links}
        for name, text in texts.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        return [tmp_path / name for name in texts]

    return write


@pytest.mark.parametrize("method", ["auto", "proximal-jacobian", "two-block"])
@pytest.mark.parametrize("points", [5, 10])
@pytest.mark.parametrize("seed", range(4))
def test_the_papers_scenario_matches_the_closed_form(method, points, seed):
    result = offload(5, points, seed=seed, method=method)
    loads, objective = closed_form(5, result.point_costs)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(objective, rel=1e-5, abs=1e-9)
    np.testing.assert_allclose(result.traffic.sum(axis=0), loads, atol=1e-5 * max(loads.sum(), 1))


async def test_a_round_is_2a_numbers_for_a_station_and_2b_for_a_point(tmp_path):
    export_offload(tmp_path, 5, 10)
    blocks = {
        path.stem: partial(party.blocks, read_party(path)[1]) for path in tmp_path.glob("*.json")
    }
    paper = {"method": "proximal-jacobian", "rho": 0.1, "method_options": {"tau": 0.1}}
    async with Harness(blocks) as harness:
        result = await harness.solve({"traffic": Agree()}, **paper)
    assert result.rounds == offload(5, 10, method="proximal-jacobian").rounds
    for name, links in (("station-1", 10), ("point-7", 5)):
        sizes = [m.numbers.size for m in harness.transcript if m.agent == name and m.numbers.size]
        # ρ goes once with the first question. The test of the optimum and the prices follow.
        rounds = 2 * result.rounds - 8
        assert sizes[:rounds] == [2 * links] + [links] * (rounds - 1)
        assert sum(sizes[2 * result.rounds :]) <= 3 * 8 * links


def test_users_files_match_a_central_solve(files):
    result = offload(*files())
    objective, traffic, prices = central()
    assert result.objective == pytest.approx(objective, rel=1e-5)
    np.testing.assert_allclose(result.traffic, traffic, atol=1e-4)
    np.testing.assert_allclose(result.point_prices[0, :2], prices[:2], rtol=1e-4)


def test_another_utility_through_python(files):
    objective, traffic, _ = central(utility=cp.sqrt)
    result = offload(*files(), utility=cp.sqrt)
    assert result.objective == pytest.approx(objective, rel=1e-5)
    np.testing.assert_allclose(result.traffic, traffic, atol=1e-4)
    with pytest.raises(InputError, match="Did you mean 'north'"):
        offload(*files(), utility={"nort": cp.sqrt})
    with pytest.raises(InputError, match="station-north"):
        offload(*files(), utility={"north": cp.square})


SLOTTED = (
    "station,slot,weight,demand\nnorth,8:00,2,3\nnorth,9:00,0.5,1\nnorth,10:00,0.5,1\n"
    "south,,1,\neast,,4,0.5\nlonely,,1,9\n"
)


@pytest.mark.parametrize("options", [{"agents": 2}, {"utility": cp.log1p}])
def test_time_slots_run_on_the_same_agents_each_from_the_last(files, options):
    result = offload(*files(SLOTTED), **options)
    later = central((0.5, 1, 4, 1), (1, 1e3, 0.5, 9))[0]
    assert [slot.name for slot in result.slots] == ["8:00", "9:00", "10:00"]
    found = [slot.run.objective for slot in result.slots]
    assert found == pytest.approx([central()[0], later, later], rel=1e-5)
    assert result.slots[2].run.rounds <= 3
    assert result.objective == pytest.approx(sum(found))


def test_an_export_gives_each_party_only_its_own_numbers_and_the_same_answer(files, tmp_path):
    paths = files(SLOTTED)
    run_file = export_offload(tmp_path / "export", *paths)
    texts = {path.name: path.read_text() for path in run_file.parent.iterdir()}
    assert [name for name, text in texts.items() if "0.05" in text] == ["point-mall.json"]
    ran = CliRunner().invoke(app, ["run", str(run_file), "--agents", "0", "--json"])
    assert json.loads(ran.stdout)["objective"] == pytest.approx(offload(*paths).objective, rel=1e-5)


def test_the_command_prints_json_and_writes_tables_whose_text_stays_text(files, tmp_path):
    paths = files(*(text.replace("north", "=1+1") for text in (STATIONS, POINTS, LINKS)))
    ran = CliRunner().invoke(
        app, ["offload", *map(str, paths), "--json", "--out", str(tmp_path / "o")]
    )
    assert ran.exit_code == 0
    np.testing.assert_allclose(json.loads(ran.stdout)["traffic"], central()[1], atol=1e-4)
    with open(tmp_path / "o" / "traffic.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["station"] for row in rows] == ["'=1+1", "'=1+1", "south", "east", "east"]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"stations": STATIONS + "north,1,1\n"}, "line 6.*'north' is listed twice"),
        ({"stations": STATIONS.replace("4,", "-4,")}, "line 4, column 'weight': '-4' is negative"),
        ({"points": POINTS.replace("1.5", "lots")}, "line 2, column 'capacity': 'lots'"),
        ({"points": STATIONS}, "no column 'point'"),
        ({"links": LINKS + "north,malll\n"}, "line 8.*Did you mean 'mall'"),
        ({"stations": SLOTTED + "west,8:00,1,1\n"}, "'west' has no row for slot '9:00'"),
    ],
)
def test_a_mistake_in_a_file_is_named_with_its_place(files, change, complaint):
    with pytest.raises(InputError, match=complaint):
        offload(*files(**change))
