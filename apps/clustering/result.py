"""The outcome of clustering: centroids, and each holder's labels."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from msgspec import convert

from coblock import Result, Status
from coblock.apps.clustering.profiles import READ_AS
from coblock.apps.tables import Account, account_lines
from coblock.apps.tables.parties import layout_lines
from coblock.apps.tables.series.intervals import DAY
from coblock.extend import Columns, Floats, Ints, Payload, counted, listing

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
    """What `cluster` returns. `objective` is the inertia. The arrays are empty if the run failed.

    Attributes:
        centroids: Clusters × times, the largest cluster first.
        sizes: The meters in each cluster.
        deviations: Like `centroids`: the standard deviation of each cluster's meters.
        minutes: Between a centroid's values, if known.
        raw: If not, a centroid is one day, as shares of its total.
        holders, meters, labels: By meter, in the order of the tables and within each. The label
            is -1 for a meter that could not be clustered.
        inertia_by_k: For each number of clusters that the search met, the least inertia that it
            found. Asking for that number may do better.
        period: The start of the first interval and the end of the last, if the tables have dates.
        days: The length of that period, if known.
        unit: Of the readings, if the tables agree on one.
        counts: Of readings, gaps, dead meters and the like.
        inputs: An `Account` of each table's columns and rows.
        read_as: By holder, the layout that its table was taken to have.
        notes: What was guessed, and any warnings.
    """

    application_name = "Load clustering"

    centroids: Floats
    sizes: Ints
    minutes: float | None
    raw: bool
    holders: list[str]
    meters: list[str]
    labels: Ints
    counts: dict[str, int]
    notes: list[str]
    read_as: dict[str, str] = field(default_factory=dict)
    inputs: list[Account] = field(default_factory=list)
    deviations: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    inertia_by_k: dict[int, float] = field(default_factory=dict)
    period: tuple[str, str] | None = None
    days: float | None = None
    unit: str = ""

    @property
    def spread(self) -> Floats:
        """By cluster, the root mean square of its meters' values less its centroid's."""
        spread: Floats = np.sqrt(
            (self.deviations**2).sum(axis=1) / max(self.deviations.shape[1], 1)
        )
        return spread

    @property
    def value_unit(self) -> str:
        """What a centroid's values are in."""
        return (self.unit or "the readings' unit") if self.raw else "shares of the day's use"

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
        names += ("read_as", "inputs", "deviations", "spread", "period", "days", "unit")
        curve = {str(count): inertia for count, inertia in self.inertia_by_k.items()}
        own = {name: getattr(self, name) for name in names}
        return {"inertia": self.objective, "inertia_by_k": curve} | own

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
            *account_lines(self.inputs),
            ("Period", self._period()),
            ("Meters", f"{len(self.meters):,}, from {counted(holders, 'holder')}"),
            ("Data", ", ".join(found)),
            ("Clustered", f"{kind} of {counted(width, 'value')}, in {self.value_unit}"),
            ("Cluster sizes", listing(self.sizes, 20)),
            ("Spread", f"{self._spreads()} about each centroid (root mean square)"),
            ("Inertia", f"{self.objective:.8g}, the sum of squared distances from the centroids"),
        ]
        if self.inertia_by_k.get(1):
            nearest = sorted(self.inertia_by_k, key=lambda count: abs(count - self.sizes.size))[:9]
            shares = [
                f"{k}: {self.inertia_by_k[k] / self.inertia_by_k[1]:.0%}" for k in sorted(nearest)
            ]
            lines.append(("Inertia by K", f"{', '.join(shares)} of that of one cluster, or less"))
        if self.raw and not self.unit and len(units := self._units()) > 1:
            lines.append(
                ("!Units", f"the tables' readings are in {listing(units)}, and are not converted")
            )
        if left_out := int((self.labels < 0).sum()):
            lines.append(("Left out", f"{left_out} with nothing to cluster, labelled -1"))
        if (alone := np.flatnonzero(self.sizes == 1)).size:
            warning = "the centroid of a cluster of one is that meter's own profile"
            lines.append(("!Privacy", f"{warning} (cluster {listing(alone)})"))
        if empty := int((self.sizes == 0).sum()):
            lines.append(("!Empty clusters", f"{empty}: too few meters differ from each other"))
        return lines

    def _units(self) -> list[str]:
        units = {
            own.get("unit", "").casefold(): own.get("unit", "") for own in self.solutions.values()
        }
        return sorted(filter(None, units.values()))

    def _period(self) -> str:
        days = "" if self.days is None else f"{self.days:.4g} day{'s' * (self.days != 1)}"
        if self.period:
            return f"{self.period[0]} to {self.period[1]} ({days})".replace("T", " ")
        return f"{days}, without dates" if days else "not given"

    def _spreads(self) -> str:
        if self.raw:
            return f"{listing((f'{own:.3g}' for own in self.spread), 20)} {self.unit}".strip()
        return listing((f"{own:.2%}" for own in self.spread), 20)

    def output_tables(self) -> dict[str, Columns]:
        values = dict(zip(self.times, self.centroids.T, strict=True))
        deviations = dict(zip(self.times, self.deviations.T, strict=False))
        clusters = np.arange(len(self.deviations))
        return {
            "labels": {"holder": self.holders, "meter": self.meters, "cluster": self.labels},
            "centroids": {"cluster": np.arange(self.sizes.size), "size": self.sizes, **values},
            "spread": {"cluster": clusters, "spread": self.spread, **deviations},
            "inertia": {
                "clusters": list(self.inertia_by_k),
                "inertia": list(self.inertia_by_k.values()),
            },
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
    sizes = run.details.get("sizes", np.zeros(0, np.int64))
    squares = (
        sum(s["squares"] for s in own.values()) / sizes.clip(1)[:, None]
        if own
        else np.zeros((0, 0))
    )
    curve = (run.details.get(name, np.zeros(0)).tolist() for name in ("cluster_counts", "inertias"))
    units = {s.get("unit", "").casefold(): s.get("unit", "") for s in own.values()}
    return ClusterResult(
        **vars(run),
        centroids=run.details.get("centroids", np.zeros((0, 0))),
        sizes=sizes,
        deviations=np.sqrt(squares),
        inertia_by_k=dict(zip(*curve, strict=True)),
        inputs=[convert(s["account"], Account) for s in own.values()],
        unit=next(iter(units.values())) if len(units) == 1 else "",
        **_covered(list(own.values())),
        minutes=run.details.get("minutes"),
        raw=raw,
        holders=[name for name, solution in own.items() for _ in solution["meters"]],
        meters=[meter for solution in own.values() for meter in solution["meters"]],
        labels=np.concatenate([np.zeros(0, np.int64), *(s["labels"] for s in own.values())]),
        counts=dict(counts),
        notes=list(dict.fromkeys(note for _, note in notes if not note.startswith(READ_AS))),
        read_as={name: n.removeprefix(READ_AS) for name, n in notes if n.startswith(READ_AS)},
    )


def _covered(solutions: list[Payload]) -> dict[str, Any]:
    """The `period` and `days` of all holders. Days that are only counted start near 1970."""
    spans = [own["period"] for own in solutions if "period" in own]
    if dated := [span for span in spans if span[0] > 1000 * DAY]:
        start, end = min(span[0] for span in dated), max(span[1] for span in dated)
        first, last = (
            str(np.datetime64(time, "s").astype("datetime64[m]")) for time in (start, end)
        )
        return {"period": (first, last), "days": (end - start) / DAY}
    days = [(end - start) / DAY for start, end in spans]
    return {"days": max(days + [own["days"] for own in solutions if "days" in own], default=None)}
