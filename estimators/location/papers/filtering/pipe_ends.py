"""From readings at a zone's boundaries to the flows and heads at the ends of one of its pipes."""

import math

import numpy as np

from estimators.arrays import Bools, Floats, Records, kernel
from estimators.calibration.steady_fit import settle
from estimators.hydraulics.friction import CREEP_M_S, head_gradient, resistance
from estimators.hydraulics.network import GRAVITY, Network
from estimators.hydraulics.solver import Graph, solve
from estimators.hydraulics.steady import Leak, LineModel
from estimators.location.protocol import LeakCase, Readings

FLOW_IN, FLOW_OUT, HEAD_IN, HEAD_OUT, DRAG_IN, DRAG_OUT, SIGNATURE, INFLATION = range(8)
"""The columns of a pipe's rows. "In" is its ``from`` end, whichever way the liquid runs.

Flows [m3/s] and piezometric heads [m] come first. A drag is mu in the head gradient
S = mu Q |Q| [s2/m6], at that end's flow. The signature is the head loss that moving the leak one
metre along the pipe adds [m/m]. The inflation is the row's variance over that of a calm line.
"""
COLUMNS = 8

LUMPING_ERROR = 0.1
"""The share of a transient's head that a model of a few lumps is taken to get wrong."""
GAIN_MEMORY_S = 5.0
"""A gain that moved with the meters' noise would turn that noise into a bias."""
MOVE_INFLATION = 2000.0
"""The inflation added by a change of throughput, per share squared. Away from where the line ran
before the leak, a gauge's offset no longer cancels, and that error does not average out."""


def steady_with_leak(
    model: LineModel, inflows: Floats, root_head: float, pipe: int, position_m: float
) -> tuple[Floats, Floats, Records]:
    """The steady state in which all the flow that the known leaks do not take leaves at one place.

    Returns each pipe's flow at its start and at its end, each node's head, and the leaks.
    """
    network = model.network
    supply = np.bincount(network.ends, inflows, len(network.nodes)).astype(float)
    return _steady(model, _hung_at(model, root_head, None), supply, pipe, position_m)


def _hung_at(model: LineModel, head: float, lifts: Floats | None) -> Graph:
    """The solver's graph, with this head at the first gauge."""
    graph = model.graph([int(model.network.pressure_nodes[0])])
    graph.links["gain"][len(model.network.pipes) :] = [*(() if lifts is None else lifts), head]
    return graph


def _steady(
    model: LineModel, graph: Graph, supply: Floats, pipe: int, position_m: float
) -> tuple[Floats, Floats, Records]:
    pipes, leaks = (
        len(model.network.pipes),
        model.with_leak(Leak(pipe, position_m, math.nan)).leak_table(),
    )
    flows, heads = np.zeros((2, len(graph.links))), np.zeros(len(supply) + 1)
    settle(graph, model.viscosity, supply, np.zeros((2, pipes)), leaks, True, flows, heads)
    return flows[:, :pipes].copy(), heads[:-1], leaks


def _sides(network: Network, pipe: int) -> list[tuple[int, int]]:
    """(node, the link that leads to it) from a pipe's two ends outward; empty in a loop."""
    outward = [(node, pipe) for node in network.link_nodes[pipe].tolist()]
    side = {node: number for number, (node, _) in enumerate(outward)}
    for node, came_by in outward:
        for link in set(network.links_at[node]) - {came_by}:
            if (onward := int(network.link_nodes[link].sum()) - node) not in side:
                side[onward] = side[node]
                outward.append((onward, link))
            elif side[onward] != side[node]:
                return []
    return outward


def why_no_ends(network: Network, pipe: int) -> str | None:
    """Why the readings do not give the flows and heads at a pipe's ends; None if they do."""
    name, outward = network.pipes[pipe].id, _sides(network, pipe)
    if not outward:
        return f"{name} is part of a loop, so the meters do not give the flow at its ends"
    side = {node: number for number, (node, _) in enumerate(outward[:2])}
    for node, link in outward[2:]:
        inner = int(network.link_nodes[link].sum()) - node
        side[node] = side[inner] if link < len(network.pipes) else -1
    if not {0, 1} <= {side[node] for node in network.pressure_nodes.tolist()}:
        return f"{name} needs a pressure sensor on each side, with no pump or valve between"
    return None


def friction_slopes(model: LineModel, flows: Floats) -> Floats:
    """Per pipe, dH/dQ of its friction loss at a flow [s/m2], by a central difference."""
    slopes = np.empty(len(flows))
    for index, (pipe, flow) in enumerate(zip(model.network.pipes, flows, strict=True)):
        step, wall = CREEP_M_S * pipe.area, (pipe.diameter, pipe.roughness, model.viscosity)
        rise = head_gradient(flow + step, *wall) - head_gradient(flow - step, *wall)
        slopes[index] = pipe.length * rise / (2 * step)
    return np.asarray(slopes * model.friction_scale)


def storage(model: LineModel) -> tuple[Floats, Floats]:
    """Per pipe, capacitance C = g A L / a^2 [m2] and inertance I = L / (g A) [s2/m2]."""
    length, area = model.network.table["length"], model.network.table["area"]
    return GRAVITY * area * length / model.wave_speeds**2, length / (GRAVITY * area)


def weigh_gauges(
    case: LeakCase, pipe: int, slopes: Floats
) -> tuple[Floats, tuple[float, float], tuple[float, float]]:
    """How to average the gauges on each side of a pipe, and the noise of its ends' readings.

    A gauge counts for less the more friction lies between it and the pipe, since that loss is
    computed from noisy flows. Returns weights (a row a side), flow noise and head noise.
    """
    network = case.model.network
    gauge_nodes, table = network.pressure_nodes, network.table
    flow_variance, precision = np.zeros((2, len(network.nodes)))
    np.add.at(flow_variance, case.inlets, case.inflow_noise**2)
    precision[gauge_nodes] = case.head_noise**-2.0
    weights = np.zeros((len(network.nodes), len(gauge_nodes)))
    weights[gauge_nodes, np.arange(len(gauge_nodes))] = precision[gauge_nodes]
    sides = [int(table["start"][pipe]), int(table["end"][pipe])]
    for node, link in _sides(network, pipe)[:1:-1]:
        inner = network.link_nodes[link].sum() - node
        if link < len(table) and precision[node]:
            passed = 1 / (1 / precision[node] + slopes[link] ** 2 * flow_variance[node])
            weights[inner] += weights[node] * passed / precision[node]
            precision[inner] += passed
        flow_variance[inner] += flow_variance[node]
    flow_noise, head_noise = np.sqrt(flow_variance[sides]), precision[sides] ** -0.5
    return (
        weights[sides] / precision[sides, None],
        (float(flow_noise[0]), float(flow_noise[1])),
        (float(head_noise[0]), float(head_noise[1])),
    )


@kernel
def _reduce(
    graph: Graph,
    viscosity: float,
    leaks: Records,
    coefficients: Floats,
    pressures: Floats,
    upstream: Bools,
    stored: Floats,
    smoothed: Floats,
    smoothing: float,
    supplies: Floats,
    root_heads: Floats,
    leak_flow: float,
    rows: Floats,
    node_heads: Floats,
) -> None:
    """Fill ``rows`` but for the inflation, and ``node_heads``, with heads carried from the root's.

    Each tick is solved as steady, which shows how fast the other pipes' heads and flows change,
    and then again with their packing and inertia. The new leak is the last of ``leaks``.
    """
    new = leaks[len(leaks) - 1]
    index, pipes = new["pipe"], graph.links[: stored.shape[1]]
    pipe, scale = pipes[index], pipes[index]["scale"]
    wall = pipe["diameter"], pipe["roughness"], viscosity
    creep = CREEP_M_S * pipe["area"]
    flows, unsteady = np.zeros((2, len(graph.links))), np.zeros((2, len(pipes)))
    for tick in range(len(rows)):
        heads, row = node_heads[tick], rows[tick]
        for sweep in range(2 if len(pipes) > 1 else 1):
            lost = 0.0
            for node in range(supplies.shape[1]):
                lost += supplies[tick, node]
            for other in range(len(pipes)):
                if sweep == 0 or other == index:
                    unsteady[0, other] = unsteady[1, other] = 0.0
                lost -= unsteady[0, other]
            for known in range(len(coefficients)):
                leaks[known]["flow"] = coefficients[known] * math.sqrt(pressures[known])
                lost -= leaks[known]["flow"]
            new["flow"], graph.links[len(graph.links) - 1]["gain"] = lost, root_heads[tick]
            solve(graph, viscosity, supplies[tick], unsteady, leaks, flows, heads)
            # Pressures with inertia in them would feed the flows' noise back into the flows.
            for known in range(len(coefficients) if sweep == 0 else 0):
                pressures[known] += smoothing * (
                    max(leaks[known]["pressure"], 0) - pressures[known]
                )
            for other in range(len(pipes) if sweep == 0 else 0):
                head = (heads[pipes[other]["start"]] + heads[pipes[other]["end"]]) / 2
                flow = (flows[0, other] + flows[1, other]) / 2
                if math.isnan(smoothed[0, other]):
                    smoothed[0, other], smoothed[1, other] = head, flow
                for kind, value in enumerate((head, flow)):
                    change = smoothing * (value - smoothed[kind, other])
                    smoothed[kind, other] += change
                    unsteady[kind, other] = stored[kind, other] * change
        flow_in = flows[0, index]
        for known in range(len(coefficients)):
            if upstream[known]:
                flow_in -= leaks[known]["flow"]
        flow_out = flow_in - new["flow"]
        resistance_in = scale * resistance(flow_in, *wall)
        resistance_out = scale * resistance(flow_out, *wall)
        loss = new["position"] * resistance_in * flow_in
        loss += (pipe["length"] - new["position"]) * resistance_out * flow_out
        middle = (flow_in + flow_out) / 2
        row[FLOW_IN], row[FLOW_OUT] = flow_in, flow_out
        row[HEAD_IN], row[HEAD_OUT] = heads[pipe["start"]], heads[pipe["start"]] - loss
        row[DRAG_IN] = resistance_in / max(abs(flow_in), creep)
        row[DRAG_OUT] = resistance_out / max(abs(flow_out), creep)
        row[SIGNATURE] = scale * (
            head_gradient(middle + leak_flow / 2, *wall)
            - head_gradient(middle - leak_flow / 2, *wall)
        )


@kernel
def _smooth(rows: Floats, column: int, memory: Floats, smoothing: float) -> None:
    for tick in range(len(rows)):
        if math.isnan(memory[0]):
            memory[0] = rows[tick, column]
        memory[0] += smoothing * (rows[tick, column] - memory[0])
        rows[tick, column] = memory[0]


@kernel
def _inflation(
    misfits: Floats, memory: Floats, smoothing: float, noise: float, out: Floats
) -> None:
    """Hold the peaks of the band-passed misfit's power, and compare them with the noise's."""
    fast, slow, peak = memory[0], memory[1], memory[2]
    for tick in range(len(misfits)):
        if math.isnan(fast):
            fast = slow = misfits[tick]
        fast += smoothing * (misfits[tick] - fast)
        slow += smoothing / 2 * (fast - slow)
        peak = max(peak * (1 - smoothing / 2), (fast - slow) ** 2)
        out[tick] = 1 + LUMPING_ERROR**2 * peak / (noise**2 * smoothing / 2)
    memory[0], memory[1], memory[2] = fast, slow, peak


def gradients(rows: Floats) -> tuple[Floats, Floats]:
    """The head gradient at each end's flow [m/m]."""
    flows = rows[:, [FLOW_IN, FLOW_OUT]]
    at_ends = rows[:, [DRAG_IN, DRAG_OUT]] * flows * np.abs(flows)
    return at_ends[:, 0], at_ends[:, 1]


class PipeEnds:
    """One pipe of a zone, made to look like a lone pipe whose only leak is the new one.

    Flows follow from continuity, and heads from the gauges on each side. Earlier leaks follow
    their pressure. One in this very pipe is moved to the end on its side of ``near_m``, and the
    head loss is corrected for the move.
    """

    def __init__(self, case: LeakCase, pipe: int, near_m: float, leak_flow: float) -> None:
        self.case, self.pipe = case, pipe
        model, network = case.model, case.model.network
        self._graph = _hung_at(model, case.heads_before[0], case.lifts)
        supply = np.bincount(case.inlets, case.inflows_before, len(network.nodes)).astype(float)
        flows, _, self._leaks = _steady(model, self._graph, supply, pipe, near_m)
        slopes = friction_slopes(model, flows.mean(axis=0))
        self._weights, self.flow_noise, self.head_noise = weigh_gauges(case, pipe, slopes)
        friction_noise = float(slopes[pipe]) * math.hypot(*self.flow_noise) / 2
        self.loss_noise = math.hypot(*self.head_noise, friction_noise)
        """Standard deviation of one tick's unexplained head loss [m]."""
        self._coefficients = self._leaks["coefficient"][:-1].copy()
        self._pressures = np.maximum(self._leaks["pressure"][:-1], 0)
        self._leaks["coefficient"] = math.nan
        self._signature = np.array([math.nan])
        self._signature_smoothing = min(case.tick_s / GAIN_MEMORY_S, 1.0)
        self._upstream = self._before(near_m)
        self._stored = np.array(storage(model)) / case.tick_s
        self._smoothed = np.full((2, len(network.pipes)), math.nan)
        self._smoothing = min(case.tick_s / network.crossing_time, 1.0)
        opening_wave = leak_flow * model.wave_speeds[pipe] / (GRAVITY * network.pipes[pipe].area)
        self._unrest = np.array([math.nan, math.nan, opening_wave**2])

    def holds_at(self, position_m: float) -> bool:
        """Whether the earlier leaks were put on the right sides for a leak at this position."""
        return bool((self._before(position_m) == self._upstream).all())

    def rows(self, readings: Readings, leak_flow: float, ends: Floats | None = None) -> Floats:
        """The pipe's rows for the next readings. ``ends`` are its end heads, if known otherwise."""
        model, network = self.case.model, self.case.model.network
        rows = np.empty((len(readings.time_s), COLUMNS))
        supplies = readings.inflows @ np.eye(len(network.nodes))[self.case.inlets]
        heads = np.zeros((len(rows), len(network.nodes) + 1))
        _reduce(
            self._graph, model.viscosity, self._leaks,
            self._coefficients, self._pressures, self._upstream, self._stored, self._smoothed,
            self._smoothing, supplies, readings.heads[:, 0].copy(), leak_flow, rows, heads,
        )  # fmt: skip
        pipe = network.table[self.pipe]
        if ends is None:
            surplus = (readings.heads - heads[:, network.pressure_nodes]) @ self._weights.T
        else:
            surplus = ends - heads[:, [pipe["start"], pipe["end"]]]
        rows[:, HEAD_IN : HEAD_OUT + 1] += surplus
        _smooth(rows, SIGNATURE, self._signature, self._signature_smoothing)
        inflations = np.empty(len(rows))
        misfits = surplus[:, 0] - surplus[:, 1]
        _inflation(misfits, self._unrest, self._smoothing, self.loss_noise, inflations)
        before = np.abs(self.case.inflows_before).sum()
        moved = np.abs(np.abs(readings.inflows).sum(axis=1) - before) - leak_flow
        rows[:, INFLATION] = (
            inflations + MOVE_INFLATION * np.clip(moved / (before + leak_flow), 0, 1) ** 2
        )
        return rows

    def _before(self, position_m: float) -> Bools:
        known = self._leaks[:-1]
        return np.asarray((known["pipe"] == self.pipe) & (known["position"] < position_m))
