"""Markdown for docs/performance.md."""

from collections.abc import Iterable, Sequence

from benchmarks.measure import Measurement


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def duration(seconds: float) -> str:
    if seconds < 0.9995e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def timing(measured: Measurement) -> str:
    return "failed" if measured.failure else "> " * measured.capped + duration(measured.seconds)
