"""A second file with each site's calibration and open alarms, in case the database is damaged.

It also shows damage that SQLite cannot see: a database that was emptied, or whose log was cut.
"""

import logging
import sqlite3
import threading
from collections.abc import Container, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from service.errors import InputError
from service.store import damage, salvage, schema
from service.store.rows import Row
from service.threads import give_way

NAME = "second-copy.db"
TABLES = ("alarm", "monitor")

log = logging.getLogger(__name__)


class SecondCopy:
    """Follows the database's commits on a thread of its own, so that no alarm waits for it."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / NAME
        self._wanted: dict[tuple[str, str], Row] = {}
        self._written: dict[tuple[str, str], Row] = {}
        self._connection: sqlite3.Connection | None = None
        self._due = self._failing = False
        self._lock = threading.Lock()
        self._writer = ThreadPoolExecutor(1, "second copy", give_way)

    def read(self) -> list[Row]:
        """The rows that are sound. Call it before the first ``update``."""
        return [row for table in TABLES for row in salvage.sound_rows(self._path, table)]

    def update(self, committed: Iterable[Row]) -> None:
        """Take changes that the database has; the first call gives all that the file is to hold."""
        changes = [row for row in committed if row.table in TABLES]
        with self._lock:
            for row in changes:
                if row.vital:
                    self._wanted[row.table, row.id] = row
                else:
                    self._wanted.pop((row.table, row.id), None)
            if (changes or self._failing) and not self._due:
                self._due = True
                self._writer.submit(self._write)

    def close(self) -> None:
        """Write what is left."""
        self._writer.shutdown()
        self._disconnect()

    def _write(self) -> None:
        with self._lock:
            wanted, self._due = dict(self._wanted), False
        try:
            try:
                self._commit(wanted)
            except (sqlite3.Error, InputError) as error:
                if isinstance(error, sqlite3.Error) and not damage.is_damage(error):
                    raise
                self._disconnect()
                damage.remove(self._path)
                self._commit(wanted)
        except (sqlite3.Error, OSError) as error:
            if not self._failing:
                log.error("Cannot write %s: %s", self._path, error)
            self._disconnect()
            self._failing = True
        else:
            self._failing = False

    def _commit(self, wanted: dict[tuple[str, str], Row]) -> None:
        if self._connection is None or not self._path.exists():
            self._disconnect()
            self._connection, self._written = schema.open_for_writing(self._path), {}
            damage.check(self._connection)
            for table in TABLES:  # In one transaction with the rows that take their place.
                self._connection.execute(f"DELETE FROM {table}")
        gone = [Row(*key, None) for key in self._written if key not in wanted]
        new = [row for key, row in wanted.items() if self._written.get(key) is not row]
        schema.commit(self._connection, [*gone, *new])
        self._written = wanted

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def require_nothing_lost(
    connection: sqlite3.Connection, loaded: Container[tuple[str, str]], copied: Iterable[Row]
) -> None:
    """Raise if the database is behind its second copy, which is only ever written after it."""
    for row in copied:
        stored, wanted = salvage.stored_revision(connection, row), salvage.revision_of(row)
        # An alarm may have been closed since, but only by a later revision.
        if stored is None or stored < wanted + ((row.table, row.id) not in loaded):
            raise sqlite3.DatabaseError("it has lost rows that its second copy holds")
