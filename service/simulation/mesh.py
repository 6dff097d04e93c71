"""The plant's pipes, cut into reaches for the method of characteristics."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.hydraulics.friction import resistance
from estimators.hydraulics.gas import ATMOSPHERE_PA
from estimators.hydraulics.network import GRAVITY
from estimators.hydraulics.steady import LineModel, SteadyState
from service.simulation.equipment import Equipment
from service.simulation.moc_kernel import PORT
from service.simulation.node_kernel import NODE

REACHES_PER_CROSSING = 16
"""Friction is lumped per reach; this many along the longest route resolve line packing."""
PIPEWORK_STEPS = 0.1
"""A node that no pipe meets, as between a pump and its valve, stores as much as the length of the
line's widest pipe that a wave crosses in this share of a step. Without that it has no head."""
SERVED_M = 10.0
"""Customers get all that they ask for above this pressure head, or above half of their starting
pressure if that is less."""

Place = tuple[int, float]
"""A pipe, and a position strictly inside it [m]."""


class Mesh:
    """Nodes, ports and waves for the kernel. The network's own nodes come first, in its order."""

    def __init__(
        self, model: LineModel, start: SteadyState, equipment: Equipment, step_s: float
    ) -> None:
        self._model, self._equipment, self._step_s = model, equipment, step_s
        network = model.network
        self._places = {gas.place for gas in equipment.gas if isinstance(gas.place, tuple)}
        self.nodes = np.zeros(len(network.nodes), NODE)
        self.nodes["elevation"], self.nodes["head"] = network.elevations, start.heads
        self.nodes["served"] = np.clip((start.heads - network.elevations) / 2, 0.01, SERVED_M)
        for node in equipment.boundaries:
            self.nodes["supply"][node] = start.supply[node] + equipment.demands_m3s.get(node, 0.0)
        for node, flow_m3s in equipment.demands_m3s.items():
            self.nodes["demand"][node] = flow_m3s
        flows = np.c_[start.start_flows, start.end_flows]
        self._build(
            [
                (np.array([0.0, pipe["length"]]), start.heads[[pipe["start"], pipe["end"]]], flow)
                for pipe, flow in zip(network.table, flows, strict=True)
            ]
        )
        for gas in equipment.gas:
            node = self.nodes[self.node_at(gas.place)]
            node["vacuum"] = node["elevation"] - ATMOSPHERE_PA / (network.fluid.density * GRAVITY)
            node["floor"] = max(node["floor"], node["vacuum"] + 0.1)
            node["exponent"] = gas.exponent
            node["gas_volume"] += gas.volume_m3
            node["gas"] = (node["head"] - node["vacuum"]) * node["gas_volume"] ** gas.exponent

    def node_at(self, place: int | Place) -> int:
        """The number of a node of the network, or of one at a place that has been cut."""
        if not isinstance(place, tuple):
            return place
        pipe, position_m = place
        return int(self._along[pipe][np.searchsorted(self._cuts[pipe], position_m)])

    def port_at(self, pipe: int, node: int) -> tuple[int, float]:
        """A pipe's port at one of its two nodes, and the sign that gives flow along the pipe."""
        first, after = self._first_ports[pipe : pipe + 2]
        return (first, 1.0) if self._along[pipe][0] == node else (after - 1, -1.0)

    def reaches(self) -> list[tuple[int, float, float]]:
        """Each reach's pipe and its two ends on it [m], in the order of the ports."""
        return [(pipe, *ends) for pipe, cuts in enumerate(self._cuts) for ends in pairwise(cuts)]

    def cut_at(self, place: Place) -> bool:
        """Make sure of a node at a place; true if the mesh had to be cut anew.

        That is exact in steady flow; waves under way lose the detail that lay within one reach.
        """
        if place in self._places:
            return False
        nodes, cuts, along = self.nodes, self._cuts, self._along
        gassy = {at: nodes[self.node_at(at)] for at in self._places}
        self._places.add(place)
        self._build([self._profile(pipe) for pipe in range(len(cuts))])
        for at, node in gassy.items():
            for key in ("floor", "gas", "gas_volume", "exponent", "vacuum"):
                self.nodes[key][self.node_at(at)] = node[key]
        if self._equipment.drains:
            empty = nodes["cavity"] / nodes["capacity"]
            for pipe, new in enumerate(self._along):
                shares = np.interp(self._cuts[pipe], cuts[pipe], empty[along[pipe]])
                self.nodes["cavity"][new] = shares * self.nodes["capacity"][new]
        return True

    def _profile(self, pipe: int) -> tuple[Floats, Floats, Floats]:
        """Positions, heads and flows along a pipe, at both ports of each reach."""
        ports = self.ports[self._first_ports[pipe] : self._first_ports[pipe + 1]]
        flows = ports["flow"] * np.resize([1.0, -1.0], len(ports))
        return np.repeat(self._cuts[pipe], 2)[1:-1], self.nodes["head"][ports["node"]], flows

    def _cut(self, pipe: int) -> Floats:
        """Where a pipe's reaches meet [m]: at each place, and otherwise whole steps apart."""
        network, speed = self._model.network, self._model.wave_speeds[pipe]
        stops = sorted(at for index, at in self._places if index == pipe)
        stride = speed * self._equipment.speed_range * self._step_s
        cuts = [0.0]
        for start, stop in pairwise([0.0, *stops, network.pipes[pipe].length]):
            steps = (stop - start) / stride + 1e-9
            wanted = REACHES_PER_CROSSING * (stop - start) / speed / network.crossing_time
            count = max(1, min(int(steps), math.ceil(wanted)))
            cuts += [start + stride * int(steps * k / count) for k in range(1, count)] + [stop]
        return np.array(cuts)

    def _build(self, profiles: Sequence[tuple[Floats, Floats, Floats]]) -> None:
        """Cut the pipes into reaches, and fill them with the heads and flows of ``profiles``."""
        network = self._model.network
        self._cuts = [self._cut(index) for index in range(len(network.pipes))]
        self._first_ports = np.cumsum([0] + [2 * (len(cuts) - 1) for cuts in self._cuts])
        self.ports = np.zeros(self._first_ports[-1], PORT)
        free, inner = len(network.nodes), sum(len(cuts) - 2 for cuts in self._cuts)
        self.nodes = nodes = np.r_[self.nodes[:free], np.zeros(inner, NODE)]
        nodes["capacity"] = 0.0
        self._along: list[Ints] = []
        for index, (pipe, cuts) in enumerate(zip(network.table, self._cuts, strict=True)):
            along = np.r_[pipe["start"], free + np.arange(len(cuts) - 2), pipe["end"]]
            self._along.append(along)
            free += len(cuts) - 2
            positions, heads, flows = profiles[index]
            ground = pipe["start_elevation"], pipe["end_elevation"]
            nodes["elevation"][along] = np.interp(cuts, [0, pipe["length"]], ground)
            nodes["head"][along] = np.interp(cuts, positions, heads)
            middles = (cuts[1:] + cuts[:-1]) / 2
            self._lay_ports(index, np.interp(middles, positions, flows))
        self._equip_nodes()
        self.fill_waves()

    def _lay_ports(self, index: int, flows: Floats) -> None:
        """Describe one pipe's reaches, which carry ``flows``."""
        model, pipe = self._model, self._model.network.table[index]
        ports = self.ports[self._first_ports[index] : self._first_ports[index + 1]]
        lengths = np.repeat(np.diff(self._cuts[index]), 2)
        stride = model.wave_speeds[index] * self._step_s
        # A reach that a wave crosses within a step is given a whole one.
        delays = np.maximum(lengths / stride, 1.0)
        ports["node"] = np.repeat(self._along[index], 2)[1:-1]
        ports["lag"] = delays + 1e-9
        ports["lag_fraction"] = np.maximum(delays - ports["lag"], 0.0)
        ports["impedance"] = model.wave_speeds[index] / (GRAVITY * pipe["area"])
        ports["friction_length"] = lengths * model.friction_scale[index]
        ports["damping"] = 2 * lengths / (GRAVITY * pipe["area"] * self._equipment.surge_decay_s)
        ports["diameter"], ports["roughness"] = pipe["diameter"], pipe["roughness"]
        ports["viscosity"] = model.viscosity
        ports["flow"] = ports["mean_flow"] = np.repeat(flows, 2) * np.resize([1, -1], len(ports))
        np.add.at(self.nodes["capacity"], ports["node"], pipe["area"] * delays * stride / 2)

    def _equip_nodes(self) -> None:
        model, equipment, nodes = self._model, self._equipment, self.nodes
        nodes["floor"] = np.maximum(
            nodes["elevation"] + equipment.floor_m, np.where(nodes["gas"], nodes["floor"], -np.inf)
        )
        nodes["loss_in"] = nodes["loss_out"] = np.inf
        widest = model.network.table["area"].argmax()
        speed, area = model.wave_speeds[widest], model.network.table["area"][widest]
        pipework_m3 = area * speed * self._step_s * PIPEWORK_STEPS
        pipeless = nodes["capacity"] == 0.0
        nodes["capacity"][pipeless] = pipework_m3
        nodes["surface"][pipeless] = pipework_m3 * GRAVITY / speed**2
        for node, surface in equipment.tank_areas.items():
            nodes["surface"][node], nodes["floor"][node] = surface, nodes["elevation"][node]
        if not equipment.drains:
            nodes["capacity"] = np.inf

    def fill_waves(self) -> None:
        """Give every port a past that equals its present."""
        ports, slowing = self.ports, self._equipment.speed_range**2
        friction = [resistance(*p) for p in ports[["flow", "diameter", "roughness", "viscosity"]]]
        size = 1 << int((ports["lag"].max() + 1) * slowing).bit_length()
        self.waves = np.empty((size, len(ports), 2))
        impedance = ports["impedance"] + ports["damping"]
        self.waves[:, :, 0] = self.nodes["head"][ports["node"]] + impedance * ports["flow"]
        self.waves[:, :, 0] += impedance * ports["swelling"] - ports["weight"]
        self.waves[:, :, 1] = impedance + ports["friction_length"] * friction
