"""Whether liquid flows, whether it is delivered, and whether the flow is changing."""

import numpy as np

from estimators.arrays import Floats, Record, Records, kernel
from estimators.hydraulics.line_pack import Grid
from estimators.hydraulics.zones import BoundaryKind, Zone
from estimators.readings.history import DELIVERING, FLOWING, MOVING, SETTLING
from estimators.readings.screening import NO_FLOW
from estimators.readings.spikes import JITTER_MEMORY
from estimators.readings.timing import Timing

FAST, SLOWEST = 0.4, 0.2
"""One tick's weight in the fast mean of a flow, and at most in the slow one."""
JITTERS = 3.0
"""A flow or a change must be so many times the mean step that noise makes."""
VISIBLE_CHANGE, LEAST_CHANGE = 0.01, 5e-4
"""A change counts from these shares of the throughput and of the flow span."""
GAUGE_ERROR = 0.005
"""A head loss below this share of a gauge's span may be the gauges' offsets, and no flow."""

LEAST_TOLD, LASTING_CALMS = 0.05, 3
"""A flow told from heads counts from this share of the span, as a mean over so many round trips."""
STATION_WEIGHT = 0.125
"""A station's head counts as a quarter of the flow in its wave: for its moves, not their tails."""
SETTLED_SHARE, LONGEST_SETTLING_S = 0.002, 600.0
"""Friction goes on changing after the flow has. It has settled when the head loss has kept within
this share from one span of ticks to the next, which is twice as long; or after this time."""

MOTION = np.dtype(
    [(name, "i8") for name in ("calm", "moving", "still", "span_ticks", "longest_span", "summed")]
    + [(name, "f8") for name in ("span", "least_loss", "swing", "outflow")]
    + [(name, "f8") for name in ("loss_sum", "last_loss", "loss_noise")]
)
"""``moving`` counts down to calm, and ``still`` up from the last flow. ``swing`` is how much the
flows have just changed [m3/s]."""
PORT = np.dtype(
    [(n, "i8") for n in ("hub", "gauge", "is_demand")]
    + [(n, "f8") for n in ("span", "fast", "slow", "lasting", "jitter")]
)
"""A hub at which liquid enters or leaves the pipes; or, if ``gauge`` is a node, the gauge of a pump
or a valve, whose moves the ends are slow to show."""


def build_motion(zone: Zone, timing: Timing, grid: Grid) -> tuple[Records, Records]:
    """The zone's state of motion, and that of each of its ports."""
    count, at = len(zone.boundaries), grid.nodes["hub"][zone.boundary_nodes]
    ports = np.zeros(len(set(at.tolist())), PORT)
    ports["hub"], ports["gauge"] = np.unique(at), -1
    for port in ports:
        port["span"] = zone.spans[:count][at == port["hub"]].max()
        port["is_demand"] = (zone.kinds[at == port["hub"]] == BoundaryKind.OFFTAKE).all()
    stations = np.intersect1d(
        zone.network.pressure_nodes, zone.network.link_nodes[len(grid.pipes) :]
    )
    gauges = np.zeros(len(stations), PORT)
    gauges["gauge"], gauges["hub"], gauges["span"] = (
        stations,
        grid.nodes["hub"][stations],
        zone.flow_span,
    )
    motion = np.zeros(1, MOTION)
    motion["calm"], motion["span"] = timing.calm_ticks, zone.flow_span
    motion["least_loss"] = GAUGE_ERROR * zone.spans[count:].max(initial=0.0)
    motion["longest_span"] = LONGEST_SETTLING_S / 2 // timing.tick_s
    return motion, np.concatenate([ports, gauges])


@kernel
def _settling(motion: Record, loss: float) -> bool:
    if motion["moving"]:
        motion["span_ticks"], motion["summed"] = motion["calm"], 0
        motion["loss_sum"], motion["last_loss"] = 0.0, np.nan
    if not 0 < motion["span_ticks"] <= motion["longest_span"]:
        return False
    motion["loss_sum"] += loss
    motion["summed"] += 1
    if motion["summed"] == motion["span_ticks"]:
        mean = motion["loss_sum"] / motion["summed"]
        allowed = SETTLED_SHARE * mean + JITTERS * motion["loss_noise"] / np.sqrt(motion["summed"])
        at_rest = abs(mean - motion["last_loss"]) < allowed
        motion["span_ticks"], motion["summed"] = 0 if at_rest else 2 * motion["span_ticks"], 0
        motion["loss_sum"], motion["last_loss"] = 0.0, mean
    return True


@kernel
def doubt_stillness(motion: Record, sections: Records, unexplained_loss: bool) -> None:
    """Without a meter at each end, only two gauges on one section can show that nothing flows."""
    most = 0
    for section in sections:
        most = max(most, section["gauges"])
    if most < 2 or unexplained_loss:
        motion["still"] = 0


@kernel
def judge_motion(
    motion: Record,
    ports: Records,
    hubs: Records,
    heads: Floats,
    throughput: float,
    loss: float,
    anew: bool,
) -> int:
    """This tick's flags of motion; ``loss`` is the range of the heads."""
    entering = leaving = flowing = False
    motion["swing"] = motion["outflow"] = 0.0
    for port in ports:
        hub = hubs[port["hub"]]
        # What a tank passes to the pipes is better known from the model than from its level.
        inflow = hub["modelled"] if hub["tank"] else hub["inflow"]
        if port["gauge"] >= 0:
            inflow = STATION_WEIGHT * heads[port["gauge"]] / hub["impedance"]
        if anew:
            port["fast"] = port["slow"] = port["lasting"] = inflow
        step = min(abs(inflow - port["fast"]), 4 * port["jitter"] + 1e-3 * port["span"])
        port["jitter"] += (step - port["jitter"]) / JITTER_MEMORY
        port["fast"] += FAST * (inflow - port["fast"])
        port["slow"] += min(1 / motion["calm"], SLOWEST) * (inflow - port["slow"])
        noise, change = JITTERS * port["jitter"], abs(port["fast"] - port["slow"])
        if change > max(VISIBLE_CHANGE * throughput, LEAST_CHANGE * motion["span"], noise):
            motion["moving"] = motion["calm"]
        motion["swing"] = max(motion["swing"], change - noise)
        # A flow told from heads swings with a ringing line, so it must keep to one direction.
        port["lasting"] += (inflow - port["lasting"]) / (LASTING_CALMS * motion["calm"])
        told = loss > motion["least_loss"] and abs(port["lasting"]) > LEAST_TOLD * port["span"]
        measured = port["gauge"] < 0 and (hub["known"] or told)
        if port["is_demand"]:
            leaving = True
        elif measured and abs(port["fast"]) > max(NO_FLOW * port["span"], noise):
            flowing, entering, leaving = True, entering or inflow > 0, leaving or inflow < 0
            motion["outflow"] += max(-port["fast"], 0.0)
    motion["moving"] = max(motion["moving"] - 1, 0)
    motion["still"] = 0 if flowing else motion["still"] + 1
    flags = FLOWING * flowing | DELIVERING * (entering and leaving)
    return int(flags | MOVING * (motion["moving"] > 0) | SETTLING * _settling(motion, loss))
