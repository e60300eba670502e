"""Attempts to learn a named party's cost while passing the audit. docs/privacy.md has the rest."""

import numpy as np
import pytest
from msgspec.structs import replace

import attacks
from coblock import Agree, Equals, ProxBlock
from coblock.audit import declaration
from coblock.audit.findings import audit
from coblock.coordinator.membership.blame import failure_of
from coblock.coordinator.membership.masking import Incidence
from coblock.coordinator.membership.roster import Roster
from coblock.coordinator.state.row_prices import RowPrices
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import pack
from coblock.testing import Harness

COSTS = attacks.draw(5, 0)


async def solved(folder, demand=500.0, costs=COSTS, quorum=None, **options):
    terms = {"privacy": "masked", "record": folder, "quorum": quorum}
    async with Harness(attacks.generators(costs), **terms) as harness:
        return await harness.solve({"power": Equals([demand])}, **options), harness.transcript


def finding(folder):
    (found,) = audit(folder / "run.toml", folder)
    return found


async def test_pretending_that_a_party_has_gone_gives_its_cost_and_is_listed(tmp_path, monkeypatch):
    """This one works. It is the price of a quorum."""
    put, lines = Roster._put, []

    async def deaf(roster, questions, limit):
        if "g002" in questions and roster._exchange == 6:
            raise failure_of("g002", "did not answer")
        return await put(roster, questions, limit)

    for pretending in False, True:
        monkeypatch.setattr(Roster, "_put", deaf if pretending else put)
        prices = []
        for demand in 500.0, 800.0:
            result, _ = await solved(folder := tmp_path / f"{pretending}{demand}", demand, quorum=4)
            found = finding(folder)
            assert (found.verdict, list(found.left_out)) == ("followed", ["g002"] * pretending)
            prices += [*result.prices["power"]]
        lines.append(np.polyfit(prices, [500.0, 800.0], 1))  # Σ 1/a, and −Σ b/a
    slope, offset = lines[0] - lines[1]
    np.testing.assert_allclose([1 / slope, -offset / slope], COSTS[2], rtol=1e-3)


@pytest.mark.parametrize(("price", "weight"), [(25.0, 1e-300), (1e308, 1.0), (20.0, 1e300)])
async def test_a_warm_start_of_its_own_making_is_told_and_names_nobody(tmp_path, price, weight):
    """All that the coordinator sees stays the same when two parties swap their costs."""
    made_up = RowPrices({"power": ((1,), False)}, np.ones(1), np.full(1, weight), np.full(1, price))
    views = []
    for number, costs in enumerate([COSTS, COSTS[[2, 1, 0, 3, 4]]]):
        options = {"start": declaration.start_from(made_up), "max_rounds": 4}
        with np.errstate(all="ignore"):
            result, messages = await solved(
                folder := tmp_path / str(number), costs=costs, **options
            )
        totals = np.concatenate([own for *_, own in attacks.seen_totals(messages)])
        sizes = [
            (own.agent, len(own.body.masked or b"")) for own in messages if own.kind == "reply"
        ]
        views.append((result.status, totals.tobytes(), sizes))
        assert "fault" not in {own.kind for own in messages}
        assert "started warm, from prices of its own" in " ".join(finding(folder).declared)
    assert views[0] == views[1]


async def test_a_flag_cannot_be_flipped_within_the_tolerance(tmp_path, monkeypatch):
    steps = Incidence.steps

    def flipped(incidence, order, vectors):
        flags = [np.array_equal(own, [0, 1]) for own in vectors]
        return steps(
            incidence, order, [v + 1e-300 * f for v, f in zip(vectors, flags, strict=True)]
        )

    monkeypatch.setattr(Incidence, "steps", flipped)
    blocks = {
        n: ProxBlock(lambda v, rho: rho * v / (rho + 1), {"sum": 1, "same": 1}) for n in "abc"
    }
    async with Harness(blocks, privacy="masked", record=tmp_path) as harness:
        await harness.solve({"sum": Equals([3.0]), "same": Agree()}, max_rounds=1)
    monkeypatch.undo()
    assert "steers 'select'" in finding(tmp_path).message


async def test_a_run_on_the_side_leaves_records_that_nothing_explains(tmp_path, monkeypatch):
    conclude = Roster.conclude

    async def aside(roster, *ending):
        untaken = await conclude(roster, *ending)
        await roster._put({"g001": (m.Prepare(run_id="aside"), None)}, None)
        return untaken

    monkeypatch.setattr(Roster, "conclude", aside)
    await solved(tmp_path)
    verdicts = [(own.verdict, own.message[:35]) for own in audit(tmp_path / "run.toml", tmp_path)]
    assert verdicts[1:] == [("unknown", "The coordinator's record is missing")]


@pytest.mark.parametrize(
    "nonsense",
    [
        {"start": b"junk"},
        {"options": pack({"callback": "print"})},
        {"options": pack({"rho": "large"})},
        {"files": {"checkpoint": b"junk"}},
        {"couplings": {"other": ("exec", np.ones(1))}},
        {"start": pack(RowPrices({"power": ((1,), False)}, *np.empty((3, 0))))},
    ],
)
async def test_no_declaration_passes_by_being_nonsense(tmp_path, monkeypatch, nonsense):
    declare = declaration._declare
    monkeypatch.setattr(
        declaration, "_declare", lambda *given: replace(declare(*given), **nonsense)
    )
    await solved(tmp_path, max_rounds=2)
    assert finding(tmp_path).verdict != "followed"
