"""One zone's inventory balance: owns the kernel's arrays, and keeps them in step with learning."""

import math

import numpy as np

from estimators.arrays import Floats, Records
from estimators.calibration.calibration import Calibration
from estimators.calibration.mismatch import term_count
from estimators.detection import budget, shut_in, windows
from estimators.detection.balance_kernel import (
    CLOCK,
    KNOWN_LEAK,
    RESTART,
    Learned,
    Parts,
    run_ticks,
)
from estimators.detection.motion import build_motion
from estimators.detection.probes import CURVE_KNOTS, build_probes
from estimators.detection.refill import build_refill
from estimators.hydraulics import gas, water
from estimators.hydraulics.line_pack import build_grid, start_grid, tune_grid
from estimators.hydraulics.steady import LineModel
from estimators.location.observability import why_unwatched
from estimators.readings.history import BUDGET_TERMS, WATCHED, Ticks, build_ring, unwrapped
from estimators.readings.timing import HISTORY_TICKS, WINDOWS, Timing
from estimators.settings import Settings

NOTICEABLE_RETUNING, DRASTIC_RETUNING = 3e-4, 0.25
"""Changes of friction that move the model's heads more than noise does, and its balance too."""
SAME_CELSIUS = 0.05
"""A smaller change of water's temperature is no noticeable retuning."""


class Balance:
    """Runs ticks through the transient model and the tests, and remembers them."""

    def __init__(self, calibration: Calibration, timing: Timing, settings: Settings) -> None:
        zone = self.zone = calibration.zone
        network = self.network = zone.network
        self.calibration, self.timing, self.settings = calibration, timing, settings
        self.why_unwatched = why_unwatched(zone)
        self.ring, self.known_leaks = build_ring(zone), np.zeros(0, KNOWN_LEAK)
        clock = np.zeros(1, CLOCK)
        self.clock, self._wave_speeds = clock[0], network.table["wave_speed"]
        self._viscosity, self._celsius = network.fluid.viscosity, math.inf
        self.shares: Floats | None = None
        """Per pipe, if its contents differ along it: see ``parcels.CORRECTION``."""
        self.unnamed = 0.0
        """The largest share of a pipe's contents whose product is a guess."""
        self.summed_shares = np.zeros(1)
        """Over all steps of the contents so far."""
        self.restart_model()
        self.grid = build_grid(self.model(), timing.tick_s)
        parts = self._parts = Parts(
            clock,
            *build_probes(zone, timing, settings),
            *build_motion(zone, timing, self.grid),
            build_refill(network, timing),
            *(np.zeros(1, dtype) for dtype in (budget.BUDGET, windows.TESTS, shut_in.DECAY)),
        )
        self.flows, self.gauges, self.ports = parts.flows, parts.gauges, parts.ports
        self.motion, self.refill, self.budget = parts.motion[0], parts.refill[0], parts.budget[0]
        self.tests, self.decay = parts.tests[0], parts.decay[0]
        self.budget["tick_s"], self.budget["is_open"] = timing.tick_s, zone.is_open
        self.budget["rise"], self.budget["calm"] = timing.rise_ticks, timing.calm_ticks
        self.budget["bare_ends"] = not np.isin(
            zone.boundary_nodes[zone.metered], network.pressure_nodes
        ).all()
        self.decay["cooling_m_s"] = shut_in.THERMAL_DECAY
        self.limits = np.zeros((2, WINDOWS))
        """For noise alone; see ``windows.LEVEL``."""
        self._learned = Learned(
            zone.kinds,
            network.elevations,
            network.elevations - gas.atmosphere_m(network),
            gas.usual_gas(network),
            self.limits,
            np.ones((len(zone.boundaries), CURVE_KNOTS)),
            calibration.mismatch.mean.copy(),
            calibration.mismatch.covariance.copy(),
            np.zeros(term_count(zone.kinds), np.int64),
            np.zeros(term_count(zone.kinds)),
        )
        self.adopt()

    @property
    def count(self) -> int:
        """The ticks seen so far."""
        return int(self.clock["count"])

    @property
    def oldest(self) -> int:
        """The first tick still remembered."""
        return max(self.count - HISTORY_TICKS + 1, 0)

    @property
    def armed(self) -> bool:
        """Whether enough has been learned for the balance to raise an alarm."""
        return self.calibration.learned_s >= self.timing.learning_s

    @property
    def flags(self) -> int:
        """Those of the last tick."""
        return int(self.ring.table["flags"][(self.count - 1) % HISTORY_TICKS])

    def ticks(self, first: int, stop: int | None = None) -> Ticks:
        """The remembered part of a range of ticks; by default up to now."""
        return Ticks.of(self.ring, *self._remembered(first, stop))

    def table(self, first: int, stop: int | None = None) -> Records:
        """Likewise, only their ``history.TICK`` records."""
        return unwrapped(self.ring.table, *self._remembered(first, stop))

    def excess(self, first: int, stop: int | None = None) -> Floats:
        """Likewise, only each one's excess [m3/s]."""
        return np.diff(self.table(first - 1, stop)["sum_excess"])

    def time_of(self, tick: int) -> float:
        """The middle of a tick, or of the nearest remembered one."""
        nearest = max(min(tick, self.count - 1), self.oldest)
        return float(self.ring.table["time"][nearest % HISTORY_TICKS])

    def lost_sensors(self) -> list[str]:
        """The zone's meters, levels and gauges that were of no use in the last tick."""
        good = np.concatenate([self.flows["good"], self.gauges["good"]])
        lost = (name for name, own in zip(self.zone.sensor_ids, good, strict=True) if not own)
        return list(dict.fromkeys(filter(None, lost)))

    def section_at(self, meter: str | None) -> int:
        """The section at one of the zone's meters."""
        node = self.zone.boundary_nodes[self.zone.sensor_ids.index(meter)]
        return int(self.grid.nodes["section"][node])

    def flows_in(self, section: int) -> bool:
        """Whether liquid runs in some pipe of a section."""
        reaches, own = self.grid.reaches, self.grid.nodes["section"][self.grid.pipes["start"]]
        running = np.abs(reaches["mean_flow"]) > reaches["creep"]
        return not self.motion["still"] and bool(running[own == section].any())

    def model(self) -> LineModel:
        """The calibrated line at its present temperature, without leaks."""
        speeds = self._wave_speeds * self.calibration.wave_scale
        return LineModel(self.network, self.calibration.friction_scale, speeds, self._viscosity)

    def advance(self, times: Floats, readings: Records) -> tuple[int, int]:
        """Work through ticks until one needs attention; returns how many were taken, and why."""
        arrays = self._parts, self._learned, self.grid, self.ring, self.known_leaks
        taken, why = run_ticks(times, readings, *arrays)
        while why == RESTART:
            start_grid(self.grid)
            self.flows["lagged"] = self.gauges["lagged"] = np.nan
            self.clock["outage"], self.clock["settling"] = 0, 2 * self.timing.rise_ticks
            # A meter that is out from the start has left no recent balance to go on from.
            self.budget["unmetered"] = self.timing.ticks(budget.AGEING_S)
            more, why = run_ticks(times[taken:], readings[taken:], *arrays)
            taken += more
        return taken, why

    def budget_terms(self) -> dict[str, float]:
        """The terms of the limit that has just been crossed [m3/s], without those that are zero."""
        tests, length = self.tests, 1 << int(self.tests["window"])
        rows = unwrapped(self.ring.budget, *self._remembered(self.count - length, None))
        terms = dict(zip(BUDGET_TERMS, rows.mean(axis=0, dtype=float).tolist(), strict=True))
        if tests["baseline"]:
            terms["calibration"] = terms["deadband"] = 0.0  # They are in both windows alike.
        lasting = terms["calibration"] ** 2 + terms["deadband"] ** 2
        then, now = self.count - 1 - length, self.count - 1
        timing = budget.timing_volume(self.flows, self.ring.inflows, then, now)
        terms["timing"] = timing / (length * self.timing.tick_s)
        named = sum(terms.values()) - terms["calibration"] - terms["deadband"]
        terms["storage"] += float(tests["bounded"]) - named
        terms["noise"] = math.sqrt(max(float(tests["chance"]) ** 2 - lasting, 0.0))
        least = 1e-4 * float(tests["chance"] + tests["bounded"])
        return {name: size for name, size in terms.items() if size > least}

    def restart_tests(self, first: int) -> None:
        """Test only the ticks from this one on."""
        self.tests["first"], self.tests["suspicion"] = max(first - 1, 0), 0.0

    def restart_model(self) -> None:
        """Start the transient model afresh from the next readings."""
        self.clock["outage"] = HISTORY_TICKS

    def retune(self) -> None:
        """Give the transient model the present friction, viscosity and wave speeds."""
        change = tune_grid(self.grid, self.model())
        if change > NOTICEABLE_RETUNING:
            self.clock["retuned"] = 2 * self.timing.rise_ticks
        if change > DRASTIC_RETUNING:
            self.let_settle()

    def take_celsius(self, celsius: float) -> None:
        """Give a water line the viscosity and the wave speeds of this temperature."""
        celsius = min(max(celsius, 0.0), 95.0)
        if abs(celsius - self._celsius) < SAME_CELSIUS:
            return
        self._celsius = celsius
        self._wave_speeds = water.wave_speeds(self.network.table["wave_speed"], celsius)
        self._viscosity = water.viscosity(celsius)
        self.retune()

    def take_contents(self, to_standard: Floats, pipes: Records) -> None:
        """Allow for the batches and the heat until the next step; see ``CORRECTION``."""
        self.flows["standard"] = to_standard[self.flows["column"]]
        self.grid.reaches["gain"] = pipes["gain"]
        self.budget["contents_error"] = error = sum(pipes["gain_error"].tolist())
        unforeseen = budget.CONTENTS_SIGMAS * error / self.grid.clock[0]["capacitance"]
        self.decay["cooling_m_s"] = max(unforeseen, shut_in.FORESEEN_DECAY)
        if self.network.fluid.expands:
            for name in ("friction", "weight", "density"):
                self.grid.reaches[name] = pipes[name]
            self._wave_speeds, self.shares = pipes["wave_speed"], pipes["shares"]
            self.unnamed = max(pipes["unnamed"].tolist())
            self.summed_shares = self.summed_shares + self.shares
            tune_grid(self.grid, self.model())

    def let_settle(self) -> None:
        """Ignore the balance while a sudden change of the model or a meter crosses the line."""
        self.clock["settling"] = max(self.clock["settling"], self.timing.rise_ticks)

    def adopt(self) -> None:
        """Hand the kernel what has been learned."""
        calibration = self.calibration
        self.retune()
        self.clock["knot_span"] = calibration.mismatch.span
        self._learned.mismatch_mean[:] = calibration.mismatch.mean
        self._learned.mismatch_covariance[:] = calibration.mismatch.covariance
        if self.zone.is_open and self.armed:
            self._restate_history()
        factors = [boundary.factor for boundary in self.zone.boundaries]
        self.flows["factor"] = factors * calibration.meter_factors
        for meter, (flows, curve) in calibration.meter_curves.items():
            knots = np.linspace(0, self.zone.spans[meter], CURVE_KNOTS)
            self._learned.curves[meter] = np.interp(knots, flows, curve)
        heights = self.network.elevations[self.network.pressure_nodes]
        self.gauges["offset"] = heights + calibration.gauge_offsets
        self.motion["loss_noise"] = 2 * calibration.tick_noise()[len(factors) :].max(initial=0.0)
        self.refill["slack_below"] = calibration.slack_below_m
        budget.tune_budget(self.budget, calibration, self.timing)
        if self.armed and not self.tests["armed"]:
            self.restart_tests(self.count)
        self.tests["armed"] = self.armed
        if self.armed:
            errors = np.array([calibration.balance_errors(), calibration.step_errors()])
            self.limits[:] = budget.noise_limits(calibration, self.settings, errors)
            level = self.limits[windows.LEVEL]
            self.tests["shown"] = max(int(np.argmax(level < 1.5 * level.min())), 1)

    def _restate_history(self) -> None:
        """Take the new mismatch off the remembered ticks, lest its change pass for a step."""
        slots, table = np.arange(self.oldest, self.count) % HISTORY_TICKS, self.ring.table
        mismatch = self.calibration.mismatch.at(self.ring.inflows[slots], table["time"][slots])
        changes = table["balance"][slots] - mismatch - table["imbalance"][slots]
        table["imbalance"][slots] += changes
        table["sum_excess"][slots] += np.cumsum(changes * (table["flags"][slots] & WATCHED))

    def _remembered(self, first: int, stop: int | None) -> tuple[int, int]:
        return max(first, self.oldest), self.count if stop is None else min(stop, self.count)
