"""The database behind one writer thread, so that no caller ever waits for the disk.

While the disk is full, changes wait in memory. What a restart depends on is held in memory
anyway, and goes into the new file when a damaged one is set aside; for damage that is found at a
start, there is a second copy on the disk.
"""

import logging
import math
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from estimators.samples import Block
from service.errors import InputError
from service.messages import Alarm, AlarmMessage
from service.store import damage, history, rows, salvage, schema
from service.store.historian import Historian
from service.store.history import AlarmQuery
from service.store.rows import LeakTestRecord, MonitorRecord, Notice, Row
from service.store.second_copy import SecondCopy, require_nothing_lost
from service.threads import give_way

RETRY_S = 1.0
HOUSEKEEPING_S = 3600.0
HUNG_AFTER_S = 30.0
MAX_UNSAVED_HISTORY = 10_000

log = logging.getLogger(__name__)
T = TypeVar("T")


@dataclass
class Remembered:
    """What the database held of one site."""

    alarms: list[Alarm] = field(default_factory=list)
    """The open ones."""
    outbox: list[AlarmMessage] = field(default_factory=list)
    monitor: MonitorRecord | None = None
    notices: list[Notice] = field(default_factory=list)


class Store:
    """One data directory, held against other daemons until ``close``. Thread-safe."""

    def __init__(self, directory: Path, retention_s: float) -> None:
        self.path = directory / schema.DATABASE_NAME
        self.retention_s = retention_s
        self._failure: str | None = None
        self._busy_since_s = math.inf
        self.last_damage = damage.unacknowledged_notice(self.path)
        """What became of the last damaged file, until an operator has acknowledged that."""
        self._told_of_damage: set[str] = set()
        self._changed = threading.Condition()
        self._unsaved: dict[tuple[str, str], Row] = {}
        self._vital: dict[tuple[str, str], Row] = {}
        self._next_commit = _pending()
        self._awaited = self._closing = False
        self._suspicion: Exception | None = None
        self._connection: sqlite3.Connection | None = None
        self._epoch_offset_s = time.time() - time.monotonic()
        self._packer = ThreadPoolExecutor(1, "samples", give_way)
        self._second_copy = SecondCopy(directory)
        self._lock = _lock(directory)
        try:
            self._load()
            self.historian = Historian(directory, self._tell_of_damage)
        except BaseException:
            self._disconnect()
            self._lock.close()
            raise
        self._second_copy.update(self._vital.values())
        self._writer = threading.Thread(target=self._write_until_closed, name="store", daemon=True)
        self._writer.start()

    @property
    def write_problem(self) -> str | None:
        """Why changes are not reaching the disk."""
        hangs = time.monotonic() - self._busy_since_s > HUNG_AFTER_S
        if not (cause := self._failure or (hangs and "the disk hangs")):
            return None
        return (
            f"Cannot write {self.path} ({cause}). Alarms still go out, but a restart "
            "would lose what has happened since: free disk space or mend the disk."
        )

    def remembered(self, site: str) -> Remembered:
        """What a site needs to go on where it stopped."""
        with self._changed:
            vital = [(row.table, row.values[-1]) for row in self._vital.values() if row.values]
        found = Remembered()
        # Cheaper than parsing every other site's documents at each site's start.
        mark = MonitorRecord(site=site, state={}).model_dump_json(include={"site"})[1:-1]
        for table, document in vital:
            if mark in document:
                match rows.DOCUMENTS[table].model_validate_json(document):
                    case Alarm() as alarm if alarm.site == site:
                        found.alarms.append(alarm)
                    case AlarmMessage() as message if message.site == site:
                        found.outbox.append(message)
                    case MonitorRecord() as record if record.site == site:
                        found.monitor = record
                    case Notice() as notice if notice.site == site:
                        found.notices.append(notice)
        return found

    def sites_with_open_alarms(self) -> set[str]:
        """Their ids, whether they run or not."""
        with self._changed:
            vital = list(self._vital.values())
        return {row.values[0] for row in vital if row.table == "alarm" and row.values}

    def acknowledge_damage(self) -> None:
        """A later start need not tell of the damage again."""
        self.last_damage = None
        damage.withdraw_notice(self.path)

    def news_of_damage(self, site: str) -> str | None:
        """``last_damage``, once for each site."""
        if self.last_damage is None or site in self._told_of_damage:
            return None
        self._told_of_damage.add(site)
        return self.last_damage

    def save(self, changes: Iterable[Row]) -> Future[bool]:
        """Commit the changes together. The result is False if they could only be kept for later."""
        with self._changed:
            for row in changes:
                key = row.table, row.id
                self._unsaved[key] = row
                if row.vital:
                    self._vital[key] = row
                else:
                    self._vital.pop(key, None)
            self._awaited = True
            self._changed.notify()
            return self._next_commit

    def save_samples(
        self, alarm_id: str, sensor_ids: Sequence[str], samples: Block
    ) -> Future[bool]:
        """Add to an alarm's raw samples. Alarms take turns: a lost source raises many at once."""

        def pack_and_save() -> bool:
            for part in rows.samples_rows(alarm_id, sensor_ids, samples):
                if not self.save([part]).result():
                    with self._changed:  # They are too large to wait in memory for the disk.
                        self._unsaved.pop((part.table, part.id), None)
                    return False
            return True

        return self._packer.submit(pack_and_save)

    def alarms(self, query: AlarmQuery) -> list[Alarm]:
        """Alarms, newest first, with those that the disk has yet to take. Blocks."""
        with self._changed:
            waiting = [row.values for row in self._unsaved.values() if row.table == "alarm"]
        stored = self._read(lambda connection: history.read_alarms(connection, query)) or []
        unsaved = [Alarm.model_validate_json(values[-1]) for values in waiting if values]
        alarms = {alarm.id: alarm for alarm in (*stored, *filter(query.admits, unsaved))}
        return sorted(alarms.values(), key=history.age_order, reverse=True)[: query.limit]

    def samples(self, alarm_id: str, sensor_ids: Sequence[str]) -> Block | None:
        """An alarm's raw samples. Blocks."""
        segments = []
        for data in self._read(lambda connection: history.read_samples(connection, alarm_id)) or ():
            try:
                segments.append(rows.decode_samples(data, sensor_ids))
            except rows.SpoiltSamplesError as error:
                log.error("Some samples of alarm %s are damaged: %s", alarm_id, error)
        return rows.in_order(segments) if segments else None

    def leak_tests(self, site: str, start_s: float, end_s: float) -> list[LeakTestRecord]:
        """The site's leak tests that began in a period, oldest first. Blocks."""
        return self._read(lambda it: history.read_leak_tests(it, site, start_s, end_s)) or []

    def close(self) -> None:
        """Write what is left, and release the directory."""
        self._packer.shutdown()
        self.historian.close()
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._writer.join()
        self._disconnect()
        self._second_copy.close()
        self._lock.close()
        self._next_commit.set_result(False)

    def _tell_of_damage(self, notice: str) -> None:
        log.error(notice)
        self.last_damage = f"{self.last_damage or ''} {notice}".lstrip()
        self._told_of_damage = set()
        damage.post_notice(self.path, self.last_damage)

    def _load(self) -> None:
        copied = self._second_copy.read()
        emptied = self.path.is_file() and not self.path.stat().st_size
        try:
            self._connection = schema.open_for_writing(self.path)
            if emptied:
                raise sqlite3.DatabaseError("it was empty")
            self._read_vital(self._connection)
            require_nothing_lost(self._connection, self._vital, copied)
        except (sqlite3.Error, ValueError) as error:
            try:
                if damage.is_damage(error):
                    self._read_vital(self._replace(error, copied, tuple(schema.COLUMNS)))
                elif self.path.exists():
                    self._load_without_writing()
            except (sqlite3.Error, OSError, ValueError) as second:
                raise InputError(
                    f"{self.path}: cannot be used ({second}): check the disk and the file's "
                    "permissions, or move the file away to start afresh"
                ) from None

    def _load_without_writing(self) -> None:
        """On a full disk even a reader fails, unless it does without the shared-memory file."""
        with closing(schema.open_existing(self.path)) as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            if schema.version_of(connection, self.path):
                self._read_vital(connection)

    def _read_vital(self, connection: sqlite3.Connection) -> None:
        """Also from a database that a full disk has kept from being migrated."""
        damage.check(connection)
        vital = {}
        for table in filter(schema.tables_of(connection).__contains__, rows.DOCUMENTS):
            condition = "WHERE closed_s IS NULL" if table == "alarm" else ""
            cursor = connection.execute(f"SELECT * FROM {table} {condition} ORDER BY rowid")
            for columns in schema.by_name(cursor):
                row = salvage.checked_row(table, columns)
                vital[table, row.id] = row._replace(vital=True)
        self._vital = vital

    def _read(self, reader: Callable[[sqlite3.Connection], T]) -> T | None:
        writer = self._connection
        try:
            with closing(schema.open_existing(self.path)) as connection:
                return reader(connection)
        except (sqlite3.Error, ValueError) as error:
            log.error("Cannot read %s: %s", self.path, damage.first_line(error))
            # Without a writer the file may have no tables yet; with another, it is a new file.
            if damage.is_damage(error) and writer is not None and writer is self._connection:
                self._suspicion = error
            return None

    def _write_until_closed(self) -> None:
        housekeeping_due, closing_now, checker = 0.0, False, None
        while not closing_now:
            with self._changed:
                self._changed.wait_for(lambda: self._awaited or self._closing, RETRY_S)
                batch, closing_now, self._awaited = dict(self._unsaved), self._closing, False
                commit, self._next_commit = self._next_commit, _pending()
            saved = self._attempt(schema.commit, batch.values())
            self._settle(batch, saved)
            commit.set_result(saved)
            if saved:
                self._second_copy.update(batch.values())
            if time.monotonic() > housekeeping_due:
                housekeeping_due = time.monotonic() + HOUSEKEEPING_S
                self._attempt(history.prune, self._trusted_time_s() - self.retention_s)
                checker = threading.Thread(target=self._read, args=[damage.check], daemon=True)
                checker.start()
        # Only the last connection to close folds the log into the file.
        if checker is not None:
            checker.join()

    def _trusted_time_s(self) -> float:
        """A wall clock that leaps ahead must not take the history with it."""
        return min(time.time(), self._epoch_offset_s + time.monotonic())

    def _attempt(self, work: Callable[[sqlite3.Connection, T], None], argument: T) -> bool:
        self._busy_since_s = time.monotonic()
        try:
            work(self._sound_connection(), argument)
        except (sqlite3.Error, OSError, ValueError, InputError) as error:
            if damage.is_damage(error):
                self._suspicion = error
            elif self._failure is None:
                self._failure = str(error)
                log.error(self.write_problem)
            return False
        finally:
            self._busy_since_s = math.inf
        return True

    def _sound_connection(self) -> sqlite3.Connection:
        if self._connection and not self.path.exists():
            self._suspicion = FileNotFoundError("the file has vanished")
        if self._suspicion:
            with self._changed:
                vital = list(self._vital.values())
            # Memory has all the rest, whole and in order.
            self._replace(self._suspicion, vital, ("alarm", "leak_test", "samples"))
        if self._connection is None:
            self._connection = schema.open_for_writing(self.path)
        return self._connection

    def _settle(self, batch: dict[tuple[str, str], Row], saved: bool) -> None:
        """Forget what was written; of what was not, keep all that is vital and some history."""
        if saved and batch and self._failure:
            self._failure = None
            log.info("%s is being written again", self.path)
        if saved:
            finished = list(batch)
        else:
            spare = [key for key, row in batch.items() if not row.vital]
            finished = spare[:-MAX_UNSAVED_HISTORY]
        with self._changed:
            for key in finished:
                if self._unsaved.get(key) is batch[key]:
                    del self._unsaved[key]

    def _replace(
        self, error: Exception, sound: Sequence[Row], tables: Sequence[str]
    ) -> sqlite3.Connection:
        """Begin a new file with the ``sound`` rows, and add what the old one's tables yield."""
        self._disconnect()
        aside, self.last_damage = damage.set_aside(self.path, damage.first_line(error))
        self._suspicion, self._told_of_damage = None, set()
        with self._changed:
            self._unsaved = {**self._vital, **self._unsaved}
        log.error(self.last_damage)
        self._connection = schema.open_for_writing(self.path)
        schema.commit(self._connection, sound)
        salvage.salvage(aside, self._connection, tables)
        return self._connection

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def _pending() -> Future[bool]:
    """A result that many may wait for, so none of them can cancel it."""
    future: Future[bool] = Future()
    future.set_running_or_notify_cancel()
    return future


def _lock(directory: Path) -> sqlite3.Connection:
    """SQLite's own lock works on every platform, and goes when its process dies."""
    lock = None
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = sqlite3.connect(directory / "daemon.lock", timeout=1.0, check_same_thread=False)
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except (sqlite3.Error, OSError) as error:
        if lock is not None:
            lock.close()
        busy = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
        cause = "another pipeleak is using it" if busy else f"cannot be written ({error})"
        raise InputError(f"{directory}: {cause}: choose another with --data-dir") from None
    return lock
