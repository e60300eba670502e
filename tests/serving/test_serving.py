"""Agents that outlast a run: their result files, waiting, staying, and `serve`."""

import asyncio
import json
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pytest

import coblock
from coblock import Equals
from commands import COST, PARTY, PRICES, RUN_FILE, invoke, solved, until

SLOWLY = "--method", "variable-splitting"


def party(centre, before=lambda: None):
    def prox(v, rho):
        before()
        return (rho * v + 2 * centre) / (rho + 2)

    return coblock.ProxBlock(prox, {"power": 2}, cost=lambda x: np.sum((x - centre) ** 2))


def written(site, name):
    return json.loads((site.folder / "mine" / f"{name}.json").read_text())


def statuses(site, name):
    result = written(site, name)
    return result["status"], result["blocks"][name]["status"]


def test_the_healthy_wait_while_a_failed_party_is_mended(site):
    site.touch("slow")
    flags = *SLOWLY, "--checkpoint", "state"
    first = site.coordinator(*flags)
    a, b = (site.agent(name, "--reveal-cost", "--out", "mine") for name in "ab")
    site.wait_for("state")
    site.touch("fault", "1 / 0")
    failure = first.json(5)
    b.ends(5)
    until(lambda: "Waiting 60 s for it to be resumed" in a.errors())
    for name in "ab":
        assert statuses(site, name) == ("agent-failed", "agent-failed")
        assert written(site, name)["run_id"] == failure["run_id"]
    (site.folder / "fault").unlink()

    # The party comes back with another block: it is named and turned away, and "a" still waits.
    site.touch("other.py", PARTY.replace('{"power": 2}', '{"power": coblock.Rows([1], 1)}'))
    changed, second = site.agent("b", block="other.py:b"), site.coordinator(*flags)
    assert "the blocks of agent 'b' differ" in second.ends(2).errors()
    assert "not the ones in the coordinator's checkpoint" in changed.ends(5).errors()

    site.agent("b", "--reveal-cost")
    result = site.coordinator(*flags).json()
    assert result["objective"] == pytest.approx(COST, rel=1e-5)
    assert "rejoined" in a.ends().errors()
    assert (written(site, "a")["run_id"], *statuses(site, "a")) == (
        result["run_id"],
        *["optimal"] * 2,
    )


def test_a_staying_agent_serves_each_run_with_that_days_block(site):
    invoke("keys", site.run_file)
    agents = [
        site.agent(n, "--stay", "--key", f"keys/{n}.secret", "--out", "mine", "--patience", 1)
        for n in "ab"
    ]
    coordinate = "coordinator", site.run_file, "--listen", site.address
    state = site.folder / "state"
    first = solved(*coordinate, "--checkpoint", state)
    assert first["prices"]["power"] == pytest.approx(PRICES, rel=1e-5)
    assert first["agent_seconds"].keys() == {"a", "b"}

    site.touch("fault", "1 / 0")
    assert solved(*coordinate, code=5)["run_id"] == written(site, "a")["run_id"] != first["run_id"]
    assert statuses(site, "a") == ("agent-failed", "agent-failed")
    assert written(site, "a")["blocks"]["a"]["solution"] == {}
    (site.folder / "fault").unlink()

    site.touch("party.py", PARTY.replace('make("b", 2.0)', 'make("b", 3.25)'))
    site.touch("run.toml", site.run_file.read_text().replace("5.0, 9.0", "6.0, 9.0"))
    third = solved(*coordinate, "--warm", state)
    assert third["prices"]["power"] == pytest.approx([1.75, 4.75], rel=1e-5)
    for agent, name in zip(agents, "ab", strict=True):
        until(lambda agent=agent: agent.errors().count("Waiting for the next run") >= 3)
        agent.send_signal(signal.SIGTERM)
        agent.ends(130)
        result = written(site, name)
        assert (result["status"], result["run_id"]) == ("optimal", third["run_id"])
        assert 0 < (datetime.now(UTC) - datetime.fromisoformat(result["time"])).total_seconds() < 60


async def both(site, a, b, *solves, **options):
    """Serves the blocks through the solves, each a dict of arguments. Returns all the results."""
    async with coblock.Session.listen(site.run_file, "127.0.0.1:*") as session:
        agents = [
            asyncio.create_task(
                coblock.serve_async(block, name=name, connect=session.address, **options)
            )
            for name, block in (("a", a), ("b", b))
        ]
        results = [await session.solve_async(**arguments) for arguments in solves]
    return results, await asyncio.gather(*agents)


async def test_a_listening_session_solves_again_and_each_party_hears_of_each_solve(site):
    heard, more = [], {"couplings": {"power": Equals([7.0, 9.0])}}
    (first, second), (a, _) = await both(
        site, party(1.0), party(2.0), {}, more, reveal_cost=True, callback=heard.append
    )
    assert first.objective == pytest.approx(COST, rel=1e-5)
    assert second.prices["power"] == pytest.approx([4, 6], rel=1e-5)
    assert [result.run_id for result in heard] == [first.run_id] * 2 + [second.run_id] * 2
    assert (a.status, a.run_id, a.cost) == ("optimal", second.run_id, pytest.approx(13, rel=1e-5))
    assert a.solution["x"] == pytest.approx([3, 4], rel=1e-5)
    assert a.prices["power"] == pytest.approx([4, 6], rel=1e-5)


async def test_no_way_of_failing_leaves_the_last_runs_answer_in_the_file(site):
    out, seen = site.folder / "mine", []

    async def after_a_success(failing, error):
        await both(site, party(1.0), party(2.0), {}, out=out)
        assert statuses(site, "a") == ("optimal", "optimal")
        with pytest.raises(error):
            await failing
        assert statuses(site, "a")[0] == statuses(site, "a")[1] != "optimal"

    def serve(block, **more):
        return coblock.serve_async(block, name="a", connect=site.address, out=out, **more)

    await after_a_success(serve(party(1.0), patience=0.1), coblock.CoblockError)
    await after_a_success(serve(lambda: 1 / 0), coblock.CoblockError)
    await after_a_success(serve("missing.py:block", stay=True), coblock.InputError)
    await after_a_success(serve(party(1.0), key="missing"), coblock.CoblockError)
    await after_a_success(asyncio.wait_for(serve(party(1.0)), 0.2), TimeoutError)
    # What a kill in the middle of a run would leave.
    await both(site, party(1.0, lambda: seen.append(statuses(site, "a"))), party(2.0), {}, out=out)
    assert set(seen) == {("running", "running")}


def test_blocking_calls_stay_until_the_callback_has_had_enough(site):
    def serve(name, centre):
        heard = []

        def enough(result):
            heard.append(result.prices["power"][0])
            return len(heard) == 2

        coblock.serve(party(centre), name=name, connect=site.address, stay=True, callback=enough)
        return heard

    with ThreadPoolExecutor() as pool:
        agents = [pool.submit(serve, *arguments) for arguments in (("a", 1.0), ("b", 2.0))]
        for c in (5.0, 7.0):
            with coblock.Session.listen(site.run_file, site.address) as session:
                assert session.solve({"power": Equals([c, 9.0])}).status == "optimal"
        assert [agent.result() for agent in agents] == [pytest.approx([2, 4], rel=1e-5)] * 2


async def test_a_session_waits_afresh_in_each_solve_for_those_who_are_missing(site):
    async with coblock.Session.listen(site.run_file, site.address, patience=0.2) as session:
        a = asyncio.create_task(coblock.serve_async(party(1.0), name="a", connect=site.address))
        assert "Agent 'b' did not join within 1 s" in (await session.solve_async()).message
        late = await session.solve_async(time_limit=0.2)
        assert (late.status, late.message[:22]) == ("time-limit", "Agent 'b' did not join")
        await asyncio.sleep(2.2)
        b = asyncio.create_task(coblock.serve_async(party(2.0), name="b", connect=site.address))
        assert (await session.solve_async()).status == "optimal"
    assert [(await agent).status for agent in (a, b)] == ["optimal"] * 2


async def test_mistakes_are_named_and_end_even_a_staying_agent(site):
    with pytest.raises(coblock.InputError, match="Did you mean 'stay'"):
        await coblock.serve_async(party(1.0), name="a", connect=site.address, stays=True)
    with pytest.raises(coblock.InputError, match="Without keys"):
        coblock.Session.listen(site.run_file, "0.0.0.0:5555")
    async with coblock.Session.listen(site.run_file, site.address):
        with pytest.raises(coblock.CoblockError, match="no agent of that name"):
            await coblock.serve_async(party(1.0), name="z", connect=site.address, stay=True)


@pytest.fixture
def masked(site):
    """Three parties with keys. Gives the options of `serve` for each."""
    site.run_file.write_text(f'privacy = "masked"\n{RUN_FILE}[agents.c]\n')
    invoke("keys", site.run_file)
    own = site.folder / "own.toml"
    own.write_text(site.run_file.read_text())
    keys = site.folder / "keys"
    return {n: {"name": n, "key": keys / f"{n}.secret", "peers": own} for n in "abc"}


async def test_masked_runs_follow_each_other_between_parties_that_stay(site, masked):
    heard, state, out = [], site.folder / "state", site.folder / "mine"
    common = {"connect": site.address, "stay": True, "out": out, "callback": heard.append}
    agents = [
        asyncio.create_task(coblock.serve_async(partial(party, centre), **options, **common))
        for centre, options in zip((1.0, 2.0, 3.0), masked.values(), strict=True)
    ]
    results = []
    async with coblock.Session.listen(site.run_file, site.address) as session:
        results.append(await session.solve_async())
        results.append(await session.solve_async({"power": Equals([9.0, 9.0])}, checkpoint=state))
    async with coblock.Session.listen(site.run_file, site.address) as session:
        results.append(await session.solve_async({"power": Equals([9.0, 12.0])}, warm=state))
    for agent in agents:
        agent.cancel()
    await asyncio.wait(agents)
    for result, prices in zip(results, ([-2 / 3, 2], [2, 2], [2, 4]), strict=True):
        assert result.prices["power"] == pytest.approx(prices, rel=1e-5), result.message
        assert not result.values.get("power")
    assert [own.run_id for own in heard] == [result.run_id for result in results for _ in "abc"]
    assert written(site, "c")["blocks"]["c"]["solution"]["x"] == pytest.approx([4, 5], rel=1e-5)


async def test_in_a_masked_run_too_the_healthy_wait_for_a_failed_party(site, masked):
    def serve(name, block):
        return asyncio.create_task(coblock.serve_async(block, connect=site.address, **masked[name]))

    async def coordinate():
        async with coblock.Session.listen(site.run_file, site.address) as session:
            return await session.solve_async(checkpoint=site.folder / "state")

    divisors = [0, 1, 1]
    healthy = [serve("a", party(1.0)), serve("b", party(2.0))]
    failing = serve("c", party(3.0, lambda: 1 / divisors.pop()))
    assert (await coordinate()).status == (await failing).status == "agent-failed"
    mended = serve("c", party(3.0))
    assert (await coordinate()).prices["power"] == pytest.approx([-2 / 3, 2], rel=1e-5)
    assert [(await agent).status for agent in (*healthy, mended)] == ["optimal"] * 3
