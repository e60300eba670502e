"""The other stations' readings of the same hour, as a station can know them from totals alone.

With u a station's reading as a multiple of its own mean, the totals for each hour are

    n = Σ 1,   Σ u,   and for each contrast k:   Σ v_k   and   Σ v_k u

over the stations that have a reading. The weights v are the principal components of the stations'
departures from the hour's mean, so a contrast sets one part of the network against another. They
come from one more total, of a count sketch of those departures. A station takes its own share out
of each total. An hour is left out of a total unless it has more readings than there are totals.
"""

from typing import Self

import numpy as np
from msgspec import Struct, ValidationError, convert, to_builtins

from coblock import Status
from coblock.apps.air.record import Record
from coblock.apps.tables.series.intervals import DAY, regular_step
from coblock.extend import BlockError, Bools, Floats, Halt, Payload, Run

_MOST_CONTRASTS = 4
_MOST_SLOTS = 1_000_000
_MOST_BUCKETS, _SLOTS_IN_A_RUN = 96, 3  # of the sketch; runs stress what lasts, as long gaps do
_SLOTS_IN_A_BUCKET = 12  # at least, so that the sketch shows nothing of any one hour


class Clock(Struct, frozen=True):
    """A station's interval, and its first and last times, in seconds."""

    step: int
    local: tuple[int, int]
    utc: tuple[int, int] | None

    @classmethod
    def of(cls, record: Record) -> Self | None:
        if record.time is None:
            return None
        instants = record.time if record.utc is None else record.utc
        utc = None if record.utc is None else (int(instants.min()), int(instants.max()))
        local = int(record.time.min()), int(record.time.max())
        usual = int(np.median(np.diff(instants))) if instants.size > 1 else 0
        return cls(regular_step(instants) or usual, local, utc)


class Hours(Struct, frozen=True):
    """The slots of time that totals run over: hours, or whatever most stations measure by."""

    start: int
    step: int
    count: int
    utc: bool


async def gather(run: Run) -> Payload:
    """The coordinator's side: all the totals, or none if too few stations overlap in time."""
    try:
        clocks = convert([a.get("clock") for a in await run.call("clock", {})], list[Clock | None])
    except ValidationError as error:
        raise Halt(Status.AGENT_FAILED, f"A station's clock is wrong: {error}.") from None
    if (hours := _shared_hours([clock for clock in clocks if clock and clock.step > 0])) is None:
        return {}
    totals: Payload = {"hours": to_builtins(hours)}

    async def total(topic: str, size: int, **more: int) -> Floats:
        if (numbers := await run.total(topic, totals | more)).size != size:
            raise Halt(Status.AGENT_FAILED, "The stations answered with the wrong shape.")
        return numbers

    totals["counts"] = await total("counts", hours.count)
    totals["sums"] = await total("sums", hours.count)
    shared = totals["counts"][totals["counts"] > 1]
    contrasts = min(int(np.quantile(shared, 0.75)) // 2 - 1, _MOST_CONTRASTS) if shared.size else 0
    buckets = _buckets(totals["counts"])
    if 0 < 2 * contrasts <= buckets:
        sketches = (await total("sketch", buckets**2)).reshape(buckets, buckets)
        totals["directions"] = np.linalg.eigh(sketches)[1][:, -contrasts:].T.copy()
        each = [await total("contrast", 2 * hours.count, number=k) for k in range(contrasts)]
        totals["contrasts"] = np.reshape(each, (contrasts, 2, hours.count))
    return totals


def _buckets(counts: Floats) -> int:
    return min(int((counts > 1).sum()) // _SLOTS_IN_A_BUCKET, _MOST_BUCKETS)


def _shared_hours(clocks: list[Clock]) -> Hours | None:
    if len(clocks) < 3:  # of two, each would learn all the other's readings
        return None
    step = sorted(clock.step for clock in clocks)[len(clocks) // 2]
    utc = step < DAY and all(clock.utc for clock in clocks)
    starts, ends = np.sort([(utc and clock.utc) or clock.local for clock in clocks], axis=0).T
    start = int(starts[1]) // step * step
    count = (int(ends[-2]) - start + step // 4) // step + 1
    return Hours(start, step, count, utc) if 0 < count <= _MOST_SLOTS else None


def size_of(topic: str, totals: Payload) -> int:
    """The length of a station's share of a total, once the question is seen to be in order."""
    hours = convert(totals["hours"], Hours)
    known = {"counts": (), "sums": ("counts",)}.get(topic, ("counts", "sums"))
    fits = topic in ("counts", "sums", "sketch", "contrast") and hours.step > 0
    fits &= 0 < hours.count <= _MOST_SLOTS
    if fits and all(np.shape(totals.get(name, 0)) == (hours.count,) for name in known):
        if topic in ("counts", "sums"):
            return hours.count
        buckets, shape = _buckets(totals["counts"]), np.shape(totals.get("directions", 0))
        if topic == "sketch" and buckets:
            return buckets**2
        if shape[1:] == (buckets,) and 0 <= totals["number"] < shape[0] <= _MOST_CONTRASTS:
            return 2 * hours.count
    raise BlockError("the question about the hours' totals is malformed")


class Share:
    """A station's side. All that it gives follows from its record and the totals so far."""

    def __init__(self, record: Record, totals: Payload) -> None:
        self._totals, hours = totals, convert(totals["hours"], Hours)
        clock, time = Clock.of(record), record.utc if hours.utc else record.time
        # A daily mean says nothing of any one hour.
        fits = clock is not None and time is not None and clock.step <= 1.5 * hours.step
        self._slots = np.full(record.measured.size, -1)
        if fits and time is not None:
            early = min(hours.step, clock.step if clock else 0) // 4
            slots = (time - hours.start + early) // hours.step
            self._slots = np.where((slots >= 0) & (slots < hours.count), slots, -1)
        known = ~np.isnan(record.measured)
        size = np.abs(record.measured[known]).mean() if known.any() else 0.0
        used = known & (self._slots >= 0) & (size > 0)
        readings = np.bincount(self._slots[used], minlength=hours.count)
        sums = np.bincount(self._slots[used], record.measured[used], hours.count)
        self._present, self._own = readings > 0, sums / (readings.clip(1) * (size or 1))

    def summand(self, topic: str) -> Floats:
        if topic == "counts":
            return self._present.astype(float)
        if topic == "sums":
            return np.where(self._totals["counts"] > 1, self._own, 0.0)
        if topic == "sketch":
            return np.outer(self._sketch(), self._sketch()).ravel()
        return self._contrasts()[self._totals["number"]].ravel()

    def others(self) -> Floats:
        """For each of its rows: the others' mean, then their contrasts. NaN if unknown."""
        totals = self._totals
        count = np.where(totals["counts"] > 1, totals["counts"] - self._present, np.nan)
        columns = [(totals["sums"] - self._own) / count]
        if "contrasts" in totals:
            weights, sums = (totals["contrasts"] - self._contrasts()).swapaxes(0, 1)
            columns += list(np.where(self._crowded(), sums - weights * columns[0], np.nan))
        return np.where(self._slots[:, None] >= 0, np.transpose(columns)[self._slots], np.nan)

    def _crowded(self) -> Bools:
        crowded: Bools = self._totals["counts"] > len(self._totals["directions"]) + 1
        return crowded

    def _sketch(self) -> Floats:
        counts = self._totals["counts"]
        departures = self._own - self._totals["sums"] / counts.clip(1)
        departures *= self._present & (counts > 1)
        runs = np.arange(counts.size) // _SLOTS_IN_A_RUN
        # RandomState, since its stream is the same in every version of NumPy.
        signs = 2 * np.random.RandomState(0).randint(2, size=runs[-1] + 1) - 1
        buckets = _buckets(counts)
        sketch = np.bincount(runs % buckets, departures * signs[runs], buckets)
        # All of one length, or the oddest station would be a contrast by itself.
        return sketch / (float(np.linalg.norm(sketch)) or 1.0)

    def _contrasts(self) -> Floats:
        weights = np.outer(self._totals["directions"] @ self._sketch(), self._present)
        contrasts: Floats = np.stack([weights, weights * self._own], axis=1) * self._crowded()
        return contrasts
