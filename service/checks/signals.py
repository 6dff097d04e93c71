"""What is wrong with the numbers that a source gives, before any hydraulics is considered."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from drivers.smartdac.channels import PORT as COMMAND_PORT
from drivers.source import Floats, Quality
from service.checks.channels import Channel, typical
from service.checks.findings import Finding, note
from service.checks.register_map import mend_for_all, mend_for_one, register_numbers
from service.site import Site, SiteSensor
from service.site.sources import Gm10Table, OpcUaTable, SourceTable, StationsTable

if TYPE_CHECKING:  # Replay needs no network library.
    from service.acquisition.survey import Survey

FEWEST_SAMPLES = 4
"""To judge whether a value moves."""

_USUAL_RAW_RANGES = {"volts across a 250 ohm shunt": (1, 5), "milliamps": (4, 20)}


def check_signals(site: Site, survey: "Survey") -> Iterator[Finding]:
    """Source by source: the connection, the register map, the loops and the rates."""
    channels = [Channel(*pair) for pair in zip(site.sensors, survey.sensors, strict=True)]
    for source, link in zip(site.sources, survey.links, strict=True):
        own = [channel for channel in channels if channel.sensor.source == source.id]
        place = f"source {source.id!r}"
        if link.problem:
            mistaken = isinstance(source, Gm10Table) and source.port == COMMAND_PORT
            hint = f'; port {COMMAND_PORT} takes type = "smartdac"' * mistaken
            yield Finding(f"{place}: {link.problem}{hint}")
        yield from (note(f"{place}: {remark}") for remark in link.remarks)
        if not link.connected:
            continue
        if numbered := register_numbers(own):
            mends = "; ".join(f"for {it.sensor.id}, write {mend}" for it, mend in numbered)
            yield Finding(f"{place}: register numbers are given as addresses: {mends}")
        elif mend := mend_for_all(own):
            yield Finding(f"{place}, all sensors: {mend}")
        elif len(own) > 1 and all(channel.reads_zero for channel in own):
            yield Finding(
                f"{place}: every sensor reads exactly 0, as do places that nothing writes to: "
                "check where each is read from, and that the device has its own inputs. If the "
                "line is stopped and empty, repeat this check when it runs"
            )
        else:
            for channel in own:
                yield from _one_channel(channel, own, source)
            yield from _unscaled(source.id, own)
            yield from _rates(source, [channel for channel in own if not channel.garbled])


def _one_channel(
    channel: Channel, all_: Sequence[Channel], source: SourceTable
) -> Iterator[Finding]:
    sensor, quality = channel.sensor, channel.quality
    raw, milliamps = typical(channel.seen.raw), typical(channel.seen.milliamps)
    if not channel.garbled:
        if bad := int(np.count_nonzero(channel.seen.quality)):
            yield note(f"{sensor.id}: {bad} of {len(channel.seen.quality)} samples were bad")
        return
    if not len(channel.seen.quality):
        symptom = "has given no sample"
        mend = f"check its source, or watch for longer than its period, {1 / source.rate:g} s"
    elif quality == Quality.MISSING:
        symptom, mend = "gives no number", "check its channel, address, node id or topic"
    elif quality == Quality.OPEN_LOOP:
        symptom = f"reads {milliamps:.3g} mA, or is burnt out"
        mend = "the loop is open: check its wiring, fuse and supply, and its address and scaling"
    elif quality == Quality.OUT_OF_RANGE:
        symptom = f"reads {raw:.5g}, which is out of its range"
        mend = "check its unit, range and scaling (raw_range, format or shunt), and the transmitter"
    else:
        symptom, mend = f"reads {raw:.3g}, which no transmitter gives", "check address and format"
    if likely := mend_for_one(channel, all_):
        mend = f"perhaps {likely}. Otherwise, {mend}"
    yield Finding(f"{sensor.id} {symptom}: {mend}")


def _unscaled(source: str, channels: Sequence[Channel]) -> Iterator[Finding]:
    """Loop signals taken for readings are in range, and would pass for a line that barely runs."""
    if any(channel.sensor.address and channel.sensor.address.raw_range for channel in channels):
        return
    raws = np.array([typical(channel.seen.raw) for channel in channels])
    if found := loop_signal([channel.sensor for channel in channels], raws):
        signal, low, high = found
        yield note(
            f"source {source!r}: every number is between {low} and {high}: if they are "
            f"{signal}, add raw_range = [{low}, {high}] to the source"
        )


def loop_signal(sensors: Sequence[SiteSensor], numbers: Floats) -> tuple[str, int, int] | None:
    """The usual signal, and its span, that all the numbers look more like than like readings."""
    for signal, (low, high) in _USUAL_RAW_RANGES.items():
        far_larger = any(sensor.range[1] > 10 * high for sensor in sensors)
        if far_larger and ((numbers > 0.95 * low) & (numbers < 1.03 * high)).all():
            return signal, low, high
    return None


def _rates(source: SourceTable, channels: Sequence[Channel]) -> Iterator[Finding]:
    read_hz = min((rate for channel in channels if (rate := channel.read_rate_hz)), default=None)
    if read_hz is None:
        return
    if read_hz < source.rate / 2:
        yield note(
            f"source {source.id!r} delivers at {read_hz:.2g} Hz, not {source.rate:g} Hz: "
            "lower its rate, or speed up the device or the link"
        )
    by_exception = isinstance(source, OpcUaTable) or (
        isinstance(source, StationsTable) and source.by_exception
    )
    if by_exception or min(len(channel.seen.raw) for channel in channels) < FEWEST_SAMPLES:
        return
    if still := [each.sensor.id for each in channels if each.seen.update_rate_hz is None]:
        yield note(
            f"{', '.join(still)} hardly changed: a deadband or a hold in the device hides small "
            "leaks, so turn it off if you can, or watch for longer with --seconds"
        )
    slow = [each for each in channels if (each.seen.update_rate_hz or read_hz) < read_hz / 3]
    if slow:
        yield note(
            f"{', '.join(each.sensor.id for each in slow)} changed far less often than the "
            f"{read_hz:.2g} reads a second: shorten the device's scan interval, or lower rate"
        )
