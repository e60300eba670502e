"""A plant and a store meet a demand together, and neither shows its costs."""

import cvxpy as cp

import coblock

x, y = cp.Variable(3), cp.Variable(3)
blocks = {
    "plant": coblock.Block(cp.sum_squares(x), constraints=[x <= 5], couples={"power": x}),
    "store": coblock.Block(12 * cp.norm1(y), couples={"power": y}),
}
result = coblock.solve(blocks, {"power": coblock.Equals([2, 4, 7])})
print(result, x.value.round(3), result.prices["power"].round(3), sep="\n")
