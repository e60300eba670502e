"""The offloading problem as blocks and a coupling: both ends of a link agree on its traffic."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import numpy as np

from coblock import Agree, InputError, Result, Session, Status
from coblock.apps.offload.blocks import Utility, modelled_station, point, station
from coblock.apps.offload.network import Network, Numbers, generate
from coblock.apps.offload.result import OffloadResult, Slot, combine
from coblock.extend import Ints, Options, Oracle, export, split_options, suggestion

CountOrFile: TypeAlias = int | str | os.PathLike[str]

_COUPLING = "traffic"


@dataclass(frozen=True)
class _Party:
    role: str
    label: str
    links: Ints
    numbers: Numbers

    @property
    def name(self) -> str:
        return f"{self.role}-{self.label}"


def offload(
    stations: CountOrFile = 5,
    points: CountOrFile = 10,
    links: str | os.PathLike[str] | None = None,
    *,
    seed: int = 1,
    utility: Utility | Mapping[str, Utility] | None = None,
    method: str = "auto",
    **options: Unpack[Options],
) -> OffloadResult:
    """Find the traffic that maximises the stations' utility less the access points' cost.

    Two counts give the paper's scenario, drawn from `seed`; files give the user's own. `utility`
    replaces `log(1 + T)`, for all stations or for those that it names.
    """
    network = _network(stations, points, links, seed)
    parties = list(_parties(network))
    utilities = dict.fromkeys(network.stations, utility) if callable(utility) else utility or {}
    for name in utilities.keys() - network.stations.keys():
        raise InputError(f"There is no station {name!r}.{suggestion(name, network.stations)}")
    blocks = {
        party.name: partial(
            _block, party, utilities.get(party.label) if party.role == "station" else None
        )
        for party in parties
    }
    hosting, settings = split_options(_with_defaults(method, options))
    checkpoint, slots = settings.get("checkpoint"), []
    with Session(blocks, **hosting) as session:
        for number, label in enumerate(network.slots):
            if number:
                settings["parameters"] = {name: {"slot": number} for name in blocks}
                settings["checkpoint"] = checkpoint and f"{checkpoint}.{number + 1}"
                settings.pop("start", None)
            result = session.solve({_COUPLING: Agree()}, **settings)
            slots.append(_slot(label, result, network, parties))
            if result.status != Status.OPTIMAL:
                break
    return combine(network, slots)


def export_offload(
    folder: str | os.PathLike[str],
    stations: CountOrFile = 5,
    points: CountOrFile = 10,
    links: str | os.PathLike[str] | None = None,
    *,
    seed: int = 1,
    method: str = "auto",
    **options: Unpack[Options],
) -> Path:
    """Write a run file, and for each party a file with its own links and numbers."""
    network = _network(stations, points, links, seed)
    couplings = [f"{_COUPLING} {slot}".strip() for slot in network.slots]
    shares = {
        party.name: {
            "role": party.role,
            "name": party.name,
            "couplings": couplings,
            "links": party.links,
            "numbers": party.numbers(),
        }
        for party in _parties(network)
    }
    settings = _with_defaults(method, options)
    return export(folder, "offload", shares, dict.fromkeys(couplings, Agree()), **settings)


def _network(
    stations: CountOrFile, points: CountOrFile, links: str | os.PathLike[str] | None, seed: int
) -> Network:
    if isinstance(stations, str | os.PathLike) and isinstance(points, str | os.PathLike):
        from coblock.apps.offload.files import read_network

        return read_network(Path(stations), Path(points), Path(links) if links else None)
    if isinstance(stations, str | os.PathLike) or isinstance(points, str | os.PathLike) or links:
        raise InputError("Give either two counts, or files for both stations and access points.")
    return generate(stations, points, seed)


def _parties(network: Network) -> Iterator[_Party]:
    """Those with a link, that is: the others have nothing to decide."""
    for role, members, ends in (
        ("station", network.stations, network.link_station),
        ("point", network.points, network.link_point),
    ):
        cuts = np.cumsum(np.bincount(ends, minlength=len(members)))[:-1]
        own_links = np.split(np.argsort(ends, kind="stable"), cuts)
        for (label, numbers), links in zip(members.items(), own_links, strict=True):
            if links.size:
                yield _Party(role, label, links, numbers)


def _block(party: _Party, utility: Utility | None) -> Oracle:
    numbers: dict[str, Any] = party.numbers()
    if utility:
        return modelled_station(_COUPLING, party.links, **numbers, utility=utility)
    return (station if party.role == "station" else point)(_COUPLING, party.links, **numbers)


def _with_defaults(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    settings = {"method": method, **options}
    if method == "proximal-jacobian":
        # The paper's P = 0.1 I, since A is I here. It names no ρ, and fails at ρ = 1.
        settings["method_options"] = {"tau": 0.1, **options.get("method_options", {})}
        settings["rho"] = 0.1 if options.get("rho") is None else options["rho"]
    return settings


def _slot(label: str, result: Result, network: Network, parties: list[_Party]) -> Slot:
    traffic, prices = np.full((2, network.link_point.size), np.nan)
    if result.values:
        traffic[:] = np.inf
        for party in parties:
            # The lesser of the two ends keeps within both the demand and the capacity.
            own = result.values[_COUPLING][party.name]
            traffic[party.links] = np.minimum(traffic[party.links], own)
            if party.role == "point":
                prices[party.links] = result.prices[_COUPLING][party.name]
    return Slot(label, result, traffic, prices)
