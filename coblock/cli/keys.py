"""`coblock keys`."""

import itertools
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from coblock.cli.terminal import terminal
from coblock.protocols.errors import InputError, writing
from coblock.protocols.keys import COORDINATOR_KEY_FILE
from coblock.protocols.storage import replace_file
from coblock.text import printable, read_text

_OWN_KEYS = (
    "Whoever has a party's secret key can pose as it. To keep costs from the coordinator, let each "
    "party make its own: coblock keys --name NAME"
)


def keys(
    run_file: Annotated[
        Path | None,
        Argument(metavar="[RUN_FILE]", help="Make a key for everyone in it who has none."),
    ] = None,
    name: Annotated[str | None, Option(help="Or make one party's own key, as NAME.secret.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="With --name: the folder for it, if not this one.")
    ] = None,
    replace: Annotated[
        bool,
        Option(
            "--replace",
            help="Make a new key in place of the party's, or of the run file's coordinator. The "
            "old one is kept under another name.",
        ),
    ] = False,
) -> None:
    """Make the keys that let parties talk across hosts."""
    with terminal():
        from coblock.files.export import file_stems
        from coblock.protocols.keys import KeyPair
        from coblock.runfile import read_run_file

        if run_file and out:
            raise InputError("--out goes with --name: a run file's keys go in keys/ beside it.")
        if run_file and not name:
            written = key_run_file(run_file, replace)
            lines = [f"Wrote {path}" for path in written] or ["All have keys."]
            if all(path.name != COORDINATOR_KEY_FILE.name for path in written):
                lines.append("Kept the coordinator's key. If it is a trial key, add --replace.")
            masked = read_run_file(run_file).options.get("privacy") == "masked"
            if any(path.name != COORDINATOR_KEY_FILE.name for path in written):
                lines.append("Give each agent its own file, by a safe route.")
                lines += [_OWN_KEYS] * masked
            lines += [f"Give every party a copy of {run_file}, for its --peers."] * masked
            print(printable("\n".join(lines)))
        elif name and not run_file:
            pair, path = KeyPair.generate(), Path(out or "", f"{file_stems([name])[name]}.secret")
            if replace:
                _set_aside(path)
            pair.save(path)
            print(
                printable(f"Wrote {path}. Keep it, and send this line for the run file's {name}:")
            )
            print(f'key = "{pair.public}"')
        else:
            raise InputError("Give either a run file or --name.")


def _set_aside(key: Path) -> None:
    names = (key.with_stem(f"{key.stem}.old-{number}") for number in itertools.count(1))
    with writing(key):
        if key.exists():
            key.rename(next(name for name in names if not name.exists()))


def key_run_file(run_file: Path, new_coordinator: bool = False) -> list[Path]:
    """Write the secret keys beside the run file, and the public ones into it."""
    import tomlkit

    from coblock.files.export import file_stems
    from coblock.protocols.keys import KeyPair
    from coblock.runfile import LIMIT_BYTES, read_run_file

    plan, ours = read_run_file(run_file), run_file.parent / COORDINATOR_KEY_FILE
    stems = file_stems(plan.agents, taken=[ours.stem])
    paths = {n: ours.with_stem(stems[n]) for n, entry in plan.agents.items() if not entry.key}
    coordinator = None if new_coordinator else plan.coordinator_key
    wanted = [ours] * (not coordinator) + list(paths.values())
    for path in filter(Path.exists, wanted[new_coordinator:]):
        raise InputError(f"{path} exists, but {run_file} lacks its key: move the file away first.")
    text = read_text(run_file, limit_bytes=LIMIT_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    document: Any = tomlkit.parse(text)
    if not coordinator:
        _set_aside(ours)
        (pair := KeyPair.generate()).save(ours)
        spelt = (
            key for key in document if re.sub("[- ]", "_", key.strip().lower()) == "coordinator_key"
        )
        coordinator = document[next(spelt, "coordinator_key")] = pair.public
    agents = next(table for key, table in document.items() if key.strip().lower() == "agents")
    for name, path in paths.items():
        (pair := KeyPair.generate()).save(path, coordinator)
        agents[name]["key"] = pair.public
    if wanted:
        with writing(run_file):
            replace_file(run_file, tomlkit.dumps(document).encode())
    return wanted
