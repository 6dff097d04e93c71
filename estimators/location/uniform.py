"""To a line that holds one liquid at one temperature, and back.

The methods' models know no other kind. Going there, the readings lose what batches and heat add to
them. Coming back, a position so far through a pipe's friction, or through a wave's travel along it,
becomes the place where that much has been passed in the real pipe.
"""

from dataclasses import replace

import numpy as np

from estimators.arrays import Floats, Records, kernel
from estimators.hydraulics.friction import head_gradient
from estimators.hydraulics.network import Network
from estimators.readings.history import DRAG, PIPE_FLOW, WEIGHT
from estimators.reports import Estimate


@kernel
def further_losses(pipes: Records, viscosity: float, scales: Floats, unsteady: Floats) -> Floats:
    """Per tick and pipe, the head that the contents lose beyond a uniform line's [m].

    dH = weight + L S(Q) (scale drag - uniform scale), with ``scales`` a row of each of the two.
    """
    losses = np.empty((len(unsteady), len(pipes)))
    for tick in range(len(unsteady)):
        for index in range(len(pipes)):
            pipe, own = pipes[index], unsteady[tick, :, index]
            gradient = head_gradient(own[PIPE_FLOW], pipe["diameter"], pipe["roughness"], viscosity)
            beyond = scales[0, index] * own[DRAG] - scales[1, index]
            losses[tick, index] = own[WEIGHT] + pipe["length"] * gradient * beyond
    return losses


def less_gain(inflows: Floats, gains: Floats) -> Floats:
    """Rows of inflows without what the contents take up, which all ends share by their flows."""
    sizes = np.abs(inflows) + 1e-30
    return np.asarray(inflows - gains[:, None] * sizes / sizes.sum(axis=1, keepdims=True))


def in_real_line(network: Network, estimate: Estimate, shares: Floats | None) -> Estimate:
    """An estimate in the uniform line, placed in the real one.

    ``shares`` has a row for each pipe, that rises from 0 to 1 over even steps along it.
    """
    if shares is None or estimate.pipe is None or estimate.position_m is None:
        return estimate

    def real(pipe: str, at_m: float) -> float:
        index = network.pipe_index[pipe]
        length, own = network.pipes[index].length, shares[index]
        return float(np.interp(at_m / length, own, np.linspace(0, length, len(own))))

    def span(pipe: str, interval_m: tuple[float, float]) -> tuple[float, float]:
        return real(pipe, interval_m[0]), real(pipe, interval_m[1])

    moved = replace(
        estimate,
        position_m=real(estimate.pipe, estimate.position_m),
        candidates=tuple(
            replace(c, position_m=real(c.pipe, c.position_m), interval_m=span(c.pipe, c.interval_m))
            for c in estimate.candidates
        ),
    )
    if estimate.interval_m is None or estimate.sigma_m is None:
        return moved
    low, high = span(estimate.pipe, estimate.interval_m)
    stretch = (high - low + 1e-9) / (estimate.interval_m[1] - estimate.interval_m[0] + 1e-9)
    return replace(moved, interval_m=(low, high), sigma_m=estimate.sigma_m * stretch)
