"""`coblock init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from coblock.cli.keys import key_run_file
from coblock.cli.terminal import terminal
from coblock.protocols.errors import InputError, writing
from coblock.text import printable

_BLOCK = '''"""One party's model. It never leaves this party's agent."""

import cvxpy as cp

import coblock


def block():
    power = cp.Variable(3, name="power")
    cost = {cost}
    return coblock.Block(cost, constraints=[{limit}], couples={{"power": power}})
'''
_FILES = {
    "run.toml": """# All that the coordinator knows. Each party keeps a copy, for its --peers.
version = 1
method = "auto"
privacy = "masked"  # the coordinator sees only totals over the parties

[couplings.power]
equals = [2.0, 4.0, 7.0]  # or at_most, at_least, or agree = true

[agents.plant]
block = "plant.py:block"

[agents.store]
block = "store.py:block"

[agents.peaker]
block = "peaker.py:block"
""",
    "plant.py": _BLOCK.format(cost="cp.sum_squares(power)", limit="power <= 5"),
    "store.py": _BLOCK.format(cost="12 * cp.norm1(power)", limit="cp.sum(power) <= 4"),
    "peaker.py": _BLOCK.format(cost="cp.sum(10 * power + power**2)", limit="power >= 0"),
    ".gitignore": "*.secret\n",
}


def init(folder: Annotated[Path, Argument(metavar="DIR", help="A new folder.")]) -> None:
    """Write a small masked run of three parties to start from."""
    with terminal():
        import shlex

        with writing(folder):
            for path in filter(Path.exists, (folder / name for name in (*_FILES, "keys"))):
                raise InputError(f"{path} exists already: choose another folder.")
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in _FILES.items():
                (folder / name).write_text(text)
        key_run_file(folder / "run.toml")
        command = f"coblock run {shlex.quote(str(folder / 'run.toml'))}"
        print(printable(f"Wrote run.toml, three block files and keys/. Try it: {command}"))
