"""What an application needs beyond `coblock` itself. docs/extending.md shows how to use it.

It has the parts of blocks, methods and exports, and helpers for messages, files and pictures.

`Floats`, `Ints` and `Bools` are the types of NumPy arrays. A `Payload` is a dict of plain data and
arrays, and `Columns` a table as a dict of its columns. Pictures use `BLUE`, `RED`, `GREY` and the
cycle `COLOURS`, which colour-blind readers can tell apart, and show at most `MOST_BARS` bars.
"""

from coblock._runtime.cpus import usable_cpus
from coblock._runtime.progress import verbose_terminal
from coblock.agents.blocks.rows import touch
from coblock.agents.oracle import BlockError, Oracle
from coblock.agents.tally import tally
from coblock.coordinator.method import Method, Progress, WarmStart
from coblock.coordinator.methods import choose as choose_method
from coblock.coordinator.methods.auto.anderson import Anderson
from coblock.coordinator.problem.couplings import Coupling
from coblock.coordinator.result import Columns
from coblock.coordinator.run.open import Point, Run
from coblock.coordinator.run.selection import Selection
from coblock.coordinator.settings import check_options
from coblock.coordinator.status import Halt
from coblock.files.export import export
from coblock.options import Options, split_options
from coblock.protocols.arrays import Bools, Floats, Ints, Payload
from coblock.protocols.errors import counted, listing, missing_extra, suggestion
from coblock.protocols.storage import replace_file
from coblock.protocols.wire.codec import pack, unpack
from coblock.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    MOST_BARS,
    RED,
    Picture,
    bars,
    label,
    legend,
    name_ticks,
)
from coblock.report.opening import Opening
from coblock.report.result import pictures_of
from coblock.text import decoded, open_bytes, read_text

__all__ = [
    "BLUE",
    "COLOURS",
    "GREY",
    "MOST_BARS",
    "RED",
    "Anderson",
    "BlockError",
    "Bools",
    "Columns",
    "Coupling",
    "Floats",
    "Halt",
    "Ints",
    "Method",
    "Opening",
    "Options",
    "Oracle",
    "Payload",
    "Picture",
    "Point",
    "Progress",
    "Run",
    "Selection",
    "WarmStart",
    "bars",
    "check_options",
    "choose_method",
    "counted",
    "decoded",
    "export",
    "label",
    "legend",
    "listing",
    "missing_extra",
    "name_ticks",
    "open_bytes",
    "pack",
    "pictures_of",
    "read_text",
    "replace_file",
    "split_options",
    "suggestion",
    "tally",
    "touch",
    "unpack",
    "usable_cpus",
    "verbose_terminal",
]
