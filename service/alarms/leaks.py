"""A monitor's leak report as people need it: on the map, and in the site's own units."""

import math

from estimators.reports import LeakReport
from service.messages import Leak, LeakFinding, utc
from service.site import Site

NEWS_INTERVAL_S = 10.0


def live_leak(site: Site, report: LeakReport, alarm_id: str, *, test: bool) -> Leak:
    """The payload of a leak on a running site."""
    finding = LeakFinding.from_report(report)
    latitude, longitude = None, None
    if finding.pipe is not None and finding.position_m is not None:
        latitude, longitude = coordinates_at(site, finding.pipe, finding.position_m) or (None, None)
    return Leak(
        **dict(finding),
        site=site.id,
        id=alarm_id,
        test=test,
        detected_at=utc(report.detected_s),
        latitude=latitude,
        longitude=longitude,
    )


def coordinates_at(site: Site, pipe_id: str, position_m: float) -> tuple[float, float] | None:
    """Latitude and longitude on the straight line between a pipe's nodes, if both have them."""
    if pipe_id not in site.network.pipe_index:
        return None
    pipe = site.network.pipes[site.network.pipe_index[pipe_id]]
    if pipe.start not in site.coordinates or pipe.end not in site.coordinates:
        return None
    (latitude, longitude), end = site.coordinates[pipe.start], site.coordinates[pipe.end]
    share = min(max(position_m / pipe.length, 0.0), 1.0)
    eastward = math.remainder(end[1] - longitude, 360)
    return (
        round(latitude + share * (end[0] - latitude), 7),
        round(math.remainder(longitude + share * eastward, 360), 7),
    )


def describe(site: Site, leak: Leak) -> str:
    """One sentence for an alarm list."""
    flow, length = site.units.flow, site.units.length
    size = flow.amount(leak.flow_m3s if leak.flowing else leak.peak_flow_m3s)
    text = f"{'TEST: leak' if leak.test else 'Leak'} of {size}"
    if not leak.flowing:
        text += " at its worst, not seen now,"
    if leak.position_m is None and leak.zone is not None:
        text += f" in the zone of pipe {leak.zone}"
    if leak.pipe not in site.network.pipe_index or leak.position_m is None:
        return f"{text.rstrip(',')}; position: {leak.reason or 'not known yet'}"
    pipe = site.network.pipes[site.network.pipe_index[leak.pipe]]
    position, *interval = (
        site.along(metres, pipe.id) for metres in (leak.position_m, *(leak.interval_m or ()))
    )
    text += f" in pipe {pipe.id}, {position} {length.name} from {pipe.start}"
    if interval:
        text += f" (95 %: {interval[0]} to {interval[1]} {length.name})"
    others = [candidate.pipe for candidate in leak.candidates if candidate.pipe != leak.pipe]
    if others:
        text += f"; or else in {', '.join(others)}"
    return text if leak.repeats is None else f"{text}; at the same place as leak {leak.repeats}"


def is_news(told: Leak, leak: Leak) -> bool:
    """Whether someone who acts on the position that was last told would now dig elsewhere."""
    if leak.position_m is None or leak.interval_m is None:
        return False
    if told.interval_m is None:
        return True
    (low, high), (new_low, new_high) = told.interval_m, leak.interval_m
    moved = leak.pipe != told.pipe or not low <= leak.position_m <= high
    narrowed = new_high - new_low < (high - low) / 2
    return (moved or narrowed) and abs(leak.updated_s - told.updated_s) >= NEWS_INTERVAL_S
