"""Values over time, in named columns. A column's name says how it is thinned."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from estimators.arrays import Bools, Floats

SECONDS = "seconds"
"""The time that a row stands for. It and the other ``seconds`` columns add up."""
WATCHED = "seconds:watched"
LEARNING = "seconds:learning"
IN_STATE = "seconds:state:"
READING = "reading:"
"""With a sensor's id, in the units of ``Block``. This and the next three are averaged."""
IMBALANCE = "imbalance"
THRESHOLD = "threshold"
SENSITIVITY = "sensitivity:"
LOW, HIGH = "low:", "high:"
"""Before a reading's name or the imbalance's: the extremes of its one-second means."""

READING_BITS = 15
"""Of the mantissa. A reading is kept to 1 part in 65,000, finer than a transmitter resolves."""
OTHER_BITS = 10
"""The monitor's figures are kept to 1 part in 2000. The bits beyond would not compress."""
_LEAST_WEIGHT_S = 1e-6
"""The first sample after a gap stands for no time, but its reading counts."""


class SpoiltSeriesError(Exception):
    """Stored bytes are not those that were written."""


@dataclass(frozen=True)
class Series:
    """One row of ``values`` for each of ``time_s``, and a column for each name. NaN is unknown."""

    time_s: Floats
    names: tuple[str, ...]
    values: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def column(self, name: str) -> Floats:
        """A column; one that was not recorded is unknown, or no seconds."""
        if name in self.names:
            return self.values[:, self.names.index(name)]
        return np.full(len(self), _absent(name))

    def sensitivities(self) -> dict[int, str]:
        """The names of those columns, by the seconds within which a leak is caught."""
        names = [name for name in self.names if name.startswith(SENSITIVITY)]
        return {int(name.removeprefix(SENSITIVITY)): name for name in names}

    def between(self, start_s: float, end_s: float) -> "Series":
        """The rows from one time up to another."""
        rows = (start_s <= self.time_s) & (self.time_s < end_s)
        return Series(self.time_s[rows], self.names, self.values[rows])

    def replacing(self, older: "Series") -> "Series":
        """These rows, and those of ``older`` at other times."""
        kept = ~np.isin(older.time_s, self.time_s)
        return joined([self, Series(older.time_s[kept], older.names, older.values[kept])])

    def with_extremes(self) -> "Series":
        """Rows of one second are their own extremes, so those are not stored."""
        ranged = [at for at, it in enumerate(self.names) if it.startswith((READING, IMBALANCE))]
        names = [side + self.names[at] for side in (LOW, HIGH) for at in ranged]
        values = self.values[:, [*range(len(self.names)), *ranged, *ranged]]
        return Series(self.time_s, (*self.names, *names), values)

    def thinned(self, step_s: int) -> "Series":
        """One row for each step that has any, stamped with the step's start. Time must not fall."""
        if not len(self):
            return self
        steps = np.floor(self.time_s / step_s)
        starts = np.concatenate(([True], steps[1:] != steps[:-1])).nonzero()[0]
        known = np.isfinite(self.values)
        weights = known * np.maximum(self.column(SECONDS), _LEAST_WEIGHT_S)[:, None]
        with np.errstate(invalid="ignore"):  # A mean of nothing is unknown.
            values = np.add.reduceat(np.where(known, self.values, 0.0) * weights, starts)
            values /= np.add.reduceat(weights, starts)
        for combine, columns in _not_averaged(self.names):
            np.copyto(values, combine.reduceat(self.values, starts), where=columns)
        return Series(steps[starts] * step_s, self.names, values)

    def encode(self) -> bytes:
        """The names as a line of JSON, then the times and the columns, all deflated.

        The times are steps from one row to the next. The first bytes of all the numbers come
        first, then their second bytes, and so on, because those that rarely change then compress.
        """
        spare = np.array(
            [23 - (READING_BITS if READING in it else OTHER_BITS) for it in self.names]
        )
        with np.errstate(over="ignore"):
            bits = self.values.astype("<f4").view("<u4")
        rounded = ((bits + (1 << spare - 1)) >> spare << spare).astype("<u4")
        steps = np.diff(self.time_s, prepend=self.time_s[0]).astype("<u4")
        planes = np.ascontiguousarray(np.c_[steps, rounded].T).view(np.uint8).reshape(-1, 4).T
        heading = json.dumps({"first_s": self.time_s[0], "names": self.names})
        return zlib.compress(f"{heading}\n".encode() + planes.tobytes(), 4)

    @classmethod
    def decode(cls, data: bytes) -> "Series":
        """The reverse of ``encode``."""
        try:
            line, _, body = zlib.decompress(data).partition(b"\n")
        except (zlib.error, TypeError) as error:
            raise SpoiltSeriesError(error) from None
        heading = json.loads(line)
        planes = np.frombuffer(body, np.uint8).reshape(4, -1)
        table = np.ascontiguousarray(planes.T).view("<u4").reshape(len(heading["names"]) + 1, -1)
        time_s = heading["first_s"] + np.cumsum(table[0], dtype=float)
        return cls(time_s, tuple(heading["names"]), table[1:].view("<f4").T.astype(float))


NOTHING = Series(np.zeros(0), (), np.zeros((0, 0)))


def joined(parts: Sequence[Series]) -> Series:
    """The rows of all the parts in order of time, with every column that any of them has."""
    parts = [part for part in parts if len(part)]
    if len(parts) < 2:
        return parts[0] if parts else NOTHING
    names = tuple(dict.fromkeys(name for layout in {p.names: 0 for p in parts} for name in layout))
    values = np.concatenate([_in_columns(part, names) for part in parts])
    time_s = np.concatenate([part.time_s for part in parts])
    order = np.argsort(time_s, kind="stable")
    return Series(time_s[order], names, values[order])


@cache
def _not_averaged(names: tuple[str, ...]) -> list[tuple[np.ufunc, Bools]]:
    """Each other way to combine rows, with the columns that it is for."""
    ways = (np.add, SECONDS), (np.fmin, LOW), (np.fmax, HIGH)
    marked = [(way, np.array([it.startswith(prefix) for it in names])) for way, prefix in ways]
    return [(way, columns) for way, columns in marked if columns.any()]


def _in_columns(part: Series, names: tuple[str, ...]) -> Floats:
    if part.names == names:
        return part.values
    places = {name: at for at, name in enumerate(names)}
    values = np.tile([_absent(name) for name in names], (len(part), 1))
    values[:, [places[name] for name in part.names]] = part.values
    return values


def _absent(name: str) -> float:
    return 0.0 if name.startswith(SECONDS) else np.nan
