"""The method of characteristics, with its ends tied to what was measured there."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats, Ints, Records, kernel
from estimators.hydraulics.friction import resistance
from estimators.hydraulics.network import GRAVITY
from estimators.hydraulics.steady import LineModel, SteadyState

REACH_TABLE = np.dtype(
    [
        ("start", "u8"),  # Unsigned, which spares the kernel a test for negative indices.
        ("end", "u8"),
        ("impedance", "f8"),
        ("extra_delay", "f8"),
        ("constant", "f8"),
        ("linear", "f8"),
        ("quadratic", "f8"),
        ("flow", "f8"),
    ]
)
"""A stretch between two points that a wave crosses in (1 + extra_delay) steps. It loses
constant + linear Q + quadratic Q |Q| metres of head, and starts with the steady ``flow``."""


@dataclass(frozen=True)
class WaveGrid:
    """A line cut into reaches, in a steady state. The first points are the network's nodes."""

    reaches: Records
    heads: Floats
    points: tuple[Ints, ...]
    """Per pipe, from its start to its end."""
    positions: tuple[Floats, ...]

    def around(self, pipe: int, position_m: float) -> tuple[Ints, Floats]:
        """The two points that share a leak between them, and their shares."""
        positions = self.positions[pipe]
        place = float(np.interp(position_m, positions, np.arange(len(positions))))
        first = min(int(place), len(positions) - 2)
        return self.points[pipe][first : first + 2], np.array([first + 1 - place, place - first])


def lay_grid(model: LineModel, steady: SteadyState, step_s: float, speed_scale: float) -> WaveGrid:
    """Cut each pipe into reaches of one step, the last of them taking up what is left over.

    Interpolating in only one reach of a pipe keeps fronts sharp, at any wave speed.
    """
    network = model.network
    tables, heads, points, positions = [], [steady.heads], [], []
    next_point = len(network.nodes)
    for index, pipe in enumerate(network.pipes):
        speed = model.wave_speeds[index] * speed_scale
        steps = max(pipe.length / (speed * step_s), 1.0)
        count, row = int(steps), network.table[index]
        along = np.append(np.arange(count) * pipe.length / steps, pipe.length)
        ids = np.concatenate(([row["start"]], next_point + np.arange(count - 1), [row["end"]]))
        next_point += count - 1
        lengths = np.diff(along)
        flows = np.full(count, steady.start_flows[index])
        for leak, flow in zip(model.leaks, steady.leak_flows, strict=True):
            if leak.pipe == index:
                flows -= flow * np.clip((along[1:] - leak.position_m) / lengths, 0, 1)
        linear, quadratic = _friction(model, index, float(flows.mean()))
        table = np.zeros(count, REACH_TABLE)
        table["start"], table["end"], table["flow"] = ids[:-1], ids[1:], flows
        table["impedance"] = speed / (GRAVITY * pipe.area)
        table["extra_delay"][-1] = steps - count
        table["linear"], table["quadratic"] = linear * lengths, quadratic * lengths
        losses = np.cumsum(lengths * flows * (linear + quadratic * np.abs(flows)))
        tables.append(table)
        heads.append(steady.heads[row["start"]] - losses[:-1])
        points.append(ids)
        positions.append(along)
    return WaveGrid(np.concatenate(tables), np.concatenate(heads), tuple(points), tuple(positions))


def _friction(model: LineModel, index: int, flow: float) -> tuple[float, float]:
    """a [s/m3] and b [s2/m6] in S = a Q + b Q |Q|, with the true value and slope at this flow."""
    pipe = model.network.pipes[index]
    size = max(abs(flow), 1e-6 * pipe.area)
    here, above = (
        model.friction_scale[index] * resistance(q, pipe.diameter, pipe.roughness, model.viscosity)
        for q in (size, size * 1.01)
    )
    turbulent = min(max((above / here - 1) / 0.01, 0.0), 1.0)
    return (1 - turbulent) * here, turbulent * here / size


@kernel
def follow(
    reaches: Records,
    first_heads: Floats,
    ends: Ints,
    heads: Floats,
    inflows: Floats,
    gains: Floats,
    lag_weights: Floats,
    leak_points: Ints,
    leak_elevations: Floats,
    leak_coefficients: Floats,
    substeps: int,
) -> Floats:
    """Run the line beside its measurements; return measured less modelled inflows [m3/s].

    Along a reach of impedance B = a / (g A) [s/m2], H + B Q travels forward and H - B Q back,
    each changed by the friction loss (Wylie and Streeter's method of characteristics). At a
    point the flows balance with its leaks, q = c sqrt(H - elevation). An end is held at
    H = measured head + gain B (measured inflow - modelled meter reading), so nothing need be
    known of what lies beyond it: gain 0 trusts the gauge alone, and 1 absorbs every wave.

    ``heads``, ``inflows``, ``gains`` and the result have a row a tick and a column an end;
    ``leak_coefficients`` has a row a step. A meter's reading moves by its three ``lag_weights``
    on its last reading, the last inflow and the present one.
    """
    count, points = len(reaches), len(first_heads)
    head, admittance, source = first_heads.copy(), np.zeros(points), np.zeros(points)
    forward, backward, inverse = np.empty(count), np.empty(count), np.empty(count)
    for r in range(count):
        reach = reaches[r]
        inverse[r] = 1 / reach["impedance"]
        admittance[reach["start"]] += inverse[r]
        admittance[reach["end"]] += inverse[r]
        forward[r] = head[reach["end"]] + reach["impedance"] * reach["flow"]
        backward[r] = head[reach["start"]] - reach["impedance"] * reach["flow"]
    last_forward, last_backward = forward.copy(), backward.copy()
    impedance = 1 / admittance
    stiffness = impedance.copy()
    reading = np.zeros(len(ends))
    for r in range(count):
        source[reaches[r]["start"]] += reaches[r]["flow"]
        source[reaches[r]["end"]] -= reaches[r]["flow"]
    for e in range(len(ends)):
        reading[e] = source[ends[e]]
    inflow, escaping = reading.copy(), np.zeros(points)
    misses = np.empty_like(inflows)

    for step in range((len(inflows) - 1) * substeps + 1):
        source[:] = 0.0
        for r in range(count):
            reach = reaches[r]
            at_start, at_end = head[reach["start"]], head[reach["end"]]
            leaving = (at_start - backward[r]) * inverse[r]
            arriving = (forward[r] - at_end) * inverse[r]
            ahead = 2 * at_start - backward[r] - reach["constant"]
            ahead -= leaving * (reach["linear"] + reach["quadratic"] * abs(leaving))
            back = 2 * at_end - forward[r] + reach["constant"]
            back += arriving * (reach["linear"] + reach["quadratic"] * abs(arriving))
            forward[r] = ahead + reach["extra_delay"] * (last_forward[r] - ahead)
            backward[r] = back + reach["extra_delay"] * (last_backward[r] - back)
            last_forward[r], last_backward[r] = ahead, back
            source[reach["end"]] += forward[r] * inverse[r]
            source[reach["start"]] += backward[r] * inverse[r]
        for point in range(points):
            head[point] = source[point] * impedance[point]

        tick, part = step // substeps, (step % substeps) / substeps
        after = min(tick + 1, len(inflows) - 1)
        for e in range(len(ends)):
            point, gain, now = ends[e], gains[tick, e], lag_weights[2, e]
            gauge = heads[tick, e] + part * (heads[after, e] - heads[tick, e])
            meter = inflows[tick, e] + part * (inflows[after, e] - inflows[tick, e])
            reading[e] = lag_weights[0, e] * reading[e] + lag_weights[1, e] * inflow[e]
            pull = gain * (impedance[point] * (meter - reading[e]) + now * head[point])
            head[point] = (gauge + pull) / (1 + gain * now)
            stiffness[point] = impedance[point] * gain * now / (1 + gain * now)
            escaping[point] = 0.0
        for leak in range(len(leak_points)):
            point, size = leak_points[leak], leak_coefficients[step, leak]
            half = stiffness[point] * size / 2
            pressure = max(head[point] - leak_elevations[leak], 0.0)
            flow = size * (np.sqrt(half * half + pressure) - half)
            head[point] -= stiffness[point] * flow
            escaping[point] += flow
        for e in range(len(ends)):
            point = ends[e]
            inflow[e] = head[point] * admittance[point] - source[point] + escaping[point]
            reading[e] += lag_weights[2, e] * inflow[e]
            if part == 0:
                misses[tick, e] = inflows[tick, e] - reading[e]
    return misses


def lag_weights(lags_s: Floats, step_s: float) -> Floats:
    """One step of a first-order lag, exact for an input that is straight between steps."""
    lags = np.maximum(lags_s, 1e-9 * step_s) / step_s
    kept = np.exp(-1 / lags)
    now = 1 - lags * (1 - kept)
    return np.array([kept, 1 - kept - now, now])
