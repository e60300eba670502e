"""The outcome of clustering: centroids, and each holder's labels."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coblock import Result, Status
from coblock.apps.clustering.profiles import READ_AS
from coblock.apps.tables.parties import layout_lines
from coblock.extend import Columns, Floats, Ints, counted, listing

_COUNTS = (
    "readings",
    "gaps",
    "dead_meters",
    "negative_readings",
    "repeated_readings",
    "clock_changes",
)


@dataclass(kw_only=True, repr=False, eq=False)
class ClusterResult(Result):
    """`objective` is the inertia. The arrays are empty if the run failed."""

    application_name = "Load clustering"

    centroids: Floats  # clusters × times, the largest cluster first
    sizes: Ints
    minutes: float | None  # between a centroid's values, if known
    raw: bool  # if not, a centroid is one day, as shares of its total
    # These three run over the meters, in the order of the files and within each.
    holders: list[str]
    meters: list[str]
    labels: Ints  # -1 for a meter that could not be clustered
    counts: dict[str, int]
    notes: list[str]
    read_as: dict[str, str] = field(default_factory=dict)  # how each holder's file was understood

    @property
    def times(self) -> list[str]:
        """What each column of `centroids` stands for: a time of day, or else its number."""
        width = self.centroids.shape[1]
        if self.raw or not self.minutes:
            return [f"t{index + 1}" for index in range(width)]
        seconds = [round(index * 60 * self.minutes) for index in range(width)]
        clocks = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]
        return clocks if any(s % 60 for s in seconds) else [clock[:5] for clock in clocks]

    def json_fields(self) -> dict[str, Any]:
        names: tuple[str, ...] = (
            "labels",
            "centroids",
            "sizes",
            "minutes",
            "times",
            "meters",
            "counts",
            "notes",
        )
        names += ("read_as",)
        return {"inertia": self.objective} | {name: getattr(self, name) for name in names}

    def answer_sentence(self) -> str:
        if not (sizes := self.sizes[self.sizes > 0]).size:
            return ""
        meters, clusters = counted(sizes.sum(), "meter"), counted(sizes.size, "cluster")
        each = f", of {sizes.min():,} to {sizes.max():,} meters" * bool(np.ptp(sizes))
        return f"{meters} fall{'s' * int(sizes.sum() == 1)} into {clusters}{each}."

    def summary_lines(self) -> list[tuple[str, str]]:
        if self.objective is None:
            return []
        holders, width = len(set(self.holders)), self.centroids.shape[1]
        kind = "raw rows" if self.raw else "daily shapes"
        found = [
            f"{count:,} {name.replace('_', ' ').removesuffix('s' * (count == 1))}"
            for name, count in self.counts.items()
            if count
        ]
        lines = [
            *layout_lines(self.read_as),
            ("Meters", f"{len(self.meters):,}, from {counted(holders, 'holder')}"),
            ("Data", ", ".join(found)),
            ("Clustered", f"{kind} of {width} value{'s' * (width != 1)}"),
            ("Cluster sizes", listing(self.sizes, 20)),
            ("Inertia", f"{self.objective:.8g}"),
            *(("Note", note) for note in self.notes),
        ]
        if left_out := int((self.labels < 0).sum()):
            lines.append(("Left out", f"{left_out} with nothing to cluster, labelled -1"))
        if (alone := np.flatnonzero(self.sizes == 1)).size:
            warning = "the centroid of a cluster of one is that meter's own profile"
            lines.append(("!Privacy", f"{warning} (cluster {listing(alone)})"))
        if empty := int((self.sizes == 0).sum()):
            lines.append(("!Empty clusters", f"{empty}: too few meters differ from each other"))
        return lines

    def output_tables(self) -> dict[str, Columns]:
        values = dict(zip(self.times, self.centroids.T, strict=True))
        return {
            "labels": {"holder": self.holders, "meter": self.meters, "cluster": self.labels},
            "centroids": {"cluster": np.arange(self.sizes.size), "size": self.sizes, **values},
        }


def combine(run: Result, names: list[str], raw: bool) -> ClusterResult:
    own = {name: run.solutions[name] for name in names if run.solutions.get(name)}
    if len(own) < len(names):
        own = {}
        if run.status == Status.OPTIMAL:
            run.status = Status.AGENT_FAILED
            run.message = "A holder was lost before it handed in its labels. Run it again."
    counts = Counter(dict.fromkeys(_COUNTS, 0))
    for solution in own.values():
        counts.update(solution["counts"])
    # All holders live through the same ones.
    counts["clock_changes"] = max(
        (s["counts"].get("clock_changes", 0) for s in own.values()), default=0
    )
    notes = [(name, note) for name, solution in own.items() for note in solution["notes"]]
    return ClusterResult(
        **vars(run),
        centroids=run.details.get("centroids", np.zeros((0, 0))),
        sizes=run.details.get("sizes", np.zeros(0, np.int64)),
        minutes=run.details.get("minutes"),
        raw=raw,
        holders=[name for name, solution in own.items() for _ in solution["meters"]],
        meters=[meter for solution in own.values() for meter in solution["meters"]],
        labels=np.concatenate([np.zeros(0, np.int64), *(s["labels"] for s in own.values())]),
        counts=dict(counts),
        notes=list(dict.fromkeys(note for _, note in notes if not note.startswith(READ_AS))),
        read_as={name: n.removeprefix(READ_AS) for name, n in notes if n.startswith(READ_AS)},
    )
