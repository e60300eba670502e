"""What a dishonest coordinator gets from parties that were given their peers.

The local part here is the worst that there could be: it hands over each block's bare answer.
"""

from itertools import combinations

import numpy as np
import pytest
from msgspec.structs import replace
from scipy import stats
from scipy.sparse import csgraph

from coblock import Equals, ProxBlock, Rows
from coblock.agents.faults import BlockFailure
from coblock.agents.masked.guard import Guard
from coblock.protocols.entrywise import Summands
from coblock.protocols.keys import KeyPair
from coblock.protocols.masks import masker
from coblock.protocols.masks.groups import neighbours
from coblock.protocols.masks.pairs import Secrets
from coblock.protocols.wire import messages as m
from dishonest import Dishonest

ROWS = {"a": [0, 1], "b": [0, 1, 2], "c": [0, 2], "d": [0, 1, 2]}
CENTRES = {"a": 1.0, "b": 10.0, "c": 100.0, "d": 1000.0}
TARGET = {"target": [2.0, 4.0, 6.0]}
TOTALS = [[559.5], [511.5], [564.0]]


class Bare:
    def __init__(self, blocks):
        self.accuracy = 0.5

    def open(self):
        pass

    def run(self, step, common, by_entry):
        if step == "settle":
            yield m.Settle("optimal", True)
            return Summands()
        target = by_entry["target"]
        values = (yield m.Prox(target, np.ones(target.size), self.accuracy)).values
        return Summands({"first": values[:1]}, {"values": values})


@pytest.fixture(autouse=True)
def bare(monkeypatch):
    monkeypatch.setattr("coblock.agents.masked.party.LocalPart", Bare)


def block(centre, rows):
    return ProxBlock(
        lambda v, rho: (rho * v + centre) / (rho + 1), {"c": Rows(rows)}, cost=lambda x: centre
    )


def table(names="abcd", **terms):
    blocks = {name: block(CENTRES[name], ROWS[name]) for name in names}
    return Dishonest(blocks, {"c": Equals(np.zeros(3))}, **terms)


@pytest.fixture
def mustered():
    hub = table()
    hub.muster()
    return hub


def asked(hub, **by_row):
    return hub.put(hub.steps("prox", {}, by_row or TARGET))


def is_noise(read):
    sums, by_row = read
    return all(np.isnan(own).all() for own in sums.values()) and np.isnan(by_row).all()


def refusal(cause):
    return pytest.raises(BlockFailure, match=f"it refuses to go on, as .*{cause}")


def test_all_replies_give_the_totals_and_fewer_give_nothing(mustered):
    replies = asked(mustered)
    np.testing.assert_array_equal(mustered.read(replies)[1], TOTALS)
    for size in 1, 2, 3:
        for names in combinations(replies, size):
            sums, by_row = mustered.read({name: replies[name] for name in names})
            assert np.isnan(sums["first"])
            for row, total in enumerate(by_row[:, 0]):
                touching = {name for name in ROWS if row in ROWS[name]}
                assert np.isnan(total) == bool(touching & set(names) and touching - set(names))


def test_a_repeated_question_gets_new_noise_each_time(mustered):
    sent = np.array([list(asked(mustered)["a"].masked) for _ in range(400)], np.uint8)
    assert len(np.unique(sent, axis=0)) == len(sent)
    # Each lean number ends in the unused eighth byte of a 56-bit residue.
    sent = np.delete(sent, [-41, -1], axis=1)
    ones = np.unpackbits(sent, axis=1).mean(axis=0)
    assert abs(ones - 0.5).max() < 7 * 0.5 / np.sqrt(len(sent))
    for noise in sent, sent[1:] - sent[:-1]:
        assert stats.chisquare(np.bincount(noise.ravel(), minlength=256)).pvalue > 1e-9


@pytest.mark.parametrize("lie", ["row", "common", "extra step", "extra opening"])
def test_a_party_that_was_told_something_else_spoils_this_total_and_all_later(mustered, lie):
    steps = mustered.steps("prox", {}, TARGET)
    if lie == "row":  # it touches row 1, and spoils row 0 too
        steps["a"] = replace(steps["a"], rows=steps["a"].rows + np.array([0, 1e-12]))
    elif lie == "common":
        steps["a"] = mustered.steps("prox", {"any": 1}, TARGET)["a"]
    else:
        mustered.ask("a", steps["a"] if lie == "extra step" else m.Prepare(run_id="run"))
    for replies in mustered.put(steps), asked(mustered):
        sums, by_row = mustered.read(replies)
        assert is_noise((sums, by_row[:2])) and by_row[2] == TOTALS[2]  # row 2 is without it


def test_parties_that_share_no_row_cannot_be_told_different_things_either():
    rows = {"a": [0], "b": [0], "c": [1], "d": [1]}
    hub = Dishonest({n: block(1.0, own) for n, own in rows.items()}, {"c": Equals(0)})
    hub.muster()
    steps, others = (hub.steps("prox", {}, {"target": [x, 1.0]}) for x in (1.0, 2.0))
    sums, _ = hub.read(hub.put(steps | {name: others[name] for name in "ab"}))
    assert np.isnan(sums["first"])


@pytest.mark.parametrize(
    "question",
    [
        m.Prox(np.ones(2), np.ones(2)),
        m.Nearest(np.ones(2), np.ones(2)),
        m.Project(np.ones(2), np.ones(2)),
        m.Call("any", [{}]),
        m.Call("any", [{}], summed=True),
        m.Settle("optimal", True),
    ],
)
def test_an_open_question_is_refused(mustered, question):
    for hub in table(), mustered:
        with refusal("not masked"):
            hub.ask("a", question)


@pytest.mark.parametrize("places", [np.array([2]), np.array([-1]), np.zeros(9, int), [0], None])
def test_only_what_was_sent_can_be_asked_for_again(mustered, places):
    asked(mustered)
    with refusal("asked again for what it never sent"):
        mustered.put(mustered.steps("", {"sums": places}, {"wanted": np.zeros(3)}, "again"))


def test_parameters_are_refused(mustered):
    with refusal("single it out"):
        mustered.ask("a", m.Prepare({"a": {"limit": np.zeros(1)}}, "run"))


def test_another_set_of_parties_is_refused():
    hub = table()
    fewer = hub.incidence_of(
        {name: hub.party(name).announced for name in "abc"}
        | {"e": (replace(hub.party("d").announced[0], name="e"),)}
    )
    keys = hub.enrol()
    keys["e"] = keys.pop("d")
    with refusal("not those of its own run file: see 'd', 'e'"):
        hub.ask("a", hub.roll(keys, fewer))


def test_the_coordinator_cannot_name_itself_as_a_neighbour():
    hub = table()
    with refusal("another key for 'b'"):
        hub.ask("a", hub.roll(hub.enrol() | {"b": Secrets(bytes(32)).public}))


def test_too_few_parties_are_refused():
    for hub in table("bd"), table(colluders=3):
        with refusal("too few"):
            hub.muster()


def test_a_fresh_key_of_the_coordinators_own_fails_the_roll_call():
    hub = table()
    keys = hub.enrol()
    forged = keys | {"b": keys["b"][:32] + Secrets(bytes(32)).public[32:]}
    hub.muster({name: hub.roll(forged if name == "a" else keys) for name in keys})
    with refusal("roll call failed"):
        asked(hub)


@pytest.mark.parametrize("deceived", ["a", "abc"])
def test_hiding_a_party_from_a_row_fails_the_roll_call(deceived):
    """Or row 1 would be a's and b's alone, and three such pairs would give each one's entry."""
    hub = table()
    announced = hub.announced()
    lie = hub.incidence_of(announced | {"d": (replace(announced["c"][0], name="d"),)})
    with refusal("misstates its rows"):
        hub.ask("d", hub.roll(hub.enrol(), lie))
    hub.restart("d")
    keys = hub.enrol()
    hub.muster({name: hub.roll(keys, lie if name in deceived else None) for name in keys})
    for name, step in hub.steps("prox", {}, TARGET).items():
        for _ in range(2):  # there is no second guess
            with refusal("roll call failed"):
                hub.ask(name, step)


def test_a_row_of_its_own_is_refused_by_name():
    hub = table()
    lies = {"group": np.array([0, 1, 2]), "sizes": np.array([4, 1, 3])}
    with refusal("alone touches row 1 of coupling 'c'"):
        hub.ask("a", hub.roll(hub.enrol(), members=np.array([0, 1, 2, 3, 0, 1, 2, 3]), **lies))


def test_another_shape_is_refused():
    with refusal("another shape for coupling 'c'"):
        table(shapes={"c": (4,)}).muster()


@pytest.mark.parametrize(
    "lies",
    [
        {"keys": b""},
        {"group": np.array([0, 1, 9])},
        {"group": np.array([0])},
        {"sizes": np.array([4, -3, 9])},
        {"members": np.array([0, 1, 1, 3, 0, 1, 3, 1, 2, 3])},
        {"parties": ["b", "a", "c", "d"]},
        {"shapes": "x"},
    ],
)
def test_a_malformed_muster_is_refused(lies):
    hub = table()
    with refusal("malformed"):
        hub.ask("a", hub.roll(hub.enrol(), **lies))


def test_a_muster_cannot_be_replayed_to_use_its_masks_again():
    hub = table()
    old = hub.roll(hub.enrol())
    hub.muster(dict.fromkeys(hub.parties, old))
    assert hub.ask("a", old).masked is None
    hub.restart("a")
    assert hub.ask("a", old).masked is None
    hub.enrol()
    with refusal("fresh key"):
        hub.ask("a", old)


def test_one_party_cannot_be_made_to_start_afresh_alone():
    hub = table()
    keys = hub.enrol()
    hub.muster(dict.fromkeys(keys, hub.roll(keys)))
    asked(hub)
    hub.restart("a")
    assert asked(hub)["a"].masked is None
    hub.muster({"a": hub.roll(keys | {"a": hub.ask("a", m.Enrol()).masked})})
    with refusal("roll call failed"):
        asked(hub)


def test_colluders_learn_only_the_total_of_the_others(mustered, monkeypatch):
    replies, stream = asked(mustered), masker.stream
    # They know every stream that one of them draws, so take those out of the others' replies.
    for name in "ab":
        own = mustered.party(name)._mustered
        known = {own.masker._shared[other] for other in (2, 3)}
        monkeypatch.setattr(
            masker,
            "stream",
            lambda key, at, n, k=known: bytes(n) if key in k else stream(key, at, n),
        )
        replies[name] = replace(replies[name], masked=own.masker.hide(*own.last))
    assert is_noise(({}, mustered.read({"a": replies["a"]})[1][:2]))
    sums, by_row = mustered.read({name: replies[name] for name in "ab"})
    assert sums["first"] == by_row[0] == 1.5 + 6


@pytest.mark.parametrize(("count", "colluders"), [(3, 1), (12, 1), (14, 9), (200, 1), (1000, 40)])
def test_the_honest_stay_connected_on_few_neighbours(count, colluders):
    linked = np.zeros((count, count), bool)
    for own in range(count):
        linked[own, list(neighbours(range(count), own, colluders))] = True
    degree = int(linked[0].sum())
    assert (linked == linked.T).all()
    assert colluders < degree <= max(4, np.log2(count) + 2, colluders + 2)
    # The worst that they can do is to stand in two unbroken stretches of the ring.
    for first in range(degree):
        gone = [*range(first), *range(count // 2, count // 2 + degree - 1 - first)]
        kept = np.setdiff1d(range(count), gone)
        assert csgraph.connected_components(linked[np.ix_(kept, kept)])[0] == 1


@pytest.mark.parametrize(("revealing", "cost"), [("abcd", 1111), ("abc", np.nan), ("a", np.nan)])
def test_the_total_cost_needs_everyone(revealing, cost):
    hub = table(revealing=revealing)
    hub.muster()
    asked(hub)
    replies = hub.put(hub.steps("settle", {}, {}, "conclude"))
    sums, _ = hub.read(replies)
    np.testing.assert_array_equal([sums["heads"], sums["cost"]], [[4], [cost]])
    assert {(len(r.masked), r.costs, r.payloads, r.sealed) for r in replies.values()} == {
        (544, None, None, None)
    }


def test_an_answer_from_before_a_muster_reaches_no_total(monkeypatch):
    """Else one party could be led elsewhere under spoiled masks, and show after a new muster."""
    hub, accuracies = table(revealing="abcd"), []
    hub.muster()
    asked(hub)
    hub.ask("a", hub.steps("prox", {}, {"target": [9.0, 9.0, 9.0]})["a"])
    hub.muster()
    assert np.isnan(hub.read(hub.put(hub.steps("settle", {}, {}, "conclude")))[0]["cost"])
    own = hub.party("a")._ask_blocks
    monkeypatch.setattr(
        hub.party("a"), "_ask_blocks", lambda q: accuracies.append(q.accuracy) or own(q)
    )
    asked(hub), asked(hub)
    assert accuracies == [0.0, 0.5]


def test_hello_and_replies_show_no_norms_digest_or_seconds(mustered):
    pair = KeyPair.generate()
    info = m.BlockInfo("a", (m.Touch("c", (2,), None, np.array([4.0, 16.0])),), "digest of data")
    told = Guard(pair, {"a": pair.public}).announced(info)
    assert told.touches == (m.Touch("c", (2,)),)
    assert told.fingerprint not in ("", info.fingerprint)
    replies = [mustered.ask("a", m.Prepare(run_id="run")), *asked(mustered).values()]
    assert {reply.seconds for reply in replies} == {0.0}
