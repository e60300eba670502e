"""Going on without a party, and naming who is slow."""

import logging
import os
import time
from collections import Counter
from functools import partial

import numpy as np
import pytest

import attacks
from coblock import Agree, AtMost, Equals, InputError, ProxBlock, Rows
from coblock.agents.faults import BlockFailure
from coblock.runfile import read_run_file
from coblock.testing import Faults, Harness
from commands import solved
from dishonest import Dishonest
from market import until

SCHEDULES = int(os.environ.get("COBLOCK_SCHEDULES", 200)) // 20
both = pytest.mark.parametrize("privacy", ["open", "masked"])


@both
@pytest.mark.parametrize("fate", ["never joins", "dies", "hangs", "cannot build", "does not fit"])
async def test_a_party_is_left_out_and_takes_part_in_the_next_run(market, privacy, fate, caplog):
    caplog.set_level(logging.INFO, "coblock")
    here = market("abcd", privacy, quorum=3)
    here.stated["agents"]["d"]["absent"] = {"power": [1.0, 2.0]}
    here.write()
    here.start(*"abcd"[: 3 + (fate != "never joins")])
    sound = (file := here.folder / "d" / "block.py").read_text()

    def strike(latest):
        if latest.number == 2 and fate == "dies":
            here.agents["d"].cancel()
        if latest.number == 2 and fate == "hangs":
            file.with_name("hang").touch()

    async with here.listen(wait=1, deadline=1) as session:
        await until(lambda: caplog.text.count("joined the coordinator") == len(here.agents))
        broken = {
            "cannot build": "1 / 0",
            "does not fit": sound.replace('"power": 2', '"power": 3'),
        }
        file.write_text(broken.get(fate, sound))
        result = await session.solve_async(callback=strike, label="12:15")
        here.assert_cleared(result, without="d", absent=np.array([1.0, 2.0]))
        why = {"never joins": "did not join within 1 s", "cannot build": "cannot build its block"}
        why = (why | {"does not fit": "does not fit"}).get(fate, "did not answer within 1 s")
        assert (
            why in result.left_out["d"] and "Left out: 'd' (it" in result.report_opening().headline
        )
        assert "without 'd'" in here.file("a")["message"]
        if fate == "hangs":
            assert result.reply_seconds["d"] > 0.9 + min(result.reply_seconds.values()) / 2
        if fate not in ("never joins", "dies"):
            await until(lambda: here.heard["d"])
            own = here.file("d")
            assert (own["status"], own["run_id"], own["label"]) == (
                "left-out",
                result.run_id,
                "12:15",
            )
            assert why in own["message"]
        if privacy == "masked":
            finding = here.audit(result)
            assert (finding.verdict, finding.left_out) == ("followed", result.left_out), finding

        file.write_text(sound), file.with_name("hang").unlink(missing_ok=True)
        if fate in ("never joins", "dies"):
            here.start("d")
        here.assert_cleared(await session.solve_async(wait=20, deadline=20))


@both
async def test_a_run_fails_below_its_quorum_or_without_a_required_party(market, privacy):
    here = market("abcde", privacy, quorum=4)
    here.stated["agents"]["d"]["required"] = True
    here.write()
    here.start("a", "b", "c", "e")
    result = await here.clear(wait=1.5)
    assert result.status == "agent-failed" and "requires agent 'd'" in result.message
    await here.stop("a", "e")
    here.start("d")
    result = await here.clear(wait=1.5)
    assert "leaves 3 agents, and the quorum is 4" in result.message and not result.left_out


async def test_a_hung_party_is_named_and_its_solve_is_stopped(market, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "coblock")
    monkeypatch.setattr("coblock.agents.worker._GRACE_SECONDS", 0.1)
    monkeypatch.setattr("coblock.coordinator.membership.roster._LONG_BEATS", 2)
    here = market("abc")
    (here.folder / "b" / "hang").touch()
    here.start()
    result = await here.clear(deadline=2.5)
    assert (result.status, result.message) == (
        "agent-failed",
        "Agent 'b' did not answer within 2.5 s.",
    )
    assert "The round has waited 2 s for agent 'b'." in caplog.text
    assert max(result.reply_seconds, key=result.reply_seconds.get) == "b"
    spinning = here.folder / "b" / "spinning"
    await until(lambda: time.time() - spinning.stat().st_mtime > 0.5)


def unit(slope, couples):
    return ProxBlock(lambda v, rho: (rho * v + slope) / (rho + 1), couples)


def broken():
    return ProxBlock(lambda v, rho: 1 / 0, {"same": 1, "own": 1})


async def test_a_party_is_dropped_from_an_agreement_and_its_own_coupling_with_it():
    blocks = {name: partial(unit, slope, {"same": 1}) for name, slope in {"a": 1, "b": 3}.items()}
    async with Harness(blocks | {"c": broken}, quorum=2) as harness:
        result = await harness.solve({"same": Agree(), "own": AtMost(1)})
        assert result.values["same"]["a"] == pytest.approx(2, 1e-5) and "c" in result.left_out
        result = await harness.solve({"same": Agree(), "own": Equals(1)})
    assert result.status == "agent-failed" and "cannot go on without 'c'" in result.message


async def test_a_row_that_would_be_one_partys_own_ends_a_masked_run():
    blocks = {name: partial(unit, 1, {"same": 1}) for name in "ab"}
    blocks |= {"c": broken, "d": partial(unit, 1, {"same": 1, "own": Rows([0])})}
    async with Harness(blocks, privacy="masked", quorum=3) as harness:
        result = await harness.solve({"same": Agree(), "own": Equals(1)})
    assert result.status == "agent-failed" and "Only agent 'd' touches row 0" in result.message


@both
async def test_the_run_goes_on_from_its_prices(privacy):
    costs, rounds = attacks.draw(20, 0), {}
    for leaving in 0, 10**6:
        latest = []

        def leaver(v, rho, leaving=leaving, latest=latest):
            if not leaving or (latest and max(latest[-1].primal, latest[-1].dual) < 1e-3):
                raise RuntimeError
            return 0 * v  # it changes no price

        blocks = attacks.generators(costs) | {"x": ProxBlock(leaver, {"power": 1})}
        async with Harness(blocks, privacy=privacy, quorum=3) as harness:
            result = await harness.solve({"power": Equals([2000.0])}, callback=latest.append)
        a, b = costs.T
        assert result.prices["power"] == pytest.approx((2000 + (b / a).sum()) / (1 / a).sum(), 1e-5)
        assert list(result.left_out) == ["x"]
        rounds[leaving] = [max(own.primal, own.dual) for own in result.history]
        assert [own.number for own in result.history] == list(range(1, result.rounds + 1))
    left_at = next(i for i, residual in enumerate(rounds[10**6], 1) if residual < 1e-3)
    assert len(rounds[10**6]) - left_at < len(rounds[0])


@both
async def test_every_schedule_with_drop_outs_ends_at_the_answer_of_the_rest(privacy):
    blocks, left = {f"p{i}": partial(unit, i, {"power": 1}) for i in range(6)}, Counter()
    for seed in range(SCHEDULES):
        faults = Faults(seed, drop_out=0.004)
        async with Harness(blocks, privacy=privacy, faults=faults, quorum=3) as harness:
            result = await harness.solve({"power": Equals([30.0])})
        rest = [i for i in range(6) if f"p{i}" not in result.left_out]
        assert result.status == "optimal", (seed, result.message)
        assert result.prices["power"] == pytest.approx((30 - sum(rest)) / len(rest), 1e-5), seed
        assert len(result.left_out) <= harness.injected["drop_out"]
        left[len(result.left_out)] += 1
    assert max(left) > 0


@pytest.mark.parametrize(
    ("terms", "musters", "cause"),
    [
        ({"quorum": 4}, ["012"], "a quorum of 4, not 3"),
        (
            {"quorum": 3, "required": {"g004"}},
            ["0123"],
            "not those of its own run file: see 'g004'",
        ),
        ({"quorum": 2}, ["01"], "too few to hide in"),
        (
            {"quorum": 3},
            ["01234", "0123", "0124"],
            "'g004' was left out of this run, and stays out",
        ),
    ],
)
def test_a_party_holds_the_coordinator_to_its_own_run_file(terms, musters, cause):
    hub = Dishonest(attacks.generators(attacks.draw(5, 0)), {"power": Equals([0.0])}, **terms)

    def muster(numbers):
        names, keys = [f"g00{number}" for number in numbers], hub.enrol()
        incidence = hub.incidence_of({name: hub.announced()[name] for name in names})
        hub.ask("g000", hub.roll({name: keys[name] for name in names}, incidence))

    for numbers in musters[:-1]:
        muster(numbers)
    with pytest.raises(BlockFailure, match=cause):
        muster(musters[-1])


def test_a_run_on_one_machine_leaves_out_a_block_that_cannot_be_built(site):
    site.touch("bad.py", "def block(): raise RuntimeError('no data')")
    site.run_file.write_text(f'quorum = 2\n{site.run_file.read_text()}[agents.c]\nblock = "bad.py"')
    result = solved("run", site.run_file, "--label", "noon")
    assert result["prices"]["power"] == pytest.approx([2, 6], rel=1e-5)
    assert "no data" in result["left_out"]["c"] and result["label"] == "noon"
    assert result["reply_seconds"]["a"] > 0


@pytest.mark.parametrize(
    ("top", "entry", "complaint"),
    [
        ("quorum = 3", "", "from 1 to 2, not 3"),
        ("quorum = true", "", "from 1 to 2, not True"),
        ('quorum = 1\napplication = "scopf"', "", "needs every party"),
        ("", "quorum = 1", "move it above the first"),
        ("", 'required = "yes"', "true or false"),
        ("", "absent = 3", "must be a table"),
        ("", "absent = { powre = 3 }", "Did you mean 'power'"),
        ("", "absent = { power = [1, 2, 3] }", r"fit its shape \(2,\)"),
        ("", "absent = { power = nan }", "must give 'power' a number"),
        ("", 'absent = { power = "3" }', "must give 'power' a number"),
    ],
)
def test_mistakes_in_the_run_file_are_named(site, top, entry, complaint):
    site.run_file.write_text(f"{top}\n{site.run_file.read_text()}{entry}\n")
    with pytest.raises(InputError, match=complaint):
        read_run_file(site.run_file)
