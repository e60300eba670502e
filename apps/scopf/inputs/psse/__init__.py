"""PSS/E's contingencies (.con), monitored elements (.mon), subsystems (.sub) and costs (.rop).

It may import `inputs.listed` and `apps.grid`.
"""
