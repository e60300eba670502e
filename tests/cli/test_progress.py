"""A long round shows how far it is."""

import json
import logging
import os
import sys
import time

import pytest

from coblock import Agree, ProxBlock, solve
from coblock.apps.scopf import scopf
from coblock.cli.terminal import Level, terminal
from coblock.extend import tally
from coblock.protocols.events import progress


@pytest.fixture(autouse=True)
def leave_signals_alone(monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    level = logging.getLogger("coblock").level
    yield
    logging.getLogger("coblock").setLevel(level)


def counting(done):
    pauses = [4.5]  # only the first question is long

    def prox(v, rho):
        tally("outages screened", 10, 10)
        tally("outages checked", done, 10)
        time.sleep(pauses.pop() if pauses else 0)
        return v

    return ProxBlock(prox, {"x": 2})


def test_the_counts_of_all_processes_are_added_up(caplog):
    blocks = {"a": lambda: counting(3), "b": lambda: counting(4)}
    with caplog.at_level(logging.INFO, "coblock.progress"):
        solve(blocks, {"x": Agree()}, max_rounds=1, method="variable-splitting", agents=2)
    assert any(message.startswith("7 of 20 outages checked") for message in caplog.messages)


def test_the_outages_count_up_to_all_of_them(monkeypatch):
    counts = []
    monkeypatch.setattr(
        "coblock.apps.scopf.subproblems.assessor.tally", lambda *own: counts.append(own)
    )
    scopf("case118_ieee", overload_price=1000, islanding="secure", agents=0, max_rounds=1)
    for stage in ("outages screened", "outages checked"):
        done = [done for what, done, total in counts if (what, total) == (stage, 186)]
        assert done == sorted(done) and done[0] == 0 and done[-1] >= 185 and len(set(done)) > 2


def test_a_log_has_a_line_now_and_then_unless_it_is_to_be_quiet(capsys):
    for level in (None, Level.WARNING):
        with terminal(chosen=level, as_json=True):
            progress("outages checked", 1200, 4783, 3.0)
            progress("outages checked", 1300, 4783, 4.0)
    (line,) = map(json.loads, capsys.readouterr().err.splitlines())
    assert (line["event"], line["done"], line["total"]) == ("progress", 1200, 4783)


def test_a_terminal_has_one_line_which_an_agent_cannot_break(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(sys.stderr, "fileno", lambda: 2)
    monkeypatch.setattr(os, "get_terminal_size", lambda _: os.terminal_size((80, 24)))
    with terminal():
        progress("outages checked", 1200, 4783, 3.0)
        progress("out\nages\x1b[2J", 1300, 4783, 4.0)
    shown = capsys.readouterr().err
    assert "\r\x1b[K1,200 of 4,783 outages checked" in shown and "\r\x1b[K1,300 of" in shown
    assert "\n" not in shown and "\x1b[2J" not in shown
