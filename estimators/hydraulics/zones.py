"""Cutting a site at its flow meters into zones, each with one inventory balance."""

from collections import defaultdict
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.hydraulics.network import Device, Network, Node, Pipe, Sensor

DESIGN_SPEED_M_S = 2.5
"""Without a meter's range to go by, a pipe's highest flow is taken to be at this speed."""


class BoundaryKind(IntEnum):
    """How the flow across a boundary is known."""

    METER = 0
    TANK = 1
    """From the fall of the tank's level."""
    OPEN_END = 2
    """It has only a head, so the transient model's flow stands in for a meter."""
    OFFTAKE = 3
    """From the learned pattern of an unmetered demand."""


@dataclass(frozen=True)
class Boundary:
    """A place where liquid enters or leaves a zone's pipes."""

    kind: BoundaryKind
    node: int
    sensor: int | None = None
    """Its meter or level sensor, among the zone's."""
    factor: float = 1.0
    """Turns the site's reading into inflow; for a tank, the rate of change of that reading."""


@dataclass(frozen=True)
class Zone:
    """A part of a site between flow meters, as a network of its own."""

    network: Network
    boundaries: tuple[Boundary, ...]
    """The meters first, in the order of ``Network.flow_sensors``."""
    columns: Ints
    """Each of its sensors' place among the site's."""
    polarity: Floats
    """Per sensor, -1 for a meter that counts the other way in the zone than on the site."""
    name: str | None = None
    """The id of its first pipe; None if the site is one zone."""

    @cached_property
    def kinds(self) -> Ints:
        """Per boundary, its ``BoundaryKind``."""
        return np.array([boundary.kind for boundary in self.boundaries], dtype=np.int64)

    @cached_property
    def boundary_nodes(self) -> Ints:
        """Per boundary, its node."""
        return np.array([boundary.node for boundary in self.boundaries], dtype=np.int64)

    @cached_property
    def metered(self) -> Bools:
        """Which boundaries have a flow meter."""
        return np.asarray(self.kinds == BoundaryKind.METER)

    @cached_property
    def is_open(self) -> bool:
        """Whether heads must stand in for a meter at some end."""
        return bool((self.kinds == BoundaryKind.OPEN_END).any())

    @cached_property
    def has_tank(self) -> bool:
        """Whether a level stands in for a meter."""
        return bool((self.kinds == BoundaryKind.TANK).any())

    @cached_property
    def has_offtake(self) -> bool:
        """Whether it has a demand that nobody meters."""
        return bool((self.kinds == BoundaryKind.OFFTAKE).any())

    @property
    def is_metered_tree(self) -> bool:
        """Whether it is a bare tree of pipes with a meter and a gauge at each end."""
        return self.network.is_metered_tree and bool(self.metered.all())

    @cached_property
    def flow_span(self) -> float:
        """The highest flow that it is built for [m3/s]."""
        meters = [self.network.sensors[index] for index in self.network.flow_sensors]
        widest = DESIGN_SPEED_M_S * float(self.network.table["area"].max())
        return max((max(abs(m.high), abs(m.low)) for m in meters), default=widest)

    @cached_property
    def spans(self) -> Floats:
        """The range of each boundary's flow [m3/s], then of each gauge [m]."""
        sensors = self.network.sensors
        flows = [sensors[index].span for index in self.network.flow_sensors]
        flows += [self.flow_span] * (len(self.boundaries) - len(flows))
        return np.array(flows + [sensors[index].span for index in self.network.pressure_sensors])

    @cached_property
    def sensor_ids(self) -> tuple[str | None, ...]:
        """The sensor behind each boundary, then each gauge."""
        places = [*(b.sensor for b in self.boundaries), *self.network.pressure_sensors]
        return tuple(None if place is None else self.network.sensors[place].id for place in places)


def sections(network: Network) -> Ints:
    """Per node, its *section*: what pipes join without passing a pump or a valve."""
    return components(len(network.nodes), network.link_nodes[: len(network.pipes)])


def hubs(network: Network) -> Ints:
    """Per node, its *hub*: what pumps and valves join without passing a pipe."""
    return components(len(network.nodes), network.link_nodes[len(network.pipes) :])


def split_into_zones(site: Network) -> tuple[Zone, ...]:
    """The zones that hold a pipe, in the order of their first pipes."""
    nodes, links = list(site.nodes), list(site.links)
    placed: dict[str, list[tuple[int, float]]] = defaultdict(list)
    """Per node, each sensor there, and for a meter what turns its reading into inflow."""
    for column, sensor in enumerate(site.sensors):
        inward = site.inward(sensor) if sensor.measures == "flow" else 1.0
        if (link := _cut_link(site, sensor)) is None:
            placed[sensor.node].append((column, inward))
            continue
        # The metered link moves to a twin of the node, which shares the node's other sensors.
        twin = f"{sensor.node} at {sensor.id}"
        nodes.append(Node(twin, nodes[site.node_index[sensor.node]].elevation))
        moved = links[link]
        links[link] = (
            replace(moved, start=twin) if moved.start == sensor.node else replace(moved, end=twin)
        )
        placed[sensor.node].append((column, -inward))
        placed[twin] = [(column, inward)]
        placed[twin] += [
            (index, 1.0)
            for index, other in enumerate(site.sensors)
            if other.node == sensor.node and other.measures != "flow"
        ]
    index = {node.id: place for place, node in enumerate(nodes)}
    pairs = np.array([(index[link.start], index[link.end]) for link in links])
    labels = components(len(nodes), pairs)
    zones = [
        _zone(
            site,
            [node for node, own in zip(nodes, labels, strict=True) if own == label],
            [link for link in links if labels[index[link.start]] == label],
            placed,
        )
        for label in dict.fromkeys(labels[pairs[: len(site.pipes), 0]].tolist())
    ]
    if len(zones) == 1:
        return (zones[0],)
    return tuple(replace(zone, name=zone.network.pipes[0].id) for zone in zones)


def components(count: int, pairs: Ints) -> Ints:
    """Per node, the number of the part that the pairs join it to, in the order of first nodes."""
    first = list(range(count))

    def root(node: int) -> int:
        while first[node] != node:
            first[node] = first[first[node]]
            node = first[node]
        return node

    for pair in pairs.tolist():
        low, high = sorted(map(root, pair))
        first[high] = low
    return np.unique([root(node) for node in range(count)], return_inverse=True)[1]


def _cut_link(site: Network, sensor: Sensor) -> int | None:
    """The link that a meter parts from its node; None if it meters the outside."""
    if sensor.measures != "flow":
        return None
    at_end = len(site.links_at[site.node_index[sensor.node]]) == 1
    supplied = sensor.node in site.tank_at or site.nodes[site.node_index[sensor.node]].offtake in (
        "metered",
        "unmetered",
    )
    return None if at_end and not supplied else site.metered_link(sensor)


def _zone(
    site: Network,
    nodes: list[Node],
    links: list[Pipe | Device],
    placed: dict[str, list[tuple[int, float]]],
) -> Zone:
    found = sorted(
        (column, node.id, inward) for node in nodes for column, inward in placed[node.id]
    )
    sensors: list[Sensor] = []
    for column, node_id, _ in found:
        sensor = replace(site.sensors[column], node=node_id, pipe=None)
        # A meter in a loop has both of its sides in one zone.
        again = any(other.id == sensor.id for other in sensors)
        sensors.append(replace(sensor, id=f"{sensor.id} at {node_id}") if again else sensor)
    unmetered = {node.id for node in nodes if node.offtake == "unmetered"}
    meters = [sensor.node for sensor in sensors if sensor.measures == "flow"]
    meeting = [end for link in links for end in (link.start, link.end)]
    network = replace(
        site,
        nodes=tuple(
            replace(node, offtake="metered")
            if node.id in meters and meters.count(node.id) + meeting.count(node.id) > 2
            else node
            for node in nodes
        ),
        pipes=tuple(link for link in links if isinstance(link, Pipe)),
        devices=tuple(link for link in links if isinstance(link, Device)),
        tanks=tuple(tank for tank in site.tanks if any(tank.node == node.id for node in nodes)),
        sensors=tuple(sensors),
    )
    polarity, boundaries = np.ones(len(sensors)), []
    for place in network.flow_sensors.tolist():
        _, node_id, inward = found[place]
        polarity[place] = inward * network.inward(sensors[place])
        boundaries.append(Boundary(BoundaryKind.METER, network.node_index[node_id], place, inward))
    boundaries += _unmetered_boundaries(network, unmetered, set(meters))
    columns = np.array([column for column, _, _ in found], dtype=np.int64)
    return Zone(network, tuple(boundaries), columns, polarity)


def _unmetered_boundaries(network: Network, offtakes: set[str], meters: set[str]) -> list[Boundary]:
    gauges = dict(
        zip(network.pressure_nodes.tolist(), network.pressure_sensors.tolist(), strict=True)
    )
    boundaries = []
    for place, node in enumerate(network.nodes):
        tank, gauge = network.tank_at.get(node.id), gauges.get(place)
        bare_end = place in network.ends and node.id not in meters and node.offtake is None
        if tank and gauge is not None and node.id not in offtakes:
            boundaries.append(Boundary(BoundaryKind.TANK, place, gauge, -tank.area))
        elif gauge is not None and (tank or bare_end):
            boundaries.append(Boundary(BoundaryKind.OPEN_END, place))
        elif tank or node.id in offtakes:
            boundaries.append(Boundary(BoundaryKind.OFFTAKE, place))
    return boundaries
