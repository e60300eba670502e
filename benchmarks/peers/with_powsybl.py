"""The DC flows of a RAW file, by PowSyBl."""

from pathlib import Path
from typing import Any


def flows(path: Path, dc_lines: bool = True) -> dict[tuple[str, int], float]:
    """In MW, by PowSyBl's id and the side: 1, or the winding of a three-winding transformer."""
    import pypowsybl as powsybl

    network: Any = powsybl.network.load(str(path))
    if not dc_lines and len(lines := network.get_hvdc_lines()):
        network.remove_elements(list(lines.index))
    every_island = powsybl.loadflow.ComponentMode.ALL_CONNECTED
    settings = powsybl.loadflow.Parameters(distributed_slack=False, component_mode=every_island)
    if not any(
        own.status.name == "CONVERGED" for own in powsybl.loadflow.run_dc(network, settings)
    ):
        raise ValueError("its load flow fails")
    found = {(name, 1): flow for name, flow in network.get_branches().p1.items()}
    stars = network.get_3_windings_transformers()
    found |= {(name, side): flow for side in (1, 2, 3) for name, flow in stars[f"p{side}"].items()}
    return {(name.replace(" ", ""), side): flow for (name, side), flow in found.items()}
