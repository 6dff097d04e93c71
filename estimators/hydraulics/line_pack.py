"""The real-time transient model, which says how fast the line is storing liquid.

It is a method-of-characteristics grid without leaks. Pipes meet at *hubs*: a node, or several
that pumps and valves join. The head across those is taken from the gauges, so it needs no curve.

Where head and flow are both known, the hub is driven by the measured wave that enters there,
H + B Q. It does not reflect, so an error in wave speed or friction leaves the grid after one
crossing instead of ringing in it. What is measured beyond the model's flow is that hub's
*surplus*; the surpluses add up to the mass balance less line pack. If some flow is not known, the
model is *pinned* to the heads alone, and the hubs with a known flow show what is lost beside them.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats, Records, kernel
from estimators.hydraulics.friction import CREEP_M_S, resistance
from estimators.hydraulics.network import GRAVITY
from estimators.hydraulics.steady import LineModel
from estimators.hydraulics.zones import hubs as hubs_of
from estimators.hydraulics.zones import sections

CELLS_ACROSS = 8
MOST_SUBSTEPS = 40
COURANT_MARGIN = 0.93
"""Leaves room for the wave speed to be learned upward without a new grid."""
UNGAUGED_HEAD_M = 100.0
"""The pressure head at which a zone without any gauge is modelled; only its changes matter."""
SLIGHT = 0.1
"""A change of wave speed or viscosity moves the heads about this much less than one of friction."""
SETTLED_M_S, LONGEST_SPIN_UP_TICKS = 1e-10, 6000
"""A starting grid is run on its first readings until it changes by less than this speed."""

BOTH, HEAD_ONLY, FLOW_ONLY = range(3)
"""Which of a hub's readings drive the model."""
UNDRIVEN, BALANCED, PINNED = range(3)
"""What the readings allow: no balance, one of known flows, or one in which heads stand in."""

_REACH = np.dtype(
    [(name, "i8") for name in ("first", "cells")]
    + [(name, "f8") for name in ("courant", "impedance", "capacitance", "padding", "inertance")]
    + [(name, "f8") for name in ("scale", "viscosity", "drag", "creep", "lean")]
    + [(name, "f8") for name in ("forward", "forward_z", "back", "back_z")]
    + [(name, "f8") for name in ("friction", "weight", "density", "gain")]
    + [(name, "f8") for name in ("mean_head", "mean_flow", "packing", "inertia_head")]
)
"""One pipe. Callers may describe its contents: their ``friction`` and ``density`` over those of the
site's fluid, the head that their ``weight`` adds to the loss [m], and their ``gain`` [m3/s]."""
_NODE = np.dtype(
    [(name, "i8") for name in ("hub", "section", "piped")]
    + [(name, "f8") for name in ("reading", "inflow", "lift", "last_lift")]
)
"""Callers set ``reading`` (the gauge's head) and ``inflow`` each tick, to NaN where unknown.
``lift`` is the node's head above its hub's."""
_HUB = np.dtype(
    [(name, "i8") for name in ("node", "drive", "known", "tank", "averaged")]
    + [(name, "f8") for name in ("reading", "inflow", "last_reading", "last_inflow", "impedance")]
    + [(name, "f8") for name in ("head", "modelled", "surplus", "usual_surplus")]
    + [(name, "f8") for name in ("known_inflow", "arriving", "admittance")]
)
"""``averaged`` counts the ticks that have gone into ``usual_surplus``."""
_SECTION = np.dtype([("gauges", "i8"), ("miss", "f8"), ("capacitance", "f8")])
"""``miss`` is how far the section's gauges stand above the model, on average [m]."""
_CLOCK = np.dtype(
    [("substeps", "i8"), ("estimated_lifts", "i8")]
    + [(name, "f8") for name in ("tick_s", "memory", "capacitance")]
)
"""``memory`` is one tick's weight in what is followed slowly: usual surpluses, estimated lifts."""


class Grid(NamedTuple):
    """The model's arrays."""

    pipes: Records
    reaches: Records
    nodes: Records
    hubs: Records
    sections: Records
    points: Floats
    """Head and flow at each grid point."""
    clock: Records


def build_grid(model: LineModel, tick_s: float) -> Grid:
    """A grid fine enough for the line, whatever the tick."""
    network = model.network
    crossings = network.table["length"] / model.wave_speeds
    wanted_step = min(network.crossing_time / CELLS_ACROSS, float(np.median(crossings)) / 2)
    substeps = min(math.ceil(tick_s / wanted_step), MOST_SUBSTEPS)
    reaches = np.zeros(len(crossings), _REACH)
    reaches["cells"] = np.maximum(COURANT_MARGIN * crossings * substeps // tick_s, 1)
    reaches["first"] = np.cumsum(reaches["cells"] + 1) - reaches["cells"] - 1
    reaches["friction"] = reaches["density"] = 1.0
    nodes = np.zeros(len(network.nodes), _NODE)
    nodes["hub"], nodes["section"], nodes["reading"] = hubs_of(network), sections(network), np.nan
    nodes["piped"] = [bool(pipes) for pipes in network.pipes_at]
    hubs = np.zeros(nodes["hub"].max() + 1, _HUB)
    gauged = np.isin(np.arange(len(nodes)), network.pressure_nodes)
    for node in np.lexsort((gauged, nodes["piped"])):  # A hub's head is that of its best node.
        hubs["node"][nodes["hub"][node]] = node
    hubs["tank"] = [network.nodes[node].id in network.tank_at for node in hubs["node"]]
    hubs["reading"] = network.elevations.max() + UNGAUGED_HEAD_M
    memory = min(tick_s / (4 * network.crossing_time + 2), 0.25)
    grid = Grid(
        network.table,
        reaches,
        nodes,
        hubs,
        np.zeros(nodes["section"].max() + 1, _SECTION),
        np.zeros((2, int((reaches["cells"] + 1).sum()))),
        np.array([(substeps, 0, tick_s, memory, 0.0)], _CLOCK),
    )
    tune_grid(grid, model)
    return grid


def tune_grid(grid: Grid, model: LineModel) -> float:
    """Take over a model's friction, viscosity and wave speeds without disturbing the state.

    Returns the largest change, as the share of friction that would move the heads as much.
    """
    speeds = np.ascontiguousarray(model.wave_speeds)
    return _tune(grid, model.friction_scale, speeds, model.viscosity)


@kernel
def _tune(grid: Grid, friction_scale: Floats, wave_speeds: Floats, viscosity: float) -> float:
    """Capacitance C = g A L / a^2 [m2], impedance B = a / (g A) [s/m2], inertance L / (g A).

    A pipe crossed in less than one step is lengthened to one step; ``padding`` is the share of
    storage that this adds, which the balance takes off again.
    """
    pipes, reaches, nodes, hubs, sections, _, clocks = grid
    clock, change = clocks[0], 0.0
    clock["capacitance"] = 0.0
    for section in sections:
        section["capacitance"] = 0.0
    for hub in hubs:
        hub["impedance"] = np.inf
    for index in range(len(pipes)):
        pipe, reach, speed = pipes[index], reaches[index], wave_speeds[index]
        courant = reach["cells"] * clock["tick_s"] / clock["substeps"] * speed / pipe["length"]
        impedance = reach["density"] * speed / (GRAVITY * pipe["area"])
        slight = max(
            abs(impedance / reach["impedance"] - 1), abs(viscosity / reach["viscosity"] - 1)
        )
        change = max(change, abs(friction_scale[index] / reach["scale"] - 1), SLIGHT * slight)
        reach["courant"], reach["padding"] = min(courant, 1.0), max(courant - 1, 0.0)
        reach["impedance"], reach["creep"] = impedance, CREEP_M_S * pipe["area"]
        reach["capacitance"] = pipe["length"] / (speed * impedance)
        reach["inertance"] = pipe["length"] * impedance / speed
        reach["scale"], reach["viscosity"] = friction_scale[index], viscosity
        sections[nodes[pipe["start"]]["section"]]["capacitance"] += reach["capacitance"]
        clock["capacitance"] += reach["capacitance"]
        for node in (pipe["start"], pipe["end"]):
            hub = hubs[nodes[node]["hub"]]
            hub["impedance"] = 1 / (1 / hub["impedance"] + 1 / impedance)
    return change


@kernel
def drive_grid(nodes: Records, hubs: Records, sections: Records, clock: Records) -> int:
    """Hand the nodes' readings to their hubs; returns UNDRIVEN, BALANCED or PINNED."""
    for hub in hubs:
        hub["known"], hub["known_inflow"] = True, 0.0
    pinned, estimated = False, 0
    for index in range(len(nodes)):
        node = nodes[index]
        hub = hubs[node["hub"]]
        hub["known_inflow"] += node["inflow"]
        if np.isnan(node["inflow"]):
            hub["known"], pinned = False, True
        if hub["node"] != index:
            own = nodes[hub["node"]]
            if not np.isnan(node["reading"] - own["reading"]):
                node["lift"] = node["reading"] - own["reading"]
            elif node["piped"]:
                # The lift that is not measured is moved until both sides fit their gauges alike.
                apart = sections[node["section"]]["miss"] - sections[own["section"]]["miss"]
                node["lift"] += clock[0]["memory"] * apart
                estimated += 1
    clock[0]["estimated_lifts"] = estimated
    driven, checked, anchored = True, False, False
    for hub in hubs:
        reading = nodes[hub["node"]]["reading"]
        if hub["known"]:
            hub["inflow"] = hub["known_inflow"]
        if np.isnan(reading):
            hub["drive"], driven = FLOW_ONLY, driven and hub["known"] != 0
        else:
            hub["reading"], hub["drive"] = reading, HEAD_ONLY if pinned or hub["tank"] else BOTH
            checked, anchored = checked or hub["known"] != 0, True
    if not anchored:
        hubs[0]["drive"] = BOTH  # Its last head anchors a model that has no pressure at all.
    if pinned:
        return PINNED if driven and checked and not estimated else UNDRIVEN
    return BALANCED


@kernel
def _step_pipe(reach: Records, index: int, points: Floats) -> None:
    """One substep of a pipe's inner points, which leaves the waves that arrive at its ends.

    Along dx/dt = +a, H_P = H_A + B Q_A - (B + R_A) Q_P; along -a, H_P = H_B - B Q_B + (B + R_B) Q_P
    (Wylie and Streeter's form, stable at any friction R [s/m2]). The feet A and B are
    interpolated between grid points.
    """
    own = reach[index]
    courant, impedance, drag, creep = own["courant"], own["impedance"], own["drag"], own["creep"]
    forward = forward_z = 0.0
    for point in range(own["first"], own["first"] + own["cells"]):
        head, flow = points[0, point], points[1, point]
        rise, gain = points[0, point + 1] - head, points[1, point + 1] - flow
        foot = flow + courant * gain
        back = head + courant * rise - impedance * foot + own["lean"]
        back_z = impedance + drag * max(abs(foot), creep)
        if point == own["first"]:
            own["back"], own["back_z"] = back, back_z
        else:
            points[1, point] = (forward - back) / (forward_z + back_z)
            points[0, point] = forward - forward_z * points[1, point]
        foot = flow + (1 - courant) * gain
        forward = head + (1 - courant) * rise + impedance * foot - own["lean"]
        forward_z = impedance + drag * max(abs(foot), creep)
    own["forward"], own["forward_z"] = forward, forward_z


@kernel
def _step_hubs(hubs: Records, share: float) -> None:
    """Each hub's head and inflow, from the arriving waves and a ``share`` of the tick's change."""
    for hub in hubs:
        arriving_z, impedance = 1 / hub["admittance"], hub["impedance"]
        arriving = hub["arriving"] * arriving_z
        head = hub["last_reading"] + share * (hub["reading"] - hub["last_reading"])
        inflow = hub["last_inflow"] + share * (hub["inflow"] - hub["last_inflow"])
        # A hub with one reading keeps its usual surplus, so that losing the other is smooth.
        if hub["drive"] == BOTH:
            modelled = (head + impedance * inflow - arriving) / (impedance + arriving_z)
        elif hub["drive"] == HEAD_ONLY:
            modelled = (head + impedance * hub["usual_surplus"] - arriving) / arriving_z
        else:
            modelled = inflow - hub["usual_surplus"]
        hub["modelled"], hub["head"] = modelled, arriving + arriving_z * modelled
        hub["arriving"] = hub["admittance"] = 0.0


@kernel
def advance_grid(
    pipes: Records,
    reaches: Records,
    nodes: Records,
    hubs: Records,
    sections: Records,
    points: Floats,
    clock: Records,
) -> float:
    """Move on by a tick, the readings changing linearly across it; returns the balance [m3/s]."""
    tick_s, substeps = clock[0]["tick_s"], clock[0]["substeps"]
    for index in range(len(pipes)):
        pipe, reach = pipes[index], reaches[index]
        # Friction is evaluated once a pipe, and made quadratic from cell to cell.
        usual = max(abs(reach["mean_flow"]), reach["creep"])
        per_metre = resistance(usual, pipe["diameter"], pipe["roughness"], reach["viscosity"])
        travelled = reach["courant"] * pipe["length"] / reach["cells"]
        reach["drag"] = reach["scale"] * reach["friction"] * per_metre * travelled / usual
        reach["lean"] = reach["weight"] * travelled / pipe["length"]
    for substep in range(substeps):
        for node in nodes:
            node["last_lift"] += (node["lift"] - node["last_lift"]) / (substeps - substep)
        for index in range(len(pipes)):
            _step_pipe(reaches, index, points)
            reach, start, end = (
                reaches[index],
                nodes[pipes[index]["start"]],
                nodes[pipes[index]["end"]],
            )
            hubs[start["hub"]]["arriving"] += (reach["back"] - start["last_lift"]) / reach["back_z"]
            hubs[start["hub"]]["admittance"] += 1 / reach["back_z"]
            hubs[end["hub"]]["arriving"] += (reach["forward"] - end["last_lift"]) / reach[
                "forward_z"
            ]
            hubs[end["hub"]]["admittance"] += 1 / reach["forward_z"]
        _step_hubs(hubs, (substep + 1) / substeps)
        for index in range(len(pipes)):
            reach, start, end = (
                reaches[index],
                nodes[pipes[index]["start"]],
                nodes[pipes[index]["end"]],
            )
            first, last = reach["first"], reach["first"] + reach["cells"]
            points[0, first] = hubs[start["hub"]]["head"] + start["last_lift"]
            points[1, first] = (points[0, first] - reach["back"]) / reach["back_z"]
            points[0, last] = hubs[end["hub"]]["head"] + end["last_lift"]
            points[1, last] = (reach["forward"] - points[0, last]) / reach["forward_z"]
    balance = _close_hubs(hubs, clock[0]["memory"])
    _compare_gauges(nodes, hubs, sections)
    for reach in reaches:
        first, last = reach["first"], reach["first"] + reach["cells"]
        head = -(points[0, first] + points[0, last]) / 2
        flow = -(points[1, first] + points[1, last]) / 2
        for point in range(first, last + 1):
            head += points[0, point]
            flow += points[1, point]
        head, flow = head / reach["cells"], flow / reach["cells"]
        reach["packing"] = reach["capacitance"] * (head - reach["mean_head"]) / tick_s
        reach["inertia_head"] = reach["inertance"] * (flow - reach["mean_flow"]) / tick_s
        reach["mean_head"], reach["mean_flow"] = head, flow
        balance += reach["padding"] * reach["packing"]
    return balance


@kernel
def _close_hubs(hubs: Records, memory: float) -> float:
    """Fill in what each hub lacked from the model; returns the sum of the surpluses."""
    total = 0.0
    for hub in hubs:
        if not hub["known"]:
            hub["inflow"] = hub["modelled"] + hub["usual_surplus"]
        hub["surplus"] = hub["inflow"] - hub["modelled"]
        if hub["drive"] == BOTH:
            hub["averaged"] += 1
            weight = max(memory, 1 / hub["averaged"])
            hub["usual_surplus"] += weight * (hub["surplus"] - hub["usual_surplus"])
        elif hub["drive"] == FLOW_ONLY:
            hub["reading"] = hub["head"] - hub["impedance"] * hub["usual_surplus"]
        hub["last_reading"], hub["last_inflow"] = hub["reading"], hub["inflow"]
        total += hub["surplus"]
    return total


@kernel
def _compare_gauges(nodes: Records, hubs: Records, sections: Records) -> None:
    for section in sections:
        section["gauges"], section["miss"] = 0, 0.0
    for node in nodes:
        if not np.isnan(node["reading"]):
            section = sections[node["section"]]
            section["gauges"] += 1
            miss = node["reading"] - hubs[node["hub"]]["head"] - node["lift"]
            section["miss"] += (miss - section["miss"]) / section["gauges"]


@kernel
def start_grid(grid: Grid) -> None:
    """Fill the grid with the steady flow that the nodes' readings suggest, by running it."""
    pipes, reaches, nodes, hubs, sections, points, clock = grid
    drive_grid(nodes, hubs, sections, clock)
    level = hubs[0]["reading"]
    for hub in hubs:
        hub["last_reading"], hub["last_inflow"], hub["usual_surplus"] = hub["reading"], 0.0, 0.0
        level = level if hub["drive"] == FLOW_ONLY else hub["reading"]
    for point in range(points.shape[1]):
        points[0, point], points[1, point] = level, 0.0
    for tick in range(LONGEST_SPIN_UP_TICKS):
        drive_grid(nodes, hubs, sections, clock)
        advance_grid(pipes, reaches, nodes, hubs, sections, points, clock)
        unrest = 0.0
        for index in range(len(pipes)):
            reach = reaches[index]
            flow = abs(reach["packing"]) + abs(reach["inertia_head"]) / reach["impedance"]
            unrest = max(unrest, flow / pipes[index]["area"])
        if unrest < SETTLED_M_S and tick * clock[0]["memory"] > 1:
            break
    for hub in hubs:
        hub["averaged"] = 0  # The surpluses of the filling must not stand in for a lost meter.


@kernel
def _replay(grid: Grid, inflows: Floats, heads: Floats, out: Floats) -> None:
    pipes, reaches, nodes, hubs, sections, points, clock = grid
    for tick in range(len(inflows)):
        for index in range(len(nodes)):
            nodes[index]["inflow"], nodes[index]["reading"] = (
                inflows[tick, index],
                heads[tick, index],
            )
        if tick == 0:
            start_grid(grid)
        drive_grid(nodes, hubs, sections, clock)
        advance_grid(pipes, reaches, nodes, hubs, sections, points, clock)
        for index in range(len(hubs)):
            out[tick, index] = 0.0 if hubs[index]["tank"] else hubs[index]["surplus"]


def replay_surpluses(grid: Grid, model: LineModel, inflows: Floats, heads: Floats) -> Floats:
    """Each hub's surplus [m3/s] over readings that start steady, with a column for each node."""
    tune_grid(grid, model)
    out = np.empty((len(inflows), len(grid.hubs)))
    _replay(grid, np.ascontiguousarray(inflows), np.ascontiguousarray(heads), out)
    return out
