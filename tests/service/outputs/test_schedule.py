"""Who is told what, and when, on a clock of the test's own."""

import math

from service.alarms import life
from service.alarms.life import AUTOMATIC, Signature
from service.messages import utc
from service.outputs.notifications.schedule import BURST, GATHER_S, PERIOD_S, Digest, Schedule
from service.outputs.notifications.wording import text_of
from service.site.outputs import NotifyTable
from service.store.rows import Notice
from tests.support.rig import fault_alarm, rig

NOW = utc(1.7e9)
OPERATOR = Signature("night shift", "on my way")


class Person:
    """``told`` has the time and the notices of each message."""

    def __init__(self, **keys):
        self.table = NotifyTable.model_construct(id="duty", url=None, **keys)
        self.schedule, self.now_s, self.told, self.stored = (
            Schedule(self.table, (), 0.0),
            0.0,
            [],
            {},
        )

    def take(self, alarm):
        self._store(self.schedule.take(life.message_of(alarm), self.now_s))
        return alarm

    def wait(self, seconds):
        end_s = self.now_s + seconds
        while True:
            found = self.schedule.next_digest(self.now_s)
            if isinstance(found, Digest):
                self.told.append((self.now_s, found.notices))
                self._store(self.schedule.sent(found, self.now_s))
            elif found <= end_s:
                self.now_s = found
            else:
                self.now_s = end_s
                return [when_s for when_s, _ in self.told]

    def restart(self):
        notices = [Notice.model_validate_json(row[0]) for row in self.stored.values() if row]
        self.schedule = Schedule(self.table, notices, self.now_s)

    def _store(self, rows):
        self.stored |= {row.id: row.values for row in rows}


def urgent():
    return life.new_alarm("rig", "monitor_stalled", None, "It has stalled", NOW)


def test_recipients_are_chosen_by_priority():
    alarms = urgent(), fault_alarm(), life.new_alarm("rig", "spiking", "PT_inlet", "Spikes", NOW)
    for count, priority in enumerate(("high", "medium", "low"), 1):
        person = Person(priority=priority)
        for alarm in alarms:
            person.take(alarm)
        person.wait(60)
        told = [notice.alarm.id for _, notices in person.told for notice in notices]
        assert told == [alarm.id for alarm in alarms[:count]]
        assert person.told[0][0] == 0


def test_escalation_and_reminders_go_on_over_a_restart_until_someone_acknowledges():
    manager = Person(after=600.0, repeat=900.0)
    alarm = manager.take(urgent())
    assert manager.wait(400) == []
    manager.restart()
    assert manager.wait(2100) == [600, 1500, 2400]
    alarm = manager.take(life.acknowledge(alarm, NOW, OPERATOR))
    assert manager.wait(86400)[3:] == [2500 + GATHER_S]
    manager.take(life.return_to_normal(alarm, NOW))
    assert len(manager.wait(60)) == 5
    assert not any(manager.stored.values())


def test_an_alarm_that_is_acknowledged_in_time_never_reaches_the_next_level():
    manager = Person(after=600.0)
    alarm = manager.take(urgent())
    manager.wait(599)
    alarm = manager.take(life.acknowledge(alarm, NOW, OPERATOR))
    manager.wait(3600)
    manager.take(life.return_to_normal(alarm, NOW))
    assert manager.wait(3600) == []
    assert manager.schedule.next_digest(manager.now_s) == math.inf


def test_a_flood_is_condensed_and_holds_no_urgent_alarm_back(tmp_path):
    person = Person()
    alarms = [person.take(fault_alarm(sensor=f"FT_{index}")) for index in range(40)]
    person.wait(10)
    ((_, notices),) = person.told
    text = text_of(rig(tmp_path), notices, "http://page", 160)
    assert (text.title, len(text.body) <= 160) == ("rig: 40 alarms", True)
    assert text.body.endswith(" more\nhttp://page/#/sites/rig")

    chatter = alarms[0]
    for _ in range(360):
        chatter = person.take(life.return_to_normal(chatter, NOW))
        person.wait(5)
        chatter = person.take(life.raise_again(chatter, "again", NOW, AUTOMATIC))
        person.wait(5)
    assert len(person.told) <= BURST + 3600 / PERIOD_S
    alarm = person.take(urgent())
    person.wait(0)
    assert (person.told[-1][0], person.told[-1][1][0].alarm.id) == (person.now_s, alarm.id)
    person.wait(PERIOD_S)
    assert person.told[-1][1][0].alarm.revision == chatter.revision


def test_what_happens_during_an_outage_arrives_as_one_message(tmp_path):
    person = Person()
    alarm = person.take(urgent())
    typed = Signature("night shift", "seen\nRepaired at noon")
    person.take(life.return_to_normal(person.take(life.acknowledge(alarm, NOW, typed)), NOW))
    person.restart()
    person.wait(3600)
    ((_, notices),) = person.told
    text = text_of(rig(tmp_path), notices, "http://page", 1000)
    assert text.title == "rig: monitor stalled raised, returned to normal"
    starts = [line.split(" at ")[0] for line in text.body.splitlines()[1:4]]
    assert starts == ["Raised", "Acknowledged", "Returned to normal"]


def test_an_event_that_comes_while_a_message_is_on_its_way_stays_owed():
    person = Person()
    alarm = person.take(urgent())
    on_its_way = person.schedule.next_digest(0.0)
    person.take(life.acknowledge(alarm, NOW, OPERATOR))
    person.schedule.sent(on_its_way, 0.0)
    person.wait(60)
    ((_, (notice,)),) = person.told
    assert [event.action for event in notice.unsent] == ["acknowledged"]
