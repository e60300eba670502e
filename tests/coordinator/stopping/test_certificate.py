"""The gap and the saving at chosen answers, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import coblock
from coblock import Agree, Block, Equals, ProxBlock
from coblock.coordinator.methods.auto.iteration import Auto
from coblock.coordinator.run.answer import Answer, Question, Weights
from coblock.coordinator.stopping.certificate import Certificate
from coblock.coordinator.stopping.residuals import row_norms, summarise
from coblock.extend import Progress


def measured(blocks, couplings, target, rho, privacy="open"):
    """The saving and the gap, where every block is asked for the same target."""
    found = []

    class Once(Auto):
        async def step(self, run, state):
            space, rows = run.space, run.layout.rows
            weights = Weights(space, np.full(rows, rho), np.ones(rows))
            question = Question(space.spread(np.array(target)), weights.metric)
            values = await run.answer(question.target, question.metric)
            answer = Answer(space, question, values, weights, np.zeros(rows))
            summary = await summarise(run.layout, answer)
            certificate = Certificate(run, answer, summary, await row_norms(space, answer, summary))
            saving = await certificate.saving()
            gap = saving and (await certificate.gap(saving, 100 * saving))[0]
            found.extend([saving, gap + await certificate.violation_worth()])
            return state, Progress(0, 0, coblock.Status.INTERRUPTED)

    coblock.solve(blocks, couplings, method=Once(), privacy=privacy)
    return found


def bowl(curvature, centre):
    return ProxBlock(lambda v, rho: (curvature * centre + rho * v) / (curvature + rho), {"x": 1})


@pytest.mark.parametrize("privacy", ["open", "masked"])
@pytest.mark.parametrize("rho", [1e-3, 1.0, 30.0])
def test_the_gap_bounds_the_error_of_blocks_that_tell_no_cost(rho, privacy):
    curvatures, centres = np.array([1.0, 2, 4]), np.array([3.0, 1, -2])
    blocks = {str(c): bowl(c, centre) for c, centre in zip(curvatures, centres, strict=True)}
    saving, gap = measured(blocks, {"x": Agree()}, [5.0], rho, privacy)

    def cost(x):
        return curvatures @ (x - centres) ** 2 / 2

    x = (curvatures * centres + rho * 5) / (curvatures + rho)
    assert abs(cost(x) - cost(curvatures @ centres / 7)) <= gap <= 10 * cost(x.mean())
    assert 0 < saving <= 0.75 * cost(x)  # which halved prices save


def test_prices_that_limits_alone_bear_save_nothing():
    pinned = {n: ProxBlock(lambda v, rho: np.clip(v, 0, 1), {"x": 1}) for n in "ab"}
    assert measured(pinned, {"x": Equals(2)}, [1e9], 1.0)[0] == 0


def test_a_block_that_moves_without_end_does_not_inflate_the_saving():
    blocks = {"bowl": bowl(1.0, 1e6), "market": ProxBlock(lambda v, rho: v - 1 / rho, {"x": 1})}
    saving, _ = measured(blocks, {"x": Equals(2e6)}, [1e6 + 1e5], 1e-5)
    assert saving == pytest.approx(0.25, rel=0.01)  # the bowl's alone, from a price of 1 to 0.5


def test_the_gap_sees_along_a_valley_that_the_prices_hardly_show():
    x, y = cp.Variable(2), cp.Variable(2)
    blocks = {
        name: Block(cp.square(cp.sum(w) - side) + 1e-9 * cp.square(w[0] - w[1] - 1e4), [], {"w": w})
        for name, w, side in (("x", x, 1), ("y", y, -1))
    }
    _, gap = measured(blocks, {"w": Agree()}, [0.0, 0.0], 1.0)
    shallow = {
        n: Block(cp.square(cp.sum(w) - s), [], {"w": w}) for n, w, s in (("x", x, 1), ("y", y, -1))
    }
    beyond = gap - measured(shallow, {"w": Agree()}, [0.0, 0.0], 1.0)[1]
    assert 1 <= beyond / (2 * 1e-9 * 1e4**2) <= 3  # what the blocks gain along the valley
