"""The offloading problem as blocks and a coupling: both ends of a link agree on its traffic."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Number
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike

from coblock import Agree, InputError, Result, Session, Status
from coblock.apps.offload import utilities
from coblock.apps.offload.inputs.files import read_network
from coblock.apps.offload.model import blocks
from coblock.apps.offload.model.net_utility import NetUtility
from coblock.apps.offload.network import Function, Network, Numbers, Party, generate, links_by_party
from coblock.apps.offload.result import OffloadResult, Slot, combine
from coblock.apps.tables import Source, log_accounts
from coblock.apps.tables.parties import ByFile
from coblock.extend import Floats, Options, Oracle, choose_method, export, split_options, suggestion

Utility: TypeAlias = str | Function

_COUPLING = "traffic"
_FIRST_NUMBERS = {"weight", "demand", "capacity", "cost", "quadratic_cost"}  # of party files


def offload(
    stations: int | Source = 5,
    points: int | Source = 10,
    links: Source | ArrayLike | None = None,
    *,
    seed: int = 1,
    utility: Utility | Mapping[str, Utility] | None = None,
    cost: Function | Mapping[str, Function] | None = None,
    by_link: bool = False,
    header_row: ByFile = None,
    method: str = "auto",
    **options: Unpack[Options],
) -> OffloadResult:
    """Find the traffic that maximises the stations' utility less the access points' cost.

    Args:
        stations: A count; or a file, a DataFrame or a dict of arrays, with any of `station`,
            `weight`, `demand`, `utility`, `scale` and `slot`. An array has one value, one for each
            station, or slots × stations.
        points: Likewise, with `point`, `capacity`, `cost`, `quadratic_cost` and `slot`. A count
            gives the paper's points: a capacity of 10, and a cost drawn from `seed`.
        links: A table with `station`, `point` and any of `capacity`, `rate`, `cost` and `slot`; or
            a dict of such matrices, stations × points; or a matrix of which pairs are in range.
            By default all are.
        seed: Of the drawn costs.
        utility: In place of `log(1 + T)`, or of the table's: a name such as "sqrt" or
            "alpha-fair:2", or a concave cvxpy function of T. A dict gives them by station.
        cost: In place of the table's: a convex cvxpy function of a point's load, or a dict of them.
        by_link: Give those functions the vector over the party's links, and not its sum.
        header_row: The header's line in the files, from 1, or a dict by "stations", "points" and
            "links". By default it is found.
        method: Any of `coblock.solve`'s; "proximal-jacobian" is the paper's.
        **options: As for `coblock.solve`.
    """
    network = _network(stations, points, links, seed, header_row, utility, cost)
    parties = list(_parties(network, utility, cost, by_link))
    sources = {party.name: partial(_block, party) for party in parties}
    hosting, settings = split_options(_with_defaults(method, options))
    checkpoint, slots, net_utility = settings.get("checkpoint"), [], NetUtility(parties)
    with Session(sources, **hosting) as session:
        for number, label in enumerate(network.slots):
            if number:
                settings["parameters"] = {name: {"slot": number} for name in sources}
                settings["checkpoint"] = checkpoint and f"{checkpoint}.{number + 1}"
                settings.pop("start", None)
            settings["method"] = choose_method(method, settings.get("method_options") or {})
            settings["method"].figures = partial(net_utility.figures, number)
            result = session.solve({_COUPLING: Agree()}, **settings)
            slots.append(_slot(label, result, network, parties))
            if result.status != Status.OPTIMAL:
                break
    return combine(network, slots)


def export_offload(
    folder: str | os.PathLike[str],
    stations: int | Source = 5,
    points: int | Source = 10,
    links: Source | ArrayLike | None = None,
    *,
    seed: int = 1,
    utility: str | Mapping[str, str] | None = None,
    header_row: ByFile = None,
    method: str = "auto",
    **options: Unpack[Options],
) -> Path:
    """Write into `folder` a file for each party with its own links and numbers, and a run file.

    It returns the run file's path. The other arguments are those of `offload`, but a file cannot
    hold a function. How each table was read is logged, under "coblock.inputs".
    """
    network = _network(stations, points, links, seed, header_row, utility, None)
    parties = list(_parties(network, utility, None, False))
    if "cost" in options or any(party.function for party in parties):
        raise InputError("An export cannot hold a function. Name a utility, as in utility='sqrt'.")
    couplings = [f"{_COUPLING} {slot}".strip() for slot in network.slots]
    shares: dict[str, dict[str, Any]] = {
        party.name: {
            "role": party.role,
            "name": party.name,
            "couplings": couplings,
            "links": party.links,
            "numbers": party.numbers(),
        }
        for party in parties
    }
    log_accounts(network.inputs)
    first = all(share["numbers"].keys() <= _FIRST_NUMBERS for share in shares.values())
    settings = _with_defaults(method, {**options, "version": 1 if first else 3})
    return export(folder, "offload", shares, dict.fromkeys(couplings, Agree()), **settings)


def _network(
    stations: Any, points: Any, links: Any, seed: int, header_row: ByFile, utility: Any, cost: Any
) -> Network:
    links = None if isinstance(links, str) and not links else links
    if isinstance(stations, Number) and isinstance(points, Number) and links is None:
        counts: Any = stations, points
        network = generate(counts[0], counts[1], seed)
        return network if cost is None else replace(network, point_costs=None)
    return read_network(
        stations, points, links, seed, header_row, {"utility": utility, "cost": cost}
    )


def _parties(network: Network, utility: Any, cost: Any, by_link: bool) -> Iterator[Party]:
    """Those with a link, that is: the others have nothing to decide."""
    for role, members, ends, given in (
        ("station", network.stations, network.link_station, utility),
        ("point", network.points, network.link_point, cost),
    ):
        chosen = dict.fromkeys(members, given)
        if isinstance(given, Mapping):
            chosen = {str(name): own for name, own in given.items()}
        for name in chosen.keys() - members.keys():
            raise InputError(f"There is no {role} {name!r}.{suggestion(name, members)}")
        own_links = links_by_party(ends, len(members))
        for (label, numbers), links in zip(members.items(), own_links, strict=True):
            own = chosen.get(label)
            if isinstance(own, str) and role == "station":
                numbers, own = partial(_with_utility, numbers, *_named_utility(own)), None
            elif own is not None and not callable(own):
                kind = "utility must be a name or" if role == "station" else "cost must be"
                raise InputError(f"{kind} a cvxpy function, not {type(own).__name__}.")
            if links.size:
                yield Party(role, label, links, numbers, own, by_link)


def _named_utility(name: str) -> tuple[float, float]:
    try:
        return utilities.parse(name)
    except InputError as problem:
        raise InputError(f"{name!r} {problem}") from None


def _with_utility(numbers: Numbers, family: float, exponent: float) -> dict[str, Floats]:
    own = numbers()
    slots = own["weight"].size
    return own | {"family": np.full(slots, float(family)), "exponent": np.full(slots, exponent)}


def _block(party: Party) -> Oracle:
    if party.function:
        from coblock.apps.offload.model.own_functions import ModelledParty

        return ModelledParty(party, _COUPLING)
    return blocks.party(party.role, _COUPLING, party.links, party.numbers())


def _with_defaults(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    settings = {"method": method, **options}
    if method == "proximal-jacobian":
        # The paper's P = 0.1 I, since A is I here. It names no ρ, and fails at ρ = 1.
        settings["method_options"] = {"tau": 0.1, **options.get("method_options", {})}
        settings["rho"] = 0.1 if options.get("rho") is None else options["rho"]
    return settings


def _slot(label: str, result: Result, network: Network, parties: list[Party]) -> Slot:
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
