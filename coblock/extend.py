"""What an application needs beyond `coblock` itself: its own blocks, methods and exports."""

from coblock.agents.blocks.rows import touch
from coblock.agents.oracle import BlockError, Oracle
from coblock.agents.tally import tally
from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.methods.anderson import Anderson
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.result import Columns
from coblock.coordinator.run import Point, Run
from coblock.coordinator.selection import Selection
from coblock.coordinator.status import Halt
from coblock.export import export
from coblock.options import Options, split_options
from coblock.protocols.arrays import Bools, Floats, Ints, Payload
from coblock.report.drawing import Picture

__all__ = [
    "Anderson",
    "BlockError",
    "Bools",
    "Columns",
    "Coupling",
    "Floats",
    "Halt",
    "Ints",
    "Method",
    "Options",
    "Oracle",
    "Payload",
    "Picture",
    "Point",
    "Progress",
    "Run",
    "Selection",
    "WarmStart",
    "export",
    "split_options",
    "tally",
    "touch",
]
