"""An assessment as text for a terminal, in the site's own units."""

import textwrap
from collections.abc import Iterable, Sequence

from service.assessment.result import (
    Assessment,
    FurtherSensor,
    PipeFigures,
    Robustness,
    SensorNoise,
)
from service.formatting import duration, significant, table
from service.site import Site, SiteSensor
from service.site.units import Unit

NOISE_SOURCES = {
    "recording": "noise measured from the recording",
    "stated": "noise as stated",
    "assumed": "assumed noise",
}


def summary(site: Site, assessment: Assessment) -> str:
    """The four measures as tables."""
    flow, length = site.units.flow, site.units.length
    parts = [
        f"{assessment.name}: {_amount(assessment.throughput_m3s, flow)} sampled at "
        f"{assessment.rate_hz:g} Hz, {NOISE_SOURCES[assessment.noise_source]}, "
        f"method {assessment.method}",
        _table(
            f"Sensitivity: leaks caught within {_duration(assessment.horizon_s)}",
            ("Leak", "Flow", "Caught", "Median time", "Longest time"),
            (
                (
                    _percent(row.share),
                    _amount(row.flow_m3s, flow),
                    f"{row.detected} of {row.runs}",
                    _duration(row.median_time_s),
                    _duration(row.longest_time_s),
                )
                for row in assessment.sensitivity
            ),
        ),
        _table(
            "Accuracy: median (and worst) errors of the leaks that were caught",
            ("Leak", "Located", "Right pipe", "Position", "Interval holds", "Flow"),
            (
                (
                    _percent(row.share),
                    f"{row.located} of {row.detected}",
                    f"{row.right_pipe} of {row.located}",
                    f"{_amount(row.median_position_error_m, length)} "
                    f"({_amount(row.worst_position_error_m, length)})"
                    if row.located
                    else "-",
                    f"{row.intervals_holding} of {row.located}",
                    f"{_percent(row.median_flow_error)} ({_percent(row.worst_flow_error)})",
                )
                for row in assessment.accuracy
                if row.detected
            ),
        ),
        _table(
            "Reliability: alarms with no leak",
            ("Operation", "Simulated", "Leak alarms", "Instrument alarms"),
            (
                (
                    row.operation,
                    _duration(row.simulated_s),
                    str(row.false_alarms),
                    str(row.instrument_alarms),
                )
                for row in assessment.reliability
            ),
        ),
        _table(
            "Robustness: one sensor's loop opens, and a leak follows",
            ("Sensor", "Loss reported", "Leak", "Caught after", "Position error", "False alarms"),
            (_lost_sensor(row, length) for row in assessment.robustness),
        ),
        _table(
            "Noise that was simulated: standard deviations",
            ("Sensor", "Of one sample", "Slow wander", "Over"),
            map(_noise, site.sensors, assessment.noise),
        ),
    ]
    if len(site.network.pipes) > 1:
        heads = ["Pipe", "Smallest caught", "Within", "Located", "Right pipe", "Position"]
        title = "By pipe: the smallest leak always caught, and the position of the larger ones"
        parts.insert(3, _table(title, heads, (_pipe(row, length) for row in assessment.pipes)))
    if assessment.further_sensors:
        title = "Further sensors, best first: what each adds, calculated from steady flow"
        heads = ["Sensor", "Smallest leak", "Position error"]
        parts.append(_table(title, heads, map(_further, assessment.further_sensors)))
    if stray := assessment.stray_alarms:
        parts.append(f"The runs with a leak also raised {stray} false or repeated leak alarms.")
    return "\n\n".join([*parts, *(textwrap.fill(note, 96) for note in assessment.notes)])


def _pipe(row: PipeFigures, length: Unit) -> tuple[str, ...]:
    return (
        row.pipe,
        _percent(row.smallest_share) if row.smallest_share else "none",
        _duration(row.longest_time_s),
        f"{row.located} of {row.judged}",
        f"{row.right_pipe} of {row.located}",
        _amount(row.median_position_error_m, length),
    )


def _further(sensor: FurtherSensor) -> tuple[str, ...]:
    factors = sensor.smallest_leak_factor, sensor.position_error_factor
    return sensor.place, *(f"x {significant(factor, 2)}" for factor in factors)


def _lost_sensor(row: Robustness, length: Unit) -> tuple[str, ...]:
    return (
        row.sensor,
        _duration(row.fault_reported_s, "never"),
        _percent(row.run.share),
        _duration(row.run.time_to_alarm_s, "missed"),
        _amount(row.run.position_error_m, length),
        str(row.run.false_alarms),
    )


def _noise(sensor: SiteSensor, noise: SensorNoise) -> tuple[str, ...]:
    size = Unit(sensor.unit, abs(sensor.conversion.factor))
    amounts = _amount(noise.white, size), _amount(noise.wander, size)
    return sensor.id, *amounts, _duration(noise.wander_s if noise.wander else None)


def _table(title: str, heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n  ".join([title, *table([heads, *rows])])


def _amount(value: float | None, unit: Unit) -> str:
    return "-" if value is None else unit.amount(value)


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{significant(100 * share, 2)} %"


def _duration(seconds: float | None, absent: str = "-") -> str:
    return absent if seconds is None else duration(seconds)
