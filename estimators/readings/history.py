"""A zone's recent ticks: readings, the transient model's terms, the balance and its budget."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Bools, Floats, Records
from estimators.hydraulics.zones import Zone
from estimators.readings.timing import HISTORY_TICKS

WATCHED = 1
"""The balance means something. This and the next are the flags of a tick."""
METERED = 2
"""Every flow meter and tank level that the zone has is good."""
GAUGED = 4
"""Every gauge at one of its boundaries is good."""
FLOWING = 8
DELIVERING = 16
"""Liquid both enters and leaves."""
MOVING = 32
"""The flow is changing."""
SLACK = 64
"""The line may not be full."""
RETUNED = 128
"""The transient model is still moving to new friction or wave speeds."""
SILENT = 256
"""A meter is, or has just been, at its cut-off or at a limit of its range."""
SETTLING = 512
"""The flow has changed, and the head loss has not yet been seen to come to rest."""

TICK = np.dtype(
    [("flags", "i8")]
    + [(name, "f8") for name in ("time", "viscosity", "throughput", "balance", "imbalance")]
    + [(name, "f8") for name in ("mismatch_variance", "held_error", "shown", "shown_limit")]
    + [
        (name, "f8")
        for name in ("gas", "least_gas", "most_gas", "contents_error", "gain", "cooled")
    ]
    + [(name, "f8") for name in ("sum_excess", "sum_chance", "sum_bounded", "sum_unseen_gain")]
)
"""``balance`` is inflow less outflow less line pack, ``imbalance`` that less the meters' mismatch
and the unmetered demand, and the *excess* that less the known leaks. Running sums make any
window's mean two look-ups. ``held_error`` is what deadbands may hide that noise does not show.
``gain`` is what the contents take up as they cool or are replaced [m3/s], and ``cooled`` the head
that this should have taken from a shut-in zone since the first tick."""

PACKING, INERTIA, PIPE_FLOW, DRAG, WEIGHT = range(5)
"""The rows of ``unsteady``: rate of packing [m3/s], head spent on inertia [m], flow [m3/s]; and
the contents' friction over the site's fluid's, and the head lost as they are heavier [m]."""
DEADBAND, AGE = range(2)
"""The rows of ``held``."""
BUDGET_TERMS = (
    "calibration",
    "deadband",
    "cut_off",
    "storage",
    "refill",
    "stand_in",
    "known_leaks",
    "contents",
)


class Ring(NamedTuple):
    """The arrays behind a history; tick n is in row n modulo their length."""

    table: Records
    inflows: Floats
    """Per boundary."""
    heads: Floats
    """Per gauge, piezometric; NaN where it was bad."""
    node_heads: Floats
    unsteady: NDArray[np.float32]
    """Per pipe."""
    held: NDArray[np.float32]
    """Per boundary, then per gauge."""
    budget: NDArray[np.float32]
    """Per one of ``BUDGET_TERMS`` [m3/s]."""


def build_ring(zone: Zone) -> Ring:
    """An empty history; every page of it is touched, so that memory does not grow later."""
    network, table = zone.network, np.empty(HISTORY_TICKS, TICK)
    table[:] = 0
    widths = len(zone.boundaries), len(network.pressure_sensors), len(network.nodes)
    inflows, heads, node_heads = (np.full((HISTORY_TICKS, width), np.nan) for width in widths)
    shapes = (WEIGHT + 1, len(network.pipes)), (2, len(zone.spans)), (len(BUDGET_TERMS),)
    unsteady, held, budget = (np.full((HISTORY_TICKS, *s), np.nan, np.float32) for s in shapes)
    return Ring(table, inflows, heads, node_heads, unsteady, held, budget)


@dataclass(frozen=True)
class Ticks:
    """A copy of some ticks, oldest first; see ``Ring``."""

    table: Records
    inflows: Floats
    heads: Floats
    node_heads: Floats
    unsteady: NDArray[np.float32]
    held: NDArray[np.float32]

    @classmethod
    def of(cls, ring: Ring, first: int, stop: int) -> "Ticks":
        """Ticks ``first`` up to ``stop``, which the ring must still hold."""
        return cls(*(unwrapped(array, first, stop) for array in ring[:-1]))

    @classmethod
    def joined(cls, parts: Sequence["Ticks"]) -> "Ticks":
        """One or more runs of ticks, one after the other."""
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, rows: slice | Bools) -> "Ticks":
        if not isinstance(rows, slice) and rows.all():
            return self
        return Ticks(*(array[rows] for array in vars(self).values()))

    def flagged(self, required: int, excluded: int = 0) -> Bools:
        """Which ticks have all of some flags and none of others."""
        return np.asarray(self.table["flags"] & (required | excluded) == required)

    def running(self) -> Bools:
        """Which ticks show a full, fully metered line that is delivering."""
        return self.flagged(WATCHED | METERED | DELIVERING, SLACK | RETUNED)

    def steady(self) -> Bools:
        """Which of those show steady flow."""
        return self.running() & self.flagged(0, MOVING)


def unwrapped(array: Records, first: int, stop: int) -> Records:
    """A copy of the rows of one of a ring's arrays for ticks ``first`` up to ``stop``."""
    start, count = first % HISTORY_TICKS, max(stop - first, 0)
    if start + count <= HISTORY_TICKS:
        return array[start : start + count].copy()
    return np.concatenate([array[start:], array[: start + count - HISTORY_TICKS]])
