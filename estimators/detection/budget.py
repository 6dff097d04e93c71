"""The error budget: how far the balance may be from zero without a leak, term by term.

    limit = hypot(noise, calibration, deadband) + the bounded terms

Errors of flow (calibration, deadband, cut-off, refill, stand-in, known leaks, contents) last as
long as their cause. Errors of storage and timing are volumes, which a longer window divides down.
"""

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Floats, Record, Records, kernel
from estimators.calibration.calibration import Calibration
from estimators.detection.probes import METER, TANK
from estimators.detection.quantiles import normal_quantiles, student_quantiles
from estimators.detection.refill import SLACK_ERROR
from estimators.readings.history import BUDGET_TERMS, GAUGED, METERED, MOVING, SILENT, SLACK
from estimators.readings.spikes import JITTER_MEMORY
from estimators.readings.timing import HISTORY_TICKS, WINDOWS, Timing
from estimators.samples import DAY_S, YEAR_S
from estimators.settings import Settings

CALIBRATION, DEADBAND, CUT_OFF, STORAGE, REFILL, STAND_IN, KNOWN_LEAKS, CONTENTS = range(
    len(BUDGET_TERMS)
)

TESTS_PER_WINDOW = 24
"""Independent looks per window length: some six lengths share the false alarms, and each slides."""
YOUNG_RISK = 0.001
"""Chance of a false alarm accepted each time the learned running doubles, at one a year."""
SUSTAINED_S = 60.0
"""A user's threshold is for imbalances that last this long."""
CALIBRATION_SIGMAS, CONTENTS_SIGMAS = 4.0, 3.0
HIDDEN_NOISE = 2.0
"""Noise that a deadband mostly hides still breaks through for a moment: the limit for one tick is
so many deadbands, which is six standard deviations of the most noise that leaves a value held."""
PACK_ERROR = 0.03
"""The share of the line pack that the grid gets wrong at the right wave speed."""
HALF_GAUGED_ERROR, UNGAUGED_ERROR = 0.3, 3.0
"""Likewise where a boundary has no gauge, and where the zone has none."""
LOST_METER_ERROR, MOVE_ERROR = 0.02, 0.1
"""Where friction stands in for a meter: its error per flow, and per change of flow."""
LOST_GAUGE_ERROR = 0.03
"""The standard deviation of such a flow, as a share of it, with one of its gauges lost."""
GAUGE_DRIFT = 4e-3
"""The most that a gauge is taken to drift while a meter is out, of its span."""
FRESH, AGEING_S = 0.2, DAY_S
"""Those errors start at this share, and build up over this time as friction and gauges drift."""

BUDGET = np.dtype(
    [(name, "i8") for name in ("rise", "calm", "is_open", "bare_ends", "silent", "unmetered")]
    + [(name, "f8") for name in ("tick_s", "usual_flow", "metered_flow", "known_leak_error")]
    + [(name, "f8") for name in ("pack_error", "pack_size", "pack_jitter", "last_pack", "swing")]
    + [(name, "f8") for name in ("most_gas", "held_volume", "hidden_noise")]
    + [(name, "f8") for name in ("head_drift", "head_noise", "contents_error")]
)
"""``silent`` counts down from the last silent meter, and ``unmetered`` up from the loss of one.
``pack_size`` and ``swing`` hold the recent peaks of the packing and of the change of flow."""


def noise_limits(calibration: Calibration, settings: Settings, errors: Floats) -> Floats:
    """What means over 1, 2, 4 ... ticks, with these errors, must pass for noise alone [m3/s].

    The normal quantile that the false-alarm rate allows each window, or, while the noise is
    poorly known, Student's for the risk accepted during learning.
    """
    seconds, rate = calibration.tick_s * 2.0 ** np.arange(WINDOWS), settings.false_alarms_per_year
    chance = np.minimum(rate * seconds / YEAR_S / TESTS_PER_WINDOW, 1e-3)
    young = YOUNG_RISK * rate * np.minimum(seconds / max(calibration.learned_s, 1.0), 1.0) / 6
    freedom = calibration.balance_noise.degrees_of_freedom()
    while_young = student_quantiles(np.clip(young, chance, 1e-3), freedom)
    limits = np.maximum(normal_quantiles(chance), while_young) * errors
    if (given := settings.threshold_m3s) is not None:
        limits = np.where(seconds < SUSTAINED_S, np.maximum(limits, given), given)
    return np.asarray(limits)


def tune_budget(budget: Record, calibration: Calibration, timing: Timing) -> None:
    """Take over what has been learned."""
    zone, count = calibration.zone, len(calibration.zone.boundaries)
    budget["usual_flow"], budget["most_gas"] = calibration.usual_flow, calibration.gas.most
    budget["metered_flow"] = budget["metered_flow"] or calibration.usual_flow
    # Capacitance errs twice as much as wave speed; ticks that cannot follow a wave add more.
    unresolved = 0.5 * min(timing.tick_s / timing.crossing_s, 1.0)
    budget["pack_error"] = PACK_ERROR + 2 * 3 * calibration.wave_error + unresolved
    if len(calibration.points) and len(zone.spans) > count:
        # Without a meter, flow is told from head loss, which goes with its square.
        flow_per_head = calibration.usual_flow / (
            2 * np.ptp(calibration.points[-1]["heads"]) + 1e-3
        )
        budget["head_drift"] = GAUGE_DRIFT * zone.spans[count:].max() * flow_per_head
        budget["head_noise"] = 4 * calibration.tick_noise()[count:].max() * flow_per_head


@kernel
def reading_terms(
    budget: Record, flows: Records, gauges: Records, capacitance: float, out: NDArray[np.float32]
) -> float:
    """Write the terms for what the readings hide; returns what noise does not show of that."""
    held = cut_off = squares = volume = widest = 0.0
    for probe in flows:
        if probe["kind"] == METER:
            squares, cut_off = squares + probe["deadband"] ** 2, cut_off + probe["cut_off"]
            held += 0.0 if probe["dithered"] else probe["deadband"]
        elif probe["kind"] == TANK:
            volume += probe["deadband"] * abs(probe["factor"])
    for probe in gauges:
        widest = max(widest, probe["deadband"])
    budget["hidden_noise"] = HIDDEN_NOISE * held
    budget["held_volume"] = 2 * (volume + widest * capacitance)
    out[DEADBAND], out[CUT_OFF] = np.sqrt(squares), cut_off
    return held


@kernel
def storage_term(budget: Record, flags: int, pack: float, gauged: int, estimated: bool) -> float:
    """What may be wrong in this tick's rate of packing, ``pack`` [m3/s]."""
    # Noise in the pack rate is in the noise limit already; only what exceeds it is allowed for.
    budget["pack_jitter"] += (
        abs(pack - budget["last_pack"]) - budget["pack_jitter"]
    ) / JITTER_MEMORY
    budget["last_pack"] = pack
    packing = abs(pack) if flags & MOVING else max(abs(pack) - budget["pack_jitter"], 0.0)
    budget["pack_size"] = max(packing, budget["pack_size"] * (1 - 2 / (budget["rise"] + 2)))
    error = budget["pack_error"]
    if not flags & GAUGED or budget["bare_ends"] or estimated:
        error += HALF_GAUGED_ERROR if gauged else UNGAUGED_ERROR
    if flags & SILENT or not flags & METERED:
        error += 1.0  # All that the line gives up may be leaving where nothing reads it.
    return float(budget["pack_size"] * error)


@kernel
def stand_in_term(budget: Record, flags: int, throughput: float, swing: float) -> float:
    """The error of flows that are told from heads [m3/s], beyond what has been learned of it."""
    # A pinned model reflects its own errors, which ring on for some round trips.
    budget["swing"] = max(swing, budget["swing"] * (1 - 0.5 / budget["calm"]))
    # Head loss goes with the square of the flow, so at a low flow the gauges' offsets take over.
    idle = max(budget["usual_flow"] - 2 * throughput, 0.0)
    error = MOVE_ERROR * (budget["swing"] + idle) * budget["is_open"]
    if flags & METERED:
        budget["metered_flow"], budget["unmetered"] = throughput, 0
        return float(error)
    budget["unmetered"] += 1
    aged = min(FRESH + budget["unmetered"] * budget["tick_s"] / AGEING_S, 1.0)
    gauge_error = aged * budget["head_drift"] + budget["head_noise"]
    error += gauge_error * budget["usual_flow"] / max(throughput, 1e-12)
    error += aged * LOST_METER_ERROR * budget["usual_flow"]
    return float(error + MOVE_ERROR * abs(throughput - budget["metered_flow"]))


@kernel
def refill_term(budget: Record, flags: int, throughput: float) -> float:
    """The error of the balance of a line that may not be full [m3/s]."""
    return SLACK_ERROR * max(throughput, budget["usual_flow"]) if flags & SLACK else 0.0


@kernel
def timing_volume(flows: Records, inflows: Floats, then: int, now: int) -> float:
    """What readings that are out of step have miscounted between two ticks [m3]: sum(dt |dQ|)."""
    volume = 0.0
    for number in range(len(flows)):
        change = inflows[now % HISTORY_TICKS, number] - inflows[then % HISTORY_TICKS, number]
        volume += (flows[number]["timing_error"] + flows[number]["delay"]) * abs(change)
    return volume


@kernel
def storage_volume(budget: Record, then: Record, now: Record, loss: bool) -> float:
    """What gas may have taken up between two ticks [m3], or for a gain given back."""
    change = then["most_gas"] - now["gas"] if loss else now["gas"] - then["least_gas"]
    return float(budget["most_gas"] * max(change, 0.0) + budget["held_volume"])
