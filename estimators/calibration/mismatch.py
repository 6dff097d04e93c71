"""What the balance reads when nothing leaks: the meters' disagreement, and unmetered demand.

mismatch = sum(gain_i Q_i) + zero + drift Q + curve(Q) + daily(t) (1 + weekly(t)), with Q the
throughput. A Kalman filter learns the terms, so its variance says how little is known at a flow,
or at an hour, not yet seen.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats, Ints, kernel
from estimators.hydraulics.zones import BoundaryKind, Zone
from estimators.samples import DAY_S

GAIN_ERRORS = {
    BoundaryKind.METER: 0.015,
    BoundaryKind.TANK: 0.03,
    BoundaryKind.OPEN_END: 0.05,
    BoundaryKind.OFFTAKE: 0.0,
}
"""Standard deviations before learning: of a field meter, a tank's drawn area, a flow from heads."""
ZERO_ERROR = 0.001
"""Of the zone's flow span."""
CURVE_ERROR, OPEN_CURVE_ERROR = 0.0015, 0.015
"""Of the flow. The gauges' offsets bend a flow that is told from heads far more than a meter's."""
KNOTS = 21
"""Of the piecewise linear curve, from minus to plus the flow span."""
DRIFT_TIME_S = 4 * 3600.0
DAILY_KNOTS, WEEKLY_KNOTS = 48, 56
"""A demand's pattern has a knot each half hour of the day, and each three hours of the week."""
DEMAND_SPREAD, LEAST_DEMAND = 1.5, 0.1
"""A demand may differ from that first seen by so many times itself, or this share of the flow."""
WEEKLY_ERROR, PATTERN_TIME_S = 0.12, 2.5 * 3600
"""How far one weekday differs from the mean day, and the time over which a demand is smooth."""
DAILY_CHANGE = 0.02
"""How far the pattern may move in a day, as a share of the demand."""

_METER, _OFFTAKE = int(BoundaryKind.METER), int(BoundaryKind.OFFTAKE)
_PATTERN_TERMS = 4


def term_count(kinds: Ints) -> int:
    """How many terms are not zero at any one time."""
    return len(kinds) + 4 + _PATTERN_TERMS * bool((kinds == _OFFTAKE).any())


@kernel
def _hats(position: float, first: int, knots: int, at: int, places: Ints, weights: Floats) -> None:
    """The two terms of a piecewise linear curve, which wraps round after its last knot."""
    knot = int(position)
    places[at], weights[at] = first + knot % knots, 1 - (position - knot)
    places[at + 1], weights[at + 1] = first + (knot + 1) % knots, position - knot


@kernel
def flow_terms(inflows: Floats, kinds: Ints, span: float, places: Ints, weights: Floats) -> float:
    """Write the terms that depend on these flows; returns the signed throughput.

    The flows are first made to balance: otherwise a leak would explain itself as gain errors.
    What is left over goes to the boundaries without a meter, or else to all by their flows.
    """
    count, total, size, unmetered = len(inflows), 0.0, 0.0, 0
    for number in range(count):
        total += inflows[number]
        size += abs(inflows[number])
        unmetered += kinds[number] != _METER
    throughput = 0.0
    for number in range(count):
        share = abs(inflows[number]) / max(size, 1e-30)
        if unmetered:
            share = (kinds[number] != _METER) / unmetered
        places[number], weights[number] = number, inflows[number] - total * share
        throughput += abs(weights[number] if unmetered else inflows[number]) / 2
    signed = -throughput if count and inflows[0] < 0 else throughput
    places[count], weights[count] = count, span
    places[count + 1], weights[count + 1] = count + 1, throughput
    along = (min(max(signed / span, -1.0), 1.0 - 1e-9) + 1) / 2 * (KNOTS - 1)
    _hats(along, count + 2, KNOTS, count + 2, places, weights)
    return signed


@kernel
def demand_terms(time_s: float, mean: Floats, count: int, places: Ints, weights: Floats) -> float:
    """Write the terms that depend on the time, for ``count`` boundaries; returns the demand."""
    at, first = count + 4, count + 2 + KNOTS
    if len(places) == at:
        return 0.0
    _hats(time_s / DAY_S % 1 * DAILY_KNOTS, first, DAILY_KNOTS, at, places, weights)
    in_week = time_s / DAY_S / 7 % 1 * WEEKLY_KNOTS
    _hats(in_week, first + DAILY_KNOTS, WEEKLY_KNOTS, at + 2, places, weights)
    demand = daily = mean[places[at]] * weights[at] + mean[places[at + 1]] * weights[at + 1]
    for term in (at + 2, at + 3):
        weights[term] *= daily
        demand += mean[places[term]] * weights[term]
    return float(demand)


@kernel
def predict(mean: Floats, covariance: Floats, places: Ints, weights: Floats) -> tuple[float, float]:
    """The mismatch [m3/s] and its variance, for the terms that have been written."""
    value = variance = 0.0
    for row in range(len(places)):
        value += mean[places[row]] * weights[row]
        for column in range(len(places)):
            variance += weights[row] * weights[column] * covariance[places[row], places[column]]
    return value, max(variance, 0.0)


@kernel
def _predict_rows(
    mean: Floats, kinds: Ints, span: float, terms: int, inflows: Floats, time_s: Floats
) -> Floats:
    places, weights, values = np.empty(terms, np.int64), np.empty(terms), np.zeros(len(inflows))
    for row in range(len(inflows)):
        flow_terms(inflows[row], kinds, span, places, weights)
        demand_terms(time_s[row], mean, len(kinds), places, weights)
        for term in range(terms):
            values[row] += mean[places[term]] * weights[term]
    return values


@kernel
def _update(
    mean: Floats,
    covariance: Floats,
    kinds: Ints,
    span: float,
    terms: int,
    inflows: Floats,
    rows: Floats,
) -> None:
    """A Kalman step for each row of time, balance, its variance, and the drift's since the last."""
    places, weights, spread = np.empty(terms, np.int64), np.empty(terms), np.empty(len(mean))
    for row in range(len(rows)):
        covariance[len(kinds) + 1, len(kinds) + 1] += rows[row, 3]
        flow_terms(inflows[row], kinds, span, places, weights)
        demand_terms(rows[row, 0], mean, len(kinds), places, weights)
        expected, variance = predict(mean, covariance, places, weights)
        variance += rows[row, 2]
        for one in range(len(mean)):
            spread[one] = 0.0
            for term in range(terms):
                spread[one] += covariance[places[term], one] * weights[term]
        for one in range(len(mean)):
            mean[one] += spread[one] * (rows[row, 1] - expected) / variance
            for other in range(len(mean)):
                covariance[one, other] -= spread[one] * spread[other] / variance


def _smooth_pattern(knots: int, period_s: float) -> Floats:
    """The correlation of a smooth, periodic curve's knots, with a little that each has alone."""
    apart = np.subtract.outer(np.arange(knots), np.arange(knots)) * np.pi / knots
    chord_s = np.sin(apart) * period_s / np.pi
    return np.asarray(np.exp(-((chord_s / PATTERN_TIME_S) ** 2) / 2) + 0.01 * np.eye(knots))


@dataclass
class Mismatch:
    """The learned terms and their covariance."""

    kinds: Ints
    span: float
    mean: Floats
    covariance: Floats

    @classmethod
    def unknown(cls, zone: Zone, first_seen: float = 0.0, throughput: float = 0.0) -> "Mismatch":
        """Before learning. Meters that are seen to disagree by much are trusted less."""
        span, seen = zone.flow_span, 0.0 if zone.has_offtake else first_seen
        flows = span * np.maximum(np.abs(np.linspace(-1, 1, KNOTS)), 0.1)
        curve = np.hypot((OPEN_CURVE_ERROR if zone.is_open else CURVE_ERROR) * flows, 0.1 * seen)
        gains = [GAIN_ERRORS[boundary.kind] for boundary in zone.boundaries]
        errors = np.r_[gains, np.hypot(ZERO_ERROR, 0.7 * seen / span), 0.0, curve]
        if not zone.has_offtake:
            return cls(zone.kinds, span, np.zeros(len(errors)), np.diag(errors**2))
        covariance = np.diag(np.r_[errors**2, np.zeros(DAILY_KNOTS + WEEKLY_KNOTS)])
        daily, weekly = slice(len(errors), -WEEKLY_KNOTS), slice(-WEEKLY_KNOTS, None)
        demand = max(DEMAND_SPREAD * first_seen, LEAST_DEMAND * throughput)
        covariance[daily, daily] = demand**2 * (1 + _smooth_pattern(DAILY_KNOTS, DAY_S))
        covariance[weekly, weekly] = WEEKLY_ERROR**2 * _smooth_pattern(WEEKLY_KNOTS, 7 * DAY_S)
        return cls(zone.kinds, span, np.zeros(len(covariance)), covariance)

    @property
    def mean_demand(self) -> float:
        """The unmetered demand over a day [m3/s]."""
        return float(self.mean[self._daily].sum() / DAILY_KNOTS)

    def copy(self) -> "Mismatch":
        """One that learns on its own."""
        return Mismatch(self.kinds, self.span, self.mean.copy(), self.covariance.copy())

    def at(self, inflows: Floats, time_s: Floats) -> Floats:
        """The mismatch [m3/s] at each row of flows."""
        rows = np.ascontiguousarray(inflows), np.ascontiguousarray(time_s)
        return _predict_rows(self.mean, self.kinds, self.span, term_count(self.kinds), *rows)

    def over_a_day(self, inflows: Floats) -> float:
        """The mismatch [m3/s] at one set of flows, with the mean demand."""
        terms = len(self.kinds) + 4
        meters = _predict_rows(self.mean, self.kinds, self.span, terms, inflows[None], np.zeros(1))
        return float(meters[0]) + self.mean_demand

    def learn(
        self, inflows: Floats, time_s: Floats, balances: Floats, variances: Floats, drifts: Floats
    ) -> None:
        """Take in leak-free means, before each of which the drift's variance has grown so much."""
        rows = np.column_stack([time_s, balances, variances, drifts])
        terms = term_count(self.kinds)
        _update(
            self.mean, self.covariance, self.kinds, self.span, terms,
            np.ascontiguousarray(inflows), rows,
        )  # fmt: skip

    def let_drift(self, variance: float) -> None:
        """Admit that the mismatch, as a share of the flow, may have moved."""
        self.covariance[len(self.kinds) + 1, len(self.kinds) + 1] += variance

    def let_pattern_change(self, duration_s: float) -> None:
        """Admit that the demand's pattern moves with the seasons."""
        if demand := self.mean_demand:
            change = (DAILY_CHANGE * demand) ** 2 * duration_s / DAY_S
            self.covariance[self._daily, self._daily] += change * _smooth_pattern(
                DAILY_KNOTS, DAY_S
            )

    @property
    def _daily(self) -> slice:
        first = len(self.kinds) + 2 + KNOTS
        return slice(first, first + DAILY_KNOTS)
