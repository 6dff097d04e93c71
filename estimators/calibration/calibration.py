"""All that is learned of one zone from leak-free running."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.arrays import Bools, Floats, Records
from estimators.calibration import wave_speed
from estimators.calibration.gas_storage import GasStorage
from estimators.calibration.mismatch import DRIFT_TIME_S, Mismatch
from estimators.calibration.noise import LIKELY, NoiseProfile, at_length, at_lengths
from estimators.calibration.operating_points import (
    SAME_FLOW,
    condense,
    even_out_tanks,
    merged,
    no_points,
)
from estimators.calibration.steady_fit import SensorNoise, can_fit, fit_steady
from estimators.hydraulics.steady import LineModel
from estimators.hydraulics.zones import BoundaryKind, Zone
from estimators.readings.history import AGE, SETTLING, Ticks
from estimators.readings.timing import Timing
from estimators.samples import DAY_S

LEAST_WANDER, YOUNG_WANDER, YOUNG_S = 2e-4, 1.5e-3, 30.0
"""Meter wander assumed always, and until it has had time to show; shares of the flow."""
DEMAND_WANDER, YOUNG_DEMAND_WANDER = 0.02, 0.1
"""Likewise how far a demand strays from its pattern, as shares of it; young for some days."""
DEMAND_DRIFT = 0.3
"""How far the mean demand may move from its first value, as a share of that."""
OPEN_WANDER = 1.5e-3
"""Likewise of a flow that is told from heads, which wanders with the gauges."""
CONTENTS_MEMORY_S = 3 * 3600.0
"""For how long an error in the line's batches and heat keeps to one side."""
OPEN_DRIFT = 0.05
"""How much further a flow that is told from heads may drift, as gauges and roughness do."""
ANCHOR_LEARNINGS = 6
"""The first mismatch, from which drift counts, is refined over this many learning times."""
SIPHON_MARGIN_M, VAPOUR_M = 1.5, -9.5
"""A line may be slack this far below the lowest pressure at which it was seen to run full."""
OTHER_RATE = 0.25
"""A change of the sampling by more than this logarithm changes the noise."""


@dataclass
class Disputed:
    """A meter that disagreed with the rest at a new flow, by a share of that flow."""

    boundary: int
    share: float


@dataclass
class Calibration:
    """One zone's learned behaviour."""

    zone: Zone
    period_s: float
    tick_s: float
    mismatch: Mismatch
    balance_noise: NoiseProfile
    sensor_noise: NoiseProfile
    """Of each inflow, then of each head."""
    friction_scale: Floats
    meter_factors: Floats
    """Per boundary: what undoes the steps that its meter has made."""
    accepted_factors: Floats
    """Those that an operator has accepted, and that are no fault."""
    gauge_offsets: Floats
    """Per gauge: what undoes its steps [m]."""
    points: Records
    anchor_inflows: Floats
    anchor_mismatch: float = 0.0
    anchor_error: float = 0.0
    """The first calibration, from which drift is measured."""
    anchor_accepted: bool = False
    poll_s: float = 0.0
    learned_s: float = 0.0
    fitted_s: float = 0.0
    usual_flow: float = 0.0
    slack_below_m: float = VAPOUR_M + 0.5
    wave_scale: float = 1.0
    wave_error: float = wave_speed.DRAWN_ERROR
    gas: GasStorage = field(default_factory=GasStorage)
    restless: bool = False
    """The line is never steady, so its ripple has to count as noise."""
    at_drift_limit: bool = False
    disputed: Disputed | None = None
    meter_curves: dict[int, Floats] = field(default_factory=dict)
    """Per meter that has been disputed: some flows, and the factors that correct it at those."""
    shifted_gauges: set[int] = field(default_factory=set)
    reranged: dict[int, float] = field(default_factory=dict)
    """Per boundary whose meter's range has been changed in the site file: new span over old."""

    @classmethod
    def blank(cls, zone: Zone, period_s: float, tick_s: float) -> "Calibration":
        """Before any learning."""
        count = len(zone.boundaries)
        return cls(
            zone,
            period_s,
            tick_s,
            Mismatch.unknown(zone),
            NoiseProfile.empty(1),
            NoiseProfile.empty(len(zone.spans)),
            np.ones(len(zone.network.pipes)),
            np.ones(count),
            np.ones(count),
            np.zeros(len(zone.network.pressure_sensors)),
            no_points(zone),
            np.zeros(count),
            usual_flow=zone.flow_span / 2,
        )

    def retime(self, timing: Timing) -> None:
        """Carry the noise over to another sampling rate."""
        renewals = max(timing.period_s, timing.poll_s) / max(self.period_s, self.poll_s)
        ratios = timing.tick_s / self.tick_s, renewals
        if self.learned_s and np.abs(np.log(ratios)).max() > OTHER_RATE:
            self.balance_noise = self.balance_noise.retimed(*ratios)
            self.sensor_noise = self.sensor_noise.retimed(*ratios)
        self.tick_s, self.period_s, self.poll_s = timing.tick_s, timing.period_s, timing.poll_s

    def usable(self, ticks: Ticks) -> Bools:
        """The ticks that are steady enough to learn from or to locate with."""
        return ticks.running() if self.restless else ticks.steady()

    def points_in(self, ticks: Ticks, timing: Timing) -> Records:
        """An operating point for each run of like ticks."""
        points = condense(self.zone, ticks, self.tick_s, timing.calm_ticks * self.tick_s)
        points["moving"] *= not self.restless
        if self.zone.has_offtake:
            middles_s = points["time_s"] - (points["duration_s"] - self.tick_s) / 2
            # What is learned cannot tell a demand from meters that err with it, so it takes both.
            self._share_demand(points, self.mismatch.at(points["inflows"], middles_s))
        return points

    def settled(self, ticks: Ticks) -> Bools:
        """The usable ticks in which friction had come to rest too."""
        return self.usable(ticks) & ticks.flagged(0, 0 if self.restless else SETTLING)

    @property
    def first_imbalance(self) -> float:
        """The mismatch at first start, as a share of the flow."""
        return self.anchor_mismatch / self._anchor_flow

    @property
    def first_error(self) -> float:
        """How far noise may have put that out, as a share of the flow."""
        return 4 * self.anchor_error / self._anchor_flow

    @property
    def drift(self) -> float:
        """How far the mismatch has moved since first start, as a share of the flow."""
        if not self.learned_s:
            return 0.0
        return (
            self.mismatch.over_a_day(self.anchor_inflows) / self._anchor_flow - self.first_imbalance
        )

    def accept(self) -> None:
        """Take the meters as they now read for normal, and measure drift from here."""
        self.accepted_factors, self.disputed = self.meter_factors.copy(), None
        self.anchor_accepted = True
        self.shifted_gauges.clear()
        if self.at_drift_limit:
            self.move_anchor()

    def dispute(self, meter: int, inflow: float, throughput: float, excess: float) -> None:
        """Correct a meter by an excess at this inflow, and leave it as it is at the flows seen."""
        old_flows, old = self.meter_curves.get(meter, np.array([[abs(inflow)], [1.0]]))
        flows = np.unique(np.abs(np.r_[self.points["inflows"][:, meter], old_flows, inflow]))
        factors = np.interp(flows, old_flows, old)
        factors[np.abs(flows / abs(inflow) - 1) < SAME_FLOW] *= 1 - excess / inflow
        self.meter_curves[meter] = np.array([flows, factors])
        self.disputed = Disputed(meter, excess / throughput)

    def keep_only_friction(self) -> None:
        """Forget all else, and learn it again."""
        blank = Calibration.blank(self.zone, self.period_s, self.tick_s)
        vars(self).update(
            vars(blank),
            poll_s=self.poll_s,
            friction_scale=self.friction_scale,
            fitted_s=self.fitted_s,
        )

    def move_anchor(self) -> None:
        """Count drift from the present mismatch."""
        self.anchor_mismatch = self.mismatch.over_a_day(self.anchor_inflows)
        self.at_drift_limit = False

    def learn(self, timing: Timing, ticks: Ticks, drift_limit: float, leaking: bool) -> None:
        """Take in the ticks that follow the last; with ``leaking``, less the known leaks' flow."""
        usable = self.usable(ticks)
        if not usable[:1].all() or not usable.any() or ticks.flagged(SETTLING)[0]:
            self.sensor_noise.interrupt()
        if not usable.any():
            return
        steady = ticks[usable]
        points = self.points_in(steady, timing)
        if not self.learned_s:
            self._begin(steady)
        elif not self._learn_mismatch(points, drift_limit):
            return
        settling_s = 2 * DAY_S if self.zone.has_offtake else ANCHOR_LEARNINGS * timing.learning_s
        if self.learned_s < settling_s:
            self.move_anchor()
        self._learn_balance_noise(steady)
        settled = steady[self.settled(steady)] if len(self.points) else steady
        points = points if settled is steady else self.points_in(settled, timing)
        self._learn_sensor_noise(settled, points)
        self.reranged.clear()
        duration_s = len(steady) * self.tick_s
        self.learned_s += duration_s
        share = min(duration_s / min(self.learned_s, DAY_S), 1.0)
        self.usual_flow += share * (float(steady.table["throughput"].mean()) - self.usual_flow)
        if not leaking:
            self.points = merged(self.zone, self.points, self._with_demand(points))

    def refit_friction(self, model: LineModel, timing: Timing) -> None:
        """Fit friction again each time the running has doubled, then daily.

        In an open zone the learned mismatch holds friction's error, so friction stays as it is.
        """
        due = self.learned_s >= min(2 * self.fitted_s, self.fitted_s + DAY_S)
        if due and len(self.points) and not (self.zone.is_open and self.fitted_s):
            if can_fit(self.zone):
                noise = self.reading_noise(timing)
                fit = fit_steady(self.zone, replace(model, leaks=()), self.points, noise)
                self.friction_scale = fit.model.friction_scale
            self.fitted_s = self.learned_s

    def learn_wave_speed(self, model: LineModel, timing: Timing, transient: Ticks) -> None:
        """Blend in one transient's wave speed; older ones fade, since air content changes."""
        if measured := wave_speed.measure(self.zone, model, timing, transient):
            factor, error = measured[0], np.hypot(measured[1], wave_speed.LEAST_ERROR)
            surprise = max(abs(factor - 1) - 3 * error, 0)
            before = self.wave_error**2 + wave_speed.LEAST_ERROR**2 + surprise**2
            share = before / (before + error**2)
            self.wave_scale = float(np.clip(self.wave_scale * (1 + share * (factor - 1)), 0.4, 1.6))
            self.wave_error = max(float(np.sqrt(before * (1 - share))), wave_speed.LEAST_ERROR)

    def balance_errors(self) -> Floats:
        """Standard deviation of the corrected balance over 1, 2, 4 ... ticks [m3/s]."""
        wander = np.hypot(LEAST_WANDER, YOUNG_WANDER * YOUNG_S / (YOUNG_S + self.learned_s))
        wander = np.hypot(wander, OPEN_WANDER * self.zone.is_open)
        straying = np.hypot(DEMAND_WANDER, YOUNG_DEMAND_WANDER * DAY_S / (DAY_S + self.learned_s))
        floor = np.hypot(wander * self.usual_flow, straying * self.mismatch.mean_demand)
        return np.asarray(np.sqrt(self.balance_noise.variances()[:, 0] + floor**2))

    def step_errors(self) -> Floats:
        """Likewise of the difference between two windows, one after the other [m3/s]."""
        floor = LEAST_WANDER * self.usual_flow
        return np.asarray(np.sqrt(4 * self.balance_noise.octaves()[:, 0] + floor**2))

    def tick_noise(self) -> Floats:
        """Standard deviation of one tick of each inflow, then of each head."""
        return np.asarray(np.sqrt(self.sensor_noise.octaves()[:6].sum(axis=0)) + 1e-12)

    def reading_noise(self, timing: Timing) -> SensorNoise:
        """The noise in means of readings, without the real changes of flow that they also hold.

        Each sensor gives its own level at a short time scale. How that falls with averaging is
        taken from the balance, in which real changes cancel.
        """
        zone, tick_s, count = self.zone, self.tick_s, len(self.zone.boundaries)
        short = int(np.clip(np.ceil(np.log2(max(3 * timing.lag_s / tick_s, 2))), 1, 6))
        levels = self.sensor_noise.octaves()[: short + 1].sum(axis=0) + 1e-30
        balance = self.balance_noise.variances(LIKELY)[:, 0] + 1e-30
        own = self.sensor_noise.octaves(LIKELY) + 1e-30
        own[-1] = own[-2]  # The top octave holds the readings' level, which is no noise.
        gauges = own[:, count:]
        falls = (np.cumsum(gauges[::-1], axis=0)[::-1] / gauges[short]).sum(axis=1)
        falls /= max(gauges.shape[1], 1)
        most = 4 * balance / (self.balance_noise.octaves()[short, 0] + 1e-30)
        # A level's noise falls faster than white noise does, and no other sensor's follows it.
        white = 2.0 ** (short + 1 - np.arange(len(most)))
        variances = np.minimum(falls, np.maximum(most, 2 * white))[:, None] * own[short]
        # The balance's noise is that of what no meter reads, and the gauges' in an open zone.
        sharing = zone.metered if zone.metered.all() else ~zone.metered
        if not zone.is_open:
            shares = levels[:count][sharing] / levels[:count][sharing].sum()
            variances[:, np.flatnonzero(sharing)] = balance[:, None] * shares
        errors = np.sqrt(variances)
        return lambda seconds: at_lengths(errors, seconds / tick_s)

    @property
    def _anchor_flow(self) -> float:
        return max(float(np.abs(self.anchor_inflows).sum() / 2), 1e-30)

    def _begin(self, steady: Ticks) -> None:
        table, network = steady.table, self.zone.network
        balance, throughput = table["balance"].mean(), table["throughput"].mean()
        eighths = [part.mean() for part in np.array_split(table["balance"], min(8, len(table)))]
        held = np.hypot(table["held_error"].mean() / 2, table["contents_error"].mean())
        self.anchor_inflows = steady.inflows.mean(axis=0)
        self.anchor_error = float(np.hypot(np.std(eighths) / 2, held)) + 1e-6 * self.mismatch.span
        self.mismatch = Mismatch.unknown(self.zone, abs(balance), throughput)
        first = np.array([[table["time"].mean()], [balance], [self.anchor_error**2], [0.0]])
        self.mismatch.learn(self.anchor_inflows[None], *first)
        lowest = float((steady.node_heads.mean(axis=0) - network.elevations).min())
        self.slack_below_m = max(min(lowest, 0.0) - SIPHON_MARGIN_M, VAPOUR_M)

    def _learn_balance_noise(self, steady: Ticks) -> None:
        left = steady.table["balance"] - self.mismatch.at(steady.inflows, steady.table["time"])
        # What a deadband may hide is bounded, and has its own term in the budget.
        left -= left.clip(-steady.table["held_error"], steady.table["held_error"])
        self.balance_noise.learn(left[:, None])

    def _learn_sensor_noise(self, steady: Ticks, points: Records) -> None:
        readings = np.c_[steady.inflows, steady.node_heads[:, self.zone.network.pressure_nodes]]
        stops = np.cumsum(np.rint(points["duration_s"] / self.tick_s).astype(np.int64))
        self.sensor_noise.learn(readings, breaks=stops[:-1])

    def _learn_mismatch(self, points: Records, drift_limit: float) -> bool:
        """False, with nothing learned, if the mismatch would pass its bound."""
        kept, durations = self.mismatch.copy(), points["duration_s"]
        span_s = min(max(self.learned_s / 8, self.tick_s), max(600.0, self.tick_s))
        # A level's noise cancels from run to run, so the whole lot may tell more than its parts.
        variances, lot_s = self.balance_noise.variances()[:, 0], max(durations.sum(), span_s)
        density = min(at_length(variances, s / self.tick_s) * s for s in (span_s, lot_s))
        density += (LEAST_WANDER * self.usual_flow) ** 2 * self.tick_s
        density += (YOUNG_DEMAND_WANDER * kept.mean_demand) ** 2 * span_s
        age_s = points["held"][:, AGE, : len(self.zone.boundaries)].max(axis=1)
        held = (points["held_error"] / 2) ** 2 * np.maximum(2 * age_s, durations)
        held += points["contents_error"] ** 2 * CONTENTS_MEMORY_S
        self.mismatch.let_pattern_change(float(durations.sum()))
        self.mismatch.learn(
            points["inflows"],
            points["time_s"] - (durations - self.tick_s) / 2,
            points["balance"],
            (density + held) / durations,
            density / self.usual_flow**2 * durations / DRIFT_TIME_S**2,
        )
        allowed = max(drift_limit, self.first_error)
        allowed += OPEN_DRIFT * self.zone.is_open
        if self.zone.has_offtake:
            young = self.learned_s < 2 * DAY_S
            allowed += np.inf if young else DEMAND_DRIFT * abs(self.first_imbalance)
        reached = abs(self.drift) / allowed
        if reached > 1:
            self.mismatch = kept
        self.at_drift_limit = bool(reached > (0.9 if self.at_drift_limit else 1))
        return bool(reached <= 1)

    def _with_demand(self, points: Records) -> Records:
        """Leak-free points, in which the tanks and the offtakes take what the balance leaves."""
        even_out_tanks(self.zone, points, self.mismatch.at(points["inflows"], points["time_s"]))
        if self.zone.has_offtake:
            self._share_demand(points, points["balance"])
        return points

    def _share_demand(self, points: Records, demand: Floats) -> None:
        offtakes = self.zone.kinds == BoundaryKind.OFFTAKE
        points["inflows"][:, offtakes] = -demand[:, None] / offtakes.sum()
