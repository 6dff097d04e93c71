"""Wall friction in a full, round pipe."""

import math

from estimators.arrays import kernel
from estimators.hydraulics.network import GRAVITY

LAMINAR_BELOW = 2000.0
TURBULENT_ABOVE = 4000.0
CREEP_M_S = 0.02
"""Models with a quadratic law take friction as linear below this speed, so that it still damps a
line at rest."""


@kernel
def swamee_jain(reynolds: float, relative_roughness: float) -> float:
    """Darcy friction factor of turbulent flow [-].

    f = 0.25 / log10(e / 3.7 + 5.74 / Re^0.9)^2, with e the roughness over the diameter.
    Swamee and Jain (1976); within about 3 % of Colebrook for Re from 5e3 to 1e8.
    """
    return 0.25 / math.log10(relative_roughness / 3.7 + 5.74 / reynolds**0.9) ** 2


@kernel
def resistance(flow: float, diameter: float, roughness: float, viscosity: float) -> float:
    """Head lost per metre and per unit of flow [s/m3], finite at standstill.

    Darcy-Weisbach: r = f |Q| / (2 g D A^2), with Q in m3/s, D and roughness in m and kinematic
    viscosity in m2/s. f is 64 / Re in laminar flow, Swamee-Jain in turbulent, a blend between.
    """
    area = math.pi * diameter**2 / 4
    reynolds = abs(flow) * diameter / (area * viscosity)
    factor_times_reynolds = 64.0
    if reynolds > LAMINAR_BELOW:
        turbulent = min(1.0, (reynolds - LAMINAR_BELOW) / (TURBULENT_ABOVE - LAMINAR_BELOW))
        rough = swamee_jain(reynolds, roughness / diameter) * reynolds
        factor_times_reynolds += turbulent * (rough - factor_times_reynolds)
    return factor_times_reynolds * viscosity / (2 * GRAVITY * diameter**2 * area)


@kernel
def head_gradient(flow: float, diameter: float, roughness: float, viscosity: float) -> float:
    """Head lost per metre along the flow [m/m]: S = r(Q) Q, see ``resistance``."""
    return resistance(flow, diameter, roughness, viscosity) * flow
