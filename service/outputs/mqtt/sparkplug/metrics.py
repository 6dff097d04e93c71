"""A site's status and alarms as metrics. Their names never depend on the values."""

from datetime import datetime
from operator import attrgetter

from estimators.status import HORIZONS_S
from service.messages import AlarmMessage, SiteStatus
from service.outputs.mqtt.sparkplug.payload import DataType, Metric

_INT64, _DOUBLE, _BOOLEAN = DataType.INT64, DataType.DOUBLE, DataType.BOOLEAN
_STRING, _DATETIME = DataType.STRING, DataType.DATETIME
_Fields = tuple[tuple[str, DataType, str, str | None], ...]
"""The metric's name and type, the attribute that it shows, and its unit."""

_STATUS: _Fields = (
    ("Status/Monitoring", _BOOLEAN, "monitoring", None),
    ("Status/Health", _STRING, "health", None),
    ("Status/State", _STRING, "state", None),
    ("Status/Learning", _BOOLEAN, "learning", None),
    ("Status/Degraded", _STRING, "degraded", None),
    ("Status/Open Alarms", _INT64, "open_alarms", None),
    ("Status/Unacknowledged Alarms", _INT64, "unacknowledged_alarms", None),
)
_BALANCE: _Fields = (
    ("Balance/Throughput", _DOUBLE, "throughput_m3s", "m3/s"),
    ("Balance/Imbalance", _DOUBLE, "imbalance_m3s", "m3/s"),
    ("Balance/Threshold", _DOUBLE, "threshold_m3s", "m3/s"),
)
_LEAK: _Fields = (
    ("Leak/Id", _STRING, "id", None),
    ("Leak/Detected", _DATETIME, "detected_at", None),
    ("Leak/Pipe", _STRING, "pipe", None),
    ("Leak/Position", _DOUBLE, "position_m", "m"),
    ("Leak/Flow", _DOUBLE, "flow_m3s", "m3/s"),
    ("Leak/Volume", _DOUBLE, "volume_m3", "m3"),
    ("Leak/Latitude", _DOUBLE, "latitude", "deg"),
    ("Leak/Longitude", _DOUBLE, "longitude", "deg"),
)
_ALARM: _Fields = (
    ("Alarm/Id", _STRING, "id", None),
    ("Alarm/Revision", _INT64, "revision", None),
    ("Alarm/Action", _STRING, "event.action", None),
    ("Alarm/Kind", _STRING, "kind", None),
    ("Alarm/Sensor", _STRING, "sensor", None),
    ("Alarm/Priority", _STRING, "priority", None),
    ("Alarm/State", _STRING, "state", None),
    ("Alarm/Active", _BOOLEAN, "active", None),
    ("Alarm/Test", _BOOLEAN, "test", None),
    ("Alarm/Message", _STRING, "message", None),
)


def milliseconds(instant: datetime) -> int:
    """Sparkplug's time: since the Unix epoch, and never before it."""
    return max(round(instant.timestamp() * 1000), 0)


def status_metrics(status: SiteStatus) -> list[Metric]:
    """``Leak`` shows the newest real leak."""
    newest = max(status.leaks, key=attrgetter("number"), default=None)
    low, high = (newest and newest.interval_m) or (None, None)
    smallest = {each.within_s: each.flow_m3s for each in status.sensitivity}
    return [
        *_metrics(_STATUS, status),
        Metric("Status/Leak Test", _BOOLEAN, status.leak_test is not None),
        *_metrics(_BALANCE, status),
        *(
            Metric(f"Sensitivity/{s // 60} min", _DOUBLE, smallest.get(s), "m3/s")
            for s in HORIZONS_S
        ),
        *(
            Metric(f"Sensors/{sensor.id}", _DOUBLE, sensor.value, sensor.unit)
            for sensor in status.sensors
        ),
        Metric("Leak/Active", _BOOLEAN, newest is not None),
        Metric("Leak/Count", _INT64, len(status.leaks)),
        *_metrics(_LEAK, newest),
        Metric("Leak/Position Low", _DOUBLE, low, "m"),
        Metric("Leak/Position High", _DOUBLE, high, "m"),
        Metric("Leak/All", _STRING, f"[{','.join(k.model_dump_json() for k in status.leaks)}]"),
    ]


def alarm_metrics(message: AlarmMessage | None) -> list[Metric]:
    """One alarm event; all null before the first."""
    whole = message.model_dump_json() if message else None
    return [*_metrics(_ALARM, message), Metric("Alarm/JSON", _STRING, whole)]


def _metrics(fields: _Fields, shown: object) -> list[Metric]:
    metrics = []
    for name, kind, attribute, unit in fields:
        value = None if shown is None else attrgetter(attribute)(shown)
        if isinstance(value, datetime):
            value = milliseconds(value)
        metrics.append(Metric(name, kind, value, unit))
    return metrics
