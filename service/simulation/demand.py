"""What the customers of an offtake ask for, through the day and the week."""

import math
from collections.abc import Iterator

import numpy as np

from estimators.arrays import Floats
from estimators.samples import DAY_S

KNOT_S = 300.0
"""Demand runs straight between knots this far apart."""
MEMORY_S = 1800.0
"""The correlation time of its random part."""
WEEKEND_SHARE, WEEKEND_LATE_S = 0.9, 5400.0
FIRST_SATURDAY = 2
"""In days from the epoch, which was a Thursday."""


def pattern(time_s: float) -> float:
    """Demand over its weekday mean, at a time from the UTC epoch.

    It is least (0.4) before dawn, and has peaks of about 1.3 in the morning and the evening.
    At the weekend it comes later and is smaller; that change is made over the night.
    """
    day = (time_s / DAY_S - FIRST_SATURDAY) % 7
    weekend = float(np.interp(day, [0.0, 0.2, 2.0, 2.2], [0.0, 1.0, 1.0, 0.0]))
    angle = 2 * math.pi * (time_s - weekend * WEEKEND_LATE_S) / DAY_S
    daily = 1 - 0.32 * math.cos(angle - 0.55) - 0.26 * math.cos(2 * angle - 1.1)
    return daily * (1 - weekend * (1 - WEEKEND_SHARE))


def demand_knots(
    count: int, start_s: float, swing: float, noise: float, random: np.random.Generator
) -> Iterator[Floats]:
    """For ever, each of ``count`` offtakes' demand over its mean, ``KNOT_S`` apart."""
    keep = math.exp(-KNOT_S / MEMORY_S)
    wander, time_s = random.standard_normal(count), start_s
    while True:
        yield (1 + swing * (pattern(time_s) - 1)) * np.exp(noise * wander)
        wander = keep * wander + math.sqrt(1 - keep**2) * random.standard_normal(count)
        time_s += KNOT_S
