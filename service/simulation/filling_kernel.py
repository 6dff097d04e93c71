"""Batches and heat in the plant: fixed cells along each pipe, and what they do to its hydraulics.

Temperature, products and additive are carried by an upwind scheme with a flux limiter, so a front
spreads over a few cells, as a real interface does. A cell cools by dT/dt = -4 U (T - ground) /
(rho c D), and friction warms it by (1 - alpha T) g S v / c, with T in kelvin.

The waves conserve standard volume. Whatever a reach's contents take up or give off at a held
pressure is a source in that reach, and each reach has its own weight, friction and wave speed.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Record, Records, kernel
from estimators.hydraulics import liquid
from estimators.hydraulics.friction import head_gradient
from estimators.hydraulics.liquid import COLUMNS, DENSITY, GROWTH_1, HEAT, SQUEEZE
from estimators.hydraulics.network import GRAVITY
from estimators.samples import DAY_S, YEAR_S
from service.simulation import moc_kernel

CELSIUS, DRAG, HEAVIER, SHARES = range(4)
"""A cell's columns; from ``SHARES`` on, each product's share."""
SLACK, GIVE = range(2)
"""A cell holds SLACK + GIVE p of standard volume in each cubic metre, with p in Pa."""
LINE_FLOW, STANDARD_FLOW, MASS_FLOW, TEMPERATURE, LINE_DENSITY, STANDARD_DENSITY, OTHER = range(7)
WARMEST_DAY, GROUND_LATE_DAYS, WARMEST_HOUR = 205, 30, 15
STILL_M_S = 0.01
"""Slower than this, a line only shifts as it cools, and nothing comes in."""


def _fields(whole: str, real: str) -> np.dtype[Any]:
    return np.dtype([(n, "i8") for n in whole.split()] + [(n, "f8") for n in real.split()])


PIPE = _fields(
    "first count start_hub end_hub", "length diameter area speed scale slope flow gradient"
)
"""``flow`` is the volume at line conditions, and ``gradient`` friction's loss of head a metre."""
REACH = _fields("pipe", "from_m to_m")
SENSOR = _fields("kind node hub", "sign")
MACHINE = _fields("hub", "lift loss valve_loss")
"""A device as it would be with the site's fluid in it."""
BATCH = _fields("product", "at drag warmer heavier")
STATE = _fields("stride batch", "start_s inlet ground loss daily seasonal mixing_s")
"""The contents move on once in ``stride`` steps of the waves."""


class Cells(NamedTuple):
    """The arrays. A *hub* is a node, or several that pumps and valves join."""

    pipes: Records
    reaches: Records
    sensors: Records
    machines: Records
    batches: Records
    state: Records
    table: Floats
    cells: Floats
    held: Floats
    """Each cell's ``SLACK`` and ``GIVE`` now, and before the last step."""
    hubs: Floats
    supplied: Floats
    """What the inlets are given, as a cell."""
    inlets: Bools
    """The hubs at which liquid can come in."""


@kernel
def _liquid(table: Floats, cell: Floats, row: Floats) -> None:
    for column in range(COLUMNS):
        total = 0.0
        for product in range(len(table)):
            total += cell[SHARES + product] * table[product, column]
        row[column] = total
    row[DENSITY] += cell[HEAVIER]


@kernel
def _supply(state: Record, batches: Records, supplied: Floats, time_s: float, dt: float) -> float:
    """Move the inlets' liquid toward the batch that is due; returns the ground's temperature."""
    while state["batch"] + 1 < len(batches) and batches[state["batch"] + 1]["at"] <= time_s:
        state["batch"] += 1
    batch, clock_s = batches[state["batch"]], state["start_s"] + time_s
    season = 2 * math.pi * (clock_s - WARMEST_DAY * DAY_S) / YEAR_S
    hour = 2 * math.pi * (clock_s / DAY_S - WARMEST_HOUR / 24)
    celsius = (
        state["inlet"] + state["seasonal"] * math.cos(season) + state["daily"] * math.cos(hour)
    )
    share = -math.expm1(-dt / state["mixing_s"])
    supplied[CELSIUS] += share * (celsius + batch["warmer"] - supplied[CELSIUS])
    supplied[DRAG] += share * (batch["drag"] - supplied[DRAG])
    supplied[HEAVIER] += share * (batch["heavier"] - supplied[HEAVIER])
    for column in range(SHARES, len(supplied)):
        supplied[column] += share * ((column == SHARES + batch["product"]) - supplied[column])
        # A trace left to decay would end as a denormal number, which is slow to work with.
        supplied[column] *= supplied[column] > 1e-12
    late = 2 * math.pi * GROUND_LATE_DAYS * DAY_S / YEAR_S
    return float(state["ground"] + state["seasonal"] * math.cos(season - late))


@kernel
def _mix_hubs(pipes: Records, cells: Floats, hubs: Floats, supplied: Floats, inlets: Bools) -> None:
    """Each hub is the mix of what flows into it; at rest, of the cells beside it."""
    weights, spare = np.zeros(len(hubs)), np.zeros(len(hubs))
    for hub in range(len(hubs)):
        for column in range(hubs.shape[1]):
            hubs[hub, column] = 0.0
    for pipe in pipes:
        for side in range(2):
            hub = pipe["end_hub"] if side else pipe["start_hub"]
            inflow = pipe["flow"] if side else -pipe["flow"]
            inflow *= abs(inflow) > STILL_M_S * pipe["area"]
            weight = max(inflow, 0.0) + 1e-6 * pipe["area"]
            weights[hub], spare[hub] = weights[hub] + weight, spare[hub] + inflow
            for column in range(hubs.shape[1]):
                hubs[hub, column] += (
                    weight * cells[pipe["first"] + side * (pipe["count"] - 1), column]
                )
    for hub in range(len(hubs)):
        weight = max(-spare[hub], 0.0) if inlets[hub] else 0.0
        for column in range(hubs.shape[1]):
            mixed = hubs[hub, column] + weight * supplied[column]
            hubs[hub, column] = mixed / (weights[hub] + weight)


@kernel
def _limited(behind: float, ahead: float, sharp: bool) -> float:
    """A cell's slope from its two differences: Roe's superbee, or else van Leer's mean."""
    if behind * ahead <= 1e-24:
        return 0.0
    if not sharp:
        return 2 * behind * ahead / (behind + ahead)
    small, large = min(abs(behind), abs(ahead)), max(abs(behind), abs(ahead))
    return math.copysign(min(2 * small, large), ahead)


@kernel
def carry(contents: Cells, time_s: float, dt: float) -> None:
    """Move and cool the contents for a step, at the pipes' flows."""
    pipes, _, _, _, batches, state, table, cells, held, hubs, supplied, inlets = contents
    ground, row = _supply(state[0], batches, supplied, time_s, dt), np.empty(COLUMNS)
    _mix_hubs(pipes, cells, hubs, supplied, inlets)
    for pipe in pipes:
        count, speed = pipe["count"], abs(pipe["flow"]) / pipe["area"]
        courant = min(speed * dt * count / pipe["length"], 1.0)
        first, way = (pipe["first"], 1) if pipe["flow"] > 0 else (pipe["first"] + count - 1, -1)
        for column in range(cells.shape[1]):
            face = behind = hubs[pipe["start_hub"] if way > 0 else pipe["end_hub"], column]
            for place in range(count):
                value = cells[first + way * place, column]
                ahead = cells[first + way * min(place + 1, count - 1), column]
                slope = _limited(value - behind, ahead - value, column != CELSIUS)
                leaving = value + (1 - courant) * slope / 2
                moved = value + courant * (face - leaving)
                cells[first + way * place, column] = moved if abs(moved) > 1e-12 else 0.0
                face, behind = leaving, value
        wall = 1 / (table[0, DENSITY] * pipe["speed"] ** 2) - table[0, SQUEEZE]
        for index in range(pipe["first"], pipe["first"] + count):
            cell, total = cells[index], 0.0
            for column in range(SHARES, len(cell)):
                total += cell[column]
            for column in range(SHARES, len(cell)):
                cell[column] /= total
            _liquid(table, cell, row)
            rate = 4 * state[0]["loss"] / (row[DENSITY] * row[HEAT] * pipe["diameter"])
            kept = 1 - row[GROWTH_1] * (cell[CELSIUS] + 273.15)
            warming = kept * GRAVITY * pipe["gradient"] * speed / row[HEAT]
            cell[CELSIUS] = (cell[CELSIUS] + dt * (warming + rate * ground)) / (1 + dt * rate)
            held[1, index, SLACK], held[1, index, GIVE] = (
                held[0, index, SLACK],
                held[0, index, GIVE],
            )
            slack = 1 + liquid.WALL_GROWTH * (cell[CELSIUS] - liquid.STANDARD_CELSIUS)
            held[0, index, SLACK] = slack * liquid.standard_factor(row, cell[CELSIUS], 0.0)
            squeeze = liquid.compressibility(row, cell[CELSIUS])
            held[0, index, GIVE] = held[0, index, SLACK] * (squeeze + wall)


@kernel
def dress_reaches(
    contents: Cells, ports: Records, nodes: Records, step_s: float, dt: float, longest: int
) -> None:
    """Give each reach its contents' properties, and take the pipes' flows for the next step."""
    pipes, reaches, _, _, _, _, table, cells, held, _, _, _ = contents
    mean, row = np.empty(cells.shape[1]), np.empty(COLUMNS)
    for pipe in pipes:
        pipe["flow"] = pipe["gradient"] = 0.0
    for index in range(len(reaches)):
        reach = reaches[index]
        pipe, one, other = pipes[reach["pipe"]], ports[2 * index], ports[2 * index + 1]
        length, cell_m = reach["to_m"] - reach["from_m"], pipe["length"] / pipe["count"]
        near, far = nodes[one["node"]], nodes[other["node"]]
        head = (near["head"] - near["elevation"] + far["head"] - far["elevation"]) / 2
        pascals, taken = head * table[0, DENSITY] * GRAVITY, 0.0
        for column in range(len(mean)):
            mean[column] = 0.0
        last = min(int(reach["to_m"] / cell_m), pipe["count"] - 1)
        for place in range(int(reach["from_m"] / cell_m), last + 1):
            inside = min(reach["to_m"], (place + 1) * cell_m) - max(reach["from_m"], place * cell_m)
            at = pipe["first"] + place
            slack, give = (
                held[0, at, SLACK] - held[1, at, SLACK],
                held[0, at, GIVE] - held[1, at, GIVE],
            )
            taken += inside * pipe["area"] * (slack + give * pascals)
            for column in range(len(mean)):
                mean[column] += inside / length * cells[at, column]
        _liquid(table, mean, row)
        factor = liquid.standard_factor(row, mean[CELSIUS], pascals)
        heaviness = row[DENSITY] * factor / table[0, DENSITY]
        speed = liquid.wave_speed(row, mean[CELSIUS], table[0], pipe["speed"])
        viscosity = liquid.viscosity(row, mean[CELSIUS])
        delay = min(max(length / (speed * step_s), 1.0), longest)
        for side in range(2):
            port = ports[2 * index + side]
            port["lag"] = int(delay + 1e-9)
            port["lag_fraction"] = max(delay - port["lag"], 0.0)
            port["impedance"] = heaviness / factor * speed / (GRAVITY * pipe["area"])
            # Friction is given the standard flow, and a viscosity that keeps its Reynolds number.
            port["viscosity"] = viscosity * factor
            port["friction_length"] = length * pipe["scale"] * mean[DRAG] * heaviness / factor**2
            port["weight"] = (1 - 2 * side) * (heaviness - 1) * pipe["slope"] * length
            port["swelling"] = -taken / dt
        flow, share = (one["flow"] - other["flow"]) / 2 / factor, length / pipe["length"]
        gradient = head_gradient(abs(flow), pipe["diameter"], one["roughness"], viscosity)
        pipe["flow"] += share * flow
        pipe["gradient"] += share * pipe["scale"] * mean[DRAG] * gradient


@kernel
def dress_hubs(contents: Cells, nodes: Records, devices: Records, probes: Records) -> None:
    """A pump's pressure goes with its liquid's density; and each sensor reads its own quantity."""
    table, hubs, row = contents.table, contents.hubs, np.empty(COLUMNS)
    for index in range(len(devices)):
        machine, device = contents.machines[index], devices[index]
        _liquid(table, hubs[machine["hub"]], row)
        heaviness = row[DENSITY] / table[0, DENSITY]
        device["lift"], device["loss"] = heaviness * machine["lift"], heaviness * machine["loss"]
        device["valve_loss"] = heaviness * machine["valve_loss"]
    for index in range(len(probes)):
        sensor = contents.sensors[index]
        if sensor["kind"] != OTHER:
            node, celsius = nodes[sensor["node"]], hubs[sensor["hub"], CELSIUS]
            _liquid(table, hubs[sensor["hub"]], row)
            pascals = (node["head"] - node["elevation"]) * table[0, DENSITY] * GRAVITY
            factor, density = liquid.standard_factor(row, celsius, pascals), row[DENSITY]
            each = (
                1 / factor,
                1.0,
                density / table[0, DENSITY],
                celsius,
                density * factor,
                density,
            )
            probes[index]["sign"] = sensor["sign"] * each[sensor["kind"]]


@kernel
def run(
    contents: Cells, line: Any, times: Floats, true: Floats, lagged: Floats, leaking: Floats
) -> None:
    """As ``moc_kernel.run``, whose arrays ``line`` holds, with the contents moving as well."""
    ports, nodes, devices, links, offtakes, holes, ramps, moves, probes, waves, clock = line
    step_s, stride = clock[0]["step_s"], contents.state[0]["stride"]
    pause, unread, unleaked = np.empty(1), np.empty((1, len(probes))), np.empty((1, len(holes)))
    row = 0
    while row < len(times):
        due = (clock[0]["steps"] // stride + 1) * stride
        first = row
        while row < len(times) and times[row] / step_s - 1e-9 <= due - 1:
            row += 1
        moc_kernel.run(
            ports, nodes, devices, links, offtakes, holes, ramps, moves, probes, waves, clock,
            times[first:row], true[first:row], lagged[first:row], leaking[first:row],
        )  # fmt: skip
        for steps in range(due - 1, due + 1 if row < len(times) else due - 1):
            if steps == due:
                carry(contents, due * step_s, stride * step_s)
                dress_reaches(contents, ports, nodes, step_s, stride * step_s, len(waves) - 2)
                dress_hubs(contents, nodes, devices, probes)
                clock[0]["quiet"] = 0
            # A quarter step early, so that rounding cannot take one more.
            pause[0] = (steps - 0.25) * step_s
            moc_kernel.run(
                ports, nodes, devices, links, offtakes, holes, ramps, moves, probes, waves, clock,
                pause, unread, unread, unleaked,
            )  # fmt: skip
