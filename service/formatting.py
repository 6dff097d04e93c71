"""Numbers, times and lists as people read them: in messages, in the terminal and in reports.

The page has the same rules in ``format.js``.
"""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

_LARGE_UNITS = ((86400, "d", 3600, "h"), (3600, "h", 60, "min"), (60, "min", 1, "s"))
_MOST_DECIMALS = 9
_MOST_LISTED = 12


def decimals_for(size: float, digits: int) -> int:
    """The decimals that give numbers as large as ``size`` this many significant digits."""
    if not size or not math.isfinite(size):
        return 0
    return min(max(digits - 1 - math.floor(math.log10(abs(size))), 0), _MOST_DECIMALS)


def significant(value: float, digits: int = 3, size: float | None = None) -> str:
    """Without an exponent, and without grouping: "1,250" is read in two ways.

    ``size`` sets the decimals, by default the value's own.
    """
    return f"{value:z.{decimals_for(size or value, digits)}f}"


def duration(seconds: float, space: str = " ") -> str:
    """In the two largest units that it fills. ``space`` stands between a number and its unit."""
    whole = round(seconds)
    for size, name, rest_size, rest_name in _LARGE_UNITS:
        if whole >= size:
            parts = ((whole // size, name), (whole % size // rest_size, rest_name))
            return " ".join(f"{count}{space}{unit}" for count, unit in parts if count)
    return f"{significant(seconds, 2)}{space}s"


def moment(time: datetime | float) -> str:
    """An instant, or Unix time, to the second in UTC."""
    instant = time if isinstance(time, datetime) else datetime.fromtimestamp(time, UTC)
    return f"{instant.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def iso_8601(instant: datetime) -> str:
    """For programs: to the millisecond in UTC."""
    return instant.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def counted(count: int, noun: str) -> str:
    """Such as "1 pipe" or "2 ends"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def first_few(items: Sequence[str]) -> str:
    """A list that stays short: the rest is only counted."""
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
