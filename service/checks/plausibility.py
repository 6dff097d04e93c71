"""Whether a site's readings agree with each other and with its pipes, and if not, why.

When they do not, each usual mistake is undone in turn; those that make everything fit are named.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from estimators.arrays import Floats
from estimators.hydraulics.gas import ATMOSPHERE_PA
from estimators.hydraulics.network import GRAVITY, Network
from service.checks.agreement import WRONG_IMBALANCE, Comparison, HeadLoss, ZoneFlows
from service.checks.findings import Finding, note
from service.site import Site
from service.site.units import find_unit

STOPPED_BELOW = 0.02
"""Of each meter's span."""
NOTED_IMBALANCE = 0.02
"""Of the flow."""
FEWEST_BORES = 100
"""Even a laboratory's line is longer than so many of its diameters."""

_USUAL_UNITS = {
    "flow": ("m3/h", "L/s", "L/min", "m3/s", "m3/d", "gpm", "ML/d", "MGD"),
    "pressure": ("bar", "kPa", "MPa", "psi", "m", "ft"),
}


def check_drawing(site: Site) -> Iterator[Finding]:
    """What is allowed in a site file, but unlikely."""
    network = site.network
    for pipe, row in zip(network.pipes, network.table, strict=True):
        if abs(row["end_elevation"] - row["start_elevation"]) > 1.01 * pipe.length:
            yield Finding(
                f"pipe {pipe.id!r} climbs or falls by more than its length: "
                "check its length, and the elevations of its nodes"
            )
    length = sum(pipe.length for pipe in network.pipes)
    if length < FEWEST_BORES * min(pipe.diameter for pipe in network.pipes):
        yield Finding(
            f"the whole line is only {length:g} m long: check the lengths' units, and that no "
            'point groups thousands, as "2.000 m" is two metres'
        )
    for meter in (network.sensors[index] for index in network.flow_sensors):
        if (link := network.metered_link(meter)) is None or link >= len(network.pipes):
            continue
        pipe = network.pipes[link]
        speed = max(abs(meter.low), abs(meter.high)) / pipe.area
        if not 0.05 < speed < 30:
            yield Finding(
                f"{meter.id}: the top of its range is {speed:.3g} m/s in pipe {pipe.id!r}: "
                "check its unit and range, and the pipe's diameter"
            )


def stands_still(network: Network, values: Floats) -> bool:
    """Whether every flow is too small to tell anything about the line."""
    spans = [network.sensors[i].high - network.sensors[i].low for i in network.flow_sensors]
    return bool((np.abs(values[network.flow_sensors]) < STOPPED_BELOW * np.array(spans)).all())


def check_readings(site: Site, values: Floats) -> Iterator[Finding]:
    """``values`` has a typical reading of each sensor, in a block's units; NaN where none."""
    network = site.network
    if np.isnan(values[np.r_[network.flow_sensors, network.pressure_sensors]]).any():
        yield note("flows and head loss are compared once every sensor reads well")
        return
    for index in network.pressure_sensors:
        if values[index] * network.fluid.density * GRAVITY < -ATMOSPHERE_PA:
            yield Finding(f"{site.sensors[index].id} reads below a vacuum: check unit and range")
    if not len(network.flow_sensors):
        return
    if stands_still(network, values):
        yield note(
            f"every flow is below {STOPPED_BELOW:.0%} of its range: if the line is running, check "
            "the meters' scaling; if not, repeat this check when it is"
        )
        return
    comparison = _comparison(network)
    fit = comparison.of(values)
    if fit.miss <= 1:
        if fit.balance and fit.balance.imbalance > NOTED_IMBALANCE:
            yield note(
                f"{_balance(site, fit.balance)}, {fit.balance.imbalance:.1%} apart: this will be "
                "learned as meter error, so make sure that it is not a leak or an unmetered offtake"
            )
        return
    if fit.balance and fit.balance.imbalance > WRONG_IMBALANCE:
        symptom = _balance(site, fit.balance)
        mend = "check the meters' units and ranges, and look for an unmetered offtake or a leak"
    else:
        assert fit.head_loss
        symptom = _head_loss(site, fit.head_loss)
        mend = (
            "check the elevations, the pipes' lengths and diameters, and the transmitters' units "
            "and ranges, and look for a pump or a throttled valve between them"
        )
    # Of mistakes that come to the same, the first and simplest is kept.
    tried: dict[bytes, tuple[float, str]] = {}
    for cause, mended in _mistakes(site, values):
        tried.setdefault(mended.round(9).tobytes(), (comparison.of(mended).miss, cause))
    causes = [cause for miss, cause in sorted(tried.values()) if miss <= 1][:3]
    if causes:
        mend = f"everything would fit if {', or if '.join(causes)}. Otherwise, {mend}"
    yield Finding(f"{symptom}: {mend}")


_comparison = lru_cache(1)(Comparison)
"""A recording is checked in several stretches, and a large network takes seconds to prepare."""


def _balance(site: Site, balance: ZoneFlows) -> str:
    flow, where = site.units.flow, "the line"
    if len(balance.meters) < len(site.network.flow_sensors):
        where = f"the zone between {', '.join(site.sensors[at].id for at in balance.meters[:8])}"
    return (
        f"{flow.from_si(balance.entering):.4g} {flow.name} enters {where} and "
        f"{flow.from_si(balance.leaving):.4g} {flow.name} leaves it"
    )


def _head_loss(site: Site, loss: HeadLoss) -> str:
    first, other = (site.sensors[index].id for index in loss.gauges)
    unit = site.units.length
    return (
        f"the head loss from {first} to {other} is {unit.from_si(loss.measured):.3g} "
        f"{unit.name}, where the model gives {unit.from_si(loss.modelled):.3g} "
        f"{unit.name} at this flow"
    )


def _mistakes(site: Site, values: Floats) -> Iterator[tuple[str, Floats]]:
    """Each usual mistake, with the readings as they would be without it."""
    network = site.network
    flows, gauges = network.flow_sensors.tolist(), network.pressure_sensors.tolist()
    pressures = [index for index in gauges if network.sensors[index].measures == "pressure"]
    for group in (*([index] for index in flows), flows):
        mended = values.copy()
        mended[group] *= -1
        was_reversed = all(site.sensors[index].conversion.factor < 0 for index in group)
        mend = f"{'remove' if was_reversed else 'add'} reversed = true"
        yield f"{_names(site, group)} reversed ({mend})", mended
    for alike in filter(None, (flows, pressures)):
        for group in (*([index] for index in alike), alike):
            yield from _other_units(site, values, group)
    if len(pressures) == 2:
        mended = values.copy()
        mended[pressures] = values[pressures[::-1]]
        yield f"{_names(site, pressures)} swapped", mended


def _other_units(site: Site, values: Floats, group: list[int]) -> Iterator[tuple[str, Floats]]:
    sensors = [site.sensors[index] for index in group]
    for name in _USUAL_UNITS[sensors[0].measures]:
        unit = find_unit(name, sensors[0].measures, site.network.fluid.density)
        mended = values.copy()
        for index, sensor in zip(group, sensors, strict=True):
            direction = math.copysign(1, sensor.conversion.factor)
            mended[index] = direction * unit.to_si(sensor.from_si(float(values[index])))
        yield f"{_names(site, group)} in {name} (correct the unit)", mended


def _names(site: Site, group: list[int]) -> str:
    names = [site.sensors[index].id for index in group]
    listed = " and ".join(names) if len(names) < 3 else f"all {site.sensors[group[0]].measures}s"
    return f"{listed} were"
