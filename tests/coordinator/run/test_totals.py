"""The totals of a masked run, with a local part of the test's own."""

import math
from functools import partial

import numpy as np
import pytest
from msgspec import Struct

from coblock import Equals, InputError, ProxBlock, Rows, Session, solve
from coblock.coordinator.status import Restarted, Status
from coblock.extend import Method, Progress
from coblock.protocols.entrywise import LocalPart, Summands
from coblock.protocols.wire import messages as m
from coblock.testing import Faults, Harness


class Probe(LocalPart):
    """Returns the blocks' answers as they are, and counts how often it has."""

    calls = 0

    def run(self, step, common, by_entry):
        if step != "probe":
            return (yield from super().run(step, common, by_entry))
        self.calls += 1
        target = by_entry["target"]
        values = (yield m.Prox(target, np.ones(target.size))).values
        sums = {"calls": np.array([self.calls * target.size]), "long": np.resize(values[:1], 300)}
        return Summands(sums, {"values": values, "echo": target * common["gain"]})


@pytest.fixture(autouse=True)
def probing(monkeypatch):
    monkeypatch.setattr("coblock.agents.masked.party.LocalPart", Probe)


class Count(Struct):
    rounds: int = 0


class Probing(Method):
    name, state_type, from_totals = "probing", Count, True

    def __init__(self, rounds=1):
        self.rounds, self.seen = rounds, []

    async def start(self, run, warm):
        return Count()

    async def step(self, run, state):
        target = np.arange(run.layout.rows) + 1.0
        try:
            self.seen.append(await run.totals("probe", {"gain": 2.0}, {"target": target}))
        except Restarted:
            self.seen.append(None)
            return state, Progress(1.0, 1.0)
        self.total = await run.total("mine", {})
        done = state.rounds + 1 >= self.rounds
        return Count(state.rounds + 1), Progress(0.0, 0.0, Status.OPTIMAL if done else None)


class Fixed(ProxBlock):
    def __init__(self, rows, values):
        self.values = np.array(values, float)
        super().__init__(lambda v, rho: self.values, {"c": Rows(rows)}, cost=lambda x: 1.5)

    def summand(self, topic, payload):
        return self.values[:1]


def scattered(parties, rows, seed):
    """Each row has two parties or more, and a magnitude of its own."""
    rng = np.random.default_rng(seed)
    touched = rng.permuted(np.arange(parties) < rng.integers(2, parties + 1, (rows, 1)), axis=1).T
    touched[:, 0] = True
    table = touched * rng.normal(size=touched.shape) * 10.0 ** rng.uniform(-80, 80, rows)
    order = [rng.permutation(np.flatnonzero(own)) for own in touched]
    return table, {f"p{i}": partial(Fixed, at, table[i, at]) for i, at in enumerate(order)}


@pytest.mark.parametrize(("parties", "rows"), [(2, 1), (3, 7), (25, 40)])
def test_totals_are_the_sums(parties, rows):
    (table, blocks), method = scattered(parties, rows, 0), Probing()
    result = solve(blocks, {"c": Equals(np.zeros(rows))}, method=method, privacy="masked")
    (totals,) = method.seen
    error = totals.by_row["values"] - [math.fsum(row) for row in table.T]
    assert (abs(error) <= 1e-15 * abs(table).sum(axis=0)).all()
    echo = 2 * (np.arange(rows) + 1) * (table != 0).sum(axis=0)
    np.testing.assert_array_equal(totals.by_row["echo"], echo)
    assert totals.sums["calls"] == (table != 0).sum()
    firsts = [make().values[0] for make in blocks.values()]
    assert method.total == pytest.approx(math.fsum(firsts), rel=1e-14)
    assert (result.objective, set(result.solutions)) == (1.5 * parties, set(blocks))


async def test_what_the_lean_form_cannot_hold_is_sent_again_without_solving_again():
    values = {"a": [1e70, 1.0, 2.0], "b": [1 / 3, 2.0, 1e-70 / 3], "c": [1e-70, 3.0, 1 / 3]}
    blocks, method = {name: Fixed([0, 1, 2], own) for name, own in values.items()}, Probing(2)
    async with Harness(blocks, privacy="masked") as harness:
        await harness.solve({"c": Equals(0)}, method=method)
    for calls, totals in enumerate(method.seen, 1):
        np.testing.assert_array_equal(totals.by_row["values"], [1e70, 6.0, 2 + 1 / 3])
        np.testing.assert_array_equal(totals.sums["long"], np.full(300, 1e70))
        assert totals.sums["calls"] == 9 * calls
    assert sum(b"again" in message.data for message in harness.transcript) == 2 * 3


@pytest.mark.parametrize("seed", range(25))
async def test_under_faults_all_local_parts_are_always_of_one_age(seed):
    (table, blocks), method = scattered(4, 5, 1), Probing(6)
    async with Harness(blocks, privacy="masked", reveal_cost=True, faults=Faults(seed)) as harness:
        result = await harness.solve({"c": Equals(np.zeros(5))}, method=method)
    assert result.status == "optimal"
    age = 0
    for totals in method.seen:
        if totals:
            np.testing.assert_allclose(totals.by_row["values"], table.sum(axis=0), rtol=1e-12)
            calls = totals.sums["calls"][0] / (table != 0).sum()
            assert calls == age + 1 or (calls == 1 and harness.injected["coordinator_restart"])
        age = calls if totals else 0


def test_local_parts_last_from_one_solve_to_the_next():
    blocks, method = {name: Fixed([0], [1.0]) for name in "abc"}, Probing()
    with Session(blocks, privacy="masked") as session:
        for _ in range(2):
            session.solve({"c": Equals(0)}, method=method)
        with pytest.raises(InputError, match="session is masked"):
            session.solve({"c": Equals(0)}, privacy="open")
    assert [totals.sums["calls"] for totals in method.seen] == [3, 6]


def test_a_row_of_one_party_is_refused_by_name():
    blocks = {"a": Fixed([0, 1], [1, 1]), "b": Fixed([0, 1, 2], [1, 1, 1])}
    with pytest.raises(InputError, match="Only agent 'b' touches row 2 of coupling 'c'"):
        solve(blocks, {"c": Equals(0)}, method=Probing(), privacy="masked")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (
            {"privacy": "masked", "method": "jacobian"},
            "'jacobian' cannot be masked: .* only totals",
        ),
        ({"privacy": "mask"}, "Did you mean 'masked'"),
        ({"privacy": True}, "no privacy True"),
    ],
)
def test_what_cannot_be_masked_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        solve({name: Fixed([0], [1.0]) for name in "abc"}, {"c": Equals(0)}, **options)
