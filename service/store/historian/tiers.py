"""The history's file: each site's series at three steps, in chunks of some hundred rows."""

import logging
import math
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimators import samples
from service.site.serving import StorageTable
from service.store import salvage, schema
from service.store.historian.series import NOTHING, Series, SpoiltSeriesError, joined

NAME = "history.db"
APPLICATION_ID = 0x504C4B48  # "PLKH"
MIGRATIONS = (
    """
    CREATE TABLE chunk (
        site TEXT NOT NULL, step_s INTEGER NOT NULL, start_s INTEGER NOT NULL,
        first_s REAL NOT NULL, last_s REAL NOT NULL, data BLOB NOT NULL,
        UNIQUE (site, step_s, start_s)
    );
    CREATE INDEX chunk_by_age ON chunk (step_s, start_s);
    """,
)
FORMAT = schema.Format(APPLICATION_ID, MIGRATIONS)
DAY_S = int(samples.DAY_S)
"""Whole, as the steps and the starts of chunks are."""
_DEFAULTS = StorageTable()

log = logging.getLogger(__name__)


class Tier(NamedTuple):
    """A step, and how much time one chunk spans: a whole number of the next tier's steps."""

    step_s: int
    chunk_s: int


SECOND, MINUTE, QUARTER = TIERS = Tier(1, 600), Tier(60, 6 * 3600), Tier(900, 4 * DAY_S)
"""The last is what a month's report or a year's trend reads, and the longest that replay takes."""


@dataclass(frozen=True)
class Limits:
    """How much is kept. Time counts only while a site runs, so a wrong clock erases nothing."""

    fine_s: float = _DEFAULTS.fine_history
    coarse_s: float = _DEFAULTS.coarse_history
    size_bytes: int = _DEFAULTS.history_size


def open_for_writing(path: Path) -> sqlite3.Connection:
    """A power cut may cost the last commits, as it costs what was not yet written."""
    connection = schema.open_for_writing(path, FORMAT, shrinks=True)
    connection.execute("PRAGMA synchronous = NORMAL")
    return connection


def add(connection: sqlite3.Connection, site: str, seconds: Series) -> None:
    """Merge rows of one second into each tier.

    A coarser row is made anew from the finer chunk each time, so that no rounding adds up.
    """
    changed = seconds
    for tier in TIERS:
        chunks = []
        for start_s in np.unique(changed.time_s // tier.chunk_s) * tier.chunk_s:
            end_s = start_s + tier.chunk_s
            old, new = joined(list(read(connection, site, tier, start_s, end_s))), changed
            new = new.between(start_s, end_s)
            chunk = joined([old, new]).thinned(1) if tier is SECOND else new.replacing(old)
            write(connection, site, tier, chunk)
            chunks.append(chunk)
        if tier is SECOND:
            changed = joined(chunks).with_extremes().thinned(MINUTE.step_s)
        elif tier is MINUTE:
            changed = joined(chunks).thinned(QUARTER.step_s)


def write(connection: sqlite3.Connection, site: str, tier: Tier, chunk: Series) -> None:
    """Store rows that lie within one chunk, in the place of what it held."""
    first_s, last_s = chunk.time_s[[0, -1]].tolist()
    start_s = int(first_s // tier.chunk_s * tier.chunk_s)
    connection.execute(
        "INSERT OR REPLACE INTO chunk VALUES (?, ?, ?, ?, ?, ?)",
        (site, tier.step_s, start_s, first_s, last_s, chunk.encode()),
    )


def read(
    connection: sqlite3.Connection, site: str, tier: Tier, start_s: float, end_s: float
) -> Iterator[Series]:
    """A tier's rows in a period, a chunk at a time. A spoilt chunk is a gap."""
    for (data,) in connection.execute(
        "SELECT data FROM chunk WHERE site = ? AND step_s = ? AND start_s > ? AND start_s < ? "
        "ORDER BY start_s",
        (site, tier.step_s, start_s - tier.chunk_s, end_s),
    ):
        try:
            yield Series.decode(data).between(start_s, end_s)
        except SpoiltSeriesError as error:
            log.error("A stretch of the history is damaged: %s", error, extra={"site": site})
            yield NOTHING


def extent(connection: sqlite3.Connection, site: str, tier: Tier) -> tuple[float, float]:
    """When a tier's first row begins and its last ends; without rows, infinities."""
    where = "FROM chunk WHERE site = ?1 AND step_s = ?2 ORDER BY start_s"
    first_s, last_s = connection.execute(
        f"SELECT (SELECT first_s {where} LIMIT 1), (SELECT last_s {where} DESC LIMIT 1)",
        (site, tier.step_s),
    ).fetchone()
    return (math.inf, -math.inf) if first_s is None else (first_s, last_s + tier.step_s)


def finest_since(connection: sqlite3.Connection, site: str, start_s: float) -> Tier:
    """The finest tier that has lost nothing since a time which a coarser one still holds."""
    firsts = [extent(connection, site, tier)[0] for tier in TIERS]
    for at, tier in enumerate(TIERS[:-1]):
        coarser = zip(TIERS[at + 1 :], firsts[at + 1 :], strict=True)
        if firsts[at] <= start_s or all(firsts[at] <= s + it.step_s - 1 for it, s in coarser):
            return tier
    return QUARTER


def forget_old(connection: sqlite3.Connection, limits: Limits) -> None:
    """Keep each site's newest chunks, as many as span the time to be kept."""
    sites = connection.execute("SELECT DISTINCT site FROM chunk").fetchall()
    for (site,) in sites:
        for tier in TIERS:
            kept_s = limits.fine_s if tier is SECOND else max(limits.coarse_s, limits.fine_s)
            connection.execute(
                "DELETE FROM chunk WHERE rowid IN (SELECT rowid FROM chunk WHERE site = ? AND "
                "step_s = ? ORDER BY start_s DESC LIMIT -1 OFFSET ?)",
                (site, tier.step_s, math.ceil(kept_s / tier.chunk_s) + 1),
            )


def fit(connection: sqlite3.Connection, size_bytes: int) -> bool:
    """Give up the oldest detail until the file is small enough. Returns whether any went.

    Seconds go first, down to the last day; then minutes; then that day; then quarter hours. The
    chunks that are being written are the last of each tier, and stay.
    """
    shortened = False
    for tier, spared_s in (
        (SECOND, DAY_S),
        (MINUTE, DAY_S),
        (SECOND, 0),
        (MINUTE, 0),
        (QUARTER, 0),
    ):
        while _used_bytes(connection) > size_bytes:
            gone = connection.execute(
                "DELETE FROM chunk WHERE step_s = ?1 "
                "AND start_s = (SELECT min(start_s) FROM chunk WHERE step_s = ?1) "
                "AND start_s < (SELECT max(start_s) FROM chunk WHERE step_s = ?1) - ?2",
                (tier.step_s, spared_s),
            )
            if not gone.rowcount:
                break
            shortened = True
    return shortened


def release_free_pages(connection: sqlite3.Connection) -> None:
    """Hand them back to the disk. Not within a transaction."""
    connection.executescript("PRAGMA incremental_vacuum")


def take_over(damaged: Path, connection: sqlite3.Connection) -> None:
    """Copy every chunk of a damaged file that can still be read."""
    tiers = {tier.step_s: tier for tier in TIERS}
    for row in salvage.readable_rows(damaged, "chunk"):
        try:
            site, tier, chunk = str(row["site"]), tiers[row["step_s"]], Series.decode(row["data"])
        except (SpoiltSeriesError, KeyError):
            continue
        with connection:
            write(connection, site, tier, chunk)


def _used_bytes(connection: sqlite3.Connection) -> int:
    pages, free, size = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return int((pages - free) * size)
