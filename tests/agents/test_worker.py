"""A program ends cleanly, and soon, though a time limit has left a solve running."""

import subprocess
import sys

import pytest

PROGRAM = """
import atexit, sys, threading, time
import numpy as np
import coblock

# Handlers run last to first, so this one sees what the interpreter's shutdown will meet.
atexit.register(lambda: print(sum("coblock" in own.name for own in threading.enumerate())))

sys.settrace(lambda *event: None)  # as under a debugger

def compute():
    import piqp
    while True:
        solver = piqp.DenseSolver()
        solver.setup(np.eye(200, order="F"), np.ones(200), x_l=np.zeros(200))
        try:
            solver.solve()
        except Exception:
            pass

work = {"computes": compute, "sleeps": lambda: time.sleep(1000)}[sys.argv[1]]
blocks = {name: coblock.ProxBlock(lambda v, rho: work(), {"c": 1}) for name in "abc"}
result = coblock.solve(blocks, {"c": coblock.Equals(1)}, time_limit=0.3, privacy=sys.argv[2])
assert result.status == "time-limit"
"""


@pytest.mark.parametrize(
    ("block", "privacy", "threads_left"),
    [("computes", "open", 0), ("computes", "masked", 0), ("sleeps", "open", 1)],
)
def test_no_solver_is_running_when_python_shuts_down(block, privacy, threads_left):
    command = [sys.executable, "-c", PROGRAM, block, privacy]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (ran.returncode, ran.stderr, int(ran.stdout)) == (0, "", threads_left)
