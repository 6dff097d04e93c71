"""The period that a request asks about."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, NamedTuple

from fastapi import Depends, HTTPException, Query

from service.messages import utc

LATEST_S = 32e9
"""Late in the 30th century: after any record, and a time that every library can still write."""
_FORMS = "ISO 8601, in UTC unless it has an offset, or Unix seconds"


class AskedPeriod(NamedTuple):
    """In Unix time; None where the request leaves it open."""

    start_s: float | None
    end_s: float | None


async def period_in_query(
    start: Annotated[datetime | None, Query(description=_FORMS)] = None,
    end: Annotated[datetime | None, Query(description=_FORMS)] = None,
) -> AskedPeriod:
    """``?start=`` and ``?end=``."""
    start_s, end_s = (
        None if it is None else it.replace(tzinfo=it.tzinfo or UTC).timestamp()
        for it in (start, end)
    )
    if start_s is not None and end_s is not None and end_s <= start_s:
        raise HTTPException(422, "query.end: it must be after start")
    # Nothing is on record outside these times.
    return AskedPeriod(
        *(None if s is None else min(max(s, 1.0), LATEST_S) for s in (start_s, end_s))
    )


Bounds = Annotated[AskedPeriod, Depends(period_in_query)]


def month_of(month: str | None, now_s: float) -> tuple[float, float]:
    """When a month such as ``2026-03``, or the present one, begins and ends in UTC."""
    start = datetime.strptime(month or f"{utc(now_s):%Y-%m}", "%Y-%m").replace(tzinfo=UTC)
    return start.timestamp(), (start + timedelta(days=32)).replace(day=1).timestamp()
