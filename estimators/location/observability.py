"""What a site's instruments can show of a leak in each pipe, from its description alone."""

from dataclasses import dataclass

import numpy as np

from estimators.hydraulics.network import Network
from estimators.hydraulics.zones import BoundaryKind, Zone, hubs, split_into_zones


@dataclass(frozen=True)
class PipeCover:
    """Whether a leak in one pipe can be detected and located while the line runs."""

    pipe: str
    zone: str | None
    detected: bool
    located: bool
    note: str
    """What limits it and what would help, in a sentence; empty if nothing does."""


def observability(network: Network) -> tuple[PipeCover, ...]:
    """One entry for each pipe, in the site's order."""
    covers = {
        pipe.id: _cover(zone, index)
        for zone in split_into_zones(network)
        for index, pipe in enumerate(zone.network.pipes)
    }
    return tuple(covers[pipe.id] for pipe in network.pipes)


def why_unwatched(zone: Zone) -> str | None:
    """Why a zone has no balance while it runs; None if it has one."""
    network = zone.network
    if len(zone.boundaries) < 2:
        return "nothing says where its flow goes; give each open end a sensor or an offtake"
    if not zone.is_open:
        return None if zone.metered.any() else "it needs a flow meter"
    hub, gauged = hubs(network), set(network.pressure_nodes.tolist())
    piped = {node for node, pipes in enumerate(network.pipes_at) if pipes}
    shared = {node for node in piped if sum(hub[other] == hub[node] for other in piped) > 1}
    open_hubs = set(hub[zone.boundary_nodes[zone.kinds == BoundaryKind.OPEN_END]].tolist())
    gauged_hubs = {hub[node] for node in gauged & piped}
    if not (shared <= gauged and open_hubs <= gauged_hubs):
        return (
            "with an unmetered end, each pump and valve needs a pressure sensor on the pipe's side"
        )
    if gauged_hubs <= open_hubs:
        return "with an unmetered end, it needs one more pressure sensor, or a flow meter there"
    return None


def _cover(zone: Zone, pipe: int) -> PipeCover:
    network, name = zone.network, zone.network.pipes[pipe].id
    if reason := why_unwatched(zone):
        return PipeCover(name, zone.name, False, False, reason)
    sides = [_gauges_beyond(network, pipe, node) for node in network.link_nodes[pipe].tolist()]
    ends = set(zone.boundary_nodes[zone.kinds == BoundaryKind.OPEN_END].tolist())
    unplaced = ""
    if ends and any(side and side <= ends for side in sides):
        unplaced = (
            "a leak near the unmetered end looks like a change of flow: a gauge near it would help"
        )
    elif not (all(sides) and len(sides[0] | sides[1]) > 1):
        unplaced = "a position needs a pressure sensor on each side, with no pump or valve between"
    note = "; ".join(filter(None, (_what_hides_a_leak(zone), unplaced)))
    return PipeCover(name, zone.name, True, not unplaced, note)


def _what_hides_a_leak(zone: Zone) -> str:
    demands = zone.boundary_nodes[zone.kinds == BoundaryKind.OFFTAKE].tolist()
    for node in (zone.network.nodes[each] for each in demands):
        if node.id in zone.network.tank_at and node.offtake != "unmetered":
            tank = zone.network.tank_at[node.id].id
            return f"without a level sensor on {tank}, any change in its filling looks like a leak"
    if zone.is_open:
        return "without a meter at each end, a slow leak must be large to be seen"
    if demands:
        return (
            "a leak must stand out from the unmetered demand, whose pattern takes a week to learn"
        )
    return ""


def _gauges_beyond(network: Network, pipe: int, origin: int) -> set[int]:
    """The nearest gauged nodes that pipes lead to from one end of a pipe."""
    gauged = set(network.pressure_nodes.tolist())
    seen, queue = {origin}, [origin]
    for node in queue:
        for link in () if node in gauged else set(network.pipes_at[node]) - {pipe}:
            if (onward := int(np.sum(network.link_nodes[link])) - node) not in seen:
                seen.add(onward)
                queue.append(onward)
    return seen & gauged
