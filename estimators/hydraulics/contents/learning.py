"""What the contents teach as they pass: the heat model, and each product's friction.

Both are Kalman filters on parameters that drift slowly.
"""

import math
from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats, kernel
from estimators.samples import DAY_S

USUAL_HEAT = (math.log(2.5), 12.0, 0.85)
HEAT_SPREAD = (0.8, 10.0, 0.15)
"""Buried pipe loses 1 to 6 W/(m2 K). All of friction's work becomes heat, but oil that expands as
its pressure falls takes about a quarter of that back."""
HEAT_DRIFT_PER_DAY = (0.02, 0.3, 0.0)
"""Soil dries and wets, and at a pipe's depth the seasons move it by about 0.1 K a day."""
COMMON_DRAG, OWN_DRAG, DRAG_DRIFT_PER_DAY = 0.3, 0.2, 0.02
"""How far friction may be from the drawing's, through the wall and through an additive."""
OUTLIER = 3.0
"""A miss of more standard deviations than this counts as one of just so many."""


@dataclass
class Parameters:
    """Parameters, their covariance, and the variance that each gains in a second."""

    values: Floats
    covariance: Floats
    drift: Floats

    @classmethod
    def of_heat(cls) -> "Parameters":
        """In the order of ``parcels.LOG_LOSS``, ``GROUND`` and ``HEATING``."""
        drift = np.square(HEAT_DRIFT_PER_DAY) / DAY_S
        return cls(np.array(USUAL_HEAT), np.diag(np.square(HEAT_SPREAD)), np.diag(drift))

    @classmethod
    def of_drag(cls, products: int) -> "Parameters":
        """Each product's friction over what its viscosity and the drawing give."""
        spread = COMMON_DRAG**2 + OWN_DRAG**2 * np.eye(products)
        return cls(np.ones(products), spread, DRAG_DRIFT_PER_DAY**2 / DAY_S * np.eye(products))

    def age(self, step_s: float) -> None:
        """Let the parameters drift."""
        self.covariance += step_s * self.drift

    def observe(self, miss: float, slopes: Floats, error: float, share: float) -> Floats:
        """Learn from a reading that lies ``miss`` above the model; returns the change.

        ``error`` is the standard deviation of a miss that the parameters do not explain. Such an
        error lasts, so one reading is only a ``share`` of an independent one.
        """
        return _update(self.values, self.covariance, miss, slopes, error**2, min(share, 1.0))


@kernel
def _update(
    values: Floats, covariance: Floats, miss: float, slopes: Floats, variance: float, share: float
) -> Floats:
    leverage, expected = np.zeros(len(values)), 0.0
    for row in range(len(values)):
        for column in range(len(values)):
            leverage[row] += covariance[row, column] * slopes[column]
        expected += leverage[row] * slopes[row]
    variance *= max(abs(miss) / (OUTLIER * math.sqrt(expected + variance)), 1.0)
    change = np.empty(len(values))
    for row in range(len(values)):
        gain = leverage[row] / (expected + variance / share)
        change[row] = gain * miss
        values[row] += change[row]
        for column in range(len(values)):
            covariance[row, column] -= gain * leverage[column]
    return change
