"""What a coordinator can and cannot learn of the costs. docs/privacy.md reports the same."""

import numpy as np
import pytest
from scipy import stats

import attacks
from coblock import Equals, ProxBlock, Rows
from coblock.coordinator.state.checkpoint import Checkpoint
from coblock.protocols.masks.residues import LEAN
from dishonest import Dishonest

COSTS = attacks.draw(8, 0)


@pytest.fixture(scope="module")
def masked():
    return attacks.transcript(COSTS, "masked")


def test_a_straight_line_recovers_every_cost_from_an_open_run():
    found = []
    for pairs in attacks.exchanges(attacks.transcript(COSTS, "open"), "prox").values():
        rho, values, prices = None, [], []
        for question, reply in pairs:
            rho = rho if question.rho is None else question.rho
            if question.round:  # the stiffest probes leave a price few digits
                values += [*reply.values]
                prices += [*(rho * (question.target - reply.values))]
        found.append(attacks.straight_line(values, prices))
    np.testing.assert_allclose(found, COSTS, rtol=1e-9)


def test_a_masked_run_gives_it_no_point_to_fit(masked):
    assert not any(message.numbers.size for message in masked if message.from_agent)
    for name, pairs in attacks.exchanges(masked, "step").items():
        for _, reply in pairs:
            sums, by_row = attacks.read({name: reply}, {name: np.array([0])}, 1)
            assert np.isnan(np.concatenate([*sums.values(), by_row[0]])).all()


def test_what_a_party_sends_is_noise_of_the_same_size_as_the_others(masked):
    steps = attacks.exchanges(masked, "step")
    assert len({tuple(len(reply.masked) for _, reply in pairs) for pairs in steps.values()}) == 1
    for pairs in steps.values():
        sent = b""
        for _, reply in pairs:  # less the unused last byte of each lean number
            data, lean = bytearray(reply.masked), 4 * LEAN.width
            del data[len(data) - lean * len(reply.form.rows) + lean - 1 :: lean]
            sent += data
        assert stats.chisquare(np.bincount(list(sent), minlength=256)).pvalue > 1e-9


def test_swapping_two_models_changes_no_total_and_no_checkpoint(tmp_path):
    views = []
    for number, costs in enumerate([COSTS, COSTS[[5, 1, 2, 3, 4, 0, 6, 7]], COSTS * 1.001]):
        path = tmp_path / str(number)
        steps = attacks.seen_totals(attacks.transcript(costs, "masked", checkpoint=path))
        saved = Checkpoint(path).load()
        totals = np.concatenate([np.append(told, totals) for _, told, totals in steps])
        views.append((totals.tobytes(), saved.state, saved.blocks, saved.each_block))
    assert views[0] == views[1]
    assert views[0][0] != views[2][0] and views[0][1] != views[2][1]


def test_a_fault_cannot_be_used_to_measure_a_party_by_name(cheats):
    hub = Dishonest(attacks.generators(COSTS), {"power": Equals([0.0])})
    hub.muster()
    # The second target overflows just at those whose first answer is beyond ±18.
    program = [[2, "diagonal", [0]], [3, "prox", [1, 2, 0.0]], [4, "times", [3, 1e307]]]
    program += [[5, "prox", [4, 2, 0.0]], [6, "inner", [5, 1]]]
    replies = hub.put(hub.steps("run", {"instructions": program}, {"0": [1.0], "1": [0.0]}))
    assert len({len(reply.masked) for reply in replies.values()}) == 1
    overflowing = (COSTS[:, 1] / (1 + COSTS[:, 0]) > 17.977).sum()
    assert 0 < overflowing < 8 and hub.read(replies)[0]["heads"] == 8 + 2**32 * overflowing


# What masks do not hide. The audit catches those that cheat.


def test_watching_three_parties_gives_their_costs_without_names():
    found = attacks.by_watching(attacks.transcript(COSTS[:3], "masked"), 3, starts=1)
    assert attacks.errors(found, COSTS[:3]).max() < 1e-6


@pytest.mark.parametrize("attack", [attacks.by_steering, lambda c: attacks.by_rounding(c)[0]])
def test_a_dishonest_coordinator_gets_the_costs_without_names(attack, cheats):
    found = attack(COSTS)
    assert attacks.errors(found, COSTS).max() < 1e-6
    np.testing.assert_array_equal(attack(COSTS[::-1]), found)


def test_the_only_party_whose_cost_ties_two_rows_can_be_singled_out(cheats):
    hessian, slope = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([3.0, 4.0])

    def tied(v, rho):
        return np.linalg.solve(hessian + np.diag(rho), rho * v - slope)

    blocks = {"tied": ProxBlock(tied, {"c": Rows([0, 1])})}
    for i in range(6):
        blocks[f"p{i}"] = ProxBlock(lambda v, rho, i=i: (v - i) / 3, {"c": Rows([i % 2])})
    hub = Dishonest(blocks, {"c": Equals(0)})
    hub.muster()
    # Row 1 answers to a change on row 0 through that party alone: once by 1, once by its entry.
    program = [[3, "diagonal", [0]], [4, "prox", [1, 3, 0.0]], [5, "scale", [4, 2]]]
    for result, target in (6, 2), (7, 5):
        program += [
            [8, "prox", [target, 3, 0.0]],
            [8, "subtract", [8, 4]],
            [result, "entries", [8]],
        ]
    public = {"0": [1, 1], "1": [0, 0], "2": [1, 0]}
    _, by_row = hub.read(hub.put(hub.steps("run", {"instructions": program}, public)))
    assert by_row[1, 1] / by_row[1, 0] == pytest.approx(tied(np.zeros(2), np.ones(2))[0])
