"""The proximal operator of a compiled conic program, solved again and again.

It knows neither cvxpy nor messages, and may import only `protocols.arrays` of ours.
"""
