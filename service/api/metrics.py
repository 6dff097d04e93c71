"""The daemon's metrics, in Prometheus' text format."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from service.monitoring.fleet import VERSION, Fleet
from service.monitoring.site_runner import SiteRunner

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
OPEN_STATES = ("unacknowledged", "acknowledged", "returned_to_normal", "shelved")
MEANINGS = {
    "build_info": "The running version.",
    "storage_ok": "1 while the database can be written.",
    "reload_ok": "0 if the last reload was refused.",
    "monitoring": "1 while the site's monitor takes samples.",
    "learning": "1 until the monitor has learned enough to raise a leak alarm.",
    "degraded": "1 while the monitor sees less than it could.",
    "leaks": "Leaks that are not marked repaired.",
    "leak_flow_m3s": "The flow of those leaks together.",
    "sample_age_seconds": "Time since the monitor last took samples.",
    "sensitivity_m3s": "The smallest leak that would be caught within a time; +Inf if none would.",
    "sensor_faulty": "1 while the sensor has a fault.",
    "source_connected": "1 while the source delivers.",
    "broker_connected": "1 while the site is connected to its broker.",
    "alarms": "Open alarms, without those of leak tests.",
    "outbox_messages": "Alarm messages that the broker has yet to acknowledge.",
    "notifications_owed": "Alarms of which a recipient has yet to be told, for all recipients.",
    "samples_total": "Rows of samples that the monitor took.",
    "samples_dropped_total": "Rows that came too late, or found the monitor too far behind.",
    "telemetry_dropped_total": "Estimates that were never published.",
    "monitor_errors_total": "Times that the monitor or its acquisition failed and was restarted.",
}


class Reading(NamedTuple):
    """One value of a metric in ``MEANINGS``."""

    name: str
    value: float
    labels: dict[str, str]


def measure(fleet: Fleet) -> list[Reading]:
    """The present values; quick enough for the event loop, which formatting them is not."""
    return [
        Reading("build_info", 1, {"version": VERSION}),
        Reading("storage_ok", not (fleet.store.write_problem or fleet.store.historian.problem), {}),
        Reading("reload_ok", fleet.reload_problem is None, {}),
        *(reading for runner in fleet.runners.values() for reading in _of_site(runner)),
        *(Reading("leaks", len(fleet.leaks(site)), {"site": site}) for site in fleet.removed),
    ]


def render(readings: list[Reading]) -> bytes:
    """The readings and the process's own metrics."""
    families = {
        name: Metric(
            f"pipeleak_{name.removesuffix('_total')}",
            meaning,
            "counter" if name.endswith("_total") else "gauge",
        )
        for name, meaning in MEANINGS.items()
    }
    for name, value, labels in readings:
        families[name].add_sample(f"pipeleak_{name}", labels, float(value))

    class Snapshot(Collector):
        def collect(self) -> Iterator[Metric]:
            return iter(families.values())

    registry = CollectorRegistry()
    registry.register(Snapshot())
    ProcessCollector(registry=registry)
    return generate_latest(registry)


def _of_site(runner: SiteRunner) -> Iterator[Reading]:
    def reading(name: str, value: float, **labels: str) -> Reading:
        return Reading(name, value, {"site": runner.site.id, **labels})

    status, watch = runner.status(), runner.watch
    yield reading("monitoring", status.monitoring)
    yield reading("learning", status.learning)
    yield reading("degraded", status.degraded is not None)
    yield reading("leaks", len(status.leaks))
    yield reading("leak_flow_m3s", sum(leak.flow_m3s for leak in status.leaks))
    yield reading("sample_age_seconds", time.monotonic() - watch.advanced_s)
    for limit in status.sensitivity:
        flow = math.inf if limit.flow_m3s is None else limit.flow_m3s
        yield reading("sensitivity_m3s", flow, within_s=str(limit.within_s))
    for sensor in status.sensors:
        yield reading("sensor_faulty", bool(sensor.faults), sensor=sensor.id)
    for source in status.sources:
        yield reading("source_connected", source.connected, source=source.name)
    if status.broker is not None:
        yield reading("broker_connected", status.broker.connected)
    states: list[str] = [alarm.state for alarm in runner.book.open.values() if not alarm.test]
    for state in OPEN_STATES:
        yield reading("alarms", states.count(state), state=state)
    outputs = runner.links.outputs
    yield reading("outbox_messages", len(outputs.publisher.outbox) if outputs.publisher else 0)
    yield reading("notifications_owed", sum(notifier.owed for notifier in outputs.notifiers))
    yield reading("samples_total", watch.rows_fed)
    yield reading("samples_dropped_total", watch.rows_dropped + runner.links.acquisition.dropped)
    yield reading("telemetry_dropped_total", outputs.publisher.dropped if outputs.publisher else 0)
    yield reading("monitor_errors_total", runner.errors)
