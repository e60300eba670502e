"""`verbose=True`. The commands' use of the same display is tested in cli/."""

import io
import logging
import sys

import numpy as np
import pytest

import coblock
from coblock import Equals, InputError, ProxBlock, Session
from coblock.apps.scopf import scopf
from coblock.protocols.events import progress
from coblock.testing import Harness

LOAD = {"load": Equals(np.array([1.0, 2.0]))}


def bowls():
    return {
        name: ProxBlock(lambda v, rho, a=a: np.clip(rho * v / (rho + a), 0, 1.2), {"load": 2})
        for name, a in (("a", 1.0), ("b", 30.0))
    }


def test_the_callback_sees_every_round_and_can_stop_the_run(capsys):
    seen = []

    def stop_at_two(latest):
        seen.append(latest.number)
        return latest.number == 2

    coblock.solve(bowls(), LOAD, verbose=True, callback=stop_at_two)
    first, second, last = capsys.readouterr().err.splitlines()
    assert seen == [1, 2] and "round 1" in first and "round 2" in second
    assert "interrupted after 2 rounds" in last and last.endswith("Stopped by the callback.")


def test_only_the_solve_that_asks_is_shown(capsys):
    with Session(bowls()) as session:
        session.solve(LOAD, verbose=True)
        assert "optimal" in capsys.readouterr().err
        session.solve(LOAD)
    assert capsys.readouterr() == ("", "")


async def test_the_harness(capsys):
    async with Harness(bowls()) as harness:
        await harness.solve(LOAD, verbose=True)
    assert "optimal" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["cuts", "central"])
def test_an_application(method, capsys):
    result = scopf("three-bus", method=method, verbose=True)
    assert f"Ended as {result.status}" in capsys.readouterr().err.splitlines()[-1]


async def test_a_notebook_has_a_running_loop_and_may_claim_to_be_a_terminal(monkeypatch):
    class Cell(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", cell := Cell())
    coblock.solve(bowls(), LOAD, verbose=True)
    assert "primal" in cell.getvalue() and "\x1b" not in cell.getvalue()


def test_a_long_round_is_tallied_and_logging_is_left_as_it_was(capsys, monkeypatch):
    log = logging.getLogger("coblock")
    monkeypatch.setattr(log, "propagate", False)  # past pytest's own handlers
    monkeypatch.setattr(log, "handlers", [])
    coblock.solve(bowls(), LOAD, verbose=True, callback=lambda _: progress("outages", 3, 9, 5))
    assert "3 of 9 outages" in capsys.readouterr().err
    assert not log.handlers and log.getChild("progress").level == logging.NOTSET


@pytest.mark.parametrize("wrong", [{"verbose": "no"}, {"verbose": True, "callback": 3}])
def test_mistakes(wrong):
    with pytest.raises(InputError, match="must be"):
        coblock.solve(bowls(), LOAD, **wrong)


def test_the_central_method_takes_the_shared_options_but_cannot_be_masked():
    assert scopf("three-bus", method="central", privacy="open", verbose=False).rounds == 0
    with pytest.raises(InputError, match="must be 'open'"):
        scopf("three-bus", method="central", privacy="masked")
