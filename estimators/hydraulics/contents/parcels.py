"""Liquid as parcels that travel down each pipe without mixing, and exchange heat with the ground.

A pipe of n parcels' volume holds n + 1 of them: the first has come in by the share ``fill``, and
the last has left by as much. So a front keeps its shape, however often it is moved.

A parcel's temperature obeys dT/dt = -k (T - ground) + share g S v / c. Here k = 4 U / (rho c D),
with U the heat loss [W/(m2 K)], and S v is the head that friction takes each second.
"""

import math

import numpy as np

from estimators.arrays import Floats, Record, Records, kernel
from estimators.hydraulics import liquid
from estimators.hydraulics.friction import head_gradient
from estimators.hydraulics.liquid import COLUMNS, DENSITY, GROWTH_1, GROWTH_2, HEAT, SQUEEZE
from estimators.hydraulics.network import GRAVITY

CELSIUS, BY_LOSS, BY_GROUND, BY_HEATING, UNMEASURED, UNNAMED, HEAVIER, SHARES = range(8)
"""A parcel's columns: its temperature; how that would change with each parameter of the heat
model; how far its temperature and its product are guesses, from 0 to 1; its standard density less
its products' [kg/m3]; and from ``SHARES`` on, each product's share of it."""
LOG_LOSS, GROUND, HEATING = range(3)
"""The heat model's parameters: ln U, the ground's temperature, and friction's share above."""
GUESS_K = 4.0
"""The error of a temperature that no thermometer gave."""
SWELLING_ERROR = 0.05
"""What the model leaves out, as a share of the swelling: the heat in the wall and the soil, and
ground that differs along the line."""

PIPE = np.dtype(
    [(name, "i8") for name in ("first", "count", "start_hub", "end_hub")]
    + [(name, "f8") for name in ("length", "diameter", "area", "roughness", "stated_speed", "rise")]
    + [(name, "f8") for name in ("fill", "flow", "start_pa", "end_pa")]
    # Standard volume = base + by_start * start_pa + by_end * end_pa:
    + [(name, "f8") for name in ("base", "by_start", "by_end")]
    + [(name, "f8") for name in ("factor", "friction", "usual_friction", "weight", "crossing_s")]
    # How fast heat swells it [m3/s], and how that would change with each parameter or a kelvin:
    + [(name, "f8") for name in ("swelling", "by_loss", "by_ground", "by_heating", "by_guess")]
    + [(name, "f8") for name in ("unnamed", "unmeasured")]
)
SHARE_KNOTS = 17
BY_FRICTION, BY_TRAVEL = range(2)
CORRECTION = np.dtype(
    [(name, "f8") for name in ("gain", "gain_error", "capacitance", "wave_speed")]
    + [(name, "f8") for name in ("density", "friction", "weight", "unnamed")]
    + [("shares", "f8", (2, SHARE_KNOTS))]
)
"""One pipe over one step. ``gain`` [m3/s] is what it takes up with its end pressures held, as its
contents cool or are replaced; its error lasts, and is shared by all pipes. ``density`` and
``friction`` are over those of the site's ``Fluid``, and ``weight`` is the further head lost from
start to end as the contents are heavier than that [m]. ``unnamed`` is the share of them whose
product is a guess. ``shares`` says how much of its friction, and of a wave's travel time, lies
before each of some even steps along it."""


@kernel
def blend(table: Floats, parcel: Floats, row: Floats) -> None:
    """Fill ``row`` with the liquid that a parcel is."""
    for column in range(COLUMNS):
        row[column] = 0.0
        for product in range(len(table)):
            row[column] += parcel[SHARES + product] * table[product, column]
    row[DENSITY] += parcel[HEAVIER]


@kernel
def conditions(table: Floats, parcel: Floats, pascals: float) -> tuple[float, float]:
    """A parcel's standard factor [-] at a pressure, and its standard density [kg/m3]."""
    row = np.empty(COLUMNS)
    blend(table, parcel, row)
    return liquid.standard_factor(row, parcel[CELSIUS], pascals), row[DENSITY]


@kernel
def _inside(pipe: Record, place: int) -> float:
    """The share of a pipe's parcel that is inside it."""
    return float(pipe["fill"] if place == 0 else 1 - pipe["fill"] if place == pipe["count"] else 1)


@kernel
def _mix(into: Floats, held: float, added: Floats, amount: float) -> None:
    if amount > 0.0:
        for column in range(len(into)):
            into[column] += amount / (held + amount) * (added[column] - into[column])


@kernel
def _moved(pipe: Record, step_s: float) -> float:
    """How many parcels pass in a step."""
    volume_m3 = abs(pipe["flow"]) * step_s / pipe["factor"]
    return float(volume_m3 * pipe["count"] / (pipe["area"] * pipe["length"]))


@kernel
def arrive(
    pipes: Records, parcels: Floats, hubs: Floats, step_s: float
) -> tuple[Floats, Floats, Floats]:
    """Per hub, the mix that its pipes deliver in a step; and what they deliver and take [m3]."""
    mixes, volumes, sent = hubs.copy(), np.zeros(len(hubs)), np.zeros(len(hubs))
    for pipe in pipes:
        forward, left = pipe["flow"] > 0.0, _moved(pipe, step_s)
        hub, source = pipe["end_hub"], pipe["start_hub"]
        if not forward:
            hub, source = source, hub
        sent[source] += abs(pipe["flow"]) * step_s
        each_m3 = pipe["area"] * pipe["length"] * pipe["factor"] / pipe["count"]
        for taken in range(pipe["count"] + 1):
            if left <= 0.0:
                break
            place = pipe["count"] - taken if forward else taken
            amount = min(left, _inside(pipe, place))
            _mix(mixes[hub], volumes[hub], parcels[pipe["first"] + place], amount * each_m3)
            volumes[hub] += amount * each_m3
            left -= amount
        _mix(mixes[hub], volumes[hub], hubs[source], left * each_m3)
        volumes[hub] += max(left, 0.0) * each_m3
    return mixes, volumes, sent


@kernel
def carry(pipes: Records, parcels: Floats, hubs: Floats, step_s: float) -> None:
    """Move each pipe's parcels on by its flow, and let its upstream hub's liquid in."""
    for pipe in pipes:
        forward, count = pipe["flow"] > 0.0, pipe["count"]
        left = _moved(pipe, step_s)
        left = min(left, count + 1 + left % 1)
        entry, way = (pipe["first"], 1) if forward else (pipe["first"] + count, -1)
        entering = hubs[pipe["start_hub"] if forward else pipe["end_hub"]]
        held = pipe["fill"] if forward else 1 - pipe["fill"]
        while left > 0.0:
            amount = min(left, 1 - held)
            _mix(parcels[entry], held, entering, amount)
            held, left = held + amount, left - amount
            if left > 0.0:
                for place in range(count, 0, -1):
                    for column in range(parcels.shape[1]):
                        behind = parcels[entry + way * (place - 1), column]
                        parcels[entry + way * place, column] = behind
                held = 0.0
        pipe["fill"] = held if forward else 1 - held


@kernel
def _exchange_heat(
    pipe: Record, parcel: Floats, row: Floats, gradient: float, m3: float, heat: Floats, dt: float
) -> None:
    """Step a parcel's temperature by the implicit Euler rule, and add its swelling to its pipe."""
    rate = 4 * math.exp(heat[LOG_LOSS]) / (row[DENSITY] * row[HEAT] * pipe["diameter"])
    warming = GRAVITY * abs(gradient * pipe["flow"]) / (pipe["area"] * row[HEAT])
    above = parcel[CELSIUS] - heat[GROUND]
    change = heat[HEATING] * warming - rate * above
    by_loss = -rate * (above + parcel[BY_LOSS])
    by_ground = rate * (1 - parcel[BY_GROUND])
    by_heating = warming - rate * parcel[BY_HEATING]
    growth = m3 * (row[GROWTH_1] + 2 * row[GROWTH_2] * (parcel[CELSIUS] - liquid.STANDARD_CELSIUS))
    pipe["swelling"] += growth * change
    pipe["by_loss"] += growth * by_loss
    pipe["by_ground"] += growth * by_ground
    pipe["by_heating"] += growth * by_heating
    pipe["by_guess"] += abs(growth) * rate * parcel[UNMEASURED]
    dt /= 1 + rate * dt
    parcel[CELSIUS] += dt * change
    parcel[BY_LOSS] += dt * by_loss
    parcel[BY_GROUND] += dt * by_ground
    parcel[BY_HEATING] += dt * by_heating
    parcel[UNMEASURED] *= 1 - dt * rate


@kernel
def weigh(
    pipes: Records,
    parcels: Floats,
    table: Floats,
    drags: Floats,
    usual_viscosity: float,
    heat: Floats,
    step_s: float,
    by_product: Floats,
    so_far: Floats,
) -> None:
    """Let heat flow for a step, and sum up each pipe.

    Between a pipe's end pressures, the pressure falls by each parcel's weight, and by the rest in
    proportion to each parcel's friction. ``drags`` scales each product's friction, which is
    returned unscaled in ``by_product`` [Pa]. Per parcel, ``so_far`` gets the share of its pipe's
    length up to its far edge, and the friction and the wave's travel time up to there.
    """
    row = np.empty(COLUMNS)
    for index in range(len(pipes)):
        pipe = pipes[index]
        pipe["swelling"] = pipe["by_loss"] = pipe["by_ground"] = pipe["by_heating"] = 0.0
        pipe["by_guess"] = pipe["unnamed"] = pipe["unmeasured"] = pipe["crossing_s"] = 0.0
        for product in range(len(table)):
            by_product[index, product] = 0.0
        # At rest, friction is taken at a creep, where it still has its proportions.
        flow = max(abs(pipe["flow"]), 1e-6 * pipe["area"])
        sizes = pipe["diameter"], pipe["roughness"]
        wall = 1 / (table[0, DENSITY] * pipe["stated_speed"] ** 2) - table[0, SQUEEZE]
        friction = weight = base = give = by_friction = by_weight = factor = along = 0.0
        for place in range(pipe["count"] + 1):
            parcel, share = parcels[pipe["first"] + place], _inside(pipe, place) / pipe["count"]
            metres, celsius = share * pipe["length"], parcel[CELSIUS]
            blend(table, parcel, row)
            pascals = pipe["start_pa"] + (along + share / 2) * (pipe["end_pa"] - pipe["start_pa"])
            packed = liquid.standard_factor(row, celsius, pascals)
            gradient = head_gradient(flow / packed, *sizes, liquid.viscosity(row, celsius))
            per_metre, drag = row[DENSITY] * packed * GRAVITY, 0.0
            lost = per_metre * gradient * metres
            for product in range(len(table)):
                by_product[index, product] += parcel[SHARES + product] * lost
                drag += parcel[SHARES + product] * drags[product]
            rubbed, lifted = drag * lost, per_metre * pipe["rise"] * share
            pipe["crossing_s"] += metres / liquid.wave_speed(
                row, celsius, table[0], pipe["stated_speed"]
            )
            _exchange_heat(pipe, parcel, row, drag * gradient, metres * pipe["area"], heat, step_s)

            warmer = parcel[CELSIUS] - liquid.STANDARD_CELSIUS
            slack = metres * pipe["area"] * (1 + liquid.WALL_GROWTH * warmer)
            slack *= liquid.standard_factor(row, parcel[CELSIUS], 0.0)
            each = slack * (liquid.compressibility(row, parcel[CELSIUS]) + wall)
            base, give = base + slack, give + each
            by_friction += each * (friction + rubbed / 2)
            by_weight += each * (weight + lifted / 2)
            friction, weight = friction + rubbed, weight + lifted
            factor, along = factor + share * packed, along + share
            so_far[0, pipe["first"] + place], so_far[1, pipe["first"] + place] = along, friction
            so_far[2, pipe["first"] + place] = pipe["crossing_s"]
            pipe["unnamed"] += share * parcel[UNNAMED]
            pipe["unmeasured"] += share * parcel[UNMEASURED]
        pipe["by_end"] = by_friction / friction
        pipe["by_start"] = give - pipe["by_end"]
        pipe["base"] = base - by_weight + pipe["by_end"] * weight
        pipe["factor"], pipe["friction"], pipe["weight"] = factor, friction, weight
        usual = head_gradient(flow, *sizes, usual_viscosity)
        pipe["usual_friction"] = table[0, DENSITY] * GRAVITY * usual * pipe["length"]


@kernel
def _gain_error(pipe: Record, table: Floats, covariance: Floats) -> float:
    """The standard deviation of the rate at which a pipe's contents swell [m3/s]."""
    growth, squeeze = table[:, GROWTH_1], table[:, SQUEEZE]
    # Another product would swell by more or less, with heat and as its pressure falls.
    other = abs(pipe["swelling"]) * max(growth.max() / max(growth.min(), 1e-6) - 1, 0.0)
    falling = abs(pipe["flow"] * (pipe["start_pa"] - pipe["end_pa"]))
    other += falling * (squeeze.max() - squeeze.min())
    variance = (pipe["unnamed"] * other) ** 2 + (GUESS_K * pipe["by_guess"]) ** 2
    variance += (SWELLING_ERROR * pipe["swelling"]) ** 2
    slopes = pipe["by_loss"], pipe["by_ground"], pipe["by_heating"]
    for row in range(3):
        for column in range(3):
            variance += slopes[row] * covariance[row, column] * slopes[column]
    return math.sqrt(variance)


@kernel
def inventory(pipes: Records) -> Floats:
    """Per pipe, at its end pressures [standard m3]."""
    held = np.empty(len(pipes))
    for index in range(len(pipes)):
        pipe = pipes[index]
        packed = pipe["by_start"] * pipe["start_pa"] + pipe["by_end"] * pipe["end_pa"]
        held[index] = pipe["base"] + packed
    return held


@kernel
def correct(
    pipes: Records,
    held: Floats,
    step_s: float,
    table: Floats,
    covariance: Floats,
    pascals_per_m: float,
    so_far: Floats,
    out: Records,
) -> None:
    """Write each pipe's ``CORRECTION`` for a step, before which its inventory was ``held``."""
    now = inventory(pipes)
    for index in range(len(pipes)):
        pipe, own = pipes[index], out[index]
        own["gain"] = (now[index] - held[index]) / step_s
        own["gain_error"] = _gain_error(pipe, table, covariance)
        own["capacitance"] = (pipe["by_start"] + pipe["by_end"]) * pascals_per_m
        own["wave_speed"] = speed = pipe["length"] / pipe["crossing_s"]
        own["density"] = GRAVITY * pipe["area"] * pipe["length"] / (speed**2 * own["capacitance"])
        own["unnamed"] = pipe["unnamed"]
        own["friction"] = pipe["friction"] / pipe["usual_friction"]
        own["weight"] = pipe["weight"] / pascals_per_m - pipe["rise"]
        place, last = pipe["first"], pipe["first"] + pipe["count"]
        for knot in range(SHARE_KNOTS):
            along = knot / (SHARE_KNOTS - 1)
            while place < last and so_far[0, place] <= along:
                place += 1
            first = place == pipe["first"]
            width = max(so_far[0, place] - (0.0 if first else so_far[0, place - 1]), 1e-12)
            for kind in (BY_FRICTION, BY_TRAVEL):
                sums = so_far[1 + kind]
                slope = (sums[place] - (0.0 if first else sums[place - 1])) / width
                here = sums[place] - slope * (so_far[0, place] - along)
                own["shares"][kind, knot] = here / sums[last]
