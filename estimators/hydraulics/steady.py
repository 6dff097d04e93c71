"""A network as it behaves, and its steady flow with leaks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Floats, Records
from estimators.hydraulics.network import Network
from estimators.hydraulics.solver import LEAK, Graph, build_graph, solve


@dataclass(frozen=True)
class Leak:
    """An orifice: q = coefficient * sqrt(pressure head), the coefficient in m^2.5/s."""

    pipe: int
    position_m: float
    coefficient: float


@dataclass(frozen=True)
class SteadyState:
    """Flows [m3/s] and heads [m] of a line at rest in time."""

    inflows: Floats
    """Per end, into the network."""
    heads: Floats
    """Per node, piezometric."""
    start_flows: Floats
    """Per pipe, at its ``from`` node."""
    end_flows: Floats
    """Per pipe, at its ``to`` node."""
    leak_flows: Floats
    leak_pressures: Floats
    supply: Floats
    """Per node, into the network."""
    device_flows: Floats


@dataclass(frozen=True)
class LineModel:
    """A network as it behaves, rather than as it was drawn."""

    network: Network
    friction_scale: Floats
    """Per pipe: equivalent length over drawn length."""
    wave_speeds: Floats
    viscosity: float
    leaks: tuple[Leak, ...] = ()

    @classmethod
    def as_drawn(cls, network: Network) -> "LineModel":
        """The model before any calibration."""
        speeds = network.table["wave_speed"].copy()
        return cls(network, np.ones(len(network.pipes)), speeds, network.fluid.viscosity)

    def with_leak(self, leak: Leak) -> "LineModel":
        """The same line with one more leak, listed last."""
        return replace(self, leaks=(*self.leaks, leak))

    def leak_table(self) -> Records:
        """The leaks as ``solver.LEAK`` records."""
        rows = [(leak.pipe, leak.position_m, leak.coefficient, 0, 0) for leak in self.leaks]
        return np.array(rows, LEAK)

    def graph(self, fixed: Sequence[int] | None = None) -> Graph:
        """The solver's graph with this friction; by default only the root's head is given."""
        graph = build_graph(self.network, [self.network.root] if fixed is None else fixed)
        graph.links["scale"][: len(self.friction_scale)] = self.friction_scale
        return graph

    def state(
        self,
        heads: Mapping[int, float],
        supply: Floats | None = None,
        gains: Floats | None = None,
        throttles: Floats | None = None,
    ) -> SteadyState:
        """The state with given heads at some nodes, and ``supply`` entering at the others.

        Across each device the head rises by gain - throttle Q |Q|, with its gain in m and its
        throttle in s2/m5; both are nothing by default. A pump has both, and a valve the second.
        """
        network, graph, leaks = self.network, self.graph(list(heads)), self.leak_table()
        pipes, links = len(network.pipes), len(network.links)
        graph.links["gain"][links:] = list(heads.values())
        graph.links["gain"][pipes:links] = 0.0 if gains is None else gains
        graph.links["throttle"][pipes:links] = 0.0 if throttles is None else throttles
        supply = np.zeros(len(network.nodes)) if supply is None else supply.astype(float)
        flows, found = np.zeros((2, len(graph.links))), np.zeros(len(network.nodes) + 1)
        solve(graph, self.viscosity, supply, np.zeros((2, pipes)), leaks, flows, found)
        supply[list(heads)] += flows[0, links:]
        return SteadyState(
            supply[network.ends],
            found[:-1],
            flows[0, :pipes],
            flows[1, :pipes],
            leaks["flow"].copy(),
            leaks["pressure"].copy(),
            supply,
            flows[0, pipes:links],
        )

    def from_flows(self, inflows: Floats, root_head: float) -> SteadyState:
        """The state with these flows into the ends; the root's own follows from continuity."""
        supply = np.zeros(len(self.network.nodes))
        supply[self.network.ends[1:]] = inflows[1:]
        return self.state({self.network.root: root_head}, supply)

    def from_heads(self, end_heads: Floats) -> SteadyState:
        """The state with these piezometric heads at the ends."""
        return self.state(dict(zip(self.network.ends.tolist(), end_heads, strict=True)))
