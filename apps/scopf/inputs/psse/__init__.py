"""PSS/E's lists of contingencies (.con), their subsystems (.sub), and its costs (.rop).

It may import `inputs.listed` and `apps.grid`.
"""
