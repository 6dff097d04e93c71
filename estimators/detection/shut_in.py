"""Watching a line without flow: a leak shows as pressure that decays or drops.

Valves may have shut each section in alone, so each is tested alone.
"""

import numpy as np

from estimators.arrays import Floats, Record, Records, kernel
from estimators.detection.probes import TANK
from estimators.readings.timing import HISTORY_TICKS, WINDOWS

THERMAL_DECAY = 10 / 3600
"""Head that cooling may take [m/s]: about half a kelvin an hour, for water in steel."""
FORESEEN_DECAY = THERMAL_DECAY / 4
"""The least that is allowed where thermometers let the cooling be predicted."""
SMALLEST_DROP_M, SCATTERS = 0.3, 4.0
"""A drop must pass this, and so many times the scatter of the readings before it."""
LONE_GAUGE_DRIFT = 0.02
"""What a section's only gauge must fall by besides, of its span: nothing bears it out."""
PRESSURISED_M = 2.0

DECAY = np.dtype(
    [("window", "i8"), ("section", "i8")]
    + [(name, "f8") for name in ("cooling_m_s", "flow", "noise", "cooling", "let_out")]
)
"""The last test's outcome: the ``flow`` [m3/s] that a ``section`` lost over 2^window ticks, or
0, and the terms of its limit as flows. ``cooling_m_s`` is allowed beyond the predicted decay."""


@kernel
def _mean_and_scatter(heads: Floats, column: int, first: int, count: int) -> tuple[float, float]:
    """Mean of some ticks of a ring, and their standard deviation about a straight line."""
    origin = heads[first % len(heads), column]
    total = moment = squares = 0.0
    for offset in range(count):
        head = heads[(first + offset) % len(heads), column] - origin
        total += head
        moment += head * (offset - (count - 1) / 2)
        squares += head**2
    left = squares - total**2 / count - moment**2 * 12 / (count * (count**2 - 1))
    return origin + total / count, np.sqrt(max(left, 0.0) / (count - 2))


@kernel
def _let_out(flows: Records, nodes: Records, inflows: Floats, section: int, ticks: range) -> float:
    """The sum of the outflows that a section's meters read over some ticks [m3/s]."""
    total = 0.0
    for number in range(len(flows)):
        probe = flows[number]
        if probe["good"] and probe["kind"] != TANK and nodes[probe["node"]]["section"] == section:
            for tick in ticks:
                total -= inflows[tick % HISTORY_TICKS, number]
    return max(total, 0.0)


@kernel
def _section_drop(
    gauges: Records, nodes: Records, heads: Floats, section: int, stop: int, recent: int, calm: int
) -> tuple[float, float]:
    """How far a section's gauges fell on average, and by how little the least clear one did [m].

    The scatter holds any ringing, which averages out over more ticks than its period, ``calm``.
    """
    earlier, total, clearest, count, span = max(recent, 2 * calm, 8), 0.0, np.inf, 0, 0.0
    for column in range(len(gauges)):
        gauge = gauges[column]
        if nodes[gauge["node"]]["section"] != section:
            continue
        before, scatter = _mean_and_scatter(heads, column, stop - recent - earlier, earlier)
        after, _ = _mean_and_scatter(heads, column, stop - recent, recent)
        if np.isnan(before - after):
            continue
        noise = SMALLEST_DROP_M + SCATTERS * scatter * min(calm / recent, 1.0) + gauge["deadband"]
        pressurised = before - gauge["offset"] >= PRESSURISED_M
        clearest = min(clearest, before - after - noise if pressurised else -np.inf)
        total, count, span = total + before - after, count + 1, gauge["span"]
    if count == 0:
        return 0.0, -np.inf
    return total / count, clearest - (LONE_GAUGE_DRIFT * span if count == 1 else 0.0)


@kernel
def try_decay(
    decay: Record,
    flows: Records,
    gauges: Records,
    nodes: Records,
    sections: Records,
    table: Records,
    heads: Floats,
    inflows: Floats,
    count: int,
    still: int,
    calm: int,
    tick_s: float,
) -> bool:
    """Whether some section has lost liquid in the last ``still`` ticks.

    q = -C dH/dt, with C = sum(g A L / a^2) the section's capacitance [m2]. Each of its gauges must
    have fallen by more than its noise, cooling, and what the meters let out; and the liquid must
    not have turned up in another section, as it does behind a valve that passes.
    """
    for window in range(2, WINDOWS - 1):
        recent = 1 << window
        both = recent + max(recent, 2 * calm, 8)
        if both > min(still, HISTORY_TICKS):
            break
        if count % (recent // 4):
            continue
        apart_s, lost, decay["flow"] = both / 2 * tick_s, 0.0, 0.0
        cooled = table[(count - 1 - recent // 2) % HISTORY_TICKS]["cooled"]
        cooled -= table[(count - 1 - (both + recent) // 2) % HISTORY_TICKS]["cooled"]
        for section in range(len(sections)):
            drop, clear = _section_drop(gauges, nodes, heads, section, count, recent, calm)
            drop, clear = drop - cooled, clear - cooled
            per_metre = sections[section]["capacitance"] / apart_s
            cooling = decay["cooling_m_s"] * apart_s
            lost += per_metre * drop
            if clear <= cooling or per_metre * drop <= decay["flow"]:
                continue
            let_out = _let_out(flows, nodes, inflows, section, range(count - both, count))
            if (clear - cooling) * per_metre > let_out * tick_s / apart_s:
                decay["window"], decay["section"], decay["flow"] = window, section, per_metre * drop
                decay["noise"], decay["cooling"] = per_metre * (drop - clear), per_metre * cooling
                decay["let_out"] = let_out * tick_s / apart_s
        if decay["flow"] > 0 and lost > decay["flow"] / 2:
            return True
    return False


def smallest_leak(
    capacitance: float, scatter_m: float, cooling_m_s: float, within_s: float
) -> float:
    """The smallest leak [m3/s] that ``try_decay`` finds in a given time."""
    return capacitance * (cooling_m_s + 3 * (SMALLEST_DROP_M + SCATTERS * scatter_m) / within_s)
