"""A day of receding-horizon control, between three parties that each run their own process.

Every hour the operator clears the next six, and the first of them is carried out. The operator
knows only the demand. The battery's charge and the plant's output stay with their owners.

Run without arguments, this starts the parties itself. On their own machines they would run
`python receding_horizon.py PARTY ADDRESS`, with keys.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import coblock

HORIZON = 6
HOURS = np.arange(24 + HORIZON)
DEMAND = 60 + 35 * np.exp(-((HOURS - 19) ** 2) / 8) + 15 * np.exp(-((HOURS - 8) ** 2) / 6)


def plant():
    import cvxpy as cp

    power, now = cp.Variable(HORIZON, nonneg=True), cp.Parameter(1, value=[55.0])
    ramps = cp.abs(cp.diff(cp.hstack([now, power]))) <= 8
    cost = 20 * cp.sum(power) + 0.2 * cp.sum_squares(power)

    def carry_out(result):
        now.value = power.value[:1]

    return coblock.Block(cost, [ramps], {"power": power}), carry_out


def battery():
    import cvxpy as cp

    output, charge = cp.Variable(HORIZON), cp.Parameter(value=30.0)
    level = charge - cp.cumsum(output)
    cost = 0.05 * cp.sum_squares(output) + 0.1 * cp.square(level[-1] - 30)
    limits = [cp.abs(output) <= 15, level >= 0, level <= 60]

    def carry_out(result):
        charge.value = charge.value - output.value[0]

    return coblock.Block(cost, limits, {"power": output}), carry_out


def imports():
    """Any amount at 50, and no cvxpy."""
    block = coblock.ProxBlock(lambda v, rho: np.maximum(v - 50 / rho, 0), {"power": HORIZON})
    return block, lambda result: None


PARTIES = {"plant": plant, "battery": battery, "imports": imports}


def take_part(name, address):
    """The callback ends before the next hour's solve begins, so it may change the model."""
    block, carry_out = PARTIES[name]()

    def each_hour(result):
        if result.status == "optimal":
            carry_out(result)

    coblock.serve(block, name=name, connect=address, callback=each_hour)


def operate(run_file):
    with coblock.Session.listen(run_file, "tcp://127.0.0.1:*") as market:
        command = [sys.executable, __file__]
        parties = [subprocess.Popen([*command, name, market.address]) for name in PARTIES]
        print("hour  demand   price   plant  battery  imports  rounds  status")
        for hour in range(24):
            result = market.solve({"power": coblock.Equals(DEMAND[hour : hour + HORIZON])})
            if result.status != "optimal":
                sys.exit(result.message)
            price, supply = result.prices["power"][0], result.values["power"]
            shares = " ".join(f"{supply[name][0]:z8.1f}" for name in PARTIES)
            effort = f"{result.rounds:7}  {result.status}"
            print(f"{hour:4} {DEMAND[hour]:7.1f} {price:7.2f}{shares} {effort}")
    for party in parties:
        party.wait()


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] in PARTIES:
        take_part(*sys.argv[1:])
    else:
        with tempfile.TemporaryDirectory() as folder:
            run_file = Path(folder, "run.toml")
            run_file.write_text("".join(f"[agents.{name}]\n" for name in PARTIES))
            operate(run_file)
