"""What the monitor is fed."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Floats

DAY_S = 86400.0
YEAR_S = 365.25 * DAY_S


class Quality(IntEnum):
    """What acquisition knows of one sample."""

    GOOD = 0
    MISSING = 1
    OPEN_LOOP = 2
    OUT_OF_RANGE = 3


@dataclass(frozen=True)
class Block:
    """Consecutive samples of every sensor, one row an instant.

    ``time_s`` rises, in seconds from any origin (the daemon uses the UTC epoch). ``values`` has
    a column for each of ``Network.sensors``: flow in m3/s, gauge pressure in metres of the fluid,
    temperature in degrees Celsius. NaN counts as missing; without ``quality`` the rest is good.
    """

    time_s: Floats
    values: Floats
    quality: NDArray[np.uint8] | None = None

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice) -> "Block":
        quality = None if self.quality is None else self.quality[rows]
        return Block(self.time_s[rows], self.values[rows], quality)
