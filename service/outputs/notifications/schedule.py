"""What one recipient is owed, and when. It does no I/O and reads no clock.

There is one notice for each alarm, not one for each event. Events gather on it until it is sent,
so neither a flood nor a long outage can make the backlog outgrow the number of alarms.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, get_args

from service.messages import AlarmMessage
from service.site.outputs import NotifyTable, Priority
from service.store.rows import Notice, Row, notice_row

GATHER_S = 2.0
"""A lost source raises an alarm for each sensor, in the same second or the next."""
BURST, PERIOD_S = 5, 300.0
"""Routine messages: this many at once, then one each period, so that chatter wakes no one twice
in five minutes."""
MAX_EVENTS = 6
"""A notice keeps its first event and its latest ones."""

_RANKS: tuple[Priority, ...] = get_args(Priority)


class Digest(NamedTuple):
    """The notices that go out as one message."""

    notices: Sequence[Notice]
    routine: bool


class Schedule:
    """Each method that changes a notice returns the rows that store the change."""

    def __init__(self, table: NotifyTable, stored: Iterable[Notice], now_s: float) -> None:
        self._table = table
        self._notices = {notice.alarm.id: _not_after(notice, now_s) for notice in stored}
        self._rested_s = -math.inf
        """When a whole burst is allowed again."""
        self._gathering_since_s: float | None = None

    def knows(self, alarm_id: str) -> bool:
        """Whether the alarm has a notice."""
        return alarm_id in self._notices

    def owed(self, now_s: float) -> int:
        """The alarms of which the recipient should have news by now."""
        return sum(self._due_s(notice) <= now_s for notice in self._notices.values())

    def take(self, message: AlarmMessage, now_s: float) -> list[Row]:
        """Enter an alarm's event."""
        notice = self._notices.get(message.id)
        if notice is None:
            if _RANKS.index(message.priority) > _RANKS.index(self._table.priority):
                return []
            notice = Notice(site=message.site, recipient=self._table.id, alarm=message)
        unsent, since_s = notice.unsent, notice.unacknowledged_s
        # An escalation that fell due while the server was dead is still owed.
        owed = notice.sent_s is not None or self._due_s(notice) <= now_s
        if message.state == "unacknowledged" or (owed and _is_news(message)):
            unsent = (*unsent, message.event)
            unsent = unsent[:1] + unsent[1:][1 - MAX_EVENTS :]
        if message.state == "unacknowledged":
            since_s = now_s if since_s is None else since_s
        elif message.state != "returned_to_normal":
            since_s = None
        if not owed and message.state != "unacknowledged":
            unsent = ()
        changes = {"alarm": message, "unsent": unsent, "unacknowledged_s": since_s}
        return [self._keep(notice.model_copy(update=changes))]

    def next_digest(self, now_s: float) -> Digest | float:
        """What to send now, or else when to ask again."""
        due_s = {name: self._due_s(notice) for name, notice in self._notices.items()}
        due = [self._notices[name] for name in due_s if due_s[name] <= now_s]
        later_s = min((when_s for when_s in due_s.values() if when_s > now_s), default=math.inf)
        due.sort(key=_importance)
        if urgent := [notice for notice in due if _is_urgent(notice)]:
            return Digest(urgent[:1], routine=False)
        if not due:
            self._gathering_since_s = None
            return later_s
        if self._gathering_since_s is None:
            self._gathering_since_s = now_s
        ready_s = max(self._gathering_since_s + GATHER_S, self._rested_s - (BURST - 1) * PERIOD_S)
        return Digest(due, routine=True) if ready_s <= now_s else min(ready_s, later_s)

    def sent(self, digest: Digest, now_s: float) -> list[Row]:
        """The service has the digest. Events that came while it was on its way stay owed."""
        if digest.routine:
            self._rested_s = max(self._rested_s, now_s) + PERIOD_S
            self._gathering_since_s = None
        changes = []
        for told in digest.notices:
            notice = self._notices.get(told.alarm.id)
            if notice is not None:
                unsent = tuple(e for e in notice.unsent if not any(e is t for t in told.unsent))
                update = {"unsent": unsent, "sent_s": now_s}
                changes.append(self._keep(notice.model_copy(update=update)))
        return changes

    def _due_s(self, notice: Notice) -> float:
        """When the recipient is next to hear of the alarm, as things stand."""
        since_s = notice.unacknowledged_s
        if since_s is None or notice.alarm.state != "unacknowledged":
            return -math.inf if notice.unsent else math.inf
        if notice.sent_s is None:
            return since_s + self._table.after
        return -math.inf if notice.unsent else notice.sent_s + (self._table.repeat or math.inf)

    def _keep(self, notice: Notice) -> Row:
        finished = notice.alarm.state == "normal" and not notice.unsent
        if finished:
            self._notices.pop(notice.alarm.id, None)
        else:
            self._notices[notice.alarm.id] = notice
        return notice_row(notice, finished=finished)


def _is_news(message: AlarmMessage) -> bool:
    """Shelving is there to silence an alarm, and closing one that has cleared is housekeeping."""
    if message.state == "shelved":
        return message.event.action == "shelved"
    return message.state != "normal" or message.event.action not in ("acknowledged", "unshelved")


def _is_urgent(notice: Notice) -> bool:
    """A high alarm's first news and reminders, and a leak's position, are never held back."""
    located = any(event.action == "located" for event in notice.unsent)
    pressing = notice.sent_s is None or not notice.unsent or located
    return notice.alarm.priority == "high" and pressing


def _importance(notice: Notice) -> tuple[bool, int, bool, float]:
    alarm = notice.alarm
    rank = _RANKS.index(alarm.priority)
    return not alarm.active, rank, alarm.kind != "leak", alarm.raised_at.timestamp()


def _not_after(notice: Notice, now_s: float) -> Notice:
    """A clock that was set back while the daemon was down must not put an escalation off."""
    times = {"unacknowledged_s": notice.unacknowledged_s, "sent_s": notice.sent_s}
    return notice.model_copy(update={k: min(v, now_s) for k, v in times.items() if v is not None})
