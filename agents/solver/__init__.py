"""The proximal operator of a compiled conic program, solved again and again.

`prox.py` is the way in, and says which method is tried when. This folder knows neither cvxpy nor
messages, and may import only `protocols.arrays` of ours.
"""
