"""k-means as a coordinator's method: each round, the holders agree on the clusters' pooled means.

Plain k-means starts from meters picked out of the data, which no holder may give. Here several
searches grow from the pooled mean by splitting clusters. Each then repeats a cycle, and keeps its
outcome if the inertia fell:

    split some clusters → settle → merge as many → settle

When cycles stop paying, the best search is polished until no centroid moves.
"""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from msgspec import Struct, to_builtins
from msgspec.structs import replace

from coblock import InputError, Status
from coblock.apps.clustering.model.holder import Frame
from coblock.apps.clustering.model.moves import merge, merging_costs, split
from coblock.apps.clustering.model.pooling import open_frame, pooled
from coblock.extend import Floats, Method, Payload, Progress, Run, WarmStart

_MOST_CLUSTERS = 500
_SEARCHES = 4
_POWER_STEPS = 3  # towards a cluster's widest direction; few, so that cycles differ
_SETTLING_ROUNDS, _SETTLED = 8, 3e-4
_PATIENCE, _WORTHWHILE = 8, 1e-3  # cycles that may fail to gain this share
_ROUNDING = 1e-14  # of the total inertia


class Search(Struct, frozen=True):
    frame: Frame
    total: float  # the inertia of one cluster
    centroids: Floats  # searches × clusters × width, like `best`
    counts: Floats
    best: Floats
    best_counts: Floats
    best_inertia: Floats
    phase: str = "split"
    age: int = 0  # rounds in this phase
    cycles: int = 0
    idle: int = 0
    # The least inertia met on the way with 1, 2, ... clusters, in the readings' own units.
    least: list[float] = []


@dataclass
class KMeans(Method[Search]):
    clusters: int
    seed: int = 0

    state_type = Search
    guaranteed = False
    from_totals = masked_by_default = True

    def __post_init__(self) -> None:
        if not isinstance(self.clusters, Integral) or not 1 <= self.clusters <= _MOST_CLUSTERS:
            raise InputError(
                f"clusters must be a count from 1 to {_MOST_CLUSTERS}, not {self.clusters!r}."
            )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0, not {self.seed!r}.")
        self.name = f"k-means ({self.clusters} clusters)"  # so a checkpoint is for that many

    def setup(self, run: Run) -> None:
        if run.rho is not None:
            raise InputError("Clustering has no rho: the holders' consensus is exact each round.")

    async def start(self, run: Run, warm: WarmStart | None) -> Search:
        frame = await open_frame(run, self.clusters)
        total = (await pooled(run, "moments", frame))[-1]
        centroids = np.zeros((_SEARCHES, 1, frame.axis.width))
        counts = np.full((_SEARCHES, 1), float(frame.meters))
        return Search(
            frame, total, centroids, counts, centroids, counts, np.full(_SEARCHES, np.inf)
        )

    async def step(self, run: Run, state: Search) -> tuple[Search, Progress]:
        if state.phase == "split":
            state = replace(state, centroids=await self._split(run, state), phase="settle", age=0)
        sums = await pooled(run, "assign", state.frame, centroids=state.centroids)
        counts = np.where(sums[..., -1] > 0.5, sums[..., -1], 0.0)
        means = sums[..., :-1] / np.maximum(counts, 0.5)[..., None]
        means = np.where(counts[..., None] > 0, means, state.centroids)
        inertia = state.total - (counts * (means**2).sum(axis=2)).sum(axis=1)
        inertia = np.maximum(inertia, _ROUNDING * state.frame.meters)
        gain = (counts * ((means - state.centroids) ** 2).sum(axis=2)).sum(axis=1) / inertia
        state = replace(state, centroids=means, counts=counts, age=state.age + 1)

        figures = {"inertia": float(inertia.min()) * state.frame.unit**2}
        state = replace(state, least=_lowered(state.least, means.shape[1], figures["inertia"]))
        if state.phase == "polish":
            # Squared, as the centroids' own movement is to be within the tolerance.
            done = bool(gain[0] <= run.tol**2) or (state.age > 50 and bool(gain[0] <= run.tol))
            message = (
                "The centroids have settled. As with any k-means, a better partition may exist."
            )
            status = Status.OPTIMAL if done else None
            return state, Progress(0.0, gain[0] ** 0.5, status, message, figures, "polish")
        if gain.max() <= _SETTLED or state.age >= _SETTLING_ROUNDS:
            state = await self._advance(run, state, inertia)
        return state, Progress(0.0, gain.max() ** 0.5, figures=figures, phase="search")

    async def finish(self, run: Run, state: Search, status: Status) -> Payload:
        searching, frame = state.phase != "polish", replace(state.frame, sample=0)
        centroids = state.best[state.best_inertia.argmin()] if searching else state.centroids[0]
        sizes = (await pooled(run, "assign", frame, centroids=centroids[None]))[0, :, -1].round()
        curve = {} if searching else _inertia_curve(state, sizes)
        order = np.argsort(-sizes, kind="stable")
        await run.total("label", {"frame": to_builtins(frame), "centroids": centroids[order]})
        return {
            "centroids": centroids[order] * frame.unit + frame.centre,
            "sizes": sizes[order].astype(np.int64),
            "minutes": frame.axis.step / 60 or None,
            "local_optimum": True,
            **curve,
        }

    async def _split(self, run: Run, state: Search) -> Floats:
        random = np.random.default_rng([self.seed, state.cycles])
        centroids, present = state.centroids, state.centroids.shape[1]
        scattered = random.standard_normal(centroids.shape)
        for _ in range(_POWER_STEPS):
            directions = scattered / (np.linalg.norm(scattered, axis=2, keepdims=True) + 1e-300)
            sums = await pooled(
                run, "spread", state.frame, centroids=centroids, directions=directions
            )
            scattered, cubes = sums[..., :-1], sums[..., -1]
        more = int(random.integers(1, min(present, max(3, present // 3)) + 1))
        if present < self.clusters:
            more = (present + 1) // 2
        squares = (scattered * directions).sum(axis=2)
        return split(centroids, state.counts, directions, squares, cubes, more, random)

    async def _advance(self, run: Run, state: Search, inertia: Floats) -> Search:
        """What follows once the centroids have settled."""
        present = state.centroids.shape[1]
        if present > self.clusters:
            return replace(
                state, centroids=merge(state.centroids, state.counts, self.clusters), age=0
            )
        state = replace(state, phase="split", cycles=state.cycles + 1)
        if present < self.clusters:
            return state
        if state.best.shape == state.centroids.shape:
            better = inertia < state.best_inertia
            centroids = np.where(better[:, None, None], state.centroids, state.best)
            counts = np.where(better[:, None], state.counts, state.best_counts)
            state = replace(state, centroids=centroids, counts=counts)
        paid = inertia.min() < (1 - _WORTHWHILE) * state.best_inertia.min()
        state = replace(
            state,
            best=state.centroids,
            best_counts=state.counts,
            best_inertia=np.minimum(inertia, state.best_inertia),
            idle=0 if paid else state.idle + 1,
        )
        if state.idle < _PATIENCE and self.clusters > 1:
            return state
        frame, winner = replace(state.frame, sample=0), state.best[[state.best_inertia.argmin()]]
        total = (await pooled(run, "moments", frame))[-1]
        # What was measured on a sample is scaled to all meters.
        least = [inertia * total / (state.total or 1.0) for inertia in state.least]
        state = replace(state, frame=frame, total=total, least=least)
        return replace(state, centroids=winner, phase="polish", age=0)


def _lowered(least: list[float], clusters: int, inertia: float) -> list[float]:
    least = least + [np.inf] * (clusters - len(least))
    least[clusters - 1] = min(least[clusters - 1], inertia)
    return least


def _inertia_curve(state: Search, sizes: Floats) -> Payload:
    """By number of clusters, the least inertia of any partition that the search met, or that
    merging the final clusters gives. It asks the holders nothing more."""
    centroids, unit = state.centroids[0], state.frame.unit
    final = max(state.total - sizes @ (centroids**2).sum(axis=1), 0.0)
    merged = (final + np.cumsum([0.0, *merging_costs(centroids, sizes)])) * unit**2
    least = np.array(_lowered(state.least, sizes.size, np.inf))
    least[: sizes.size] = np.minimum(least[: sizes.size], merged[::-1])
    least[0], least[sizes.size - 1] = merged[-1], merged[0]
    met = np.flatnonzero(np.isfinite(least))
    return {"cluster_counts": met + 1, "inertias": np.minimum.accumulate(least[met])}
