"""One site's monitor off the event loop, where its trouble is no other site's."""

import json
import logging
import math
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from estimators.monitor import Monitor
from estimators.reports import Event, FaultRaised, LeakRaised, LeakReport, Status
from estimators.samples import Block
from service.monitoring.leak_samples import LeakSamples, Segment
from service.monitoring.leak_test import LeakTestPlan, RunningLeakTest
from service.monitoring.recorder import Recorder
from service.monitoring.turns import TURNS
from service.site import Site
from service.store.rows import end_to_end

MAX_WAITING_BLOCKS = 600
MAX_WAITING_CALLS = 100
STATUS_PERIOD_S = 0.9
"""Just under the second at which the page, the history and the servers ask for it."""
CHECKPOINT_PERIOD_S = 60.0
RESTART_PAUSE_S = 1.0
FAULT_SAMPLES_S = 120.0

log = logging.getLogger(__name__)
T = TypeVar("T")


class BusyError(Exception):
    """The monitor does not get round to requests."""


@dataclass(frozen=True)
class Outcome:
    """What the monitor's thread has for the daemon; it is committed as a whole."""

    events: Sequence[Event] = ()
    samples: Block | None = None
    """What led up to the faults among the events."""
    leak_samples: Sequence[Segment] = ()
    test_events: Sequence[Event] = ()
    state: dict[str, Any] | None = None
    restored: tuple[LeakReport, ...] | None = None
    """The leaks of a monitor that was built anew from its last state."""
    failure: str | None = None
    test_failed: bool = False


_NO_NEWS = Outcome()


class Watch:
    """``monitor`` is touched only in its turns: by blocks from ``put``, and within ``call``."""

    def __init__(
        self,
        site: Site,
        monitor: Monitor,
        executor: Executor,
        recorder: Recorder,
        deliver: Callable[[Outcome], None],
    ) -> None:
        self.monitor = monitor
        self.status: Status = monitor.status()
        self.advanced_s = time.monotonic()
        """When the monitor last took samples, or was started."""
        self.turn_began_s = math.inf
        """Of the turn that is running, if one is."""
        self.rows_fed = self.rows_dropped = 0
        self._site, self._executor, self._deliver = site, executor, deliver
        self._recorder, self._leak_samples = recorder, LeakSamples(monitor.leaks)
        self._state = monitor.state()
        self._test: RunningLeakTest | None = None
        # Sites that start together must not all be saved in the same second of each minute.
        phase = zlib.crc32(site.id.encode()) / 2**32
        self._checkpoint_due_s = time.monotonic() + CHECKPOINT_PERIOD_S * (1 - phase / 2)
        self._lock, self._name = threading.Lock(), f"site {site.id}"
        self._blocks: deque[Block] = deque()
        self._calls: list[tuple[Callable[[], Any], Future[Any]]] = []
        self._stopping = self._has_turn = False
        self.stopped: Future[None] = Future()
        self.stopped.set_running_or_notify_cancel()

    def put(self, block: Block) -> None:
        """Queue samples. Far behind, the oldest are dropped: the monitor must see the present."""
        with self._lock:
            if len(self._blocks) >= MAX_WAITING_BLOCKS:
                self.rows_dropped += len(self._blocks.popleft())
            self._blocks.append(block)
            self._ask_for_turn()

    def call(self, work: Callable[[], T]) -> Future[T]:
        """Run something that needs the monitor, between two blocks."""
        future: Future[T] = Future()
        with self._lock:
            if self._stopping or len(self._calls) >= MAX_WAITING_CALLS:
                raise BusyError
            self._calls.append((work, future))
            self._ask_for_turn()
        return future

    def stop(self) -> None:
        """Finish what is queued, deliver the state, and resolve ``stopped``."""
        with self._lock:
            self._stopping = True
            self._ask_for_turn()

    def repair(self, number: int) -> None:
        """Within ``call``: take a leak out of the model."""
        with suppress(KeyError):  # Two operators may ask at once.
            self.monitor.repair(number)
        self._checkpoint()

    def recalibrate(self) -> None:
        """Within ``call``: learn the line anew."""
        self.monitor.recalibrate()
        self._checkpoint()

    def accept_mismatch(self) -> None:
        """Within ``call``: take what the meters disagree by for normal."""
        self.monitor.accept_mismatch()
        self._checkpoint()

    def start_test(self, plan: LeakTestPlan) -> None:
        """Within ``call``: begin a leak test."""
        self._test = RunningLeakTest(self._site, self.monitor, plan, self._executor)

    def stop_test(self) -> None:
        """From any thread: end the leak test."""
        self._test = None

    def _ask_for_turn(self) -> None:
        """With the lock held. A site has one turn at a time, so no two threads meet its monitor."""
        if not self._has_turn and (self._blocks or self._calls or self._stopping):
            self._has_turn = True
            TURNS.submit(self._name, self._take_turn)

    def _take_turn(self) -> None:
        with self._lock:
            blocks, self._blocks = self._blocks, deque()
            calls, self._calls = self._calls, []
            stopping, self.turn_began_s = self._stopping, time.monotonic()
        try:
            if blocks:
                # One block costs the monitor less than several, which is how it catches up.
                self._feed(end_to_end(blocks))
            if stopping:
                self._checkpoint(Outcome(leak_samples=self._leak_samples.finish()))
                self._recorder.record(self.status)
        except Exception as error:
            self._restart(error)
        for work, future in calls:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except Exception as error:
                    future.set_exception(error)
        if stopping:
            self.stopped.set_result(None)
            return
        with self._lock:
            self._has_turn, self.turn_began_s = False, math.inf
            self._ask_for_turn()

    def _feed(self, block: Block) -> None:
        events = self.monitor.feed(block)
        self.rows_fed += len(block)
        self.advanced_s = time.monotonic()
        learning = self.status.learning
        if events or not abs(block.time_s[-1] - (self.status.time_s or 0)) < STATUS_PERIOD_S:
            self.status = self.monitor.status()
        kinds = set(map(type, events))
        faulted, leaked = FaultRaised in kinds, LeakRaised in kinds
        samples = self.monitor.recent_samples(FAULT_SAMPLES_S) if faulted else None
        segments = self._leak_samples.take(self.monitor, block, events)
        outcome = Outcome(events, samples, segments) if events or segments else _NO_NEWS
        # From the moment a line is armed, a restart must not learn a leak as normal.
        if leaked or learning != self.status.learning or self.advanced_s >= self._checkpoint_due_s:
            self._checkpoint(outcome)
        elif outcome is not _NO_NEWS:
            self._deliver(outcome)
        self._recorder.take(block, self.status, urgent=leaked or faulted)
        self._feed_test(block)

    def _feed_test(self, block: Block) -> None:
        if (test := self._test) is None:
            return
        try:
            if events := test.feed(block):
                self._deliver(Outcome(test_events=events))
        except Exception:
            log.exception("The leak test failed", extra={"site": self._site.id})
            self._test = None
            self._deliver(Outcome(test_failed=True))

    def _checkpoint(self, outcome: Outcome = _NO_NEWS) -> None:
        self._checkpoint_due_s = time.monotonic() + CHECKPOINT_PERIOD_S
        try:
            state = self.monitor.state()
            # A state that has gone to NaN must not take the place of the last good one.
            json.dumps(state, allow_nan=False)
        except Exception:
            self._deliver(outcome)
            raise
        self._state = state
        self._deliver(replace(outcome, state=state))
        self.status = self.monitor.status()

    def _restart(self, error: Exception) -> None:
        log.error("The monitor failed", exc_info=error, extra={"site": self._site.id})
        failure, restored = f"{type(error).__name__}: {error}", None
        try:
            self.monitor = Monitor(
                self._site.network, self._site.settings, state=self._state, executor=self._executor
            )
            restored = self.monitor.leaks
        except Exception:
            log.exception("The monitor cannot be restarted", extra={"site": self._site.id})
        self._deliver(Outcome(restored=restored, failure=failure, test_failed=bool(self._test)))
        self._test = None
        time.sleep(RESTART_PAUSE_S)
