"""One party's model. It never leaves this party's agent."""

import cvxpy as cp

import coblock


def block():
    power = cp.Variable(3, name="power")
    cost = cp.sum(10 * power + power**2)
    return coblock.Block(cost, constraints=[power >= 0], couples={"power": power})
