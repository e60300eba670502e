"""Sums that the coordinator can read only once it has added every party's.

The masks are pairwise (Bonawitz et al. 2017), on a sparse graph (Bell et al. 2020), and bound to
all that was asked (Pasquini, Francati and Ateniese 2022). docs/protocol.md specifies them.
It may import the rest of `protocols`, and does no I/O.
"""
