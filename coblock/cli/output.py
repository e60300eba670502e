"""A result on standard output and on disk."""

import contextlib
import os
import shutil
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from coblock.coordinator.result import JSON_VERSION, Columns
from coblock.protocols.errors import InputError, writing
from coblock.protocols.events import timestamp
from coblock.protocols.storage import exclusive, replace_file
from coblock.report.result import Result
from coblock.text import printable

# Tables that only some endings have, and the first line by which each is known as ours.
_OPTIONAL_TABLES = {
    "prices": b"coupling,block,index,price",
    "shortfall": b"coupling,block,index,shortfall",
    "solution": b"block,variable,index,value",
}


def check_destinations(out: Path | None, report: Path | None) -> None:
    """Before the solve, so that a typing mistake does not cost its result."""
    if report and report.is_dir():
        raise InputError(f"--report takes a file name, and {report} is a folder.")
    for folder in filter(None, (out, report and report.parent)):
        with writing(folder):
            existing = next(
                p for p in (folder.absolute(), *folder.absolute().parents) if p.exists()
            )
        if not existing.is_dir():
            raise InputError(f"Cannot write in {folder}: {existing} is a file, not a folder.")
        if not os.access(existing, os.W_OK):
            raise InputError(f"Cannot write in {folder}: permission denied.")


def deliver(
    result: Result, as_json: bool, out: Path | None, report: Path | None, inputs: Sequence[str] = ()
) -> None:
    """The files are written even if standard output is closed, and the other way round."""
    encoded = msgspec.json.encode(result.to_json()) if as_json or out else b""
    written = []
    try:
        if out:
            _write_tables(result, out, encoded)
            written.append(out)
        if report:
            from coblock.report.page import render

            with writing(report):
                report.parent.mkdir(parents=True, exist_ok=True)
                page = render(result, inputs).encode("utf-8", "backslashreplace")
                if report.is_symlink() or (report.exists() and not report.is_file()):
                    report.write_bytes(page)  # such as /dev/stdout
                else:
                    replace_file(report, page)
            written.append(report)
    finally:
        if as_json:
            show(encoded.decode())
        else:
            show(summary(result, written))


def show_export(run_file: Path, as_json: bool) -> None:
    advice = (
        f"Wrote {run_file} and a file for each party. Try it here with `coblock run`, or give "
        "each party its file for `coblock agent`, and start `coblock coordinator`."
    )
    show(
        msgspec.json.encode({"run_file": str(run_file)}).decode() if as_json else printable(advice)
    )


def summary(result: Result, written: list[Path]) -> str:
    width = max(shutil.get_terminal_size().columns, 30) if sys.stdout.isatty() else 100
    opening = result.report_opening()
    lines = textwrap.wrap(printable(opening.headline), width, break_on_hyphens=False)
    lines += textwrap.wrap(printable(opening.explanation), width)
    facts = opening.facts + [("Written", str(path)) for path in written]
    indent = min(max((len(label) for label, _ in facts), default=0) + 4, width // 3)
    for label, text in facts:
        warning = label.startswith("!")
        start = f"{'!' if warning else ' '} {printable(label.removeprefix('!'))}  ".ljust(indent)
        wrapped = textwrap.wrap(start + printable(text), width, subsequent_indent=" " * indent)
        coloured = warning and sys.stdout.isatty() and not os.environ.get("NO_COLOR")
        lines += [f"\x1b[1;31m{line}\x1b[0m" if coloured else line for line in wrapped]
    return "\n".join(lines)


def _write_tables(result: Result, out: Path, encoded: bytes) -> None:
    from coblock.apps.tables import write_csv

    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        tables = {**result.output_tables(), "history": _history(result)}
        for name, columns in tables.items():
            write_csv(out / f"{name}.csv", columns)
        _remove_tables(out, _OPTIONAL_TABLES.keys() - tables.keys())
        replace_file(out / "result.json", encoded, b"\n")  # last, as a reader may wait for it


def _remove_tables(out: Path, names: Iterable[str]) -> None:
    """An earlier run's would pass for this one's."""
    for name in names:
        if (stale := out / f"{name}.csv").is_file():
            with open(stale, "rb") as file:
                ours = file.readline(100).strip().endswith(_OPTIONAL_TABLES[name])
            if ours:
                stale.unlink()


def locked(out: Path) -> contextlib.AbstractContextManager[None]:
    return exclusive(out / "result.json", f"Another coordinator is writing to {out}.")


@contextlib.contextmanager
def claiming(out: Path, label: str) -> Iterator[None]:
    """A coordinator's folder is its alone, and never shows an earlier run's answer."""

    def withdraw(status: str, message: str) -> None:
        if (path := out / "result.json").exists():
            fields = {"status": status, "message": message, "objective": None, "run_id": ""}
            more = {"label": label, "time": timestamp(), "version": JSON_VERSION, "prices": {}}
            _remove_tables(out, _OPTIONAL_TABLES)
            replace_file(path, msgspec.json.encode(fields | more), b"\n")

    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    with locked(out):
        with writing(out):
            withdraw("running", "The run has not ended.")
        try:
            yield
        except BaseException as error:
            with contextlib.suppress(OSError):
                if (out / "result.json").read_bytes().startswith(b'{"status":"running"'):
                    status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
                    withdraw(status, str(error) or "The coordinator stopped.")
            raise


def _history(result: Result) -> Columns:
    rounds = result.history
    columns: dict[str, list[object]] = {"round": [entry.number for entry in rounds]}
    for field in ("phase", "primal", "dual", "seconds"):
        columns[field] = [getattr(entry, field) for entry in rounds]
    for name in dict.fromkeys(name for entry in rounds for name in entry.figures):
        columns[name] = [entry.figures.get(name, float("nan")) for entry in rounds]
    return columns


def show(text: str) -> None:
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`; the flush at exit must not fail as well
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
