"""Steady running, condensed into the mean readings at each flow that the line has run at.

A table of operating points is an array of records; ``point_type`` lists their fields.
"""

from functools import cache
from typing import Any

import numpy as np

from estimators.arrays import Bools, Floats, Ints, Records, kernel
from estimators.hydraulics.zones import BoundaryKind, Zone
from estimators.readings.history import MOVING, PIPE_FLOW, SETTLING, WEIGHT, Ticks
from estimators.samples import DAY_S

SAME_FLOW = 0.01
"""Flows within this share of the throughput are one operating point."""
SAME_VISCOSITY = 0.1
MOST_POINTS = 12
MEMORY_S = 6 * 3600.0
"""Older running counts for no more than this against new, so that drift is followed."""
FADING_S = 7 * DAY_S
LONGEST_RUN_S = 900.0
"""A run is short beside a demand's daily pattern."""

_SCALARS = (
    "time_s",
    "duration_s",
    "viscosity",
    "throughput",
    "moving",
    "balance",
    "held_error",
    "contents_error",
)
_TIME, _DURATION, _VISCOSITY, _THROUGHPUT = range(4)


@cache
def _record_of(boundaries: int, gauges: int, pipes: int, devices: int) -> np.dtype[Any]:
    arrays = {
        "inflows": (boundaries,),
        "gauged": (gauges,),
        "heads": (gauges,),
        "lifts": (devices,),
        "unsteady": (WEIGHT + 1, pipes),
        "flow_squares": (pipes,),
        "held": (2, boundaries + gauges),
    }
    return np.dtype(
        [*((name, "f8") for name in _SCALARS), *((n, "f8", s) for n, s in arrays.items())]
    )


def point_type(zone: Zone) -> np.dtype[Any]:
    """Means over ``duration_s`` of running, last seen at ``time_s``; see ``history.Ring``.

    ``moving`` is the share of it in which the flow had not settled. ``heads`` are the transient
    model's where ``gauged`` is 0. ``lifts`` are the heads across the pumps and valves.
    ``flow_squares`` is the mean of Q |Q| in each pipe, by which friction is averaged rightly.
    """
    network = zone.network
    sizes = len(network.pressure_sensors), len(network.pipes), len(network.devices)
    return _record_of(len(zone.boundaries), *sizes)


def no_points(zone: Zone) -> Records:
    """An empty table."""
    return np.zeros(0, point_type(zone))


def telling_flows(zone: Zone) -> Bools:
    """The boundaries that tell operating points apart; a tank's flow is too noisy."""
    return np.asarray((zone.kinds == BoundaryKind.METER) | (zone.kinds == BoundaryKind.OPEN_END))


@kernel
def _run_starts(inflows: Floats, times: Floats, pause_s: float, tolerance: float) -> Ints:
    """Where the smoothed flows leave the mean of their run, or the ticks pause."""
    starts, runs = np.zeros(len(times), np.int64), 1
    smooth, mean = inflows[0].copy(), inflows[0].copy()
    for row in range(1, len(times)):
        length, leaves = row - starts[runs - 1] + 1, times[row] - times[row - 1] > pause_s
        for end in range(inflows.shape[1]):
            smooth[end] += 0.2 * (inflows[row, end] - smooth[end])
            mean[end] += (inflows[row, end] - mean[end]) / length
            leaves |= abs(smooth[end] - mean[end]) > tolerance
        if leaves or times[row] - times[starts[runs - 1]] > LONGEST_RUN_S:
            starts[runs], runs = row, runs + 1
            for end in range(inflows.shape[1]):
                smooth[end] = mean[end] = inflows[row, end]
    return starts[:runs]


def condense(zone: Zone, ticks: Ticks, tick_s: float, pause_s: float) -> Records:
    """One point for each run of like ticks; a pause in the ticks also ends a run."""
    if not len(ticks):
        return no_points(zone)
    network, table = zone.network, ticks.table
    telling = np.ascontiguousarray(ticks.inflows[:, telling_flows(zone)])
    steps = np.abs(np.diff(telling, axis=0)).sum(axis=0).max(initial=0.0)
    tolerance = SAME_FLOW * table["throughput"].mean() + 2 * steps / max(len(table) - 1, 1)
    starts = _run_starts(telling, np.ascontiguousarray(table["time"]), pause_s, tolerance)
    stops = np.append(starts[1:], len(table))

    def means(values: Any) -> Floats:
        sums = np.add.reduceat(values, starts, dtype=float)
        return np.asarray((sums.T / (stops - starts)).T)

    points = np.empty(len(starts), point_type(zone))
    points["time_s"], points["duration_s"] = table["time"][stops - 1], (stops - starts) * tick_s
    for name in ("viscosity", "throughput", "balance", "held_error", "contents_error"):
        points[name] = means(table[name])
    points["moving"], points["inflows"] = (
        1 - means(ticks.flagged(0, MOVING | SETTLING)),
        means(ticks.inflows),
    )
    node_heads, good = means(ticks.node_heads), means(~np.isnan(ticks.heads))
    measured = means(np.where(np.isnan(ticks.heads), 0.0, ticks.heads)) / np.maximum(good, 1e-9)
    points["gauged"] = good > 0.5
    points["heads"] = np.where(good > 0.5, measured, node_heads[:, network.pressure_nodes])
    devices = network.link_nodes[len(network.pipes) :]
    points["lifts"] = node_heads[:, devices[:, 1]] - node_heads[:, devices[:, 0]]
    flows = ticks.unsteady[:, PIPE_FLOW].astype(float)
    points["unsteady"], points["flow_squares"] = means(ticks.unsteady), means(flows * np.abs(flows))
    points["held"] = means(ticks.held)
    even_out_tanks(zone, points, float(table["balance"].mean()))
    return points


def even_out_tanks(zone: Zone, points: Records, balance: Floats | float) -> None:
    """Give the tanks the flow that leaves each point this balance.

    A level tells a tank's flow well over a long time and badly over one run, however many such
    runs are averaged. The meters tell how that flow changes from one run to the next.
    """
    if zone.has_tank:
        tanks = zone.kinds == BoundaryKind.TANK
        points["inflows"][:, tanks] += (balance - points["balance"])[:, None] / tanks.sum()
        points["balance"] = balance


@kernel
def _apart(one: Floats, other: Floats, flows: Ints, gauged: Ints) -> float:
    """The largest difference of flow, as a share of the throughput; infinite if they cannot mix."""
    for column in gauged:
        if abs(one[column] - other[column]) > 0.5:
            return np.inf
    if abs(one[_VISCOSITY] / other[_VISCOSITY] - 1) > SAME_VISCOSITY:
        return np.inf
    largest = 0.0
    for column in flows:
        largest = max(largest, abs(one[column] - other[column]))
    return largest / max(one[_THROUGHPUT], other[_THROUGHPUT], 1e-30)


@kernel
def _join(table: Floats, count: int, older: int, newer: int) -> None:
    """Average the older row into the newer, and close the gap that it leaves."""
    old, new = table[older], table[newer]
    kept = min(old[_DURATION], MEMORY_S) * np.exp(-abs(new[_TIME] - old[_TIME]) / FADING_S)
    new[_DURATION] += kept
    for column in range(_VISCOSITY, len(new)):
        new[column] += (old[column] - new[column]) * kept / new[_DURATION]
    _drop(table, count, older)


@kernel
def _drop(table: Floats, count: int, row: int) -> None:
    for later in range(row + 1, count):
        for column in range(table.shape[1]):
            table[later - 1, column] = table[later, column]


@kernel
def _most_alike(rows: Floats, count: int, flows: Ints, gauged: Ints) -> tuple[int, int]:
    """The pair whose joining loses the least (Ward's rule); (-1, -1) if none can be joined."""
    least, pair = np.inf, (-1, -1)
    for newer in range(count):
        for older in range(newer):
            weight = 1 / (1 / rows[older, _DURATION] + 1 / rows[newer, _DURATION])
            loss = weight * _apart(rows[older], rows[newer], flows, gauged) ** 2
            if loss < least:
                least, pair = loss, (older, newer)
    return pair


@kernel
def _take_in(rows: Floats, newest: int, most: int, flows: Ints, gauged: Ints) -> int:
    """Join a row to the table in front of it, or make room for it; returns the table's length."""
    for older in range(newest):
        if _apart(rows[older], rows[newest], flows, gauged) < SAME_FLOW:
            _join(rows, newest + 1, older, newest)
            return newest
    if newest < most:
        return newest + 1
    first, second = _most_alike(rows, newest + 1, flows, gauged)
    if first < 0 or rows[newest, _TIME] - rows[0, _TIME] > FADING_S:
        _drop(rows, newest + 1, 0)
    else:
        _join(rows, newest + 1, first, second)
    return newest


@kernel
def _merge(rows: Floats, count: int, most: int, flows: Ints, gauged: Ints) -> int:
    """Take each row after the first ``count`` into them; returns how many then stand in front."""
    for row in range(count, len(rows)):
        for column in range(rows.shape[1]):
            rows[count, column] = rows[row, column]
        count = _take_in(rows, count, most, flows, gauged)
    return count


def merged(zone: Zone, table: Records, later: Records, most: int = MOST_POINTS) -> Records:
    """A bounded table with more points taken in, the most recently seen last."""
    if not len(later):
        return table
    points = np.concatenate([table, later])
    flows = len(_SCALARS) + np.flatnonzero(telling_flows(zone))
    gauged = len(_SCALARS) + len(zone.boundaries) + np.arange(len(zone.network.pressure_sensors))
    rows = points.view(np.float64).reshape(len(points), -1)
    return points[: _merge(rows, len(table), most, flows, gauged)].copy()
