"""One party's model. It never leaves this party's agent."""

import cvxpy as cp

import coblock


def block():
    power = cp.Variable(3, name="power")
    cost = cp.sum_squares(power)
    return coblock.Block(cost, constraints=[power <= 5], couples={"power": power})
