"""One party's model. It never leaves this party's agent."""

import cvxpy as cp

import coblock


def block():
    power = cp.Variable(3, name="power")
    cost = 12 * cp.norm1(power)
    return coblock.Block(cost, constraints=[cp.sum(power) <= 4], couples={"power": power})
