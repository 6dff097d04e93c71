"""Tell two leaks that opened together from one, and place both.

Verde and Visairo (Two simultaneous leaks isolation in a pipeline by transient responses) showed
that steady readings fit a whole family of pairs around one equivalent position, and that the
opening transient picks the true pair. Here the family is searched on a grid and refined off it,
and the pair must then beat one leak, also one that opened in two stages.
"""

from dataclasses import replace

import numpy as np

from estimators.arrays import Bools
from estimators.hydraulics.network import Network
from estimators.location.protocol import LeakCase, Locator, Observation, placed
from estimators.location.transient.fit import Fit, Part
from estimators.location.transient.observer import Hypothesis
from estimators.location.transient.one_leak import WAITING, OneLeak, check_flow, fit_one_leak
from estimators.location.transient.placement import Placer
from estimators.location.transient.signals import RuledOut, prepare
from estimators.reports import Estimate
from estimators.samples import Block

NAME = "two-leaks"
FEWEST_TICKS_PER_CROSSING = 10
SLOWEST_OPENING = 2.0
"""In crossing times: in a slower opening, the waves of two leaks merge."""
MOST_SITES = 60
REFINED_PAIRS = 2

FEWEST_TICKS_APART = 3
TOGETHER = (Part.MIDDLE, Part.DURATION)

# By how much a pair must lower chi-square, once that is divided by the pair's misfit. Noise alone
# gives the two extra parameters about 2, and more than 14 once in a thousand times.
DOUBTFUL = 14.0
ESTABLISHED = 30.0
OVER_STAGED = 7.0
STAGED_SHARE = 0.05
"""Of the lead over a plain opening; added to ``OVER_STAGED``, as a clear wave shows more faults."""
LEAST_SHARE = 0.15
"""Of the flow: a smaller second leak cannot be told from an error in the model."""
WORST_MISFIT = 2.5
CLEARLY_WORSE = 0.15
"""A pair may fit worse than ``WORST_MISFIT`` if it leaves only this share of one leak's misfit."""

CANNOT_TELL = "one leak cannot be told from two"
NEITHER_FITS = f"{CANNOT_TELL}: neither explains the transient well"
ONE_FITS = "one leak explains the transient; no second one stands out from the noise"


def why_not(network: Network) -> str | None:
    """Any tree will do: whether its sampling is fast enough is judged on each onset."""
    return None


def start(case: LeakCase) -> Locator:
    """Begin work on one leak."""
    return TwoLeaks(case)


class TwoLeaks:
    """Works once, when the onset's samples are complete."""

    def __init__(self, case: LeakCase) -> None:
        self._case = case
        self._answer: tuple[Estimate, ...] = ()

    def update(self, observation: Observation) -> tuple[Estimate, ...]:
        """Two estimates if two leaks are established; else one, whose reason says what is known.

        The transient gives the leaks' shares of the flow, and the mass balance their sum.
        """
        try:
            if not self._answer and observation.onset is not None:
                self._answer = _decide(self._case, observation.onset, observation.steady)
            flows = [each.flow_m3s for each in self._answer if each.flow_m3s is not None]
            if not flows:
                return self._answer or (Estimate(NAME, reason=WAITING),)
            check_flow(sum(flows), observation.flow_m3s)
        except RuledOut as reason:
            refusal = (Estimate(NAME, reason=f"{CANNOT_TELL}: {reason}"),)
            self._answer = self._answer or refusal
            return refusal
        return tuple(
            replace(each, flow_m3s=flow * observation.flow_m3s / sum(flows))
            for each, flow in zip(self._answer, flows, strict=True)
        )


def _decide(case: LeakCase, onset: Block, steady: Estimate) -> tuple[Estimate, ...]:
    crossing_s = case.model.network.crossing_time
    signals = prepare(case, onset)
    if signals.tick_s > crossing_s / FEWEST_TICKS_PER_CROSSING:
        raise RuledOut(
            f"sampling is too slow, with a reading every {signals.tick_s:.2g} s where "
            f"{crossing_s / FEWEST_TICKS_PER_CROSSING:.2g} s is needed"
        )
    if case.clock_error_s > signals.tick_s:
        raise RuledOut(f"the sensors' clocks may differ by {case.clock_error_s:.2g} s")
    found = fit_one_leak(case, onset)
    if found.opening.duration_s > SLOWEST_OPENING * crossing_s:
        raise RuledOut(
            f"the opening took about {found.opening.duration_s:.2g} s, and a wave crosses the "
            f"line in {crossing_s:.2g} s"
        )
    single = found.fits[0]
    starts = found.search.pairs(_family(case, found, steady), found.opening, REFINED_PAIRS)
    blank = replace(found.fitter.observer.nothing, speed_scale=single.hypothesis.speed_scale)
    pairs = [found.fitter.fit(replace(blank, openings=s), TOGETHER) for s in starts]
    pair = min(pairs, key=lambda fit: fit.chi_square, default=None)
    doubt: str | None = ONE_FITS
    if pair is not None and _is_rival(found, pair):
        # One leak may have bent the wave speed to pass for two, so each gets both speeds.
        pair, speed_error = found.fitter.fit_with_speed(pair.hypothesis, TOGETHER)
        again = replace(single.hypothesis, speed_scale=pair.hypothesis.speed_scale)
        both = replace(found, fits=(found.fitter.fit(again), *found.fits), speed_error=speed_error)
        placer = Placer(case, both, pair)
        doubt = _doubt(both, placer, pair)
        if doubt is None:
            return _estimates(case, found, placer, pair, None)
    if doubt == ONE_FITS and found.fits_poorly:
        doubt = NEITHER_FITS
    return _estimates(case, found, Placer(case, found), single, doubt)


def _is_rival(found: OneLeak, pair: Fit) -> bool:
    """Whether a pair has two real members, and fits better than one leak does."""
    flows = [found.fitter.observer.flow_of(opening) for opening in pair.hypothesis.openings]
    fall = min(fit.chi_square for fit in found.fits) - pair.chi_square
    return fall > DOUBTFUL * pair.misfit and min(flows) > LEAST_SHARE * sum(flows)


def _doubt(found: OneLeak, placer: Placer, pair: Fit) -> str | None:
    """Why this pair is not established; None if it is."""
    placement = placer.place(pair)

    def lead_over(rival: Fit) -> tuple[float, float]:
        """The fall in chi-square by the model alone, and with the fronts' arrival times."""
        fall = (rival.chi_square - pair.chi_square) / pair.misfit
        by_fronts = placer.place(rival).surprise - placement.surprise
        return fall, fall + (min(by_fronts, 0.0) if placement.conflict else by_fronts)

    apart_s = placer.gap_s(*pair.hypothesis.openings)
    if (
        not _is_rival(found, pair)
        or apart_s < FEWEST_TICKS_APART * found.fitter.observer.signals.tick_s
    ):
        return ONE_FITS
    by_model, in_all = np.min([lead_over(fit) for fit in found.fits], axis=0)
    if pair.misfit > max(WORST_MISFIT, CLEARLY_WORSE * min(fit.misfit for fit in found.fits)):
        return NEITHER_FITS
    if in_all < ESTABLISHED:
        return f"{CANNOT_TELL}: a pair fits better, but noise could do that"
    shared = (Part.POSITION, Part.DURATION)
    staged = [found.fitter.fit(each, shared) for each in _staged(found, placer, pair)]
    if min(min(lead_over(fit)) for fit in staged) < OVER_STAGED + STAGED_SHARE * by_model:
        return f"{CANNOT_TELL}: a pair fits well, but so does one leak that opened in two stages"
    return None


def _staged(found: OneLeak, placer: Placer, pair: Fit) -> list[Hypothesis]:
    """One leak opening twice, the larger part first or last: at the ends, much like the pair."""
    half_s, single = placer.gap_s(*pair.hypothesis.openings) / 2, found.opening
    here = [
        replace(o, pipe=single.pipe, position_m=single.position_m) for o in pair.hypothesis.openings
    ]
    return [
        replace(
            pair.hypothesis,
            openings=(
                replace(here[0], middle_s=single.middle_s - shift_s),
                replace(here[1], middle_s=single.middle_s + shift_s),
            ),
        )
        for shift_s in (half_s, -half_s)
    ]


def _family(case: LeakCase, found: OneLeak, steady: Estimate) -> Bools:
    """Which pairs of the search's sites could pass for one leak at the equivalent position.

    On a line without branches they lie on both sides of it. On a tree, any two near it may.
    """
    network, sites = case.model.network, found.search.sites
    pipe, at_m, slack_m = found.opening.pipe, found.opening.position_m, 0.0
    if steady.pipe is not None and steady.position_m is not None and steady.sigma_m is not None:
        pipe, at_m, slack_m = network.pipe_index[steady.pipe], steady.position_m, 3 * steady.sigma_m
    from_start = network.travel_times(int(network.table["start"][pipe]))
    from_end = network.travel_times(int(network.table["end"][pipe]))
    speed, length = network.pipes[pipe].wave_speed, network.pipes[pipe].length

    def offset_s(other: int, position_m: float) -> float:
        """Travel time from the equivalent position, negative toward its pipe's start."""
        if other == pipe:
            return (position_m - at_m) / speed
        row = network.table[other]
        nodes, share = [row["start"], row["end"]], position_m / row["length"]
        behind, ahead = (np.interp(share, [0, 1], times[nodes]) for times in (from_start, from_end))
        return float(-behind - at_m / speed if behind < ahead else ahead + (length - at_m) / speed)

    offsets = np.array([offset_s(*site) for site in sites])
    near = np.abs(offsets) <= np.sort(np.abs(offsets))[:MOST_SITES][-1]
    allowed = np.outer(near, near)
    if len(network.ends) == 2:
        slack_s = slack_m / speed + network.crossing_time / len(sites)
        allowed &= np.minimum.outer(offsets, offsets) < slack_s
        allowed &= np.maximum.outer(offsets, offsets) > -slack_s
    return allowed


def _estimates(
    case: LeakCase, found: OneLeak, placer: Placer, fit: Fit, reason: str | None
) -> tuple[Estimate, ...]:
    placement, network = placer.place(fit), case.model.network
    flow_of = found.fitter.observer.flow_of
    leaks = zip(fit.hypothesis.openings, placement.positions_m, placement.sigmas_m, strict=True)
    return tuple(
        placed(NAME, network, opening.pipe, at_m, sigma_m, flow_of(opening), reason=reason)
        for opening, at_m, sigma_m in sorted(leaks, key=lambda leak: (leak[0].pipe, leak[1]))
    )
