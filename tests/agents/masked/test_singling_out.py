"""Ways to make one named party stand out. Each fails, and the audit finds each attempt."""

import contextlib
import tracemalloc
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest

import attacks
from coblock import Block, Equals, ProxBlock, Rows
from coblock.agents.faults import BlockFailure
from coblock.apps.air.model.station import Station
from coblock.apps.air.record import Record, split
from coblock.apps.clustering.model.holder import Holder
from coblock.apps.clustering.profiles import Axis, Profiles
from coblock.protocols.entrywise.checks import LIMITS
from coblock.protocols.masks.masker import NUMERICAL
from coblock.protocols.wire import messages as m
from dishonest import Dishonest

COSTS = attacks.draw(6, 0)
pytestmark = pytest.mark.usefixtures("cheats")


def market(rows=1, solver=None, **terms):
    blocks = {}
    for i, (a, b) in enumerate(COSTS):
        x = cp.Variable(rows)
        cost = a / 2 * cp.sum_squares(x) + b * cp.sum(x)
        blocks[f"g{i}"] = Block(cost, [x >= 0, x <= 300], {"power": x}, solver=solver)
    hub = Dishonest(blocks, {"power": Equals(np.zeros(rows))}, **terms)
    hub.muster()
    return hub


def run(hub, program, rows, **more):
    name, kind = ("settle", "conclude") if "status" in more else ("run", "step")
    return hub.steps(name, {"instructions": program, **more}, rows, kind)


def fails_above(bound, reach=1e3):
    """It rounds the answer to 0 or 1 about the bound, and asks again at that times infinity."""
    program = [[3, "diagonal", [0]], [4, "prox", [1, 3, 0.0]], [5, "times", [4, 0.5 / reach]]]
    program += [[6, "times", [0, 0.5 - 0.5 * bound / reach]], [6, "add", [6, 5]]]
    program += [[6, "add", [6, 2]], [6, "subtract", [6, 2]], *[[6, "times", [6, 1e300]]] * 2]
    return [*program, [7, "prox", [6, 3, 0.0]]]


ROUNDING = {"0": [1.0], "1": [100.0], "2": [1.5 * 2**52]}


def refusal(cause):
    return pytest.raises(BlockFailure, match=f"it refuses to go on, as .*{cause}")


@pytest.mark.parametrize("solver", [None, "OSQP"])
def test_no_warm_start_outlasts_a_muster(solver):
    hub = market(solver=solver)
    twice = [[3, "diagonal", [0]], [4, "prox", [1, 3, 0.0]], [5, "prox", [1, 3, 0.0]]]
    read = [*twice, [6, "subtract", [4, 5]], [10, "inner", [6, 0]], [11, "inner", [4, 0]]]

    def totals():
        hub.muster()
        sums, _ = hub.read(hub.put(run(hub, read, {"0": [1.0], "1": [100.0]})))
        return np.concatenate(list(sums.values())).tobytes()

    usual = totals()
    for name, elsewhere in zip(hub.parties, [1e3, 60.0, 1e9, 250.0, 77.7, 45.0], strict=True):
        hub.ask(name, run(hub, twice, {"0": [1.0], "1": [elsewhere]})[name])
        assert totals() == usual, name


@pytest.mark.parametrize("bound", [-1.0, 400.0])
def test_a_bad_order_is_refused_alike_whether_or_not_the_block_would_fail(bound):
    hub, solves = market(), []
    hub.blocks["g2"].prox = lambda *question: solves.append(question)
    with refusal("its status is not a name"):
        hub.ask(
            "g2", run(hub, fails_above(bound), ROUNDING, status=np.zeros(2), solved=False)["g2"]
        )
    assert not solves


def test_a_party_whose_block_has_failed_settles_like_the_others():
    hub = market()
    replies = hub.put(run(hub, fails_above(72.0), ROUNDING, status="optimal", solved=True))
    statuses = Counter(own.run.outcomes[name].status for name, own in hub.parties.items())
    assert statuses.keys() == {"optimal", "agent-failed"}
    assert len({(len(reply.masked), str(reply.form)) for reply in replies.values()}) == 1
    assert hub.read(replies)[0]["heads"] == 6 + NUMERICAL * statuses["agent-failed"]


def test_a_refusal_ends_the_partys_part_in_the_run():
    hub = market()
    with refusal("no instruction 'divide'"):
        hub.ask("g2", run(hub, [[1, "divide", []]], {})["g2"])
    for question in m.Enrol(), m.Prepare(run_id="run"), run(hub, [], {})["g2"]:
        with refusal("no instruction 'divide'"):
            hub.ask("g2", question)


def test_a_failure_changes_the_number_of_completed_solves_at_no_party():
    solves = Counter()

    def counting(name, a, b):
        def prox(v, rho):
            solves[name] += bool(np.isfinite(v).all())
            return (rho * v - b) / (rho + a)

        return ProxBlock(prox, {"power": 1})

    blocks = {f"g{i}": counting(f"g{i}", *own) for i, own in enumerate(COSTS)}
    hub = Dishonest(blocks, {"power": Equals([0.0])})
    hub.muster()
    sums, _ = hub.read(
        hub.put(run(hub, fails_above(72.0) + [[8, "prox", [1, 3, 0.0]]] * 50, ROUNDING))
    )
    assert 0 < sums["heads"] // 2**32 < 6 and set(solves.values()) == {52}


def test_the_order_in_which_a_model_lists_its_entries_shows_in_no_total():
    rng, views = np.random.default_rng(0), []
    weights = rng.normal(size=8)
    program = [[2, "diagonal", [0]], [3, "prox", [0, 2, 0.0]], [4, "stack", [0, 8]]]
    for slot, factor in enumerate(rng.normal(size=8).tolist()):
        program += [[5, "times", [3, factor]], [5, "store", [4, slot, 5]]]
    program += [[6, "mix", [4, weights]], [7, "entries", [6]], [8, "inner", [3, 1]]]
    cancelling = rng.permutation([1e16, -1e16] * 12 + [1.0])  # its sum depends on its order
    for odd in {"energy": 24, "reserve": 1}, {"reserve": 1, "energy": Rows(rng.permutation(24))}:
        blocks = {
            f"g{i}": ProxBlock(
                lambda v, rho, a=a, b=b: (rho * v - b) / (rho + a),
                odd if i == 2 else {"energy": 24, "reserve": 1},
            )
            for i, (a, b) in enumerate(COSTS)
        }
        hub = Dishonest(blocks, {"energy": Equals(np.zeros(24)), "reserve": Equals([0.0])})
        hub.muster()
        sums, by_row = hub.read(hub.put(run(hub, program, {"0": np.ones(25), "1": cancelling})))
        views.append((sums["8"].tobytes(), by_row.tobytes()))
    assert views[0] == views[1]


def holders():
    rng = np.random.default_rng(1)
    data = {f"h{i}": rng.uniform(0, 2, (50 + i, 24)) for i in range(4)}
    profiles = {n: Profiles(list(map(str, v)), v, Axis(24), True, {}, []) for n, v in data.items()}
    hub = Dishonest({name: Holder(name, own) for name, own in profiles.items()}, {})
    hub.muster()
    return hub


@pytest.mark.parametrize("meters", [1, 2**52])  # all rows are drawn, or none
@pytest.mark.parametrize("centroids", [np.zeros((1, 1, 25)), np.zeros((1, 0, 24)), "text"])
def test_a_holder_refuses_bad_centroids_whether_or_not_it_has_drawn_a_row(meters, centroids):
    hub = holders()
    frame = {"axis": {"width": 24}, "meters": meters, "unit": 1.0, "centre": [0.0] * 24}
    question = {"frame": frame | {"sample": 10**9}, "centroids": centroids}
    with pytest.raises(BlockFailure, match="does not fit its readings"):
        hub.ask("h2", hub.steps("assign", question, {}, "sum")["h2"])


def test_a_summand_that_raises_all_the_same_is_only_counted():
    hub = holders()
    hub.blocks["h2"].summand = lambda topic, payload: 1 / 0
    replies = hub.put(hub.steps("count", {}, {}, "sum"))
    sums, _ = hub.read(replies)
    assert sums["heads"] == 4 + 2**32 and np.isnan(sums["total"])
    assert len({len(reply.masked) for reply in replies.values()}) == 1


@pytest.mark.parametrize("others", ["untold", "told NaN", "told for no block", "mustered after"])
def test_a_public_call_cannot_make_a_total_one_stations_own(others):
    rng, hours = np.random.default_rng(0), np.arange(200)
    data = {f"s{i}": rng.uniform(0, 100, 200) for i in range(4)}
    records = {
        name: Record(
            name, "pm", 3600 * hours, hours, y, split(y, None, 0.2, None), {}, [], None, 0, []
        )
        for name, y in data.items()
    }
    hub = Dishonest({name: Station(own) for name, own in records.items()}, {})
    hub.muster()

    def conclude(value):
        scaling = {"names": [], "means": [], "scales": [], "target_mean": 0.0}
        given = {"scaling": scaling, "coefficients": np.full((3, 1), value), "penalty": 0.0}
        return m.Call("conclude", [given])

    hub.ask("s2", conclude(0.0))
    for name in "s0", "s1", "s3":
        if others == "told NaN":
            hub.ask(name, conclude(np.nan))
        elif others == "told for no block":
            hub.parties[name].answer(m.Request(1, 1, conclude(0.0), np.empty(0, int), hub.exchange))
    if others == "mustered after":
        hub.muster()
    total = hub.read(hub.put(hub.steps("misses", {}, {}, "sum")))[0]["total"][0]
    assert total == 0 if others == "mustered after" else np.isnan(total)


@pytest.mark.parametrize(
    ("limit", "instruction"),
    [
        ("columns", ["normal_matrix", [2, 0, 1, 1024]]),
        ("stacks", ["stack", [0, 40]]),
        ("solves", ["prox", [0, 2, 0.0]]),
        ("sums", ["inner", [0, 0]]),
        ("registers", ["add", [0, 0]]),
        ("metrics and Jacobians", ["diagonal", [0]]),
        ("instructions", ["add", [0, 0]]),
    ],
)
def test_an_order_over_a_limit_is_refused_before_any_of_it_runs(limit, instruction):
    hub, count = market(24), LIMITS[limit] // (1024 if limit == "columns" else 1) + 1
    program = [[2, "diagonal", [0]], *([10 + i, *instruction] for i in range(count))]
    step = run(hub, program, {"0": np.ones(24), "1": np.zeros(24)})["g0"]
    with refusal(f"{limit}, over its limit"):
        hub.ask("g0", step)
    assert hub.blocks["g0"].last_answer() is None


def test_what_a_party_holds_is_bounded_over_many_orders():
    hub = market(24)
    tracemalloc.start()
    with refusal("stacks, over its limit"), contextlib.ExitStack() as stack:
        stack.callback(tracemalloc.stop)
        for k in range(100):
            program = [[10 + 10 * k + i, "stack", [0, 40]] for i in range(10)]
            hub.ask("g0", run(hub, program, {"0": np.ones(24)})["g0"])
            assert tracemalloc.get_traced_memory()[0] < 1e6


@pytest.mark.parametrize(("what", "solves"), [("exchanges", 0), ("solves", 10)])
def test_a_run_has_a_limit_of_exchanges_and_of_solves(what, solves):
    hub = market(most_exchanges=20)
    program = [[2, "diagonal", [0]], *[[3, "prox", [0, 2, 0.0]]] * solves]
    with refusal(f"over its limit of 20 {what}"):
        for _ in range(20):
            hub.put(run(hub, program, {"0": [1.0]}))
