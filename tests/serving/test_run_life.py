"""From one run to the next: fresh data, final answers, and members that change."""

import asyncio
import contextlib
import errno
import json
import logging
import time

import pytest

import coblock
from coblock.agents.faults import BlockFailure
from coblock.agents.host import Disclosure
from coblock.agents.masked.guard import Guard
from coblock.agents.participant import Participant
from coblock.coordinator.membership.roster import Roster
from coblock.protocols.wire import messages as m
from commands import refused, solved
from market import until

both = pytest.mark.parametrize("privacy", ["open", "masked"])


@both
async def test_each_run_reads_the_modules_that_the_blocks_file_imports(market, privacy):
    here = market("abc", privacy)
    here.start()
    for centre in 2.5, 3.5, 4.5:  # within one second, and of one length
        here.set_centre("b", centre)
        here.assert_cleared(await here.clear())


async def test_data_that_change_before_the_first_run_are_used(market, caplog):
    caplog.set_level(logging.INFO, "coblock")
    here = market("abc")
    here.start()
    async with here.listen() as session:
        await until(lambda: caplog.text.count("joined the coordinator") == 3)
        here.set_centre("a", 7.0)
        here.assert_cleared(await session.solve_async())


@both
async def test_each_solve_of_a_session_has_the_files_as_they_are(market, privacy):
    here = market("abc", privacy)
    here.start()
    async with here.listen() as session:
        for centre in 3.0, 8.0:
            here.set_centre("c", centre)
            here.assert_cleared(await session.solve_async())


@pytest.mark.parametrize("ending", ["paused", "killed"])
async def test_a_run_that_follows_an_unfinished_one_has_new_data(market, ending):
    here = market("abc")
    here.start()
    async with here.listen(checkpoint=here.folder / "state") as session:

        def stop(latest):
            if ending == "killed":
                session._roster._port.send = lambda peer, data: False
                raise ConnectionError
            return True

        with contextlib.suppress(ConnectionError):
            await session.solve_async(callback=stop)
    here.set_centre("a", 6.0)
    here.assert_cleared(await here.clear())
    first = "interrupted" if ending == "paused" else "failed"
    assert [own.status for own in here.heard["a"]] == [first, "optimal"]


def test_a_coordinator_cannot_have_one_party_load_new_data_within_a_run():
    builds = []

    def block():
        builds.append(None)
        return coblock.ProxBlock(lambda v, rho: v, {"power": 1})

    party = Participant("a", {"a": block}, Disclosure(), renew=Guard)

    def ask(question):
        party.open(question.run_id, "", asked=True)
        party.answer(m.Request(1, 1, question))

    party.load()
    ask(m.Begin("first")), ask(m.Begin("first")), ask(m.Prepare(run_id="first"))
    party.end(m.Stop("agent-failed"), told=False)  # the coordinator fell silent for it alone
    party.load(), ask(m.Begin("first"))
    assert len(builds) == 2
    ask(m.Begin("second"))
    party.end(m.Stop("optimal", "", "second"))
    for run_id in "first", "second":
        with pytest.raises(BlockFailure, match="that run is not open"):
            ask(m.Begin(run_id))
    assert len(builds) == 3


@both
@pytest.mark.parametrize("moment", ["settling", "closing"])
async def test_optimal_is_final_though_a_party_dies_at_the_close(
    market, privacy, moment, monkeypatch
):
    here, transmit = market("abc", privacy), Roster._transmit
    monkeypatch.setattr("coblock.coordinator.membership.roster.TAKEOVER_BEATS", 1)

    def fatal(roster, member):
        question = member.question
        settling = isinstance(question, m.Settle) or b"conclude" in getattr(question, "order", b"")
        if member.name == "c" and (
            settling if moment == "settling" else isinstance(question, m.Close)
        ):
            here.agents["c"].cancel()
        else:
            transmit(roster, member)

    monkeypatch.setattr(Roster, "_transmit", fatal)
    here.start()
    async with here.listen(deadline=1.5) as session:  # it stays, so only a notice can tell them
        result = await session.solve_async(label="12:15")
        await until(lambda: here.heard["a"] and here.heard["b"])
    assert result.status == ("agent-failed" if moment == "settling" else "optimal")
    assert "Agent 'c'" in result.message and result.label == "12:15"
    for name in "ab":
        assert here.statuses(name, result) == [result.status]
        own = here.file(name)
        assert (own["status"], own["run_id"], own["label"]) == (
            result.status,
            result.run_id,
            "12:15",
        )
        assert bool(own["blocks"][name]["solution"]) == (moment == "closing")


async def test_an_agent_that_is_restarted_after_the_close_keeps_its_optimal_file(market, caplog):
    caplog.set_level(logging.INFO, "coblock")
    here = market("abc")
    here.start()
    async with here.listen() as session:
        result = await session.solve_async()
        await here.stop("a")
        here.start("a", stay=False)
        await until(lambda: "'a' rejoined" in caplog.text)
    await here.agents["a"]
    assert (here.file("a")["status"], here.file("a")["run_id"]) == ("optimal", result.run_id)


async def test_a_party_that_is_cut_off_before_any_question_drops_the_last_answer(market):
    here = market("abc")
    here.start(patience=0.5)
    here.assert_cleared(await here.clear(label="first"))
    await here.stop("c")
    async with here.listen(label="second") as session:
        solving = asyncio.create_task(session.solve_async())
        await until(lambda: here.file("a")["status"] == "running")
        session._roster._port.send = lambda peer, data: False
        await until(lambda: here.file("a")["status"] == "agent-failed")
        solving.cancel()
        await asyncio.wait([solving])
    assert here.file("a")["label"] == "second"


def test_a_coordinator_that_stops_on_bad_input_withdraws_its_last_answer(site):
    out = site.folder / "out"
    solved("run", site.run_file, "--agents", 0, "--out", out)
    site.run_file.write_text("nonsense")
    refused(
        "coordinator", site.run_file, "--listen", site.address, "--out", out, "--label", "12:30"
    )
    left = json.loads((out / "result.json").read_text())
    assert (left["status"], left["label"], left["prices"]) == ("failed", "12:30", {})
    assert "not valid TOML" in left["message"] and not (out / "prices.csv").exists()


def test_two_coordinators_cannot_share_a_checkpoint_or_a_folder(site):
    first = site.coordinator("--checkpoint", "state", "--out", "out")
    site.wait_for(".state.lock")
    command = "coordinator", site.run_file, "--listen", "tcp://127.0.0.1:*", "--wait", 0.1
    assert "Another coordinator is using" in refused(
        *command, "--checkpoint", site.folder / "state"
    )
    assert "Another coordinator is writing" in refused(*command, "--out", site.folder / "out")
    assert "is writing" in refused("run", site.run_file, "--out", site.folder / "out")
    first.kill(), first.wait()
    solved(*command, "--checkpoint", site.folder / "state", "--out", site.folder / "out", code=5)
    assert not list(site.folder.rglob("*.lock"))


async def test_members_and_keys_change_while_the_others_stay(market, caplog):
    caplog.set_level(logging.INFO, "coblock")
    here = market("abc")
    rolling = dict.fromkeys(("checkpoint", "warm"), here.folder / "state")
    here.start()
    here.assert_cleared(await here.clear(**rolling))
    here.add("d", 0.5)
    here.start("d")
    here.assert_cleared(await here.clear(**rolling))
    here.new_key("b")
    here.assert_cleared(await here.clear(**rolling))
    await here.stop("a")
    del here.stated["agents"]["a"], here.centres["a"]
    here.write()
    here.assert_cleared(last := await here.clear(**rolling))
    assert caplog.text.count("Starting from the checkpoint's prices") == 2
    assert here.audit(last).verdict == "followed"
    assert [own.status for own in here.heard["c"]] == ["optimal"] * 4


async def test_a_full_disk_is_one_partys_own_failure(market, monkeypatch):
    here = market("abc")
    here.start()
    here.assert_cleared(await here.clear())
    with monkeypatch.context() as patch:
        from coblock.serving.agent_result import replace_file

        def full_at_b(path, *parts):
            if path.name == "b.json":
                raise OSError(errno.ENOSPC, "No space left on device")
            replace_file(path, *parts)

        patch.setattr("coblock.serving.agent_result.replace_file", full_at_b)
        here.assert_cleared(result := await here.clear())
    assert "'b' has not taken its result: it cannot write its result (No space" in result.message
    assert not here.has("b", "b.json") and here.statuses("b", result) == ["optimal"]
    here.assert_cleared(result := await here.clear())
    assert here.file("b")["run_id"] == result.run_id


async def test_a_party_that_cannot_keep_its_record_answers_nothing(market, monkeypatch):
    here = market("abcd", quorum=3)
    here.start("a", "b", "c")
    here.start("d", record=(own := here.folder / "elsewhere"))
    await until(own.exists)
    own.rename(here.folder / "gone")
    here.assert_cleared(result := await here.clear(), without="d")
    assert "it cannot write its record" in result.left_out["d"] and not here.has("d", "solving")


async def test_a_callback_that_raises_undoes_nobodys_answer(market):
    here = market("abc", "open")
    here.start("a", "b")
    here.start("c", callback=lambda own: 1 / 0)
    here.assert_cleared(result := await here.clear())
    assert "'c' has not taken its result: it raised ZeroDivisionError" in result.message
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(asyncio.shield(here.agents["c"]), 0.3)
    assert not here.agents["c"].done()


async def test_a_slow_callback_is_not_cut_off_by_the_end_of_the_run(market, monkeypatch):
    monkeypatch.setattr("coblock.agents.worker._GRACE_SECONDS", 0.01)
    here, done = market("ab", "open"), []
    here.start("a")
    here.start("b", stay=False, callback=lambda own: time.sleep(2) or done.append(own.status))
    assert "'b' has not taken its result" in (await here.clear(deadline=1)).message
    assert (await here.agents["b"]).status == "optimal" and done == ["optimal"]


def test_a_build_that_ends_late_does_not_replace_the_next_runs():
    def block():
        number = next(numbers)
        if number == 1:  # meanwhile the next run begins, and is built
            begin("second")
        return coblock.ProxBlock(lambda v, rho: v, {"power": 1 + number})

    def begin(run_id):
        party.open(run_id, "", asked=True)
        party.answer(m.Request(1, 1, m.Begin(run_id)))

    numbers, party = iter(range(3)), Participant("a", {"a": block}, Disclosure(), renew=Guard)
    party.load()
    with pytest.raises(BlockFailure, match="ended while it built"):
        begin("first")
    assert party.hello(0).blocks[0].touches[0].shape == (3,)


async def test_a_party_whose_solve_outlasts_a_paused_run_has_not_failed(market, caplog):
    here = market("abc")
    (hang := here.folder / "a" / "hang").touch()
    here.start(stay=False)
    async with here.listen(checkpoint=here.folder / "state") as session:
        assert (await session.solve_async(deadline=1)).status == "agent-failed"
        await until(lambda: here.heard["a"])
        hang.unlink()
        await asyncio.sleep(0.2)
    here.assert_cleared(await here.clear(wait=5))
    assert "Block 'a' failed" not in caplog.text


async def test_a_peers_file_that_cannot_be_read_costs_one_party_one_run(market, caplog):
    caplog.set_level(logging.INFO, "coblock")
    here = market("abcd", quorum=3)
    (own := here.folder / "own.toml").write_text(here.run_file.read_text())
    here.start("a", "b", "c")
    here.start("d", peers=own)
    async with here.listen() as session:
        await until(lambda: caplog.text.count("joined the coordinator") == 4)
        own.write_text("half written")
        here.assert_cleared(result := await session.solve_async(), without="d")
        assert "cannot read its key or its peers" in result.left_out["d"]
    await until(lambda: here.file("d")["status"] == "agent-failed")
    own.write_text(here.run_file.read_text())
    here.assert_cleared(await here.clear())
