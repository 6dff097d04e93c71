"""How well one set of readings agrees with a network: its flows with each other, and its heads."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.hydraulics.contents.carriage import Carriage
from estimators.hydraulics.friction import head_gradient
from estimators.hydraulics.liquid import products_of
from estimators.hydraulics.network import GRAVITY, Network
from estimators.hydraulics.zones import components

WRONG_IMBALANCE = 0.08
"""Of the flow. Working meters have been seen to disagree by 6 %."""
FRICTION_FACTOR = 1.7
"""Age and fittings make a pipe lose up to this many times the head that its drawing says."""
PRESSURE_ACCURACY = 0.0025
"""Of each transmitter's span."""


@dataclass(frozen=True)
class ZoneFlows:
    """What one zone's meters, by their places among the sensors, let in and out [m3/s]."""

    meters: tuple[int, ...]
    entering: float
    leaving: float
    imbalance: float
    """The share that neither an offtake nor a change of product explains."""


@dataclass(frozen=True)
class HeadLoss:
    """From one gauge to another [m]. A ``miss`` of 1 is the most that can be expected."""

    gauges: tuple[int, int]
    measured: float
    modelled: float
    miss: float


@dataclass(frozen=True)
class Agreement:
    """The worst zone and the worst pair of gauges; None where there is nothing to compare."""

    balance: ZoneFlows | None
    head_loss: HeadLoss | None

    @property
    def miss(self) -> float:
        """Above 1, something is wrong."""
        imbalance = self.balance.imbalance / WRONG_IMBALANCE if self.balance else 0.0
        return max(imbalance, self.head_loss.miss if self.head_loss else 0.0)


class Comparison:
    """Zones are balanced if all their flows are metered, or all but offtakes'.

    Heads are compared between gauges that have only pipes between them, of known flow.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._carriage = network, Carriage(network)
        densities = [product.density for product in products_of(network.fluid)]
        self._spread = max(densities) / min(densities) - 1
        zone, self._inward = _zones(network)
        nodes, pipes = len(network.nodes), len(network.pipes)
        meters = [network.sensors[index] for index in network.flow_sensors]
        read = {meter.node for meter in meters if network.metered_link(meter) is None}
        drawn = np.array([node.offtake == "unmetered" for node in network.nodes])
        tanks = np.array([node.id in network.tank_at for node in network.nodes])
        unread = self._carriage.open & np.array([node.id not in read for node in network.nodes])
        unknown, self._offtakes = (
            np.bincount(zone[:nodes], chosen, len(self._inward))
            for chosen in (unread | tanks | drawn, drawn & ~tanks)
        )
        self._balanced = np.flatnonzero((unknown == self._offtakes) & self._inward.any(axis=1))
        section = components(nodes, network.link_nodes[:pipes])
        doubtful = unknown[zone[nodes : nodes + pipes]] > 1
        # A pump or a valve in a loop shares out the flow in a way that no meter need show.
        doubtful |= bool(network.devices) and _has_loop_of_pipes(network)
        of_gauges = section[network.pressure_nodes]
        _, firsts, own = np.unique(of_gauges, return_index=True, return_inverse=True)
        self._firsts = firsts[own]
        compared = ~np.isin(of_gauges, section[network.link_nodes[:pipes, 0][doubtful]])
        self._compared = np.flatnonzero(compared & (self._firsts != np.arange(len(own))))

    def of(self, values: Floats) -> Agreement:
        """``values`` is a block's row, with every flow and head in it."""
        balances = [self._balance(zone, values) for zone in self._balanced.tolist()]
        worst = max(balances, key=lambda balance: balance.imbalance, default=None)
        return Agreement(worst, self._head_loss(values) if len(self._compared) else None)

    def _balance(self, zone: int, values: Floats) -> ZoneFlows:
        network = self._network
        inflows = self._inward[zone] * values[network.flow_sensors]
        entering, leaving = float(inflows.clip(min=0).sum()), float((-inflows).clip(min=0).sum())
        apart = leaving - entering if self._offtakes[zone] else abs(leaving - entering)
        meters = network.flow_sensors[self._inward[zone] != 0].tolist()
        by_mass = any(network.sensors[index].basis == "mass" for index in meters)
        share = apart / max(entering, leaving, 1e-12) - by_mass * self._spread
        return ZoneFlows(tuple(meters), entering, leaving, max(share, 0.0))

    def _head_loss(self, values: Floats) -> HeadLoss:
        network, table, firsts = self._network, self._network.table, self._firsts
        flows = self._carriage.flows(values[network.flow_sensors])
        sizes = zip(flows, table["diameter"], table["roughness"], strict=True)
        lost = table["length"] * [head_gradient(*each, network.fluid.viscosity) for each in sizes]
        weight = network.fluid.density * GRAVITY
        datum = np.where(firsts == np.arange(len(firsts)), 0.0, np.nan)
        pascals, _ = self._carriage.pressures(datum, lost * weight)
        modelled = -pascals[network.pressure_nodes] / weight
        ground = network.elevations[network.pressure_nodes]
        heads = values[network.pressure_sensors] + ground
        measured = heads[firsts] - heads
        spans = np.array([network.sensors[index].span for index in network.pressure_sensors])
        accuracy = PRESSURE_ACCURACY * (spans + spans[firsts])
        accuracy += self._spread * (np.ptp(network.elevations) + np.abs(modelled))
        error = measured - modelled
        share = np.where(error * modelled > 0, FRICTION_FACTOR - 1, 1 - 1 / FRICTION_FACTOR)
        misses = np.abs(error) / (share * np.abs(modelled) + accuracy)
        worst = self._compared[misses[self._compared].argmax()]
        first, other = network.pressure_sensors[[firsts[worst], worst]].tolist()
        return HeadLoss((first, other), measured[worst], modelled[worst], misses[worst])


def _zones(network: Network) -> tuple[Ints, Floats]:
    """The zone of each node and then of each link; and per zone, each meter's factor to inflow."""
    nodes, meters = len(network.nodes), [network.sensors[index] for index in network.flow_sensors]
    places = [(network.node_index[meter.node], network.metered_link(meter)) for meter in meters]
    joints = [
        (node, nodes + link)
        for node, links in enumerate(network.links_at)
        for link in links
        if (node, link) not in places
    ]
    zone = components(nodes + len(network.links), np.array(joints, dtype=np.int64).reshape(-1, 2))
    inward = np.zeros((zone.max() + 1, len(meters)))
    for column, (meter, (node, link)) in enumerate(zip(meters, places, strict=True)):
        if link is None:
            inward[zone[node], column] = network.inward(meter)
        else:
            inward[zone[nodes + link], column] += network.inward(meter)
            inward[zone[node], column] -= network.inward(meter)
    return zone, inward


def _has_loop_of_pipes(network: Network) -> bool:
    """Pumps side by side make no such loop."""
    hubs = components(len(network.nodes), network.link_nodes[len(network.pipes) :])
    return len(network.pipes) > int(hubs.max())
