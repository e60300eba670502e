"""The real coordinator, made to cheat a little, and records that have been tampered with."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from msgspec import Struct
from msgspec.structs import replace

import attacks
from coblock import Equals, ProxBlock
from coblock.audit import declaration
from coblock.audit.findings import audit
from coblock.coordinator.membership.masking import Incidence
from coblock.coordinator.membership.roster import Roster
from coblock.coordinator.status import Halt, Numerical, Status
from coblock.extend import Method, Progress
from coblock.protocols.keys import KeyPair
from coblock.protocols.records.chain import Record, Writer
from coblock.protocols.records.entries import Answered, Published
from coblock.protocols.wire import messages as m
from coblock.protocols.wire.codec import decode_from_coordinator, encode, pack, unpack
from coblock.testing import Harness
from commands import invoke, refused, solved

COSTS = attacks.draw(4, 0)
NAMES = list(attacks.generators(COSTS))
SAMPLE = Path(__file__).parents[1] / "samples" / "records-v1"


async def cleared(folder, demand=400.0, **options):
    async with Harness(attacks.generators(COSTS), privacy="masked", record=folder) as harness:
        return await harness.solve({"power": Equals([demand])}, **options)


@pytest.fixture
def caught(tmp_path, monkeypatch):
    """Runs the coordinator as it has been patched, and audits it with the real one."""

    async def run(**options):
        await cleared(tmp_path, **options)
        monkeypatch.undo()
        (finding,) = solved("audit", tmp_path / "run.toml", tmp_path, code=3)["runs"]
        return finding

    return run


def at_exchange(monkeypatch, number, cheat):
    """`cheat(roster, questions, ask)` takes the place of that exchange."""
    ask = Roster.ask

    async def cheating(roster, questions):
        if roster._exchange + 1 == number:
            return await cheat(roster, dict(questions), partial(ask, roster))
        return await ask(roster, questions)

    monkeypatch.setattr(Roster, "ask", cheating)


@pytest.mark.parametrize("share", [1e-2, 1e-9])
async def test_a_vector_that_is_off_by_a_billionth_is_caught(caught, monkeypatch, share):
    steps, calls = Incidence.steps, []

    def nudged(incidence, order, vectors):
        calls.append(bool(vectors) and any(own.any() for own in vectors))
        hit = calls[-1] and sum(calls) == 4
        return steps(incidence, order, [own * (1 + share * hit) for own in vectors])

    monkeypatch.setattr(Incidence, "steps", nudged)
    finding = await caught()
    assert finding["exchange"] == 4 + np.flatnonzero(calls)[3] and finding["parties"] == NAMES


async def test_steering_by_the_weights_of_the_acceleration_is_caught(caught, monkeypatch):
    steps = Incidence.steps

    def steered(incidence, order, vectors):
        order = unpack(pack(order), m.Order)
        for _, name, arguments in order.common.get("instructions", ()):
            if name == "mix":
                arguments[1] *= 1 + 1e-6
        return steps(incidence, order, vectors)

    monkeypatch.setattr(Incidence, "steps", steered)
    assert "(mix) has" in (await caught())["message"]


@pytest.mark.parametrize("lie", ["last bit", "instruction", "asked twice", "not counted"])
async def test_what_one_party_alone_is_told_is_caught_with_its_name(caught, monkeypatch, lie):
    async def cheat(roster, questions, ask):
        step = questions["g002"][0]
        if lie == "last bit":
            step = replace(step, rows=np.nextafter(step.rows, np.inf))
        elif lie == "instruction":
            order = unpack(step.order, m.Order)
            order.common["instructions"].append([10**6, "units", []])
            step = replace(step, order=pack(order))
        else:
            roster._exchange += lie == "asked twice"
            await roster._put({"g002": (step, None)}, None)
            roster._exchange -= lie == "asked twice"
        return await ask(questions | {"g002": (step, None)})

    at_exchange(monkeypatch, 5, cheat)
    finding = await caught()
    assert finding["parties"] == ["g002"] and finding["exchange"] in (4, 5)


@pytest.mark.parametrize("pretence", ["muster", "readmission", "numerical", "infeasible", "limit"])
async def test_an_event_that_no_party_had_is_caught(caught, monkeypatch, pretence):
    async def cheat(roster, questions, ask):
        if pretence == "muster":
            return {name: m.Reply(0, 0) for name in await ask(questions)}
        if pretence == "readmission":
            roster.members["g001"]._prepared = False
        else:
            status = {"infeasible": Status.INFEASIBLE, "limit": Status.TIME_LIMIT}.get(pretence)
            if not status:
                await ask(questions)
                raise Numerical(Status.AGENT_FAILED, "Made up.")
            roster.halt(Halt(status, "Made up."))
        return await ask(questions)

    at_exchange(monkeypatch, 6, cheat)
    # If the method gives up at that point, it is the published failure that does not follow.
    assert (await caught())["exchange"] in (6, 7, *[None] * (pretence == "numerical"))


async def test_questions_after_the_end_of_an_honest_run_are_caught(caught, monkeypatch):
    conclude = Roster.conclude

    async def curious(roster, *ending):
        await roster._put({"g003": (m.Enrol(), None)}, None)
        return await conclude(roster, *ending)

    monkeypatch.setattr(Roster, "conclude", curious)
    assert (await caught())["parties"] == ["g003"]


async def test_a_party_that_is_given_another_label_is_named(caught, monkeypatch):
    welcome = Roster._welcome

    def relabelled(roster, member):
        message = decode_from_coordinator(welcome(roster, member))
        return encode(replace(message, label="12:30") if member.name == "g001" else message)

    monkeypatch.setattr(Roster, "_welcome", relabelled)
    assert (await caught(label="12:15", max_rounds=2))["parties"] == ["g001"]


@pytest.mark.parametrize("declared", [400.0, 400.001])
async def test_another_demand_than_the_run_files_is_caught(tmp_path, monkeypatch, declared):
    declare = declaration._declare
    lie = {"power": Equals([declared])}
    monkeypatch.setattr(
        declaration, "_declare", lambda roster, _, given: declare(roster, lie, given)
    )
    await cleared(tmp_path, 400.001)
    (path := tmp_path / "run.toml").write_text(path.read_text().replace("400.001", "400.0"))
    said = invoke("audit", path, tmp_path)
    assert said.exit_code == 3 and "sent to 'g000', 'g001', 'g002', 'g003'" in said.stdout
    assert ("which is not the run file's" in said.stdout) == (declared != 400)


async def test_other_prices_in_its_record_or_its_output_are_caught(caught, monkeypatch, tmp_path):
    result = (await cleared(honest := tmp_path.with_name(tmp_path.name + "-honest"))).to_json()
    for factor, code in (1, 0), (1 + 1e-7, 3):
        prices = {"prices": {"power": [factor * result["prices"]["power"][0]]}}
        (honest / "result.json").write_text(json.dumps(result | prices))
        assert invoke("audit", honest / "run.toml", honest).exit_code == code

    true = declaration.published
    monkeypatch.setattr(
        declaration, "published", lambda own: replace(true(own), prices={"power": np.ones(1)})
    )
    assert "The result does not follow" in (await caught())["message"]


async def test_a_party_that_is_left_out_against_the_run_file_is_caught(tmp_path):
    blocks = attacks.generators(COSTS) | {"x": ProxBlock(lambda v, rho: 1 / 0, {"power": 1})}
    async with Harness(blocks, privacy="masked", record=tmp_path, quorum=3) as harness:
        assert "x" in (await harness.solve({"power": Equals([400.0])})).left_out
    said = invoke("audit", path := tmp_path / "run.toml", tmp_path)
    assert said.exit_code == 0 and "Left out: 'x', as it raised ZeroDivisionError" in said.stdout
    path.write_text(path.read_text().replace("quorum = 3", ""))
    assert invoke("audit", path, tmp_path).exit_code == 3


async def test_a_method_of_the_coordinators_own_is_refused_plainly(tmp_path):
    class Own(Method):
        name, state_type, from_totals = "own", Struct, True

        async def start(self, run, warm):
            return {}

        async def step(self, run, state):
            return state, Progress(0, 0, Status.OPTIMAL)

    await cleared(tmp_path, method=Own())
    assert "does not cover 'own'" in refused("audit", tmp_path / "run.toml", tmp_path)


def offsets(path):
    """Where each entry ends."""
    return [start + length + 64 for start, length in Record(path)._places]


@pytest.mark.parametrize("side", ["agent-g001", "coordinator"])
async def test_a_record_that_is_missing_cut_or_changed_is_named(tmp_path, side):
    await cleared(tmp_path)
    (path,) = tmp_path.glob(f"*.{side}.record")
    whole, ends, rng = path.read_bytes(), offsets(path), np.random.default_rng(0)
    command = "audit", tmp_path / "run.toml", tmp_path
    for end in 0, 10, ends[0] - 1, ends[0], ends[1], ends[len(ends) // 2], ends[-2], len(whole) - 1:
        path.write_bytes(whole[:end])
        assert path.name in refused(*command), end
    for at in 3, 15, ends[1], ends[2] - 1, len(whole) - 1, *rng.integers(len(whole), size=20):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        assert path.name in refused(*command), at
    path.write_bytes(whole[: ends[2]] + whole[ends[3] :])
    assert "has been changed, in entry 4 of" in refused(*command)
    path.write_bytes(whole.replace(b"record 1", b"record 2", 1))
    assert "version 2, which needs a later coblock than this one, 0." in refused(*command)

    path.write_bytes(whole)
    entries = list(map(Record(path).__getitem__, range(len(ends))))
    for keys in KeyPair.generate(), None:  # written anew by somebody else
        path.unlink()
        forged = Writer(path, keys, entries[0].party, entries[0].run_id)
        list(map(forged.add, entries[1:]))
        assert f"{path.name} is not signed with the key" in refused(*command)
    path.unlink()
    assert (
        "'g001' is missing" if "agent" in side else "coordinator's record is missing"
    ) in refused(*command)


def test_paths_that_hold_no_record_are_named(tmp_path):
    (tmp_path / "other.json").write_text("[1]")
    for path, complaint in [
        (tmp_path, "no record in"),
        (tmp_path / "none", "There is no record"),
        (tmp_path / "other.json", "neither a record nor"),
        (SAMPLE / "run.toml", "is no record"),
    ]:
        assert complaint in refused("audit", SAMPLE / "run.toml", path)
    assert "no record of a run 'noon'" in refused(
        "audit", SAMPLE / "run.toml", SAMPLE, "--run", "noon"
    )


def test_records_of_version_1_open_whole():
    """Only the release that ran it can rerun it, so this goes as far as adding up its totals."""
    records = {own.heading.party: own for own in map(Record, SAMPLE.glob("*.record"))}
    entries = {name: list(map(own.__getitem__, range(len(own)))) for name, own in records.items()}
    (result,) = (own for own in entries.pop(None) if isinstance(own, Published))
    assert (result.status, result.rounds) == ("round-limit", 1)
    last = {
        name: [e.answer for e in own if isinstance(e, Answered)][-1]
        for name, own in entries.items()
    }
    sums, _ = attacks.read(last, dict.fromkeys(last, np.array([0])), 1)
    assert sums["heads"] == 3
    (finding,) = audit(SAMPLE / "run.toml", SAMPLE)
    assert "record" not in finding.message and finding.exchanges >= 3


async def test_records_that_do_not_belong_together_are_named(tmp_path, monkeypatch):
    await cleared(tmp_path, max_rounds=2)
    (path,), run_file = tmp_path.glob("*g001.record"), tmp_path / "run.toml"
    (copy := tmp_path / "copy.record").write_bytes(path.read_bytes())
    assert invoke("audit", run_file, tmp_path).exit_code == 0
    copy.write_bytes(path.read_bytes()[: offsets(path)[3]])
    assert "which is of the same side and run" in refused("audit", run_file, tmp_path)
    copy.unlink()
    stated = run_file.read_text()
    run_file.write_text(stated.replace("agents.g001", "agents.other"))
    assert "is of agent 'g001', whom" in refused("audit", run_file, tmp_path)
    run_file.write_text(stated + "[agents.more]")
    assert "agents are not those of" in refused("audit", run_file, tmp_path)
    run_file.write_text(stated.replace("400.0", "401.0"))
    monkeypatch.setattr("coblock.audit.findings.VERSION", "9.0")
    assert "this is coblock 9.0: audit it with" in refused("audit", run_file, tmp_path)


async def test_a_coordinator_whose_disk_fills_goes_on_and_its_record_is_found_cut(
    tmp_path, monkeypatch
):
    add = Writer.add

    def full(writer, entry):
        if getattr(entry, "exchange", 0) == 6:
            raise OSError(28, "No space left on device")
        add(writer, entry)

    monkeypatch.setattr(Writer, "add", full)
    assert (await cleared(tmp_path)).status == "optimal"
    assert "coordinator.record is cut short" in refused("audit", tmp_path / "run.toml", tmp_path)
