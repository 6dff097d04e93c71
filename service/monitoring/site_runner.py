"""One running site on the event loop: source -> monitor -> alarms -> store -> outputs."""

import asyncio
import logging
import math
import time
import zlib
from collections.abc import Callable, Coroutine, Iterable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any, TypeVar

from estimators.monitor import Monitor
from estimators.reports import (
    Event,
    EvidenceReady,
    FaultCleared,
    FaultRaised,
    LeakRaised,
    LeakUpdated,
)
from estimators.samples import Block
from service.alarms import life
from service.alarms.book import AlarmBook, now
from service.alarms.life import AUTOMATIC, NotAllowedError, Signature
from service.messages import MAYBE_LEAKS, Alarm, Evidence, Leak, SiteStatus
from service.monitoring import views
from service.monitoring.leak_tester import LeakTester
from service.monitoring.links import Links
from service.monitoring.recorder import Recorder
from service.monitoring.sample_keeper import SampleKeeper
from service.monitoring.start import start_monitor
from service.monitoring.watch import BusyError, Outcome, Watch
from service.outputs.outbox import committed
from service.outputs.protocol import Origin
from service.store import rows
from service.store.store import Store

TICK_S = 1.0
USUAL_BLOCK_S = 0.1
ACQUISITION_PAUSE_S = 5.0
LIVE_FOR_S = 6.0
STALLED_AFTER_S = 30.0
"""Values stop counting as live well before a pause is worth an alarm and a restart."""
CALL_TIMEOUT_S = 10.0
SETTLED_AFTER_S = 60.0
"""After a start or a failure, how long the monitor runs before its silence clears an alarm."""
SETTLED_AFTER_ROWS = 30
"""The same for a slow source, of which the monitor has seen next to nothing after a minute."""

log = logging.getLogger(__name__)
T = TypeVar("T")


class SiteRunner:
    """Starts at once, and runs until ``stop``. Use it only on the event loop."""

    def __init__(self, links: Links, store: Store, executor: Executor) -> None:
        self.links, self.site, self._store = links, links.site, store
        self.errors = 0
        self._log = logging.LoggerAdapter(log, {"site": self.site.id})
        remembered = store.remembered(self.site.id)
        start = start_monitor(self.site, remembered.monitor, links.calibration, executor)
        self._calibration_taken = start.calibration_taken
        self.book = AlarmBook(self.site, remembered.alarms)
        links.outputs.start(
            Origin(self.status, store, remembered, list(map(life.message_of, remembered.alarms)))
        )
        self._records = remembered.monitor.revision if remembered.monitor else 0
        self._samples = SampleKeeper(self.book, store)
        self._failed_s = self._overloaded_s = time.monotonic()
        """When that last happened; a start counts, as their alarms may stand from before it."""
        self._rows_dropped = self._rows_fed_at_failure = 0
        self._offered_s = -math.inf
        """When the monitor was given the oldest block that it may not have taken yet."""
        self._stopping = False
        self._tasks: set[asyncio.Task[None]] = set()

        self.book.end_test(AUTOMATIC._replace(reason="The monitor was restarted."))
        self.book.follow(start.monitor.leaks)
        if start.problem:
            self.book.raise_condition("calibration", None, start.problem)
        loop = asyncio.get_running_loop()

        def deliver(outcome: Outcome) -> None:
            with suppress(RuntimeError):  # A thread that was given up on can outlive the loop.
                loop.call_soon_threadsafe(self._take, outcome)

        longest_gap_s = links.acquisition.longest_pause_s + LIVE_FOR_S
        recorder = Recorder(self.site, store.historian, longest_gap_s)
        self.watch = Watch(self.site, start.monitor, executor, recorder, deliver)
        self.tester = LeakTester(self.book, self.watch, self._call, self._test_changed)
        self._review_damage()
        self._commit()
        _spawn(self._tasks, self._acquire())
        _spawn(self._tasks, self._tick_for_ever())

    @property
    def open_alarms(self) -> Mapping[str, Alarm]:
        """By id."""
        return self.book.open

    @property
    def advancing(self) -> bool:
        """Whether the monitor has not stalled."""
        return self._overdue_s() < STALLED_AFTER_S

    @property
    def live(self) -> bool:
        """Whether the monitor's values are those of the present."""
        return self._overdue_s() < min(LIVE_FOR_S, STALLED_AFTER_S)

    def status(self) -> SiteStatus:
        """The site now."""
        line = self.watch.status
        return views.status(self.book, line, self.links, self.tester.running, live=self.live)

    async def stop(self) -> None:
        """Save the monitor's state, let the last alarms out, and say that the site is offline."""
        self._stopping = True
        for task in self._tasks:
            task.cancel()
        self.tester.end(AUTOMATIC._replace(reason="The monitor was stopped."))
        self.watch.stop()
        stopped = asyncio.wrap_future(self.watch.stopped)
        # Only a monitor that hangs is given up; in a fleet, the wait for a turn can be longer.
        while not stopped.done() and time.monotonic() < self.watch.turn_began_s + CALL_TIMEOUT_S:
            await asyncio.wait([stopped], timeout=TICK_S)
        await asyncio.gather(*self._tasks, self._samples.finish(), return_exceptions=True)
        self._commit(self._leak_rows())
        await self.links.outputs.stop()

    async def ask(self, question: Callable[[Monitor], T]) -> T:
        """Get something from the monitor, on its thread."""
        return await self._call(lambda: question(self.watch.monitor))

    async def act(self, alarm_id: str, step: Callable[[Alarm], Alarm]) -> Alarm:
        """Take an alarm one step on, and return it when that is on disk."""
        alarm = self.book.record(step(self._open_alarm(alarm_id)))
        await committed(self._commit())
        if alarm.kind == "database_damaged" and alarm.state == "normal":
            self._store.acknowledge_damage()
        return alarm

    async def repair(self, alarm_id: str, by: Signature) -> Alarm:
        """Close a leak's alarm, and take the leak out of the monitor's model."""
        alarm = self._open_alarm(alarm_id)
        life.require_repairable(alarm)
        if alarm.test:
            raise NotAllowedError("This is the alarm of a leak test: stop the test to close it.")
        # The monitor goes first: a crash in between leaves an alarm too many, never a leak unseen.
        if (number := self.book.number_of(alarm_id)) is not None:
            await self._call(lambda: self.watch.repair(number))
        return await self.act(alarm_id, lambda it: life.repair(it, now(), by))

    async def accept_mismatch(self, alarm_id: str, by: Signature) -> Alarm:
        """Take what the meters now disagree by for normal, and close each alarm about it."""
        alarm = self._open_alarm(alarm_id)
        life.require_acceptable(alarm)
        await self._call(self.watch.accept_mismatch)
        for other in list(self.book.open.values()):
            if other.kind in MAYBE_LEAKS and other.active and other.id != alarm_id:
                self.book.record(life.accept(other, now(), by))
        return await self.act(alarm_id, lambda it: life.accept(it, now(), by))

    async def recalibrate(self, by: Signature) -> None:
        """Learn the line anew; an alarm keeps who asked for that, and warns of the blind spell."""
        if self.book.leaks():
            raise NotAllowedError("A leak would be learned as normal: mark it repaired first.")
        self.tester.end(by)
        await self._call(self.watch.recalibrate)
        message = "The line is being learned anew: no leak is detected until that is done"
        self.book.raise_condition("calibration", None, message, by)
        await committed(self._commit())

    def _overdue_s(self) -> float:
        """A slow source excuses a long pause, but not a block that is left waiting."""
        due_s = self.watch.advanced_s + self.links.acquisition.longest_pause_s
        if self._offered_s > self.watch.advanced_s:
            due_s = min(due_s, self._offered_s)
        return time.monotonic() - due_s

    def _offer(self, block: Block) -> None:
        if self._offered_s <= self.watch.advanced_s:
            self._offered_s = time.monotonic()
        self.watch.put(block)

    def _open_alarm(self, alarm_id: str) -> Alarm:
        if self._stopping:
            raise BusyError
        if alarm_id not in self.book.open:
            raise NotAllowedError("The alarm is closed.")
        return self.book.open[alarm_id]

    async def _call(self, work: Callable[[], T]) -> T:
        try:
            async with asyncio.timeout(CALL_TIMEOUT_S):
                return await asyncio.wrap_future(self.watch.call(work))
        except TimeoutError:
            raise BusyError from None

    async def _fall_out_of_step(self, period_s: float) -> None:
        """Spread the sites over a period, so that no alarm waits behind all of them at once."""
        await asyncio.sleep(period_s * zlib.crc32(self.site.id.encode()) / 2**32)

    async def _acquire(self) -> None:
        await self._fall_out_of_step(USUAL_BLOCK_S)
        while True:
            try:
                await self.links.acquisition.run(self._offer)
            except Exception as error:
                self._log.exception("Acquisition failed")
                self._take(Outcome(failure=f"acquisition: {type(error).__name__}: {error}"))
            await asyncio.sleep(ACQUISITION_PAUSE_S)

    def _take(self, outcome: Outcome) -> None:
        if outcome.restored is not None:
            self.book.follow(outcome.restored)
        estimates = self._enter(outcome.events, outcome.samples, test=False)
        along = self._samples.keep_with_leaks(outcome.leak_samples)
        if self.tester.running:
            estimates += self._enter(outcome.test_events, None, test=True)
        if outcome.failure:
            self.errors += 1
            self._failed_s, self._rows_fed_at_failure = time.monotonic(), self.watch.rows_fed
            message = f"The monitor failed and was restarted ({outcome.failure[:200]}): see the log"
            self.book.raise_condition("monitor_failed", None, message)
        if outcome.state is not None:
            self._records += 1
            record = rows.MonitorRecord(
                site=self.site.id,
                state=outcome.state,
                calibration_taken=self._calibration_taken,
                revision=self._records,
            )
            along += [rows.monitor_row(record), *self._leak_rows()]
        self._commit(along)
        for leak in estimates:
            self.links.outputs.estimate(leak)
        if outcome.test_failed or any(isinstance(event, LeakRaised) for event in outcome.events):
            cause = "The test failed." if outcome.test_failed else "A real leak was detected."
            self.tester.end(AUTOMATIC._replace(reason=cause))

    def _enter(self, events: Iterable[Event], recent: Block | None, *, test: bool) -> list[Leak]:
        """Enter a monitor's events in the book, and return the newest estimate of each leak."""
        estimates: dict[int, Leak | None] = {}
        for event in events:
            match event:
                case LeakRaised(leak) if test:
                    self.tester.raise_alarm(leak)
                case LeakRaised(leak):
                    self.book.raise_leak(leak, test=False)
                case LeakUpdated(leak):
                    estimates[leak.number] = self.book.update_leak(leak, test=test)
                case EvidenceReady(number, samples) if test:
                    self._samples.keep(self.book.alarm_of(number, test=True), samples)
                case FaultRaised(fault):
                    alarm = self.book.raise_condition(
                        fault.kind.value,
                        fault.sensor,
                        fault.message,
                        evidence=Evidence.of(fault.evidence),
                    )
                    self._samples.keep(alarm, recent)
                case FaultCleared(fault):
                    self.book.clear_condition(fault.kind.value, fault.sensor)
        return [leak for leak in estimates.values() if leak]

    def _leak_rows(self) -> list[rows.Row]:
        """Leak alarms gain better estimates between their events."""
        return [rows.alarm_row(alarm) for alarm in self.book.open.values() if alarm.leak]

    def _commit(self, along_with: Iterable[rows.Row] = ()) -> Future[bool] | None:
        """Store the book's new steps with their messages, then let the messages out."""
        steps = self.book.take_steps()
        changes = [*map(rows.alarm_row, steps), *along_with]
        if not changes:
            return None
        commit = self.links.outputs.commit(list(map(life.message_of, steps)), changes)
        for alarm in steps:
            _log_step(alarm)
        return commit

    def _test_changed(self, test: rows.LeakTestRecord) -> None:
        self._commit([rows.leak_test_row(test)])
        self.links.outputs.status_changed()

    async def _tick_for_ever(self) -> None:
        await self._fall_out_of_step(TICK_S)
        told = None
        while True:
            self.book.expire_shelving()
            self._review_conditions()
            self._commit()
            status = self.watch.status
            blind = all(flow is None for flow in status.sensitivity_m3s.values())
            health = views.health(self.book, status)
            gist = status.state, status.learning, blind, health, self.live
            if gist != told:
                told = gist
                self.links.outputs.status_changed()
            await asyncio.sleep(TICK_S)

    def _review_conditions(self) -> None:
        """Raise and clear the alarms that no event of the monitor's tells of."""
        book, store = self.book, self._store
        self._review_damage()
        if problem := store.write_problem or store.historian.problem:
            book.raise_condition("storage", None, problem)
        else:
            book.clear_condition("storage", None)
        for kind, outage in self.links.outputs.conditions():
            if outage:
                book.raise_condition(kind, None, outage)
            else:
                book.clear_condition(kind, None)
        if self.advancing:
            self._review_monitor()
        else:
            message = "The monitor has stalled: no leak is detected"
            book.raise_condition("monitor_stalled", None, message)

    def _review_damage(self) -> None:
        if damage := self._store.news_of_damage(self.site.id):
            self.book.raise_condition("database_damaged", None, damage)

    def _review_monitor(self) -> None:
        book, now_s = self.book, time.monotonic()
        book.clear_condition("monitor_stalled", None)
        if self.watch.rows_dropped > self._rows_dropped:
            self._rows_dropped, self._overloaded_s = self.watch.rows_dropped, now_s
            message = "The monitor is so far behind that samples are dropped: run fewer sites here"
            book.raise_condition("overload", None, message)
        elif now_s >= self._overloaded_s + SETTLED_AFTER_S:
            book.clear_condition("overload", None)
        rows_fed = self.watch.rows_fed - self._rows_fed_at_failure
        if now_s >= self._failed_s + SETTLED_AFTER_S and rows_fed >= SETTLED_AFTER_ROWS:
            book.clear_condition("monitor_failed", None)
            book.clear_unconfirmed_faults()
        if not self.watch.status.learning:
            book.clear_condition("calibration", None)


def _spawn(tasks: set[asyncio.Task[None]], work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    tasks.add(task)
    task.add_done_callback(tasks.discard)


def _log_step(alarm: Alarm) -> None:
    event = alarm.history[-1]
    log.log(
        logging.WARNING if event.action == "raised" else logging.INFO,
        "Alarm %s: %s",
        event.action.replace("_", " "),
        alarm.message,
        extra={"site": alarm.site, "alarm": alarm.id, "user": event.user, "reason": event.reason},
    )
