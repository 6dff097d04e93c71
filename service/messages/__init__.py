"""What pipeleak tells other programs: the payloads of MQTT, REST, the page and ``replay --json``.

A key ends in its SI unit; only sensor readings are in the sensor's own unit. Keys may be added,
but never renamed or removed.
"""

from service.messages.alarms import Action, Alarm, AlarmEvent, AlarmMessage, AlarmState
from service.messages.base import Message, finite, utc
from service.messages.contents import Contents
from service.messages.findings import (
    MAYBE_LEAKS,
    Candidate,
    Evidence,
    FaultFinding,
    Leak,
    LeakFinding,
    Location,
)
from service.messages.layout import (
    DeviceLayout,
    DisplayUnit,
    NodeLayout,
    PipeLayout,
    SensorLayout,
    SiteLayout,
    TankLayout,
)
from service.messages.status import (
    Calibration,
    DaemonStatus,
    Health,
    LeakTest,
    Link,
    PipeProfile,
    RemovedSite,
    Sensitivity,
    SensorReading,
    SiteStatus,
)
from service.messages.trend import Extremes, Trend

__all__ = [
    "MAYBE_LEAKS",
    "Action",
    "Alarm",
    "AlarmEvent",
    "AlarmMessage",
    "AlarmState",
    "Calibration",
    "Candidate",
    "Contents",
    "DaemonStatus",
    "DeviceLayout",
    "DisplayUnit",
    "Evidence",
    "Extremes",
    "FaultFinding",
    "Health",
    "Leak",
    "LeakFinding",
    "LeakTest",
    "Link",
    "Location",
    "Message",
    "NodeLayout",
    "PipeLayout",
    "PipeProfile",
    "RemovedSite",
    "Sensitivity",
    "SensorLayout",
    "SensorReading",
    "SiteLayout",
    "SiteStatus",
    "TankLayout",
    "Trend",
    "finite",
    "utc",
]
