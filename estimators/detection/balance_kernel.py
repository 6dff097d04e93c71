"""The work of each tick, in order: readings, model, balance, line state, budget, tests."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints, Record, Records, kernel
from estimators.calibration.mismatch import demand_terms, flow_terms, predict
from estimators.detection import budget as terms
from estimators.detection.motion import doubt_stillness, judge_motion
from estimators.detection.probes import read_probes, stand_in
from estimators.detection.refill import OPEN_TO_AIR_M, may_have_drained, take_refill
from estimators.detection.shut_in import try_decay
from estimators.detection.windows import try_windows
from estimators.hydraulics.gas import gas_volume
from estimators.hydraulics.line_pack import BALANCED, UNDRIVEN, Grid, advance_grid, drive_grid
from estimators.readings.history import (
    AGE,
    DEADBAND,
    DELIVERING,
    DRAG,
    INERTIA,
    METERED,
    MOVING,
    PACKING,
    PIPE_FLOW,
    RETUNED,
    SILENT,
    SLACK,
    WATCHED,
    WEIGHT,
    Ring,
)
from estimators.readings.timing import HISTORY_TICKS

NOTHING, REVIEW, CROSSING, DECAY, RESTART = range(5)
"""Why the kernel hands back control."""

BRIDGED_TICKS, BRIDGED_S = 5, 3.0
"""The model is carried over a gap of so many ticks, and a meter's gap this short is left out."""
GAS_SMOOTHING = 6
"""The gas's volume is smoothed over the balance's rise time divided by this."""
MUCH_GAS = 3.0
"""So many times the usual gas take a whole rise time to fill."""

CLOCK = np.dtype(
    [(name, "i8") for name in ("count", "review_at", "settling", "retuned", "outage", "gauged")]
    + [(name, "f8") for name in ("lowest", "watched_s", "knot_span")]
)
"""``settling`` and ``retuned`` count down after a change of the model, and ``outage`` up while the
readings allow no balance. ``lowest`` is the lowest pressure head, infinite without a gauge."""
KNOWN_LEAK = np.dtype(
    [("start", "i8"), ("end", "i8")] + [(name, "f8") for name in ("share", "flow", "pressure")]
)
"""A leak that flowed at ``flow`` under ``pressure``, a ``share`` of the way between two nodes."""


class Parts(NamedTuple):
    """The state of each part; those of one record are arrays of length one."""

    clock: Records
    flows: Records
    gauges: Records
    motion: Records
    ports: Records
    refill: Records
    budget: Records
    tests: Records
    decay: Records


class Learned(NamedTuple):
    """What the kernel is told of the zone and of its calibration."""

    kinds: Ints
    elevations: Floats
    vacuum_heads: Floats
    gas: Floats
    limits: Floats
    curves: Floats
    mismatch_mean: Floats
    mismatch_covariance: Floats
    places: Ints
    weights: Floats
    """With ``places``, working space for the mismatch's terms."""


@kernel
def _record_heads(
    gauges: Records, nodes: Records, hubs: Records, sections: Records, heads: Floats, out: Floats
) -> int:
    """Each gauge's head, and each node's by the gauges and the model; counts the good gauges."""
    for index in range(len(nodes)):
        node = nodes[index]
        out[index] = hubs[node["hub"]]["head"] + node["lift"] + sections[node["section"]]["miss"]
    good = 0
    for number in range(len(gauges)):
        heads[number] = np.nan
        if gauges[number]["good"]:
            heads[number] = out[gauges[number]["node"]] = gauges[number]["value"]
            good += 1
    return good


@kernel
def _known_flow(leaks: Records, heads: Floats, elevations: Floats) -> tuple[float, float]:
    """What the known leaks lose now, and how far that is from what was measured [m3/s]."""
    known = moved = 0.0
    for leak in leaks:
        start, end = leak["start"], leak["end"]
        first, second = heads[start] - elevations[start], heads[end] - elevations[end]
        pressure = max(first + leak["share"] * (second - first), 0.0)
        flow = leak["flow"] * np.sqrt(pressure / leak["pressure"])
        # A crack that opens under pressure does not keep to the square root.
        known, moved = known + flow, moved + abs(flow - leak["flow"])
    return known, moved


@kernel
def _follow_gas(tick: Record, previous: Record, volume: float, budget: Record, anew: bool) -> None:
    """The gas's volume less noise, and its recent extremes: much gas lags the model's pressure."""
    rise = budget["rise"]
    if not anew:
        volume += (previous["gas"] - volume) * rise / (rise + GAS_SMOOTHING)
    tick["gas"] = tick["least_gas"] = tick["most_gas"] = volume
    if not anew:
        lag = rise * min(budget["most_gas"] / MUCH_GAS, 1.0)
        tick["least_gas"] += min((previous["least_gas"] - volume) * lag / (lag + 1), 0.0)
        tick["most_gas"] += max((previous["most_gas"] - volume) * lag / (lag + 1), 0.0)


@kernel
def run_ticks(
    times: Floats,
    readings: Records,
    parts: Parts,
    learned: Learned,
    grid: Grid,
    ring: Ring,
    leaks: Records,
) -> tuple[int, int]:
    """Work through ticks until one needs attention; returns how many were taken, and why."""
    clock, motion, refill = parts.clock[0], parts.motion[0], parts.refill[0]
    budget, tests, decay = parts.budget[0], parts.tests[0], parts.decay[0]
    flows, gauges, ports, tick_s = parts.flows, parts.gauges, parts.ports, budget["tick_s"]
    kinds, elevations, vacuum_heads, gas, limits, curves = learned[:6]
    mean, covariance, places, weights = learned[6:]
    pipes, reaches, nodes, hubs, sections, points, grid_clock = grid
    table, inflows, heads, node_heads, unsteady, held, budgets = ring
    capacitance = grid_clock[0]["capacitance"]
    for taken in range(len(times)):
        count, time_s = clock["count"], times[taken, 0]
        slot, anew = count % HISTORY_TICKS, clock["settling"] == 2 * budget["rise"]
        tick, previous = table[slot], table[(count - 1) % HISTORY_TICKS]
        at_nodes, at_boundaries, spent = node_heads[slot], inflows[slot], budgets[slot]

        # The readings drive the model, which gives the balance less line pack.
        demand = demand_terms(time_s, mean, len(flows), places, weights)
        flags = read_probes(flows, gauges, readings[taken], curves, demand, tick_s, nodes)
        drive = drive_grid(nodes, hubs, sections, grid_clock)
        driven = drive != UNDRIVEN
        if clock["outage"] > BRIDGED_TICKS and (driven or count == 0):
            return taken, RESTART
        clock["outage"] = 0 if driven else clock["outage"] + 1
        if clock["outage"] == BRIDGED_TICKS + 1:
            clock["review_at"] = count  # From here on, reviews count the time without a balance.
        balance = advance_grid(pipes, reaches, nodes, hubs, sections, points, grid_clock) + demand
        stand_in(flows, nodes, hubs, at_boundaries)
        gauged = _record_heads(gauges, nodes, hubs, sections, heads[slot], at_nodes)
        pack = gain = 0.0
        for pipe in range(len(reaches)):
            unsteady[slot, PACKING, pipe] = reaches[pipe]["packing"] + reaches[pipe]["gain"]
            unsteady[slot, DRAG, pipe] = reaches[pipe]["friction"]
            unsteady[slot, WEIGHT, pipe] = reaches[pipe]["weight"]
            unsteady[slot, INERTIA, pipe] = reaches[pipe]["inertia_head"]
            unsteady[slot, PIPE_FLOW, pipe] = reaches[pipe]["mean_flow"]
            pack, gain = pack + reaches[pipe]["packing"], gain + reaches[pipe]["gain"]
        balance -= gain
        tick["cooled"] = previous["cooled"] + gain * tick_s / capacitance
        tick["gain"], tick["contents_error"] = gain, budget["contents_error"]
        for number in range(len(flows) + len(gauges)):
            probe = flows[number] if number < len(flows) else gauges[number - len(flows)]
            held[slot, DEADBAND, number], held[slot, AGE, number] = probe["deadband"], probe["age"]

        # What is normal, and what the known leaks lose, are taken off.
        throughput = abs(flow_terms(at_boundaries, kinds, clock["knot_span"], places, weights))
        mismatch, variance = predict(mean, covariance, places, weights)
        if budget["is_open"] and gauged < len(gauges):
            # What was learned of flows told from heads holds only for the same gauges.
            variance, flags = variance + (terms.LOST_GAUGE_ERROR * throughput) ** 2, flags | RETUNED
        if budget["is_open"] and gauged != clock["gauged"]:
            clock["settling"], tests["first"] = 2 * budget["rise"], count + 4 * budget["rise"]
        clock["gauged"] = gauged
        known, moved = _known_flow(leaks, at_nodes, elevations)
        excess = balance - mismatch - known

        # The line's state.
        lowest, highest, top, bottom = np.inf, -np.inf, -np.inf, np.inf
        for node in range(len(at_nodes) if gauged else 0):
            pressure = at_nodes[node] - elevations[node]
            lowest, highest = min(lowest, pressure), max(highest, pressure)
            top, bottom = max(top, at_nodes[node]), min(bottom, at_nodes[node])
        clock["lowest"] = lowest
        flags |= judge_motion(
            motion, ports, hubs, at_nodes, throughput, max(top - bottom, 0.0), anew
        )
        if drive != BALANCED or len(flows) < 2:
            doubt_stillness(
                motion, sections, len(flows) < 2 and top - bottom > motion["least_loss"]
            )
        budget["silent"] = budget["rise"] if flags & SILENT else max(budget["silent"] - 1, 0)
        flags |= SILENT * (budget["silent"] > 0) | SLACK * (lowest < refill["slack_below"])
        flags |= WATCHED * (driven and clock["settling"] == 0) | RETUNED * (clock["retuned"] > 0)
        clock["settling"], clock["retuned"] = (
            max(clock["settling"] - 1, 0),
            max(clock["retuned"] - 1, 0),
        )
        clock["watched_s"] = time_s if driven or count == 0 else clock["watched_s"]

        # The budget.
        tick["held_error"] = terms.reading_terms(budget, flows, gauges, capacitance, spent)
        estimated = grid_clock[0]["estimated_lifts"] > 0
        spent[terms.STORAGE] = terms.storage_term(budget, flags, pack, gauged, estimated)
        spent[terms.STAND_IN] = terms.stand_in_term(budget, flags, throughput, motion["swing"])
        spent[terms.KNOWN_LEAKS] = moved if flags & METERED else moved + known
        spent[terms.CONTENTS] = terms.CONTENTS_SIGMAS * budget["contents_error"]
        spent[terms.CALIBRATION] = np.hypot(
            terms.CALIBRATION_SIGMAS * np.sqrt(variance), budget["known_leak_error"]
        )
        _follow_gas(tick, previous, gas_volume(gas, at_nodes, vacuum_heads), budget, anew)
        # A short gap in a meter is left out, rather than lowering the sensitivity of every window.
        counted = flags & WATCHED and not 0 < budget["unmetered"] * tick_s <= BRIDGED_S + 2 * tick_s
        if driven and lowest < OPEN_TO_AIR_M and motion["still"] > motion["calm"]:
            may_have_drained(refill, pipes, at_nodes, count)
        elif driven and lowest < OPEN_TO_AIR_M and anew and not flags & DELIVERING:
            # A watch that begins in the middle of a refill cannot know how much had drained.
            refill["room"], refill["began"] = refill["volume"], count
        if counted and (flags & SLACK or refill["room"] > 0):
            pressure = (lowest + highest) / 2 if gauged else 0.0
            excess = take_refill(refill, flags, excess, motion["outflow"], pressure, tick_s)
            flags, refill["ended"] = flags | SLACK, count
        spent[terms.REFILL] = terms.refill_term(budget, flags, throughput)
        bounded = 0.0
        for term in range(terms.CUT_OFF, len(spent)):
            spent[term] = min(spent[term], 10 * motion["span"]) if counted else 0.0
            bounded += spent[term]
        excess = excess if counted else 0.0
        # Behind a one-way meter that reads nothing, any amount may be running back in.
        backflow = flags & SILENT and (flags & MOVING or not flags & DELIVERING)

        tick["flags"], tick["time"], tick["viscosity"] = flags, time_s, reaches[0]["viscosity"]
        tick["throughput"], tick["mismatch_variance"] = throughput, variance
        tick["balance"], tick["imbalance"] = balance, balance - mismatch
        tick["sum_excess"] = previous["sum_excess"] + excess
        tick["sum_bounded"] = previous["sum_bounded"] + bounded
        chance = np.hypot(spent[terms.CALIBRATION], spent[terms.DEADBAND])
        tick["sum_chance"] = previous["sum_chance"] + chance
        tick["sum_unseen_gain"] = previous["sum_unseen_gain"] + (
            max(-excess, 0.0) if backflow else 0
        )
        tick["shown"], tick["shown_limit"] = (
            tick["imbalance"] if flags & WATCHED else np.nan,
            np.nan,
        )
        clock["count"] = count = count + 1

        # The tests.
        tests["window"] = 0
        if tests["armed"] and flags & WATCHED:
            try_windows(tests, budget, flows, table, inflows, limits, count, known)
            if tests["window"] and count >= tests["quiet_until"]:
                return taken + 1, CROSSING
        still = min(motion["still"], count - tests["first"])
        if still > 0 and not len(leaks) and try_decay(
            decay, flows, gauges, nodes, sections, table, heads, inflows,
            count, still, motion["calm"], tick_s,
        ):  # fmt: skip
            return taken + 1, DECAY
        if count >= clock["review_at"]:
            return taken + 1, REVIEW
    return len(times), NOTHING
