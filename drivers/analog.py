"""How a transmitter is wired to an acquisition card."""

from dataclasses import dataclass
from typing import Literal

from drivers.loop import HIGHEST_MA, LOOP_MA, Span

Terminals = Literal["differential", "rse", "nrse"]
AdcTiming = Literal["high speed", "high resolution", "default"]

WIDEST_RANGE_V = 10.0
"""That of the usual cards. What lies beyond it reads as this, or a few per cent more."""
CLIPPED_V = 0.999 * WIDEST_RANGE_V


@dataclass(frozen=True)
class AnalogInput:
    """A physical channel such as ``Dev1/ai0``. With a shunt it is read in V, without in mA."""

    name: str
    shunt_ohm: float | None = None

    @property
    def raw_range(self) -> Span:
        """Its numbers at 4 and 20 mA."""
        if self.shunt_ohm is None:
            return LOOP_MA
        return 0.004 * self.shunt_ohm, 0.020 * self.shunt_ohm

    @property
    def clips_a_good_current(self) -> bool:
        """Whether the card's range ends so soon that a failure current could read as a good one."""
        return (self.shunt_ohm or 0) * HIGHEST_MA / 1000 > CLIPPED_V
