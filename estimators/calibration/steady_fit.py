"""Friction and instrument errors, fitted to operating points as far as these determine them.

What they do not determine stays in the covariance, and so in the intervals of positions. What is
not measured, such as the head across a pump or the flow at an open end, is a reading like any
other, with a variance so large that it says nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints, Record, Records, kernel
from estimators.hydraulics.friction import head_gradient
from estimators.hydraulics.network import GRAVITY
from estimators.hydraulics.solver import WIDEST_LOG_FLOW, Graph, respond, solve
from estimators.hydraulics.steady import LineModel
from estimators.hydraulics.zones import BoundaryKind, Zone
from estimators.readings.history import AGE, DEADBAND, DRAG, INERTIA, PACKING, PIPE_FLOW, WEIGHT
from estimators.samples import DAY_S

SensorNoise = Callable[[float], Floats]
"""Duration [s] -> the standard deviation of the mean of each inflow, then of each head."""

BUMPS, BUMP_WIDTH, BUMPS_BELOW = 8, 0.2, 5
"""The first meter's nonlinearity is a sum of bumps along the logarithm of its flow."""
_LINE, _TILT, _BOW, _FIRST_BUMP, _FIRST_PIPE = 0, 1, 2, 3, 3 + BUMPS

# How far each term is expected to be from zero on a real line, as one standard deviation.
LINE_ERROR, TILT_ERROR, BOW_ERROR, PIPE_ERROR = 0.7, 0.02, 0.02, 0.04
"""Of the logarithm of friction: all pipes', its change with flow, and each pipe's own."""
FITTINGS_TILT = 0.12
"""Loss beyond the drawn is partly in fittings, which rise this much more steeply with flow."""
BUMP_ERROR, ZERO_ERROR, OFFSET_ERROR, DENSITY_ERROR = 0.001, 5e-4, 1e-3, 0.005
"""Shares of the flow, of a meter's span, of a gauge's span, and of a gauge's height."""
GAIN_ERRORS = np.array([0.008, 0.02, 0.0, 0.3])
"""By ``BoundaryKind``. They are a data sheet's, and ``_prior`` widens them for meters that are
seen to disagree. An offtake's is the doubt in how the demand is shared among several."""
DEMAND_ERROR = 0.1
"""How far a demand keeps from its pattern for hours on end. Only without a leak is it measured."""
USUAL_DISAGREEMENT = 0.015
"""Meters that disagree by more have larger errors than a data sheet admits."""

UNKNOWN_HEAD_M, UNKNOWN_FLOW = 30.0, 0.3
"""The errors given to what is not measured; the second is a share of the throughput."""
RESOLUTION, MONTHLY_DRIFT, MONTH_S = 1e-5, 3e-4, 30 * DAY_S
"""Shares of a sensor's span: what no averaging gets below, and how its zero walks."""
TRANSIENT_ERROR = 0.1
"""The share of the transient model's packing and inertia that may be wrong."""
BRIEF_ERROR, BRIEF_S = 0.15, 15.0
"""A flow that has lasted only so long may still be off by this share of its change in head loss."""
BATCH_ERROR, CONTENTS_ERROR = 0.001, 0.1
"""The share of the head loss that moving batches leave unexplained; and, of the change in friction
that is put down to the contents, the share that may be wrong."""
UNSETTLED_ERROR = 0.005
"""The share of the head loss that unsteady friction may add while the flow settles."""
MOST_STEPS, CONVERGED = 15, 3e-4
BY_LUCK = 1e-3
"""The chance that is accepted of points lying closer to the fit than their noise would have it."""


@kernel
def settle(
    graph: Graph,
    viscosity: float,
    supply: Floats,
    unsteady: Floats,
    leaks: Records,
    takes_rest: bool,
    flows: Floats,
    heads: Floats,
) -> float:
    """Solve, and return the flow that is unaccounted for, unless the last leak ``takes_rest``."""
    rest = supply.sum() - unsteady[PACKING].sum()
    for _ in range(3 if takes_rest and len(leaks) > 1 else 1):
        if takes_rest:
            leaks[-1]["flow"] += _less_leaks(rest, leaks)
        solve(graph, viscosity, supply, unsteady, leaks, flows, heads)
    return _less_leaks(rest, leaks)


@kernel
def _less_leaks(flow: float, leaks: Records) -> float:
    for leak in leaks:
        flow -= leak["flow"]
    return flow


@kernel
def _with_convexity(links: Records, viscosity: float, unsteady: Floats, squares: Floats) -> Floats:
    """Packing; and inertia, weight, and what mean friction exceeds that of the mean flow."""
    out = unsteady[:2].copy()
    for pipe in range(len(squares)):
        wall = links[pipe]["diameter"], links[pipe]["roughness"], viscosity
        beyond = head_gradient(np.sign(squares[pipe]) * np.sqrt(abs(squares[pipe])), *wall)
        beyond -= head_gradient(unsteady[PIPE_FLOW, pipe], *wall)
        out[INERTIA, pipe] += unsteady[WEIGHT, pipe]
        out[INERTIA, pipe] += links[pipe]["scale"] * links[pipe]["length"] * beyond
    return out


class Problem(NamedTuple):
    """One operating point, as the solver takes it."""

    graph: Graph
    viscosity: float
    supply: Floats
    unsteady: Floats
    heads: Floats
    """What the gauges read, less their fitted offsets."""


class Linearised(NamedTuple):
    """An operating point's residuals: the flow unaccounted for [m3/s], then how far each gauge but
    the first stands above the model [m]."""

    residuals: Floats
    slopes: Floats
    """Along the fitted terms."""
    covariance: Floats
    """Of their noise."""
    to_outflow: Floats
    """Their slopes along a flow that leaves at each node."""
    by_loss: Floats
    """How the model's head at each gauge follows a further loss of head in each pipe."""
    leaks: Records


@dataclass(frozen=True)
class SteadyFit:
    """The fitted terms: friction, then each boundary's gain and zero, then each gauge's offset.

    A pipe's friction is the drawn one times exp(line + pipe + tilt x + bow x^2), with x the
    logarithm of its flow over its usual flow.
    """

    zone: Zone
    drawn: LineModel
    graph: Graph
    """Hung on the first gauge."""
    usual_inflow: float
    usual_loss: float
    usual_drag: Floats
    noise: SensorNoise
    terms: Floats
    covariance: Floats
    misfit: float = 1.0
    """Chi-square per degree of freedom; far above 1, the line does not behave as described."""
    head_scatter: float = 1.0
    """The largest share of the gauges' ``noise`` that the points' scatter leaves room for."""

    @cached_property
    def model(self) -> LineModel:
        """The line with the fitted friction."""
        per_pipe = self.terms[_FIRST_PIPE : self._first_gain]
        return replace(self.drawn, friction_scale=np.exp(self.terms[_LINE] + per_pipe))

    def corrected(self, inflows: Floats, heads: Floats) -> tuple[Floats, Floats]:
        """Readings, or rows of them, less the instruments' fitted errors."""
        count, own = inflows.shape[-1], self.terms[self._first_gain :]
        flows = inflows * (1 + own[:count]) + own[count : 2 * count]
        flows[..., 0] += self._bumps(inflows[..., 0]) @ self.terms[_FIRST_BUMP:_FIRST_PIPE]
        return flows, heads + own[2 * count :]

    def problem(self, point: Record) -> Problem:
        """What the solver needs for a point."""
        network, links = self.zone.network, self._links.copy()
        inflows, heads = self.corrected(point["inflows"], point["heads"])
        links["gain"][len(network.pipes) : -1], links["gain"][-1] = point["lifts"], heads[0]
        links["scale"][: len(network.pipes)] *= point["unsteady"][DRAG]
        supply = np.bincount(self.zone.boundary_nodes, inflows, len(network.nodes)).astype(float)
        viscosity = float(point["viscosity"])
        unsteady = _with_convexity(links, viscosity, point["unsteady"], point["flow_squares"])
        return Problem(self.graph._replace(links=links), viscosity, supply, unsteady, heads)

    def linearised(
        self, point: Record, leaks: Records, *, takes_rest: bool = False, age_s: float = 0.0
    ) -> Linearised:
        """A point's residuals with some leaks open; see ``settle``."""
        network, (graph, viscosity, supply, unsteady, read) = self.zone.network, self.problem(point)
        pipes, gauges, leaks = len(network.pipes), network.pressure_nodes, leaks.copy()
        flows, heads = np.zeros((2, len(graph.links))), np.zeros(len(supply) + 1)
        lost = settle(graph, viscosity, supply, unsteady, leaks, takes_rest, flows, heads)
        residuals = read - heads[gauges]
        residuals[0] = lost
        to_outflow, to_loss, friction = respond(graph, viscosity, flows[0], leaks, gauges)
        to_outflow[0] = -1.0
        by_inflow, by_head = -to_outflow[:, self.zone.boundary_nodes], np.eye(len(gauges))
        by_head[:, 0], by_head[0] = -1.0, 0.0
        by_friction = -to_loss[:, :pipes] * friction[:pipes]
        along = np.log(np.abs(flows[:, :pipes].sum(axis=0)) / 2 / self._usual_flows + 1e-9)
        along = along.clip(-WIDEST_LOG_FLOW, WIDEST_LOG_FLOW)
        slopes = np.concatenate(
            [
                by_friction @ along[:, None] ** np.arange(3),
                by_inflow[:, :1] * self._bumps(point["inflows"][0]),
                by_friction,
                by_inflow * point["inflows"],
                by_inflow,
                by_head,
            ],
            axis=1,
        )
        by_reading = np.concatenate([by_inflow, by_head, to_loss[:, pipes:-1]], axis=1)
        covariance = (by_reading * self._variances(point, age_s)) @ by_reading.T
        if network.fluid.expands:
            unsure = by_friction * CONTENTS_ERROR * (1 - self.usual_drag / point["unsteady"][DRAG])
            covariance += unsure @ unsure.T
        return Linearised(
            residuals, slopes, covariance, to_outflow[:, :-1], to_loss[:, :pipes], leaks
        )

    def explains(self, point: Record, leaks: Records) -> bool:
        """Whether a point's head losses are as the fit foresees, within three sigma."""
        at = self.linearised(point, leaks)
        covariance = at.covariance + at.slopes @ self.covariance @ at.slopes.T
        misses = whitener(covariance[1:, 1:]) @ at.residuals[1:]
        return bool(misses @ misses < len(misses) + 8 * np.sqrt(len(misses)))

    def _variances(self, point: Record, age_s: float) -> Floats:
        """Of the point's inflows, heads and lifts."""
        zone, network, duration_s = self.zone, self.zone.network, point["duration_s"]
        variances = (self.noise(duration_s) * (1 + point["moving"])) ** 2
        variances += zone.spans**2 * (RESOLUTION**2 + MONTHLY_DRIFT**2 * min(age_s / MONTH_S, 12))
        # A held value is anywhere in its deadband, and is drawn anew each time that it is renewed.
        held = point["held"]
        variances += held[DEADBAND] ** 2 / 3 * np.minimum(2 * held[AGE] / duration_s, 1.0)
        flows, heads = np.split(variances, [len(zone.boundaries)])
        flows += (TRANSIENT_ERROR * np.abs(point["unsteady"][PACKING]).sum()) ** 2 / len(flows)
        heads += (TRANSIENT_ERROR * np.abs(point["unsteady"][INERTIA]).max()) ** 2
        loss, brief = np.ptp(point["heads"]), min(BRIEF_S / duration_s, 1.0) ** 2
        unsettled = UNSETTLED_ERROR * point["moving"] * loss
        heads += max(unsettled, BRIEF_ERROR * brief * abs(loss - self.usual_loss)) ** 2
        heads += (BATCH_ERROR * bool(network.fluid.products) * loss) ** 2
        flows += point["contents_error"] ** 2 / len(flows)
        # The inertia term is the difference of two noisy flows, at the first and the last tick.
        heads += (self._inertial_noise / duration_s) ** 2
        flows[zone.kinds == BoundaryKind.OPEN_END] = (UNKNOWN_FLOW * point["throughput"]) ** 2
        heads[point["gauged"] < 0.5] = (UNKNOWN_HEAD_M + loss) ** 2
        return np.concatenate([variances, np.full(len(network.devices), UNKNOWN_HEAD_M**2)])

    def _bumps(self, inflow: Floats) -> Floats:
        along = np.log(np.maximum(np.abs(inflow), 1e-12) / self.usual_inflow) / BUMP_WIDTH
        apart = np.subtract.outer(along, np.arange(BUMPS) - BUMPS_BELOW)
        return np.asarray(np.exp(-(apart**2)) * np.expand_dims(inflow, -1))

    @property
    def _first_gain(self) -> int:
        return _FIRST_PIPE + len(self.zone.network.pipes)

    @property
    def _usual_flows(self) -> Floats:
        return self.graph.links["usual_flow"][: len(self.zone.network.pipes)]

    @cached_property
    def _links(self) -> Records:
        links = self.graph.links.copy()
        links["scale"][: len(self.zone.network.pipes)] = self.model.friction_scale
        links["tilt"], links["bow"] = self.terms[_TILT], self.terms[_BOW]
        return links

    @cached_property
    def _inertial_noise(self) -> float:
        network, count = self.zone.network, len(self.zone.boundaries)
        inertance = (network.table["length"] / (GRAVITY * network.table["area"])).max()
        noise = self.noise(network.crossing_time)[:count][self.zone.metered]
        return float(inertance * noise.max(initial=0.0))


def can_fit(zone: Zone) -> bool:
    """Whether the zone has the two gauges that a head loss needs."""
    return len(zone.network.pressure_sensors) > 1 and bool(zone.boundaries)


def _prior(zone: Zone, disagreement: float) -> Floats:
    network, count = zone.network, len(zone.boundaries)
    heights = network.elevations[network.pressure_nodes]
    distrust = max(disagreement / USUAL_DISAGREEMENT, 1.0)
    return np.concatenate(
        [
            [LINE_ERROR, TILT_ERROR, BOW_ERROR],
            np.full(BUMPS, BUMP_ERROR),
            np.full(len(network.pipes), PIPE_ERROR),
            distrust * np.maximum(GAIN_ERRORS[zone.kinds], RESOLUTION),
            distrust * ZERO_ERROR * zone.spans[:count],
            np.hypot(OFFSET_ERROR * zone.spans[count:], DENSITY_ERROR * (heights - heights[0])),
        ]
    )


def fit_steady(zone: Zone, drawn: LineModel, points: Records, noise: SensorNoise) -> SteadyFit:
    """Gauss-Newton with a prior. ``drawn`` holds the leaks that were open at these points."""
    network, leaks = zone.network, drawn.leak_table()
    main = points[-3:][points["duration_s"][-3:].argmax()]
    least_flow = 0.02 * main["throughput"] + 1e-9
    graph = drawn.graph([int(network.pressure_nodes[0])])
    usual_flows = np.maximum(np.abs(main["unsteady"][PIPE_FLOW]), least_flow)
    graph.links["usual_flow"][: len(network.pipes)] = usual_flows
    usual_inflow, size = max(abs(main["inflows"][0]), least_flow), len(_prior(zone, 0.0))
    usual = usual_inflow, float(np.ptp(main["heads"])), main["unsteady"][DRAG]
    fit = SteadyFit(zone, drawn, graph, *usual, noise, np.zeros(size), np.eye(size))
    unaccounted = fit.linearised(main, leaks).residuals[0] if zone.metered.all() else 0.0
    prior = _prior(zone, abs(unaccounted) / main["throughput"])
    friction = slice(_FIRST_PIPE + len(network.pipes))
    for _ in range(MOST_STEPS):
        prior[_TILT] = np.hypot(TILT_ERROR, FITTINGS_TILT * np.tanh(fit.terms[_LINE]))
        rows, targets = [np.eye(size)], [-fit.terms / prior]
        for point in points:
            at = fit.linearised(point, leaks, age_s=abs(points["time_s"][-1] - point["time_s"]))
            whiten = whitener(at.covariance)
            rows.append(whiten @ (at.slopes * prior))
            targets.append(-whiten @ at.residuals)
        design, target = np.vstack(rows), np.concatenate(targets)
        information = design.T @ design
        step = np.linalg.solve(information, design.T @ target)
        misfit = float(((design @ step - target) ** 2).sum() / (len(target) - size))
        step *= prior
        # Friction is exponential in its terms, so a long step is shortened.
        length = max(abs(step[_LINE]) / 0.5, np.abs(step[friction][1:]).max() / 0.2, 1.0)
        fit = replace(fit, terms=fit.terms + step / length, misfit=misfit)
        if np.abs(step[friction]).max() < CONVERGED:
            break
    covariance = np.linalg.solve(information, np.diag(prior)) * prior[:, None]
    offtakes = friction.stop + np.flatnonzero(zone.kinds == BoundaryKind.OFFTAKE)
    covariance[np.ix_(offtakes, offtakes)] += DEMAND_ERROR**2
    of_heads = size + np.flatnonzero(np.arange(len(target) - size) % len(network.pressure_nodes))
    scatter = _most_scatter(design, information, target, of_heads)
    return replace(fit, covariance=covariance, head_scatter=scatter)


def fit_closely(zone: Zone, drawn: LineModel, points: Records, noise: SensorNoise) -> SteadyFit:
    """``fit_steady``, with the gauges' noise cut to what the points show of it.

    Between slow readings the line itself moves, and that is learned as noise; but the flows
    explain it, so it does not scatter the points.
    """
    fit = fit_steady(zone, drawn, points, noise)
    if fit.head_scatter == 1:
        return fit
    shares = np.where(np.arange(len(zone.spans)) < len(zone.boundaries), 1.0, fit.head_scatter)
    return fit_steady(zone, drawn, points, lambda seconds: noise(seconds) * shares)


def _most_scatter(design: Floats, information: Floats, target: Floats, rows: Ints) -> float:
    """An upper bound on the error in some rows of a whitened fit, if that is below 1.

    With k degrees of freedom left in them, P(chi-square < x) < (x/2)^(k/2) / Gamma(k/2 + 1).
    """
    gain = np.linalg.solve(information, design.T)
    left = target[rows] - design[rows] @ (gain @ target)
    freedom = len(rows) - float((design[rows] * gain[:, rows].T).sum())
    if freedom < 1:
        return 1.0
    least = 2 * math.exp((math.log(BY_LUCK) + math.lgamma(freedom / 2 + 1)) * 2 / freedom)
    return min(math.sqrt(left @ left / least), 1.0)


def whitener(covariance: Floats) -> Floats:
    """The matrix that turns errors of this covariance into independent ones of unit variance."""
    sizes = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sizes, sizes) + 1e-13 * np.eye(len(sizes))
    lower = np.linalg.cholesky(correlation)
    return np.asarray(np.linalg.inv(lower) / sizes)
