"""A replay's outcome as JSON, as a summary for people, and as a trace in CSV."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, TextIO

from estimators.reports import CalibrationSummary
from service import labels
from service.formatting import counted, duration, iso_8601, moment
from service.messages import (
    Calibration,
    Contents,
    Evidence,
    FaultFinding,
    LeakFinding,
    Location,
    finite,
    utc,
)
from service.recordings.account import account_lines
from service.recordings.writing import as_text
from service.replay.running import Replay, TracePoint
from service.replay.verdict import verdict, worst_faults
from service.site import Site

_MOST_FAULTS = 20
_TRACE_COLUMNS = "time_s leak method reported pipe position_m low_m high_m flow_m3s"


def as_json(site: Site, result: Replay) -> dict[str, Any]:
    """The object that ``--json`` prints."""
    status, contents = result.status, Contents.of(result.status.contents)
    return {
        "leaks": [leak.model_dump(mode="json") for leak in result.leaks],
        "faults": [fault.model_dump(mode="json") for fault in result.faults],
        "verdict": verdict(result).kind,
        "warnings": list(result.warnings),
        "site": site.id,
        "method": result.method,
        "status": {
            "state": status.state,
            "learning": status.learning,
            "degraded": status.degraded,
            "throughput_m3s": finite(status.throughput_m3s),
            "sensitivity": [
                {"within_s": within_s, "flow_m3s": finite(flow)}
                for within_s, flow in status.sensitivity_m3s.items()
            ],
            "contents": contents and contents.model_dump(mode="json"),
        },
        "calibration": Calibration.model_validate(result.calibration).model_dump(mode="json"),
        "recording": {
            "file": result.file_name,
            "format": result.format,
            "started_at": None if result.started_s is None else iso_8601(utc(result.started_s)),
            "duration_s": round(result.duration_s, 6),
            "sample_period_s": float(f"{result.period_s:.4g}"),
            "rows": result.rows,
            "skipped": [asdict(skipped) for skipped in result.skipped],
            "notes": list(result.notes),
        },
    }


def trace_writer(file: TextIO) -> Callable[[TracePoint], None]:
    """Write the header, and return the function that writes a row."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_TRACE_COLUMNS.split())

    def write(point: TracePoint) -> None:
        numbers = (point.position_m, *(point.interval_m or (None, None)), point.flow_m3s)
        writer.writerow(
            [
                f"{point.time_s:.3f}",
                point.leak,
                point.method,
                int(point.reported),
                as_text(point.pipe or ""),
                *("" if number is None else f"{number:.7g}" for number in numbers),
            ]
        )

    return write


def summary(site: Site, result: Replay) -> Iterator[str]:
    """Lines for a terminal, in the site's units."""
    began = "" if result.started_s is None else f", from {moment(result.started_s)}"
    yield site.name
    rows = f"{result.rows} rows at {1 / result.period_s:.3g} Hz"
    yield f"{result.file_name} ({result.format}): {rows}, {duration(result.duration_s)}{began}"
    yield from account_lines(result.skipped, result.notes)
    yield ""
    for leak in result.leaks:
        yield from _leak(site, result, leak)
        yield ""
    if not result.leaks:
        yield f"{verdict(result).headline}."
    if result.self_taught and not result.status.learning and not result.leaks:
        yield "The start was taken as leak-free; to catch a leak already open, give --calibration."
    yield from (f"Warning: {warning}." for warning in result.warnings)
    for fault in worst_faults(result, _MOST_FAULTS):
        yield _fault(result, fault)
        yield from _evidence(site, fault.evidence)
    if len(result.faults) > _MOST_FAULTS:
        yield f"... and {len(result.faults) - _MOST_FAULTS} more faults, which --json lists."
    if not result.status.learning:
        seen = ", ".join(
            f"{'none' if flow is None else site.units.flow.amount(flow)} in {within_s // 60} min"
            for within_s, flow in result.status.sensitivity_m3s.items()
        )
        yield f"At the end the line was {result.status.state.replace('_', ' ')}."
        yield f"Smallest {'further ' * bool(result.leaks)}leak that would be caught: {seen}."
        yield learned(result.calibration)


def learned(calibration: CalibrationSummary) -> str:
    """A calibration in one sentence."""
    low, high = min(calibration.friction_scale.values()), max(calibration.friction_scale.values())
    friction = f"{low:.2f}" if f"{low:.2f}" == f"{high:.2f}" else f"{low:.2f} to {high:.2f}"
    points = counted(calibration.operating_points, "operating point")
    return (
        f"Learned from {duration(calibration.learned_s)} at {points}: "
        f"meter mismatch {calibration.meter_mismatch or 0:+.2%}, "
        f"friction {friction} times the drawing's."
    )


def _when(result: Replay, time_s: float) -> str:
    clock = "" if result.started_s is None else f" ({moment(result.started_s + time_s)})"
    return f"{time_s:.1f} s{clock}"


def _place(site: Site, pipe_id: str, position_m: float, interval_m: tuple[float, float]) -> str:
    pipe, unit = site.network.pipes[site.network.pipe_index[pipe_id]], site.units.length
    at, low, high = (site.along(x, pipe_id) for x in (position_m, *interval_m))
    return f"pipe {pipe_id}, {at} {unit.name} from {pipe.start} (95 %: {low} to {high})"


def _location(site: Site, found: Location) -> str:
    if found.pipe is None or found.position_m is None or found.interval_m is None:
        return f"no position: {found.reason or 'none was found yet'}"
    place = _place(site, found.pipe, found.position_m, found.interval_m)
    return f"{place}; {found.reason}" if found.reason else place


def _leak(site: Site, result: Replay, leak: LeakFinding) -> Iterator[str]:
    yield f"LEAK {leak.number}: alarm at {_when(result, leak.detected_s)}"
    yield f"  Where    {_location(site, leak)}"
    for other in leak.candidates:
        place = _place(site, other.pipe, other.position_m, other.interval_m)
        yield f"           {other.probability:4.0%} {place}"
    if leak.zone is not None and leak.position_m is None:
        yield f"           in the zone of pipe {leak.zone}"
    if leak.repeats is not None:
        yield f"           at the same place as leak {leak.repeats}; the position draws on both"
    peak, last = (site.units.flow.amount(flow) for flow in (leak.peak_flow_m3s, leak.flow_m3s))
    ending = f"{last} at the end" if leak.flowing else "no longer seen at the end"
    yield f"  Flow     {peak}" + (
        "" if leak.flowing and peak == last else f" at its worst, {ending}"
    )
    lost = site.units.volume.amount(leak.volume_m3) + " (standard)" * site.network.fluid.expands
    yield f"  Lost     {lost} since about {leak.onset_s:.1f} s"
    yield from _evidence(site, leak.evidence)
    width = max((len(found.method) for found in leak.methods), default=0)
    for number, found in enumerate(leak.methods):
        yield f"  {'' if number else 'Methods':8} {found.method:{width}}  {_location(site, found)}"


def _evidence(site: Site, evidence: Evidence | None) -> Iterator[str]:
    if evidence is None:
        return
    if evidence.imbalance_m3s is not None and evidence.limit_m3s is not None:
        lost, limit = (
            site.units.flow.amount(abs(it)) for it in (evidence.imbalance_m3s, evidence.limit_m3s)
        )
        over = "" if evidence.window_s is None else f" over {duration(evidence.window_s)}"
        fate = labels.of_imbalance(evidence.imbalance_m3s)
        yield f"  Why      {lost} {fate}{over}; errors explain at most {limit}"
    for it in evidence.explanations:
        yield f"           {it.label}: {'ruled out' if it.ruled_out else 'fits'} ({it.finding})"


def _fault(result: Replay, fault: FaultFinding) -> str:
    return f"Fault at {_when(result, fault.detected_s)}: {fault.message}."
