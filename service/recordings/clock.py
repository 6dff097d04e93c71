"""From the time column of a table to seconds."""

import math
from collections.abc import Mapping, Sequence
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Floats
from estimators.samples import DAY_S
from service.recordings.account import Account, Lines, Unreadable, quoted
from service.recordings.dates import Calendar
from service.recordings.local_time import HOUR_S, LocalClock
from service.recordings.numbers import Numbers
from service.recordings.options import TIME_UNITS, ReadOptions
from service.recordings.split_stamps import dates_from, with_fields
from service.recordings.stamps import Kind, kind_of, read_stamps
from service.recordings.table import Column, cell_text, is_text
from service.recordings.writing import EARLIEST_DATE_S

_LABVIEW_EPOCH_S = -2082844800.0
_LATEST_UNIX_S, _LATEST_S = 3e9, 7e9
_SPREADSHEET_1970 = 25569.0
_SERIAL_DAYS = {(25569.0, 73050.0): _SPREADSHEET_1970, (719529.0, 767010.0): 719529.0}
"""The years 1970 to 2100 as spreadsheets and as MATLAB number them, and 1970 in each."""
_TICKS = {(6.3e17, 6.6e17): (-62135596800.0, True), (1.25e17, 1.55e17): (-11644473600.0, False)}
"""This century in the 100 ns ticks of .NET, which are local, and of OPC; and the zero of each."""
_SHORTEST_STEP_S, _LONGEST_STEP_S = 9e-4, 10.0
_ROWS_TO_JUDGE = 500


class Clock:
    """One time column. Its kind, plain numbers or stamps, is taken from its first rows."""

    def __init__(
        self,
        unit: str,
        options: ReadOptions,
        zone: tzinfo | None,
        calendar: Calendar,
        numbers: Numbers,
        account: Account,
    ) -> None:
        self._unit, self._zone = options.time_unit or unit, zone
        self._calendar, self._numbers, self._account = calendar, numbers, account
        self._kind: Kind | None = None
        self._scale: tuple[float, float, bool] | None = None
        self._series: dict[int, LocalClock] = {}
        self._last_shown: dict[int, float] = {}
        self.dated = self._is_recent = self._is_packed = False

    @property
    def is_numeric(self) -> bool:
        """Whether the column has proved to hold plain numbers."""
        return self._kind == Kind.NOTHING

    @property
    def lag_s(self) -> float:
        """See ``LocalClock.lag_s``."""
        return max((series.lag_s for series in self._series.values()), default=0.0)

    def read(
        self,
        parts: Sequence[Column],
        fields: Mapping[str, Column],
        lines: Lines,
        series: dict[int, NDArray[np.intp]],
    ) -> Floats:
        """Seconds, or NaN, from the columns that ``TimeColumns`` names.

        ``series`` gives the rows of each sequence that runs through time on its own.
        """
        if fields.keys() - {"millisecond"}:
            parts = with_fields(parts, fields, self._numbers)
        column = self._joined(*parts) if len(parts) > 1 else parts[0]
        if is_text(column) and self._kind is None:
            self._judge(column, lines)
        if not is_text(column) and column.dtype.kind == "M":
            ticks = column.astype("datetime64[us]")
            time_s = np.where(np.isnat(ticks), np.nan, ticks.astype(np.int64) / 1e6)
            local = np.ones(len(lines), bool)
            self.dated = True
        elif not is_text(column) or not self._kind:
            time_s, is_local = self._from_numbers(column, lines)
            local = np.full(len(lines), is_local)
        else:
            time_s, local = self._from_stamps(column, lines)
        time_s[~(np.abs(time_s) < _LATEST_S)] = np.nan
        if "millisecond" in fields:
            extra = self._numbers.read(fields["millisecond"])[0]
            time_s += np.where((extra >= 0) & (extra < 1000) & (time_s % 1 == 0), extra, 0) / 1000
        self._is_recent = self._is_recent or 2 * (time_s > EARLIEST_DATE_S).sum() > len(time_s)
        if self._is_recent:
            # Loggers and spreadsheets write 1970 or 1899 where they have no time.
            time_s[time_s < EARLIEST_DATE_S] = np.nan
        for key, all_rows in series.items():
            if self._is_packed or (self._kind and self._kind != Kind.DATED):
                rows = all_rows[np.isfinite(time_s[all_rows])]
                time_s[rows] = self._unwrapped(key, time_s[rows])
            elif local.any() and len(rows := all_rows[(local & np.isfinite(time_s))[all_rows]]):
                clock = self._series.setdefault(key, LocalClock(self._zone, self._account))
                time_s[rows] = clock.to_utc(time_s[rows], lines[rows])
                if self._zone is None:
                    self._account.note("the times name no zone and are shown as UTC (--timezone)")
        return time_s

    def _judge(self, column: Column, lines: Lines) -> None:
        if cells := _first_cells(column):
            self._kind = _usual_kind(column)
        if self._kind == Kind.TWO_FIELDS and Kind.MINUTES_SECONDS in map(kind_of, cells):
            self._kind = Kind.MINUTES_SECONDS
        if self._kind == Kind.TWO_FIELDS and self._unit not in ("s", "min"):
            raise Unreadable(
                f"{self._account.place(lines[0])}: {quoted(cells[0])} could be minutes and seconds "
                "or hours and minutes: give --time-unit s or --time-unit min"
            )

    def _from_stamps(self, column: Column, lines: Lines) -> tuple[Floats, NDArray[np.bool_]]:
        stamps = read_stamps(column)
        if self._kind == Kind.DATED:
            self.dated = True
            local = np.isnan(stamps.east_s)
            whole_s = self._calendar.midnights(stamps, lines) - np.where(local, 0, stamps.east_s)
            return whole_s + stamps.seconds, local
        fits = stamps.kind == self._kind
        if self._kind == Kind.MINUTES_SECONDS:
            fits |= stamps.kind == Kind.TWO_FIELDS
        factor = TIME_UNITS[self._unit] if self._kind == Kind.TWO_FIELDS else 1.0
        return np.where(fits, stamps.seconds * factor, np.nan), np.zeros(len(lines), bool)

    def _unwrapped(self, key: int, shown_s: Floats) -> Floats:
        """Count the turns of a clock that shows no date, or no hour."""
        if not len(shown_s):
            return shown_s
        lacks_hours = self._kind == Kind.MINUTES_SECONDS or (
            self._kind == Kind.TWO_FIELDS and self._unit == "s"
        )
        turn_s = HOUR_S if lacks_hours else DAY_S
        # A tag's first time is nearest to that of the first tag, wherever that one has got to.
        before = self._last_shown.get(key, self._last_shown.setdefault(-1, shown_s[0]))
        time_s: Floats = shown_s - turn_s * np.cumsum(
            np.round(np.diff(shown_s, prepend=before) / turn_s)
        )
        self._last_shown[key] = time_s[-1]
        return time_s

    def _from_numbers(self, column: Column, lines: Lines) -> tuple[Floats, bool]:
        values, units = self._numbers.read(column)
        values = np.where(np.abs(values) < 1e20, values, np.nan)
        for unit, rows in units.items():
            self._unit = self._unit or (unit if unit in TIME_UNITS else "")
            if unit != self._unit:
                values[rows] = np.nan
        known = np.flatnonzero(np.isfinite(values))
        if self._scale is None and len(known):
            where = (
                f"{self._account.place(lines[known[0]])}: the time {cell_text(column, known[0])}"
            )
            self._scale = self._judge_scale(values[known], where)
        if self._is_packed:
            return _unpacked(values), False
        factor, origin_s, is_local = self._scale or (1.0, 0.0, False)
        time_s = values * factor + origin_s
        # A count of days in a float64 is good to some microseconds only.
        return np.round(time_s, 3) if is_local else time_s, is_local

    def _judge_scale(self, values: Floats, where: str) -> tuple[float, float, bool]:
        """Seconds to one unit, the time of zero, and whether that is on a wall clock."""
        first = values[:_ROWS_TO_JUDGE]
        middle, steps = float(np.median(first)), np.abs(np.diff(first))
        step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
        if self._unit == "d" or (not self._unit and step < _SHORTEST_STEP_S):
            for (low, high), days_to_1970 in _SERIAL_DAYS.items():
                if low < middle < high:
                    self.dated = True
                    return DAY_S, -days_to_1970 * DAY_S, True
        for (low, high), (origin_s, is_local) in _TICKS.items():
            if not self._unit and low < middle < high:
                self.dated = True
                return 1e-7, origin_s, is_local
        if not self._unit and _is_packed_clock(values):
            self._is_packed = True
            self._account.note("the times were read as a clock without colons, HHMMSS")
            return 1.0, 0.0, False
        for unit in [self._unit] if self._unit else ["s", "ms", "us", "ns"]:
            if EARLIEST_DATE_S < (seconds := middle * TIME_UNITS[unit]) < _LATEST_S:
                self.dated = True
                from_1904 = seconds > _LATEST_UNIX_S
                return TIME_UNITS[unit], _LABVIEW_EPOCH_S if from_1904 else 0.0, False
        in_seconds = _SHORTEST_STEP_S <= step < _LONGEST_STEP_S and middle < EARLIEST_DATE_S
        if not self._unit and not in_seconds:
            raise Unreadable(
                f"{where} goes in steps of {step:g}, and its unit is not stated: give --time-unit "
                f"with one of {', '.join(TIME_UNITS)}"
            )
        if not self._unit:
            self._account.note("the times name no unit and were taken as seconds (--time-unit)")
        factor = TIME_UNITS[self._unit or "s"]
        far = abs(middle * factor) > EARLIEST_DATE_S
        return factor, -math.floor(middle * factor) if far else 0.0, False

    def _joined(self, date: Column, time: Column) -> Column:
        """One stamp from a date column and a time column."""
        import pyarrow.compute as pc

        if is_text(time) and _usual_kind(time) == Kind.TWO_FIELDS and self._unit != "s":
            time = with_fields([time], {}, self._numbers)[0]
        if is_text(time) and _usual_kind(time) != Kind.TIME_OF_DAY:
            return time
        if is_text(date) and _usual_kind(date) == Kind.DATED:
            # A report may give the date only where it changes.
            if is_text(time) and 2 * len(_first_cells(date)) < len(_first_cells(time)):
                return time
            # Spreadsheets hold a date as its midnight.
            day = pc.replace_substring_regex(date, r"[ T]0?0:00(:00(\.0*)?)?\s*$", "")
            return pc.binary_join_element_wise(day, time, " ") if is_text(time) else time
        if is_text(date) or date.dtype.kind != "M":
            days = self._numbers.read(date)[0]
            if ((days > 19_000_000) & (days < 22_000_000)).any():
                return self._joined(_packed_dates(np.where(np.isinf(days), np.nan, days)), time)
            days = days - _SPREADSHEET_1970
            days[~((days > 0) & (days * DAY_S < _LATEST_S))] = np.nan
            if np.isnan(days).all():
                return time
            date = np.floor(days).astype("datetime64[D]")
        if is_text(time):
            stamps = read_stamps(time)
            time = np.where(stamps.kind == Kind.TIME_OF_DAY, stamps.seconds, np.nan)
        return time if time.dtype.kind == "M" else date + np.round(time * 1e6).astype("m8[us]")


def _packed_dates(yyyymmdd: Floats) -> Column:
    fields = {"year": yyyymmdd // 10000, "month": yyyymmdd // 100 % 100, "day": yyyymmdd % 100}
    return dates_from(fields)


def _unpacked(hhmmss: Floats) -> Floats:
    return hhmmss // 10000 * HOUR_S + hhmmss // 100 % 100 * 60 + hhmmss % 100


def _is_packed_clock(values: Floats) -> bool:
    """Whether numbers go from 130059 to 130100, as no count of seconds does."""
    shown = values[np.diff(values, prepend=np.nan) != 0]
    fits = (shown >= 0) & (shown < 240000) & (shown % 100 < 60) & (shown % 10000 < 6000)
    steps = np.abs((np.diff(_unpacked(shown)) + DAY_S / 2) % DAY_S - DAY_S / 2)
    turns = np.diff(shown // 100) != 0
    if not (fits.all() and turns.any() and not turns.all()):
        return False
    return bool(np.median(steps[turns]) < 1.5 * np.median(steps[~turns]))


def _first_cells(column: Column) -> list[str]:
    return [cell for cell in column[:_ROWS_TO_JUDGE].to_pylist() if cell.strip()]


def _usual_kind(column: Column) -> Kind:
    return Kind(int(np.bincount([kind_of(c) for c in _first_cells(column)] or [0]).argmax()))
