"""Putting the zones' balances into words and figures for people."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from estimators.detection import shut_in, windows
from estimators.detection.balance import Balance
from estimators.detection.verdict import BEYOND_WANDER
from estimators.hydraulics.network import Network
from estimators.readings.history import FLOWING, GAUGED, METERED, MOVING, SLACK, WATCHED, unwrapped
from estimators.readings.timing import HISTORY_TICKS
from estimators.reports import LineContents, LineState, SensorStatus, Status, Trend

HORIZONS_S = (60, 600, 3600)
_HORIZONS_S = np.array(HORIZONS_S, float)
SURELY = BEYOND_WANDER
"""A leak this many times the limit is caught within one window, even if no pressure responds."""
LONG_LOST_S = 30.0
WELL_KNOWN = 0.95
_FIRST_TO_TELL = (
    LineState.UNKNOWN,
    LineState.SLACK,
    LineState.TRANSIENT,
    LineState.RUNNING,
    LineState.REVERSED,
    LineState.SHUT_IN,
    LineState.STOPPED,
)
"""A site of several zones is in the first of these states that any of them is in."""


def site_status(
    now_s: float,
    balances: Sequence[Balance],
    sensors: tuple[SensorStatus, ...],
    unused: Collection[str],
) -> Status:
    """The worst of the zones that can be watched; ``unused`` are the sensors out of use."""
    watched = [balance for balance in balances if not balance.why_unwatched] or balances
    states = {balance: line_state(balance) for balance in balances}
    state = min(map(states.__getitem__, watched), key=_FIRST_TO_TELL.index)
    limits = [sensitivity(balance, states[balance]) for balance in watched]
    smallest = {s: [size for own in limits if (size := own[s]) is not None] for s in HORIZONS_S}
    notes = (degradation(balance, states[balance], unused) for balance in balances)
    last = (balances[0].count - 1) % HISTORY_TICKS
    tick = nearest_to_alarm(watched).ring.table[last]
    heads = {
        node: head
        for balance in balances
        if balance.clock["lowest"] < math.inf and states[balance] != LineState.UNKNOWN
        for node, head in zip(
            balance.network.node_index, balance.ring.node_heads[last].tolist(), strict=True
        )
    }
    flow = max(float(balance.ring.table["throughput"][last]) for balance in watched)
    return Status(
        now_s,
        state,
        any(not balance.armed and states[balance] != LineState.SHUT_IN for balance in watched),
        "; ".join(dict.fromkeys(filter(None, notes))) or None,
        {s: max(own) if len(own) == len(watched) else None for s, own in smallest.items()},
        sensors,
        flow if state != LineState.UNKNOWN else None,
        number(tick["shown"]),
        number(tick["shown_limit"]),
        heads,
    )


def number(value: float) -> float | None:
    """None for NaN."""
    return float(value) if math.isfinite(value) else None


def nearest_to_alarm(balances: Sequence[Balance]) -> Balance:
    """The zone whose imbalance stands highest against its limit."""

    def ratio(balance: Balance) -> float:
        tick = balance.ring.table[(balance.count - 1) % HISTORY_TICKS]
        return float(tick["shown"] / tick["shown_limit"]) if tick["shown_limit"] > 0 else -math.inf

    return max(balances, key=ratio) if len(balances) > 1 else balances[0]


def line_state(balance: Balance) -> LineState:
    """What the zone was doing in the last tick."""
    flags, motion = balance.flags, balance.motion
    if balance.clock["outage"] and balance.lost_sensors():
        return LineState.UNKNOWN
    if motion["still"] > motion["calm"]:
        pressurised = shut_in.PRESSURISED_M < balance.clock["lowest"] < math.inf
        return LineState.SHUT_IN if pressurised else LineState.STOPPED
    if flags & SLACK and flags & WATCHED:
        return LineState.SLACK
    if flags & MOVING or not flags & FLOWING or balance.clock["settling"]:
        return LineState.TRANSIENT
    # In a network some pipes run against their drawing at any time; reversed, most of them do.
    flows = balance.grid.reaches["mean_flow"].tolist()
    return LineState.REVERSED if sum(flows) < -sum(map(abs, flows)) / 2 else LineState.RUNNING


def degradation(balance: Balance, state: LineState, unused: Collection[str]) -> str | None:
    """Why the zone's balance sees less than it could."""
    flags, own = balance.flags, {sensor.id for sensor in balance.network.sensors}
    # A sensor that is bad in every other sample has no fault, and yet gives no tick.
    lost_s = max(balance.clock["outage"], balance.budget["unmetered"]) * balance.timing.tick_s
    lost = balance.lost_sensors() if lost_s > LONG_LOST_S else []
    names = ", ".join(dict.fromkeys(name for name in (*unused, *lost) if name in own))
    if reason := balance.why_unwatched:
        return f"{balance.network.pipes[0].id} is watched only while it is shut in: {reason}"
    if names and balance.clock["outage"]:
        return f"no leak can be detected without {names}"
    if names and not flags & METERED:
        return f"without {names}, leaks are detected by pressure and the other flow, poorly near it"
    if names and not flags & GAUGED:
        return f"without {names}, leaks are detected by flow balance and may not be located"
    if flags & SLACK and flags & FLOWING:
        return "the line may not be full, so only a burst is detected"
    if not balance.armed and state == LineState.SHUT_IN:
        return "the line is watched by its pressure alone until it has been seen running"
    return f"{names} is not used" if names else None


def unknown_contents(network: Network, contents: LineContents | None) -> str | None:
    """What to say while much of an oil line's contents has not been measured on its way in."""
    if contents is None or contents.known > WELL_KNOWN or not network.fluid.expands:
        return None
    return f"only {contents.known:.0%} of the line's contents is known, so the alarm limit is wider"


def sensitivity(balance: Balance, state: LineState) -> dict[int, float | None]:
    """The smallest leak [m3/s] that would be caught within each horizon, as things stand."""
    timing, clock = balance.timing, balance.clock
    if state == LineState.SHUT_IN and not len(balance.known_leaks):
        heads = balance.ticks(balance.count - 2 * timing.calm_ticks).node_heads
        scatter = float(heads.std(axis=0).max() + balance.gauges["deadband"].max())
        capacitance = float(balance.grid.sections["capacitance"].max())
        cooling = float(balance.decay["cooling_m_s"])
        return {s: shut_in.smallest_leak(capacitance, scatter, cooling, s) for s in HORIZONS_S}
    if not balance.armed or clock["outage"] or clock["settling"] or balance.refill["room"] > 1e-9:
        return dict.fromkeys(HORIZONS_S)
    smallest = windows.smallest_leaks(
        balance.budget, balance.ring.table, balance.limits, balance.count, _HORIZONS_S, SURELY
    )
    return dict(zip(HORIZONS_S, map(number, smallest.tolist()), strict=True))


def trend(balance: Balance, readings: NDArray[np.float32], span_s: float, points: int) -> Trend:
    """The remembered ticks of the last ``span_s``, averaged down to at most so many points."""
    first = max(balance.count - balance.timing.ticks(span_s), balance.oldest)
    size = max(math.ceil((balance.count - first) / max(points, 1)), 1)
    # Groups begin at fixed ticks, so that a plot does not shimmer as it scrolls.
    first += -first % size
    ticks, means = balance.table(first), unwrapped(readings, first, balance.count)
    table = np.c_[ticks["time"], ticks["shown"], ticks["shown_limit"], means]
    if len(table):
        good, starts = ~np.isnan(table), np.arange(0, len(table), size)
        counts = np.add.reduceat(good, starts)
        sums = np.add.reduceat(np.where(good, table, 0), starts)
        table = np.where(counts, sums / np.maximum(counts, 1), np.nan)
        table = table[table[:, 0] >= table[-1, 0] - span_s]
    return Trend(table[:, 0], table[:, 3:], table[:, 1], table[:, 2])
