"""HiGHS is shared with the caller."""

from concurrent.futures import ThreadPoolExecutor

import highspy
import pytest

from coblock.apps.scopf import scopf


def theirs(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(1, 2)
    return highs.run() == highspy.HighsStatus.kOk


def ours():
    result = scopf("three-bus", ramp=0.05, agents=0)
    return result.status == "optimal" and bool(result.redispatch)


@pytest.mark.parametrize("order", ["ours 2 ours 2", "2 ours 2", "1 ours 1", "ours 3"])
def test_solves_with_any_count_of_threads_may_come_before_and_after(order):
    def steps():
        return [ours() if step == "ours" else theirs(int(step)) for step in order.split()]

    with ThreadPoolExecutor(1) as thread:  # which has a scheduler of its own
        assert all(thread.submit(steps).result())
