"""What security costs on the IEEE 57-bus grid, as units may move more after an outage."""

from coblock.apps.scopf import scopf

for ramp in (0, 0.05, 0.1, 0.3):
    result = scopf("case57_ieee", ramp=ramp)
    binding = ", ".join(entry["outage"] for entry in result.binding)
    print(f"ramp {ramp:4}: security costs {result.security_cost:7.2f}, for {binding}")
