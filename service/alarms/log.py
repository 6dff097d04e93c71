"""The alarm log as CSV."""

import csv
import io
from collections.abc import Iterable

from service.formatting import iso_8601
from service.messages import Alarm
from service.recordings.writing import as_text

COLUMNS = "time site alarm kind sensor priority test event user reason message"
LEAK_COLUMNS = "pipe position_m low_m high_m peak_flow_m3s volume_m3"


def as_csv(alarms: Iterable[Alarm], start_s: float, end_s: float) -> str:
    """One row for each event in the period, oldest first. A leak's figures are its last."""
    events = [(event, alarm) for alarm in alarms for event in alarm.history]
    text = io.StringIO(newline="")
    writer = csv.writer(text)
    writer.writerow([*COLUMNS.split(), *LEAK_COLUMNS.split()])
    for event, alarm in sorted(events, key=lambda pair: pair[0].time):
        if start_s <= event.time.timestamp() < end_s:
            words = [alarm.site, alarm.id, alarm.kind, alarm.sensor, alarm.priority]
            words += [str(alarm.test).lower(), event.action, event.user, event.reason]
            words += [event.detail or alarm.message, alarm.leak.pipe if alarm.leak else None]
            time = iso_8601(event.time)
            writer.writerow([time, *(as_text(word or "") for word in words), *_figures(alarm)])
    return text.getvalue()


def _figures(alarm: Alarm) -> list[str]:
    if (leak := alarm.leak) is None:
        return [""] * (len(LEAK_COLUMNS.split()) - 1)
    numbers = (
        leak.position_m,
        *(leak.interval_m or (None, None)),
        leak.peak_flow_m3s,
        leak.volume_m3,
    )
    return ["" if number is None else f"{number:.7g}" for number in numbers]
