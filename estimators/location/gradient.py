"""The steady solution: where must the lost flow leave, for the heads to be as they are read?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import Floats, Ints, Records, kernel
from estimators.calibration.steady_fit import Linearised, Problem, SteadyFit, settle, whitener
from estimators.hydraulics.network import Network
from estimators.hydraulics.steady import Leak
from estimators.hydraulics.zones import hubs
from estimators.location.protocol import Z95, ranked
from estimators.reports import Candidate, Estimate

NAME = "gradient"
KNOTS, OPEN_KNOTS = 7, 37
"""Positions solved in each pipe; the residuals are nearly straight between them. Where the leak's
flow is fitted too they are less so, and are resampled."""
MOST_SOLVED = 16
"""Only the pipes that fit best are solved in full; in the rest the leak is taken to be small."""
MOST_UNSEEN = 10.0
"""A leak is not solved at more than so many times what an open zone's balance shows of it."""
NOISE_MARGIN = 1.15
"""The noise is itself an estimate: about Student's t over the normal, at ten degrees of freedom."""
POOR_FIT = 16.0
BEYOND_DOUBT = 40.0
"""A pipe whose chi-square is this far above the best has no chance worth listing."""


@kernel
def _solve_knots(
    problem: Problem,
    gauges: Ints,
    leaks: Records,
    takes_rest: bool,
    pipes: Ints,
    tried: Floats,
    out: Floats,
) -> None:
    """Into ``out``, per pipe and knot: the residuals with the last leak there, at that flow."""
    graph, viscosity, supply, unsteady, read = problem
    flows, heads = np.zeros((2, len(graph.links))), np.zeros(len(supply) + 1)
    for pipe in pipes:
        for knot in range(KNOTS):
            leaks[-1]["pipe"], leaks[-1]["flow"] = pipe, tried[pipe, knot]
            leaks[-1]["position"] = graph.links[pipe]["length"] * knot / (KNOTS - 1)
            lost = settle(graph, viscosity, supply, unsteady, leaks, takes_rest, flows, heads)
            for gauge in range(len(gauges)):
                out[pipe, knot, gauge] = read[gauge] - heads[gauges[gauge]] if gauge else lost


@dataclass(frozen=True)
class Scan:
    """How badly a leak at each place fits: whitened residuals per pipe and knot."""

    network: Network
    whitened: Floats
    flow_m3s: float
    poor_fit: bool = False

    def misfit(self, pipe: int, positions_m: Floats) -> Floats:
        """Chi-square at some positions in a pipe."""
        spaces = self.whitened.shape[1] - 1
        along = positions_m / self.network.pipes[pipe].length * spaces
        knot = np.clip(along.astype(int), 0, spaces - 1)
        start, finish = self.whitened[pipe, knot], self.whitened[pipe, knot + 1]
        return np.asarray(((start + (along - knot)[:, None] * (finish - start)) ** 2).sum(axis=1))

    def misfit_at(self, node: int) -> float:
        """Chi-square at a node; behind a pump or a valve, at the pipe's end beyond it."""
        hub, table = hubs(self.network), self.network.table
        ends = np.r_[self.whitened[:, 0], self.whitened[:, -1]]
        return float(
            (ends[hub[np.r_[table["start"], table["end"]]] == hub[node]] ** 2).sum(axis=1).min()
        )

    def best_by_pipe(self) -> tuple[Floats, Floats, Floats]:
        """Per pipe: the least chi-square, where it lies [m], and the error of that [m]."""
        start, slope = self.whitened[:, :-1], np.diff(self.whitened, axis=1)
        strength = (slope**2).sum(axis=2) + 1e-12
        share = np.clip(-(start * slope).sum(axis=2) / strength, 0, 1)
        misfits = ((start + share[..., None] * slope) ** 2).sum(axis=2)
        pipes, knots = np.arange(len(misfits)), misfits.argmin(axis=1)
        spacing = self.network.table["length"] / slope.shape[1]
        positions = (knots + share[pipes, knots]) * spacing
        return misfits[pipes, knots], positions, spacing / np.sqrt(strength[pipes, knots])

    def estimate(self) -> Estimate:
        """The posterior, for a leak that is equally likely in every metre of pipe."""
        misfits, positions, errors = self.best_by_pipe()
        found = []
        for pipe in np.flatnonzero(misfits < misfits.min() + BEYOND_DOUBT).tolist():
            length = self.network.pipes[pipe].length
            near = np.clip(positions[pipe] + errors[pipe] * np.linspace(-5, 5, 161), 0, length)
            places = np.unique(np.r_[np.linspace(0, length, 61), near])
            middles = (places[1:] + places[:-1]) / 2
            mass = (
                np.exp((misfits.min() - self.misfit(pipe, middles)) / 2) * np.diff(places) + 1e-300
            )
            mean = float(mass @ middles / mass.sum())
            low, high = np.interp([0.025, 0.975], np.r_[0, np.cumsum(mass)] / mass.sum(), places)
            # The best fit belongs in the interval even where the pipe's end cuts the posterior.
            interval = float(min(low, positions[pipe])), float(max(high, positions[pipe]))
            found.append(Candidate(self.network.pipes[pipe].id, float(mass.sum()), mean, interval))
        best, listed = ranked(found)
        pipe = self.network.pipe_index[best.pipe]
        width = best.interval_m[1] - best.interval_m[0]
        length = self.network.pipes[pipe].length
        if self.flow_m3s < 0:
            return Estimate(NAME, reason="the readings show no loss at present")
        # Naming the pipe alone is an answer only if the readings have halved the doubt of it.
        doubt = 1 - length / self.network.table["length"].sum()
        if errors[pipe] > length / 2 and 1 - best.probability > doubt / 2 - 1e-9:
            too_little = "the readings so far show too little change in head loss to place the leak"
            return Estimate(NAME, flow_m3s=self.flow_m3s, reason=too_little)
        reason = "the readings fit a single leak poorly" if self.poor_fit else None
        return Estimate(
            NAME, best.pipe, best.position_m, width / (2 * Z95), best.interval_m, self.flow_m3s,
            listed, reason,
        )  # fmt: skip


def scan_line(fit: SteadyFit, known: Sequence[Leak], points: Records, flow_m3s: float) -> Scan:
    """Try the flow that the known leaks leave unexplained at every place in the zone.

    In one pipe this is z = (dH - L S(Q_out)) / (S(Q_in) - S(Q_out)), with S the head gradient.
    Here it is weighted least squares over all gauges and operating points, with the sensors'
    noise and the calibration's covariance both carried into the residuals. In an open zone the
    balance gives only a part of the leak's flow, ``flow_m3s``, and the whole is fitted.
    """
    network, closed = fit.zone.network, not fit.zone.is_open
    leaks = replace(fit.drawn, leaks=(*known, Leak(0, 0.0, np.nan))).leak_table()
    leaks[-1]["flow"], leaks[-1]["position"] = flow_m3s, network.pipes[0].length / 2
    solved = np.arange(len(network.pipes) if len(network.pipes) <= MOST_SOLVED else 0)
    tried: list[Floats] = []
    sizes = np.ones((len(network.pipes), KNOTS))
    # The weights depend a little on the answer, so it is found twice.
    for _ in range(2):
        parts = [fit.linearised(point, leaks, takes_rest=closed) for point in points]
        if not tried or len(solved) < len(network.pipes) or not closed:
            at_knots = sizes[:, :: (sizes.shape[1] - 1) // (KNOTS - 1)].clip(1.0, MOST_UNSEEN)
            tried = [
                _residuals_everywhere(fit, point, part, solved, at_knots)
                for point, part in zip(points, parts, strict=True)
            ]
        whitened, sizes = _whitened(fit, parts, np.concatenate(tried, axis=2))
        misfits, positions, _ = Scan(network, whitened, 0.0).best_by_pipe()
        leaks[-1]["pipe"], leaks[-1]["position"] = misfits.argmin(), positions[misfits.argmin()]
        solved = np.sort(misfits.argsort()[:MOST_SOLVED])
    # A larger leak nearer to an open end may fit as well as a small one: the least is given.
    by_knot = (whitened**2).sum(axis=2)
    flow = float(parts[int(points["duration_s"].argmax())].leaks[-1]["flow"])
    flow *= max(float(sizes[by_knot <= by_knot.min() + Z95**2].min()), 1.0)
    freedom = whitened.shape[2] - 1
    excess = float(misfits.min()) / freedom if freedom > 0 else 0.0
    poor_fit = max(excess, fit.misfit / 3) > POOR_FIT
    return Scan(network, whitened / np.sqrt(max(excess / 2, 1.0)), flow, poor_fit)


def _signature(network: Network, part: Linearised) -> Floats:
    """How a point's residuals change with the new leak's flow, where that now is."""
    leak = part.leaks[-1]
    pipe = network.table[leak["pipe"]]
    share = leak["position"] / pipe["length"]
    return np.asarray(part.to_outflow[:, [pipe["start"], pipe["end"]]] @ [1 - share, share])


def _residuals_everywhere(
    fit: SteadyFit, point: Records, part: Linearised, solved: Ints, sizes: Floats
) -> Floats:
    """Per pipe and knot. A small leak acts as if it were shared between its pipe's two nodes.

    In the ``solved`` pipes it is tried at so many times its size, and its effect scaled back.
    """
    network, share = fit.zone.network, np.linspace(0, 1, KNOTS)[:, None]
    starts, ends = (part.to_outflow.T[network.table[side], None] for side in ("start", "end"))
    moved = (1 - share) * starts + share * ends - _signature(network, part)
    residuals: Floats = part.residuals + part.leaks[-1]["flow"] * moved
    problem, closed = fit.problem(point), not fit.zone.is_open
    gauges, leaks = network.pressure_nodes, part.leaks.copy()
    _solve_knots(problem, gauges, leaks, closed, solved, sizes * leaks[-1]["flow"], residuals)
    without = part.residuals - part.leaks[-1]["flow"] * _signature(network, part)
    residuals[solved] += (without - residuals[solved]) * (1 - 1 / sizes[solved, :, None])
    return residuals


def _whitened(fit: SteadyFit, parts: Sequence[Linearised], tried: Floats) -> tuple[Floats, Floats]:
    """The residuals of all points, with the leak's flow taken out, in units of their error; and
    the flow that fits each place, over that which was tried."""
    network, size = fit.zone.network, len(parts[0].residuals)
    signatures = [_signature(network, part) for part in parts]
    slopes = np.vstack([part.slopes for part in parts])
    covariance = slopes @ fit.covariance @ slopes.T * max(fit.misfit / 3, 1.0)
    for number, part in enumerate(parts):
        block = slice(number * size, (number + 1) * size)
        covariance[block, block] += part.covariance
    if not fit.zone.is_open:
        # The leak takes what is unaccounted for, so an error in that moves the heads instead.
        carry = np.eye(len(covariance))
        for number, signature in enumerate(signatures):
            carry[number * size : (number + 1) * size, number * size] += signature
        carry = np.delete(carry, np.s_[::size], axis=0)
        whiten = whitener(carry @ covariance @ carry.T) @ carry / NOISE_MARGIN
        return tried @ whiten.T, np.ones(tried.shape[:2])
    whiten = whitener(covariance) / NOISE_MARGIN
    without = whiten @ np.concatenate(
        [p.residuals - p.leaks[-1]["flow"] * s for p, s in zip(parts, signatures, strict=True)]
    )
    along = np.linspace(0, KNOTS - 1, OPEN_KNOTS)
    resample = np.maximum(1 - np.abs(along[:, None] - np.arange(KNOTS)), 0)
    effects = resample @ tried @ whiten.T - without
    sizes = np.maximum(-(effects @ without) / ((effects**2).sum(axis=2) + 1e-12), 0)
    return without + sizes[..., None] * effects, sizes
