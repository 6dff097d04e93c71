"""Locating one leak: calibrate on the running before it, then put the methods to work."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Floats, Records
from estimators.calibration.steady_fit import SensorNoise, SteadyFit, can_fit, fit_closely
from estimators.hydraulics.steady import Leak, LineModel
from estimators.hydraulics.zones import Zone
from estimators.location import gradient, registry, uniform
from estimators.location.fusion import fuse
from estimators.location.protocol import LeakCase, Locator, Observation, Readings
from estimators.readings.history import (
    DEADBAND,
    DRAG,
    FLOWING,
    GAUGED,
    METERED,
    PACKING,
    SLACK,
    WATCHED,
    WEIGHT,
    Ticks,
)
from estimators.reports import Estimate
from estimators.samples import Block
from estimators.settings import Settings

_log = logging.getLogger(__name__)

DISPROVED = 8.0
"""An estimate of a real deadband does not fall by this factor."""


@dataclass(frozen=True)
class Reference:
    """The line before a leak."""

    model: LineModel
    """With the leaks that were open at ``points``."""
    points: Records
    known: tuple[Leak, ...]
    """The other leaks that are open now."""
    noise: SensorNoise
    tick_noise: Floats
    tick_s: float
    onset_s: float
    wave_speed_error: float
    deadband: float
    travel_shares: Floats | None
    """At the onset, where the contents differ along the pipes; see ``uniform.in_real_line``."""
    recent: Records | None = None
    """The points of just before the leak, with the ``known`` ones open."""


@dataclass(frozen=True)
class LeakData:
    """A copy of what the sampling path has gathered since the leak opened."""

    points: Records
    ticks: Ticks
    """Those not handed over before."""
    flow_m3s: float
    deadbands: Floats
    """Each boundary's and gauge's, as now known; infinite for a sensor that is out of use."""
    onset: Block | None
    lacking: str
    """What to say if steady readings cannot place the leak, when the cause is a known one."""
    friction_shares: Floats | None
    """Like ``Reference.travel_shares``, as a mean since the leak opened."""


@dataclass(frozen=True)
class Located:
    """The chosen method's answer (two, for a leak that proved to be two), and every method's."""

    answers: tuple[Estimate, ...]
    methods: tuple[Estimate, ...]


class Locating:
    """All the slow work on one leak. ``run`` may be on any thread, one call at a time."""

    def __init__(self, zone: Zone, reference: Reference, settings: Settings) -> None:
        self._zone, self._reference, self._settings = zone, reference, settings
        self._fit: SteadyFit | None = None
        self._case: LeakCase | None = None
        self._locators: dict[str, Locator | str] = {}
        self._unread: list[Ticks] = []
        self._by_loss: Floats | None = None
        self._first_run = True

    def glance(self, data: LeakData) -> Located:
        """The gradient's answer alone. It may be asked while ``run`` is busy on another thread."""
        return self._by_gradient(self._steady(data), data)

    def run(self, data: LeakData) -> Located:
        """Bring every method up to date. A method that fails is reported, and the rest go on."""
        method, steady = self._settings.method, self._steady(data)
        if (fit := self._fit) is None:
            return self._by_gradient(steady, data)
        self._unread.append(data.ticks)
        # The gradient's first answer must not wait for the others to compile or be designed.
        hurry, self._first_run = self._first_run and method == "auto" and not data.onset, False
        if hurry or method == gradient.NAME:
            self._unread = self._unread if hurry else []
            return self._by_gradient(steady, data)
        case = self._case = self._case or self._case_of(fit)
        readings = self._readings(fit, case)
        observation = Observation(readings, data.flow_m3s, steady, data.onset, data.lacking)
        found = {
            name: tuple(self._placed(each, data) for each in self._ask(name, case, observation))
            for name in registry.methods_run(method)
        }
        # The shared fit is large, and the transient methods have taken their answers from it.
        case.shared.clear()
        steady = self._placed(steady, data)
        methods = (steady, *(estimate for answers in found.values() for estimate in answers))
        if method != "auto":
            return Located(found[method], methods)
        if len(found["two-leaks"]) == 2:
            return Located(found["two-leaks"], methods)
        filters = [found[name][0] for name in registry.STEADY_METHODS]
        return Located((fuse(fit.drawn.network, steady, filters, found["wave"][0]),), methods)

    def _by_gradient(self, steady: Estimate, data: LeakData) -> Located:
        real = self._placed(steady, data)
        return Located((replace(real, method=self._settings.method),), (real,) * bool(self._fit))

    def _placed(self, estimate: Estimate, data: LeakData) -> Estimate:
        timed = estimate.method in registry.TRANSIENT_METHODS
        shares = self._reference.travel_shares if timed else data.friction_shares
        return uniform.in_real_line(self._zone.network, estimate, shares)

    def _steady(self, data: LeakData) -> Estimate:
        """The gradient's answer in the uniform line."""
        reference = self._reference
        if not can_fit(self._zone):
            reason = "a position needs two pressure sensors between the flow meters"
            return Estimate(gradient.NAME, reason=reason)
        if not len(reference.points):
            reason = "the line has not been seen running without this leak"
            return Estimate(gradient.NAME, reason=reason)
        # A reading that had never moved was given a deadband, which its steps may since disprove.
        points = reference.points.copy()
        assumed = points["held"][:, DEADBAND]
        if (disproved := assumed > DISPROVED * data.deadbands).any():
            assumed[disproved] = 0.0
            self._reference, self._fit = replace(reference, points=points), None
        fit = self._fit = self._fit or self._fitted(points)
        steady = Estimate(gradient.NAME)
        if len(data.points):
            steady = gradient.scan_line(fit, reference.known, data.points, data.flow_m3s).estimate()
        if steady.position_m is None:
            reason = data.lacking or steady.reason or "waiting for the flow to settle"
            steady = replace(steady, reason=reason)
        return steady

    def _fitted(self, points: Records) -> SteadyFit:
        """The line before the leak; as it last ran, if it was no longer as at the other points.

        Friction drifts as a rig warms or air clears, gauges drift, and an oil line's contents are
        never twice the same.
        """
        reference, recent = self._reference, self._reference.recent
        fit = fit_closely(self._zone, reference.model, points, reference.noise)
        if recent is None or not len(recent):
            return fit
        model = replace(reference.model, leaks=reference.known)
        longest = recent[recent["duration_s"].argmax()]
        if not self._zone.network.fluid.expands and fit.explains(longest, model.leak_table()):
            return fit
        self._reference = replace(reference, model=model, points=recent, recent=None)
        return fit_closely(self._zone, model, recent, reference.noise)

    def _ask(self, name: str, case: LeakCase, observation: Observation) -> tuple[Estimate, ...]:
        try:
            if name not in self._locators:
                refusal = registry.why_not_in(name, self._zone)
                self._locators[name] = refusal or registry.start(name, case)
            locator = self._locators[name]
            if isinstance(locator, str):
                return (Estimate(name, reason=locator),)
            answers = locator.update(observation)
            numbers = [
                (e.position_m, e.sigma_m, e.flow_m3s, *(e.interval_m or ())) for e in answers
            ]
            numbers += [
                (c.probability, c.position_m, *c.interval_m) for e in answers for c in e.candidates
            ]
            if not all(np.isfinite(n) for row in numbers for n in row if n is not None):
                raise FloatingPointError("it diverged")
        except Exception as error:
            _log.exception("location method %s failed", name)
            self._locators[name] = f"the method failed: {error}"
            return (Estimate(name, reason=f"the method failed: {error}"),)
        return answers

    def _case_of(self, fit: SteadyFit) -> LeakCase:
        reference = self._reference
        last = max(
            reference.points[-2:],
            key=lambda point: min(point["duration_s"], 10.0) + 1e-9 * point["time_s"],
        )
        inflows, heads = fit.corrected(last["inflows"], last["heads"])
        ends = len(inflows)
        if self._zone.network.fluid.expands:
            self._by_loss = fit.linearised(last, fit.drawn.leak_table()).by_loss
            heads = heads - self._by_loss @ last["unsteady"][WEIGHT]
            inflows = uniform.less_gain(inflows[None], last["unsteady"][PACKING].sum()[None])[0]
        return LeakCase(
            replace(
                fit.model,
                friction_scale=fit.model.friction_scale * last["unsteady"][DRAG],
                leaks=reference.known,
            ),
            reference.onset_s,
            reference.tick_s,
            inflows,
            heads,
            reference.tick_noise[:ends],
            reference.tick_noise[ends:],
            reference.wave_speed_error,
            self._settings.clock_error_s,
            self._zone.boundary_nodes,
            last["lifts"],
            reference.deadband,
        )

    def _readings(self, fit: SteadyFit, case: LeakCase) -> Readings:
        ticks, self._unread = Ticks.joined(self._unread), []
        ticks = ticks[ticks.flagged(WATCHED | METERED | GAUGED | FLOWING, SLACK)]
        network = self._zone.network
        inflows, heads = fit.corrected(ticks.inflows, ticks.node_heads[:, network.pressure_nodes])
        if self._by_loss is not None:
            scales = np.array([fit.model.friction_scale, case.model.friction_scale])
            losses = uniform.further_losses(
                network.table, case.model.viscosity, scales, ticks.unsteady.astype(float)
            )
            heads -= losses @ self._by_loss.T
        inflows = uniform.less_gain(inflows, ticks.table["gain"])
        return Readings(ticks.table["time"].copy(), inflows, np.ascontiguousarray(heads))
