"""Follows a line's contents from its sensors alone, and says what they mean for the balance."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import Floats, Records
from estimators.hydraulics import liquid
from estimators.hydraulics.contents import parcels as parcel
from estimators.hydraulics.contents.batches import (
    SLOWEST_M_S,
    Batch,
    Profile,
    list_batches,
)
from estimators.hydraulics.contents.holding import LONGEST_INTERFACE, PARCELS, Holding
from estimators.hydraulics.contents.parcels import BY_LOSS, CELSIUS, SHARES, UNMEASURED, UNNAMED
from estimators.hydraulics.network import Network

THERMOMETER_K, THERMOMETER_MEMORY_S = 0.15, 3600.0
"""How far a good heat model misses a thermometer, and for how long it keeps missing one way."""
DROP_ERROR, DROP_MEMORY_S, STEADY_CHANGE = 0.01, 3600.0, 0.003
"""Likewise for friction, as a share of it; it is learned while the flow changes by less than the
last share in a step."""
GAUGE_ERROR_PA = 5000.0
STEPS_TO_FLUSH = 25
"""The first guess needs no finer steps: it is wrong by kelvins until it has been flushed out."""


class Pace(NamedTuple):
    """How often the contents are moved on."""

    step_s: float
    longest_step_s: float
    """A longer one is a gap in the readings: what entered in it is not known. It allows for a
    step that is rounded up to whole ticks, and for the slowest source's coming a little late."""
    learning_step_s: float
    """Heat and friction change slowly, so they are learned from one step in this time."""


OIL_PACE, WATER_PACE = Pace(30.0, 1000.0, 300.0), Pace(900.0, 1900.0, 3600.0)
"""An interface passes a meter in minutes; water only warms and cools, over hours."""


class Corrections(NamedTuple):
    """What the contents did over one step. Volumes are standard; heads are in ``Fluid.density``.

    A zone's balance is the sum of reading * ``to_standard`` over its meters, less its pipes'
    ``gain``, less their ``capacitance`` times the rise of their mean heads.
    """

    to_standard: Floats
    """Per sensor; 1 for all but flow meters."""
    pipes: Records
    """See ``parcels.CORRECTION``."""


def _steady(before: Floats, now: Floats) -> bool:
    return bool(np.abs(now - before).max() < STEADY_CHANGE * np.abs(before).max())


class Contents:
    """Give ``advance`` the mean readings of each step, which should last ``pace.step_s``."""

    def __init__(self, network: Network, state: Mapping[str, Any] | None = None) -> None:
        self._network, self._line = network, Holding(network)
        self._to_standard = np.ones(len(network.sensors))
        self._unlearned_s = 0.0
        self.pace = OIL_PACE if network.fluid.expands else WATER_PACE
        self._started = state is not None and self._restore(state)
        self._line.weigh(0.0)

    @property
    def known(self) -> float:
        """The share of the contents whose product and temperature were measured as they entered."""
        pipes = self._line.pipes
        guessed = np.maximum(pipes["unnamed"], pipes["unmeasured"])
        share = float(np.average(guessed, weights=pipes["area"] * pipes["length"]))
        return round(1 - share, 6) + 0.0

    @property
    def unlisted(self) -> tuple[str, ...]:
        """The density sensors that have fitted no product for longer than an interface lasts."""
        misfits = np.flatnonzero(self._line.misfit_m3 > LONGEST_INTERFACE * self._line.volume_m3)
        return tuple(self._network.sensors[index].id for index in misfits)

    @property
    def ground_celsius(self) -> float:
        """As learned."""
        return float(self._line.heat.values[parcel.GROUND])

    def advance(self, step_s: float, values: Floats, learn_friction: bool = True) -> Corrections:
        """Move on by a step. ``values`` is a block's row, with NaN for a sensor that has failed.

        Friction should not be learned while a leak is open.
        """
        network, pipes = self._network, self._line.pipes
        readings = (values * self._to_standard)[network.flow_sensors]
        before = pipes["flow"].copy()
        if np.isfinite(readings).any():
            pipes["flow"] = self._line.carriage.flows(readings)
        elif before.any():
            self._line.forget(step_s * float(np.abs(before).max()))
        if not self._started:
            self._start(values)
        elif step_s > self.pace.longest_step_s:
            self._bridge(step_s, before)
            step_s = 1.0
        unexplained = self._line.fit_pressures(values)
        held = parcel.inventory(pipes)
        arriving, volumes = self._line.flow(step_s, values)
        line, found = self._line, np.empty(len(pipes), parcel.CORRECTION)
        parcel.correct(
            pipes, held, step_s, line.table, line.heat.covariance, line.weight, line.so_far, found
        )
        # What all products share is the wall's, which each zone's calibration learns too.
        found["friction"] /= line.drag.values[0]
        self._convert_meters(values, found["gain_error"])
        corrections = Corrections(self._to_standard.copy(), found)
        self._unlearned_s += step_s
        if self._unlearned_s >= self.pace.learning_step_s:
            since_s, self._unlearned_s = self._unlearned_s, 0.0
            self._line.heat.age(since_s)
            self._line.drag.age(since_s)
            if learn_friction and _steady(before, pipes["flow"]):
                self._learn_friction(since_s, unexplained)
            self._learn_heat(since_s, values, arriving, volumes * since_s / step_s)
            self._line.weigh(0.0)
        return corrections

    def profile(self, pipe: int) -> Profile:
        """What one pipe holds now."""
        return self._line.profile(pipe)

    def batches(self) -> tuple[Batch, ...]:
        """Where each batch lies; none on a site that lists no products."""
        network = self._network
        if not network.fluid.products:
            return ()
        return list_batches(
            self._line.pipes,
            [self.profile(index) for index in range(len(network.pipes))],
            list(network.pipe_index),
            [(pipe.start, pipe.end) for pipe in network.pipes],
            [product.name for product in network.fluid.products],
        )

    def state(self) -> dict[str, Any]:
        """Plain JSON, for the constructor. The next step should span the time between."""
        stored = {name: array.tolist() for name, array in self._stored().items()}
        return {"layout": self._layout(), **stored} if self._started else {}

    def _stored(self) -> dict[str, Floats]:
        return {
            "parcels": self._line.parcels,
            "hubs": self._line.hubs,
            "entering": self._line.entering,
            "fills": self._line.pipes["fill"],
            "flows": self._line.pipes["flow"],
            "start_pressures": self._line.pipes["start_pa"],
            "end_pressures": self._line.pipes["end_pa"],
            "to_standard": self._to_standard,
            "misfits": self._line.misfit_m3,
            "since_fronts": self._line.since_front_m3,
            "heat": self._line.heat.values,
            "heat_covariance": self._line.heat.covariance,
            "friction": self._line.drag.values,
            "friction_covariance": self._line.drag.covariance,
        }

    def _layout(self) -> list[list[Any]]:
        network = self._network
        return [
            *([p.id, p.start, p.end, p.length, p.diameter] for p in network.pipes),
            [product.name for product in network.fluid.products],
        ]

    def _restore(self, state: Mapping[str, Any]) -> bool:
        """A state of another line, or a damaged one, leaves the contents unknown."""
        own = self._stored()
        try:
            given = {name: np.array(state[name], float).reshape(own[name].shape) for name in own}
        except (KeyError, TypeError, ValueError):
            return False
        if state.get("layout") != self._layout():
            return False
        if not all(np.isfinite(array).all() for array in given.values()):
            return False
        for name, array in own.items():
            array[...] = given[name]
        return True

    def _start(self, values: Floats) -> None:
        """Guess that the line has always run as it does now, or else is as warm as its ends."""
        self._started, pipes = True, self._line.pipes
        warm = [self._line.entries.celsius(hub, values) for hub in self._line.entries.thermometers]
        if np.isfinite(warm).any():
            for rows in (self._line.parcels, self._line.hubs, self._line.entering):
                rows[:, CELSIUS], rows[:, parcel.BY_GROUND] = np.nanmean(warm), 0.0
        if (np.abs(pipes["flow"]) > SLOWEST_M_S * pipes["area"]).any():
            step_s = self._line.volume_m3 / np.abs(pipes["flow"]).max() / STEPS_TO_FLUSH
            for _ in range(2 * STEPS_TO_FLUSH):
                self._line.fit_pressures(values)
                arriving, volumes = self._line.flow(step_s, values)
            self._line.misfit_m3[:] = 0.0
            arriving[:, UNMEASURED] = 0.25
            self._learn_heat(math.inf, values, arriving, volumes)
            self._convert_meters(values, np.zeros(len(pipes)))
        self._line.forget(math.inf)
        self._line.weigh(0.0)

    def _bridge(self, gap_s: float, before: Floats) -> None:
        """Cross a gap at the mean of the flows on its two sides."""
        pipes, blank = self._line.pipes, np.full(len(self._network.sensors), np.nan)
        now = pipes["flow"].copy()
        pipes["flow"] = (now + before) / 2
        steps = min(math.ceil(gap_s / self.pace.longest_step_s), PARCELS)
        for _ in range(steps):
            self._line.flow(gap_s / steps, blank)
        self._line.heat.age(gap_s)
        pipes["flow"] = now
        self._line.forget(gap_s * float(np.abs(now - before).max()) / 2)
        self._line.weigh(0.0)

    def _convert_meters(self, values: Floats, errors: Floats) -> None:
        """Set each meter's factor, and add what mass meters may misread to the pipes' ``errors``.

        Liquid is counted out at the temperature at which the inventory held it, and not at the
        measured one. So an error in that temperature cancels, and only its rate of change counts.
        """
        network = self._network
        for index in network.flow_sensors.tolist():
            meter = network.sensors[index]
            node = network.node_index[meter.node]
            hub, pascals = int(self._line.hub_of[node]), self._line.pascals[node]
            factor, density = parcel.conditions(self._line.table, self._line.hubs[hub], pascals)
            if meter.basis != "line":
                read = self._line.hubs[hub].copy()
                self._line.entries.describe(hub, values, self._line.pascals, read)
                as_read, density = parcel.conditions(self._line.table, read, pascals)
                factor /= as_read
                if meter.basis == "mass":
                    factor *= network.fluid.density / density
                    errors += read[UNNAMED] * self._front_error(hub)
            self._to_standard[index] = factor

    def _front_error(self, hub: int) -> Floats:
        """A mass meter with no density beside it misreads while a front may be passing [m3/s]."""
        pipes, densities = self._line.pipes, self._line.table[:, liquid.DENSITY]
        astray_m3, error = LONGEST_INTERFACE * self._line.volume_m3, np.zeros(len(pipes))
        for index in np.flatnonzero((pipes["start_hub"] == hub) | (pipes["end_hub"] == hub)):
            pipe = pipes[index]
            held = self._line.parcels[pipe["first"] : pipe["first"] + pipe["count"] + 1]
            near = math.ceil(astray_m3 * pipe["count"] / (pipe["area"] * pipe["length"]))
            held = held[-near:] if pipe["end_hub"] == hub else held[:near]
            changing = np.abs(held[:, SHARES:] - self._line.hubs[hub, SHARES:]).max() > 0.01
            if (
                changing
                or held[:, UNNAMED].max() > 0.5
                or self._line.since_front_m3[hub] < astray_m3
            ):
                error[index] = abs(pipe["flow"]) * np.ptp(densities) / densities.mean() / 2
        return error

    def _learn_heat(self, step_s: float, values: Floats, arriving: Floats, volumes: Floats) -> None:
        """Compare what arrives with the thermometers there. In still liquid they read the air."""
        pipes = self._line.pipes
        moving = np.abs(pipes["flow"]) > SLOWEST_M_S * pipes["area"]
        reached = set(np.where(pipes["flow"] > 0, pipes["end_hub"], pipes["start_hub"])[moving])
        for hub in reached.intersection(self._line.entries.thermometers):
            miss = self._line.entries.celsius(hub, values) - arriving[hub, CELSIUS]
            if math.isnan(miss) or self._line.hubs[hub, CELSIUS] != arriving[hub, CELSIUS]:
                continue
            guess_k = parcel.GUESS_K * arriving[hub, UNMEASURED]
            # A guess stays wrong until it has been flushed out.
            share = volumes[hub] / self._line.volume_m3 if guess_k > THERMOMETER_K else math.inf
            share = 1.0 if math.isinf(step_s) else min(share, step_s / THERMOMETER_MEMORY_S)
            slopes = arriving[hub, BY_LOSS:UNMEASURED]
            change = self._line.heat.observe(
                miss, slopes, math.hypot(THERMOMETER_K, guess_k), share
            )
            for rows in (self._line.parcels, arriving, self._line.hubs):
                rows[:, CELSIUS] += rows[:, BY_LOSS:UNMEASURED] @ change

    def _learn_friction(self, step_s: float, unexplained: Floats) -> None:
        """Compare the gauges' drop with the expected one, summed over the pipes along the flow."""
        pipes = self._line.pipes
        along = np.sign(pipes["flow"]) * (np.abs(pipes["flow"]) > SLOWEST_M_S * pipes["area"])
        seen = along @ unexplained
        slopes = (seen * along) @ self._line.by_product
        if slopes.sum() > GAUGE_ERROR_PA and not (pipes["unnamed"] > LONGEST_INTERFACE).any():
            miss = seen @ (pipes["start_pa"] - pipes["end_pa"] - self._line.drops())
            error = math.hypot(DROP_ERROR * slopes.sum(), GAUGE_ERROR_PA)
            self._line.drag.observe(miss, slopes, error, step_s / DROP_MEMORY_S)
            np.clip(self._line.drag.values, 0.1, 10.0, out=self._line.drag.values)
