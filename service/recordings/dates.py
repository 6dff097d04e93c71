"""Which of day, month and year comes first in a file with dates such as 02/03/2026."""

import math
from datetime import date
from itertools import pairwise

import numpy as np

from estimators.arrays import Floats
from estimators.samples import DAY_S
from service.recordings.account import Account, Lines, Unreadable
from service.recordings.date_text import readings
from service.recordings.options import DATE_ORDERS
from service.recordings.stamps import Stamps

_UNBROKEN_S = 3600.0
"""Days join up if no gap between them is longer than one row of an hourly log."""
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def _midnight_s(text: str, order: str | None) -> float:
    """Seconds from 1970 to the start of a date; NaN if there is no such date."""
    day = readings(text).get("") or readings(text).get(order or "")
    return math.nan if day is None else (day - date(1970, 1, 1)).days * DAY_S


class Calendar:
    """Reads dates in one order, and keeps what is needed to judge that order afterwards."""

    def __init__(self, order: str | None) -> None:
        self.order, self._given = order, order is not None
        self._days: dict[str, tuple[int, float, float]] = {}
        """For each doubtful date: its rows, and its earliest and latest second."""
        self._first = "", 0

    def midnights(self, stamps: Stamps, lines: Lines) -> Floats:
        """The start of each row's day [s from 1970]; NaN where there is none."""
        doubtful = [bool(readings(text)) and "" not in readings(text) for text in stamps.dates]
        if not self._given and any(doubtful):
            starts = np.flatnonzero(np.diff(stamps.date, prepend=-1))
            lengths = np.diff(starts, append=len(lines))
            earliest = np.minimum.reduceat(stamps.seconds, starts)
            latest = np.maximum.reduceat(stamps.seconds, starts)
            for run in np.flatnonzero(np.array(doubtful)[stamps.date[starts]]):
                text = stamps.dates[stamps.date[starts[run]]]
                if not self._days:
                    self._first = text, int(lines[starts[run]])
                rows, low, high = self._days.get(text, (0, math.inf, -math.inf))
                span = min(low, earliest[run]), max(high, latest[run])
                self._days[text] = rows + lengths[run], *span
            self.order = self.order or self._possible()[0]
        return np.array([_midnight_s(text, self.order) for text in stamps.dates])[stamps.date]

    def verdict(self, account: Account) -> tuple[str | None, bool]:
        """The order that the whole file shows, and whether the dates are then certain."""
        if not self._days:
            return self.order, True
        orders = self._possible()
        starts = {tuple(_midnight_s(day, order) for day in self._days) for order in orders}
        if len(starts) == 1:
            return orders[0], True
        written, line = self._first
        doubt = (
            f"{account.place(line)}: the date {written} could be "
            f"{' or '.join(_WORDS[order] for order in orders)}"
        )
        mend = f"give {' or '.join(f'--date-order {order}' for order in orders)}"
        if len(self._days) == 1:
            account.note(f"{doubt}. Only the recording's date depends on it: {mend}")
            return self.order, False
        unbroken = [order for order in orders if self._longest_gap(order) <= _UNBROKEN_S]
        if len(unbroken) != 1:
            raise Unreadable(f"{doubt}: {mend}")
        account.note(f"dates were read {_WORDS[unbroken[0]]}, as only then do the days join up")
        return unbroken[0], True

    def _possible(self) -> list[str]:
        """The orders under which the most rows have a real date."""
        real = {
            order: sum(seen[0] for day, seen in self._days.items() if order in readings(day))
            for order in DATE_ORDERS
        }
        best = [order for order in DATE_ORDERS if real[order] == max(real.values())]
        # No country writes the month first with points.
        has_points = self._first[0].count(".") > 1
        return [order for order in best if not (order == "mdy" and has_points)] or best

    def _longest_gap(self, order: str) -> float:
        spans = sorted(
            (start + low, start + high)
            for day, (_, low, high) in self._days.items()
            if math.isfinite(start := _midnight_s(day, order))
        )
        return max((after[0] - before[1] for before, after in pairwise(spans)), default=0.0)
