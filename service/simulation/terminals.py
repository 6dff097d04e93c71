"""Where liquid enters and leaves a network, and how much of it usually does."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.hydraulics.network import Network, Sensor
from estimators.hydraulics.zones import components

USUAL_SHARE_OF_RANGE = 0.6
FASTEST_M_S = 2.5
UNMETERED_M_S = 1.5
"""The usual speed at an end that has no meter to go by."""
UNMETERED_SHARE = 0.1
"""What the unmetered offtakes take in all, beside the other outlets."""
USUAL_DEPTH_M = 3.0
"""Of a tank with no level sensor."""


@dataclass(frozen=True)
class Terminal:
    """An open end, a tank's metered connection to the outside, a tank alone, or an offtake."""

    node: int
    kind: Literal["end", "tank connection", "tank", "offtake"]
    sign: float
    """Turns a flow as it is metered, or would be, into flow into the network."""
    meter: Sensor | None = None


def find_terminals(network: Network) -> list[Terminal]:
    """Those at the network's ends first. An end without a flow, pressure or level is dead."""
    meters = [network.sensors[index] for index in network.flow_sensors]
    along = {m.node: m for m in meters if network.metered_link(m) is not None}
    outside = {m.node: m for m in meters if network.metered_link(m) is None}
    gauged, terminals = set(network.pressure_nodes.tolist()), []
    for index in dict.fromkeys([*network.ends.tolist(), *range(len(network.nodes))]):
        node, links = network.nodes[index], network.links_at[index]
        sign = 1.0 if all(network.link_nodes[link, 0] == index for link in links) else -1.0
        meter = outside.get(node.id)
        if node.id in network.tank_at:
            if meter:
                terminals.append(Terminal(index, "tank connection", network.inward(meter), meter))
            else:
                terminals.append(Terminal(index, "tank", sign))
        elif node.offtake == "metered":
            terminals.append(Terminal(index, "offtake", -1.0, meter))
        elif len(links) == 1 and node.offtake is None and (node.id in along or index in gauged):
            terminals.append(Terminal(index, "end", sign, along.get(node.id)))
        if node.offtake == "unmetered":
            terminals.append(Terminal(index, "offtake", -1.0))
    return terminals


def free_surfaces(network: Network) -> dict[int, float]:
    """By node, the head [m] of each tank, and of each open end with a level sensor: half full."""
    depths = {network.node_index[tank.node]: USUAL_DEPTH_M for tank in network.tanks}
    ends = {terminal.node for terminal in find_terminals(network) if terminal.kind == "end"}
    for sensor in network.sensors:
        node = network.node_index[sensor.node]
        if sensor.measures == "level" and (node in depths or node in ends):
            depths[node] = (max(sensor.low, 0.0) + sensor.high) / 2
    return {node: float(network.elevations[node]) + depth for node, depth in depths.items()}


def joined(network: Network, links: slice) -> Ints:
    """A number for each node, shared by the nodes that these of the links join."""
    return components(len(network.nodes), network.link_nodes[links])


def bore_at(network: Network, node: int) -> float:
    """The cross-section of the widest pipe at a node, or beyond its pumps and valves [m2]."""
    nodes = {node}
    while not (pipes := [pipe for each in nodes for pipe in network.pipes_at[each]]):
        links = [link for each in nodes for link in network.links_at[each]]
        nodes = set(network.link_nodes[links].ravel().tolist())
    return float(network.table["area"][pipes].max())


def usual_inflows(
    network: Network, terminals: Sequence[Terminal], closed: Collection[str]
) -> Floats:
    """Per terminal [m3/s]. They share the flow by their meters' ranges; the busiest sets the total.

    A tank with no connection to the outside floats on the line, unless nothing else would feed
    the line or draw from it.
    """
    kinds = np.array([terminal.kind for terminal in terminals])
    limits = np.array([_limit(network, terminal) for terminal in terminals])
    # A one-way meter that faces against its pipe shows that the line runs the other way.
    against = [t.meter is not None and t.meter.low + t.meter.high < 0 for t in terminals]
    feeds = (np.array([t.sign > 0 for t in terminals]) != against) & (kinds != "offtake")
    if not len(either_way := np.flatnonzero(kinds != "offtake")):
        return np.zeros(len(terminals))
    floating = kinds == "tank"
    if (feeds & ~floating).any() and (~feeds & ~floating).any():
        limits[floating] = 0.0
    if not feeds.any():
        feeds[either_way[floating[either_way].argmax()]] = True
    if feeds.all():
        feeds[either_way[-1]] = False
    limits *= [network.nodes[terminal.node].id not in closed for terminal in terminals]
    unmetered = np.array([t.kind == "offtake" and t.meter is None for t in terminals])
    if unmetered.any() and (others := limits[~feeds & ~unmetered].sum()):
        limits[unmetered] = UNMETERED_SHARE / (1 - UNMETERED_SHARE) * others / unmetered.sum()
    supply, demand = limits[feeds].sum(), limits[~feeds].sum()
    if not supply or not demand:
        return np.zeros(len(terminals))
    return np.asarray(min(supply, demand) * limits * np.where(feeds, 1 / supply, -1 / demand))


def usual_reading(meter: Sensor) -> float:
    """The size of flow that leaves a meter room to read more [m3/s]."""
    return USUAL_SHARE_OF_RANGE * max(abs(meter.low), abs(meter.high))


def _limit(network: Network, terminal: Terminal) -> float:
    area = bore_at(network, terminal.node)
    if terminal.meter is None:
        return UNMETERED_M_S * area
    return min(usual_reading(terminal.meter), FASTEST_M_S * area)
