"""Prints the oldest version that pyproject.toml allows of each dependency, for `make floors`."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
users = [entry for name in extras.keys() - {"test", "bench"} for entry in extras[name]]
for requirement in sorted({*project["dependencies"], *users}):
    if floor := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print(f"{floor[1]}=={floor[2]}")
    elif requirement in project["dependencies"]:
        raise SystemExit(f"{requirement} has no floor in pyproject.toml.")
