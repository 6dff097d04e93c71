"""How far the ends' readings depart from a supposed leak, in units of their noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Floats, kernel
from estimators.hydraulics.network import GRAVITY
from estimators.hydraulics.steady import LineModel
from estimators.location.transient.characteristics import WaveGrid, follow, lag_weights, lay_grid
from estimators.location.transient.signals import Signals, white_noise

FEWEST_STEPS_PER_CROSSING = 56
SETTLING_CROSSINGS = 2.5
"""The model starts steady, which the line may not be; its ends absorb the difference first."""
MEMORY_CROSSINGS = 2.0
"""Slower changes are ignored: they are meter wander, or the steady methods' evidence."""
NOISE_ORDER = 4


@dataclass(frozen=True)
class Opening:
    """A leak whose orifice coefficient [m^2.5/s] grows from nothing over ``duration_s``."""

    pipe: int
    position_m: float
    middle_s: float
    duration_s: float
    coefficient: float

    @property
    def start_s(self) -> float:
        """When it begins to open."""
        return self.middle_s - self.duration_s / 2

    @property
    def stop_s(self) -> float:
        """When it is fully open."""
        return self.middle_s + self.duration_s / 2


@dataclass(frozen=True)
class Hypothesis:
    """Leaks, and what is uncertain about the line and its meters."""

    openings: tuple[Opening, ...]
    lags_s: tuple[float, ...]
    """Each flow meter's first-order lag."""
    speed_scale: float = 1.0
    impedance_scale: float = 1.0
    """Stands for errors in bore and meter gain."""
    friction_scale: float = 1.0
    """On the change of the friction loss with the flow; the steady loss stays."""
    yield_scale: float = 1.0
    """On how a new leak's flow follows pressure: a crack is no orifice, and ground is not flat."""
    bow: float = 0.0
    twist: float = 0.0
    """With ``bow``, bends the opening: u + u (1 - u) (bow + twist (2 u - 1)) at u of its time."""


class Observer:
    """The transient model, tied to one onset's measurements and scaled to their noise.

    Each end's gain is the ratio of its gauge's noise to its meter's, as a Kalman filter would
    have it, but at least ``least_gain``: a higher gain forgets the model's own errors sooner.
    """

    def __init__(
        self, model: LineModel, signals: Signals, lags_s: tuple[float, ...], least_gain: float
    ) -> None:
        network = model.network
        self.model, self.signals = model, signals
        self.crossing_ticks = network.crossing_time / signals.tick_s
        self.settling = min(math.ceil(SETTLING_CROSSINGS * self.crossing_ticks), signals.quiet // 2)
        self._substeps = math.ceil(FEWEST_STEPS_PER_CROSSING / self.crossing_ticks)
        self._step_s = signals.tick_s / self._substeps
        self._grids: dict[float, WaveGrid] = {}

        # Only changes count, which takes the sensors' offsets and the friction's error away.
        inflows, heads = (x[: signals.quiet].mean(axis=0) for x in (signals.inflows, signals.heads))
        self.steady = model.from_flows(inflows, heads[0])
        self._inflows = np.ascontiguousarray(signals.inflows - inflows + self.steady.inflows)
        self._heads = np.ascontiguousarray(signals.heads - heads + self.steady.heads[network.ends])

        self._drawn_grid = self._grid(1.0)

        pipes = network.end_pipes
        self.impedances = model.wave_speeds[pipes] / (GRAVITY * network.table["area"][pipes])
        self._inflow_noise = self._tick_noise(signals.inflows, "flow")
        self._head_noise = self._tick_noise(signals.heads, "pressure")
        ratio = self._head_noise / (self.impedances * self._inflow_noise)
        self._gains = np.clip(ratio, least_gain, 1.0)
        self._kept = math.exp(-1 / (MEMORY_CROSSINGS * self.crossing_ticks))
        self.nothing = Hypothesis((), lags_s)
        lead_in = self._misses(self.nothing, 0, self._heads, self._inflows, signals.quiet)
        floors = self._inflow_noise / 2
        self._filters = np.array(
            [_whitener(*end) for end in zip(lead_in[self.settling :].T, floors, strict=True)]
        )

    def residuals(self, hypothesis: Hypothesis, first: int, stop: int) -> Floats:
        """Whitened misses in the rows from ``first`` to ``stop``; unit noise if it is true."""
        return self._whitened(hypothesis, first, stop, self._heads, self._inflows)

    def noise_part(self, hypothesis: Hypothesis, first: int, stop: int) -> Floats:
        """What noise like the sensors' own adds to those residuals."""
        noise = np.random.default_rng(0).normal(size=(2, *self._heads.shape))
        heads = self._heads + noise[0] * self._head_noise
        inflows = self._inflows + noise[1] * self._inflow_noise
        noisier = self._whitened(hypothesis, first, stop, heads, inflows)
        return noisier - self.residuals(hypothesis, first, stop)

    def signature(self, pipe: int, position_m: float, rows: int) -> Floats:
        """What a small leak adds to the residuals per m3/s, if it opens at once in row 0."""
        flow = 1e-3 / self.impedances.max()
        size = flow / math.sqrt(self.pressure_at(pipe, position_m))
        opening = Opening(pipe, position_m, self.signals.time_s[1], self._step_s, size)
        heads = np.tile(self.steady.heads[self.model.network.ends], (rows + 1, 1))
        inflows = np.tile(self.steady.inflows, (rows + 1, 1))
        leaking = replace(self.nothing, openings=(opening,))
        misses = [self._misses(h, 0, heads, inflows, rows + 1, 0) for h in (self.nothing, leaking)]
        return whiten((misses[0] - misses[1]) / flow, self._kept, self._filters)[1:]

    def pressure_at(self, pipe: int, position_m: float) -> float:
        """Steady pressure head before the leak [m]; at least 0.1 m, to keep an orifice flowing."""
        grid = self._drawn_grid
        points, shares = grid.around(pipe, position_m)
        ground = self.model.network.elevation_at(pipe, position_m)
        return max(float(grid.heads[points] @ shares) - ground, 0.1)

    def flow_of(self, opening: Opening) -> float:
        """An opening's flow at the pressure from before it [m3/s]."""
        return opening.coefficient * math.sqrt(self.pressure_at(opening.pipe, opening.position_m))

    def row_at(self, time_s: float) -> int:
        """The first row at or after a time, within those that the model has settled for."""
        return max(int(np.searchsorted(self.signals.time_s, time_s)), self.settling)

    def _tick_noise(self, values: Floats, measures: str) -> Floats:
        signals = self.signals
        sensors = signals.meters if measures == "flow" else signals.gauges[: len(signals.meters)]
        least = [s.noise * math.sqrt(min(s.period_s / signals.tick_s, 1.0)) / 2 for s in sensors]
        return np.asarray(np.maximum(white_noise(values[: signals.quiet]), least))

    def _grid(self, speed_scale: float) -> WaveGrid:
        if speed_scale not in self._grids:
            if len(self._grids) > 8:
                self._grids.clear()
            self._grids[speed_scale] = lay_grid(self.model, self.steady, self._step_s, speed_scale)
        return self._grids[speed_scale]

    def _whitened(
        self, hypothesis: Hypothesis, first: int, stop: int, heads: Floats, inflows: Floats
    ) -> Floats:
        begin = max(first - 2 * self.settling, 0)
        misses = self._misses(hypothesis, begin, heads, inflows, stop)[self.settling :]
        # Starting from the mean keeps a leftover offset from looking like a step.
        skipped = first - begin - self.settling
        misses -= misses[: max(skipped, self.settling)].mean(axis=0)
        return whiten(misses, self._kept, self._filters)[skipped:]

    def _misses(
        self,
        hypothesis: Hypothesis,
        begin: int,
        heads: Floats,
        inflows: Floats,
        stop: int,
        settling: int | None = None,
    ) -> Floats:
        network, grid = self.model.network, self._grid(hypothesis.speed_scale)
        steps = np.arange((stop - begin - 1) * self._substeps + 1)
        time_s = self.signals.time_s[begin] + self._step_s * steps
        leaks = [(leak.pipe, leak.position_m, 0.0, leak.coefficient) for leak in self.model.leaks]
        for opening in hypothesis.openings:
            u = np.clip((time_s - opening.start_s) / opening.duration_s, 0, 1)
            u += u * (1 - u) * (hypothesis.bow + hypothesis.twist * (2 * u - 1))
            # A higher, larger orifice has the same flow, and yields more to pressure.
            where = opening.pipe, opening.position_m
            lift = self.pressure_at(*where) * (1 - 1 / hypothesis.yield_scale)
            size = opening.coefficient * math.sqrt(hypothesis.yield_scale) * np.maximum(u, 0)
            leaks.append((*where, lift, size))
        points, grounds = np.zeros((len(leaks), 2), np.int64), np.zeros((len(leaks), 2))
        sizes = np.zeros((len(steps), len(leaks), 2))
        for index, (pipe, position_m, lift, size) in enumerate(leaks):
            points[index], shares = grid.around(pipe, position_m)
            grounds[index] = network.elevation_at(pipe, position_m) + lift
            sizes[:, index] = np.outer(size, shares)

        reaches = grid.reaches.copy()
        reaches["impedance"] *= hypothesis.impedance_scale
        flows = np.abs(reaches["flow"])
        steeper = (hypothesis.friction_scale - 1) * (
            reaches["linear"] + 2 * reaches["quadratic"] * flows
        )
        reaches["linear"] += steeper
        reaches["constant"] = -steeper * reaches["flow"]
        gains = np.tile(self._gains, (stop - begin, 1))
        gains[: self.settling if settling is None else settling] = 1.0
        lags = np.array(hypothesis.lags_s)
        misses = follow(
            reaches, grid.heads, network.ends, heads[begin:stop], inflows[begin:stop], gains,
            lag_weights(lags, self._step_s), points.ravel(), grounds.ravel(),
            sizes.reshape(len(steps), -1), self._substeps,
        )  # fmt: skip
        # A fast meter pulls the model toward its own noise; undone, or fits would favour one.
        return np.asarray(misses * (1 + gains * lag_weights(lags, self.signals.tick_s)[2]))


def _whitener(noise: Floats, floor: float) -> Floats:
    """The filter that makes this noise white and of unit variance: Yule-Walker, order by BIC."""
    noise, count = noise - noise.mean(), len(noise)
    covariance = np.array([noise[k:] @ noise[: count - k] for k in range(NOISE_ORDER + 1)]) / count
    # Interpolated samples have no noise at high frequencies, and no truth there either.
    covariance[0] = max(1.05 * covariance[0], floor**2)
    best, taps = np.inf, np.zeros(NOISE_ORDER + 1)
    for order in range(NOISE_ORDER + 1):
        lags = np.arange(order)
        weights = np.linalg.solve(covariance[np.abs(lags[:, None] - lags)], covariance[1:][:order])
        variance = covariance[0] - weights @ covariance[1:][:order]
        score = count * math.log(variance) + order * math.log(count)
        if score < best:
            best, taps[: order + 1] = score, np.r_[1.0, -weights] / math.sqrt(variance)
    return taps


@kernel
def whiten(misses: Floats, kept: float, filters: Floats) -> Floats:
    """Take each column's running mean away, then pass it through its row of ``filters``."""
    result = np.zeros_like(misses)
    for end in range(misses.shape[1]):
        level = 0.0
        for row in range(len(misses)):
            change = misses[row, end] - level
            level += (1 - kept) * change
            for tap in range(min(filters.shape[1], len(misses) - row)):
                result[row + tap, end] += filters[end, tap] * change
    return result
