"""Sums that the coordinator can read only once it has added every party's.

The masks are pairwise (Bonawitz et al. 2017), and bound to all that was asked (Pasquini, Francati
and Ateniese 2022). The graph of pairs is sparse, as in Bell et al. 2020, but fixed and not random:
it withstands a stated number of colluders, wherever they sit. docs/protocol.md specifies it all.
It may import the rest of `protocols`, and does no I/O.
"""
