"""A data holder: it answers with sums over its meters, and nothing about any one."""

import math
from collections.abc import Iterator, Mapping
from hashlib import sha256

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec import Struct, convert, to_builtins

from coblock.apps.clustering.profiles import Axis, Profiles
from coblock.extend import BlockError, Floats, Ints, Oracle, Payload

_NUMBERS_AT_ONCE = 1 << 19


class Frame(Struct, frozen=True):
    """Sent with every question. Rows are taken less `centre`, in `unit`s."""

    axis: Axis
    meters: int
    unit: float
    centre: list[float]
    sample: int = 0  # about how many meters, of all holders, are to answer; 0 is all


class Holder(Oracle):
    public_topics = ("describe",)

    def __init__(self, name: str, profiles: Profiles) -> None:
        self._profiles, self._usable = profiles, profiles.usable()
        self.fingerprint = _fingerprint(name, profiles)
        self._placed: tuple[object, Floats] | None = None
        self._sampled: tuple[object, Floats, Floats] | None = None
        self._solution: Payload = {}

    def prepare(self, parameters: Mapping[str, Floats]) -> None:
        super().prepare(parameters)
        self._solution = {}

    def forget(self) -> None:
        self._placed = self._sampled = None

    def prox(self, target: Floats, rho: Floats, accuracy: float) -> Floats:
        raise BlockError("a data holder answers only the method 'k-means'")

    def answer(self, topic: str, payload: Payload) -> Payload:
        if topic != "describe":
            return super().answer(topic, payload)
        return {"axis": to_builtins(self._profiles.axis), "raw": self._profiles.raw}

    def summand_size(self, topic: str, payload: Payload) -> int:
        if topic == "count":
            return 1
        if topic not in ("moments", "assign", "spread", "label"):
            raise BlockError("it adds to no such total")
        frame = convert(payload["frame"], Frame)
        width, own = frame.axis.width, self._profiles.axis.width
        fits = 0 < width <= 2 * own and len(frame.centre) == width
        fits &= frame.meters > 0 and frame.sample >= 0 and frame.unit > 0
        names = {"moments": (), "spread": ("centroids", "directions")}.get(topic, ("centroids",))
        shape = np.shape(payload.get("centroids", ()))
        for array in map(payload.get, names):
            fits &= isinstance(array, np.ndarray) and (array.dtype, array.shape) == (float, shape)
            fits &= len(shape) == 3 - (topic == "label") and shape[-1] == width and all(shape)
        if not fits:
            raise BlockError("the question does not fit its readings")
        return 0 if topic == "label" else (width + 1) * (math.prod(shape[:2]) if names else 1)

    def summand(self, topic: str, payload: Payload) -> Floats:
        if topic == "count":
            return np.array([self._usable.sum()], float)
        frame = convert(payload["frame"], Frame)
        rows, weights = self._rows(frame)
        if topic == "label":
            self._label(rows, payload["centroids"], frame.unit)
            return np.empty(0)
        if topic == "moments":
            return np.append(weights @ rows, weights @ np.einsum("ij,ij->i", rows, rows))
        if topic == "assign":
            return _cluster_sums(rows, weights, payload["centroids"])
        return _scatter_sums(rows, weights, payload["centroids"], payload["directions"])

    def settle(self, solved: bool) -> Payload:
        return self._solution if solved else {}

    def objective(self) -> float | None:
        return self._solution.get("inertia")

    def _rows(self, frame: Frame) -> tuple[Floats, Floats]:
        place = frame.axis, frame.unit, frame.centre
        if self._placed is None or self._placed[0] != place:
            self._placed = None  # frees the old rows first
            rows = self._profiles.rows(frame.axis)
            rows -= frame.centre
            rows /= frame.unit
            self._placed = place, rows
        rows = self._placed[1]
        if not frame.sample:
            return rows, np.ones(len(rows))
        if self._sampled is None or self._sampled[0] != frame:
            # Half by count and half by squared distance, so that no far meter is left out.
            chance = (1 + np.einsum("ij,ij->i", rows, rows)) * frame.sample / (2 * frame.meters)
            drawn = np.random.default_rng(len(rows)).random(len(rows)) < chance
            self._sampled = frame, rows[drawn], 1 / np.minimum(chance[drawn], 1)
        return self._sampled[1:]

    def _label(self, rows: Floats, centroids: Floats, unit: float) -> None:
        labels = np.full(self._usable.size, -1)
        places, squares = np.flatnonzero(self._usable), np.zeros(centroids.shape)
        for part, nearest in _assignments(rows, centroids[None]):
            labels[places[part]] = nearest[0]
            members = _membership(nearest, len(centroids), np.ones(nearest.size))
            squares += members @ (rows[part] - centroids[nearest[0]]) ** 2 * unit**2
        dead = int((~np.any(np.abs(self._profiles.values) > 0, axis=1)).sum())
        self._solution = {
            "meters": self._profiles.meters,
            "labels": labels,
            "inertia": float(squares.sum()),
            "squares": squares,
            "counts": {"dead_meters": dead, **self._profiles.counts},
            "notes": self._profiles.notes,
            **self._profiles.about,
        }


def _fingerprint(name: str, profiles: Profiles) -> str:
    """A digest of the readings, in the form that checkpoints of version 1 hold."""
    digest = sha256(name.encode())
    for row in profiles.values:
        digest.update(row.tobytes())
    key = X25519PrivateKey.from_private_bytes(digest.digest())
    return key.public_key().public_bytes_raw().hex()


def _parts(count: int, width: int) -> Iterator[slice]:
    length = max(1, _NUMBERS_AT_ONCE // width)
    return (slice(start, start + length) for start in range(0, count, length))


def _assignments(rows: Floats, centroids: Floats) -> Iterator[tuple[slice, Ints]]:
    """For a run of rows at a time, the nearest centroid in each search: searches × rows."""
    searches, clusters, width = centroids.shape
    flat = centroids.reshape(-1, width)
    offsets = 0.5 * np.einsum("ij,ij->i", flat, flat)
    for part in _parts(len(rows), max(width, len(flat))):
        closeness = rows[part] @ flat.T - offsets
        yield part, closeness.reshape(-1, searches, clusters).argmax(axis=2).T


def _membership(nearest: Ints, clusters: int, weights: Floats) -> Floats:
    searches, count = nearest.shape
    members = np.zeros((searches, clusters, count))
    members[np.arange(searches)[:, None], nearest, np.arange(count)] = weights
    return members.reshape(-1, count)


def _cluster_sums(rows: Floats, weights: Floats, centroids: Floats) -> Floats:
    """By search and cluster: the sum of its rows, then their count."""
    searches, clusters, width = centroids.shape
    sums = np.zeros((searches * clusters, width + 1))
    for part, nearest in _assignments(rows, centroids):
        members = _membership(nearest, clusters, weights[part])
        sums[:, :-1] += members @ rows[part]
        sums[:, -1] += members.sum(axis=1)
    return sums


def _scatter_sums(rows: Floats, weights: Floats, centroids: Floats, directions: Floats) -> Floats:
    """By search and cluster, with r a row less its centroid and t = r·direction: Σ t r, Σ t³."""
    _, clusters, width = centroids.shape
    centres, along = centroids.reshape(-1, width), directions.reshape(-1, width)
    sums, offsets = np.zeros((len(centres), width + 1)), np.einsum("ij,ij->i", centres, along)
    for part, nearest in _assignments(rows, centroids):
        t = along @ rows[part].T - offsets[:, None]
        weighted = _membership(nearest, clusters, weights[part]) * t
        sums[:, :-1] += weighted @ rows[part] - weighted.sum(axis=1)[:, None] * centres
        sums[:, -1] += (weighted * t * t).sum(axis=1)
    return sums
