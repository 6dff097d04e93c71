"""Tries everything that a site file names, and reports on it."""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from estimators.location.observability import observability
from estimators.location.registry import why_not
from service.acquisition.survey import survey
from service.api.server import check_exposure, tls_context
from service.checks.channels import Channel, typical
from service.checks.findings import Finding, note
from service.checks.plausibility import check_drawing, check_readings
from service.checks.signals import check_signals
from service.errors import InputError
from service.formatting import counted, table
from service.outputs import notifications
from service.outputs.mqtt import probe
from service.outputs.servers import check_opcua
from service.site import Site
from service.site.outputs import NotifyTable

USUAL_WATCH_S = 5.0

_HEADINGS = ("sensor", "source", "raw", "mA", "value", "quality", "read", "updates")


def summary(site: Site) -> str:
    """What the file describes, so that a slip of a unit or a digit shows."""
    network, unit = site.network, site.units.length
    length = unit.from_si(sum(pipe.length for pipe in network.pipes))
    pipes, ends = counted(len(network.pipes), "pipe"), counted(len(network.ends), "end")
    return (
        f"{site.path} is valid: {pipes}, {length:.6g} {unit.name} long, with "
        f"{ends} and {counted(len(site.sensors), 'sensor')}."
    )


def coverage(site: Site) -> list[str]:
    """A table of what the instruments can show of a leak in each pipe, and then its limits."""
    covers = observability(site.network)
    limits = list(dict.fromkeys(cover.note for cover in covers if cover.note))
    rows: list[tuple[str, ...]] = [
        ("pipe", "zone", "leak detected", "located", "limit" if limits else "")
    ]
    rows += [
        (
            cover.pipe,
            cover.zone or "-",
            *("yes" if able else "no" for able in (cover.detected, cover.located)),
            f"({limits.index(cover.note) + 1})" if cover.note else "",
        )
        for cover in covers
    ]
    footnotes = [f"({n}) {text}" for n, text in enumerate(limits, start=1)]
    return ["", *table(rows), *(["", *footnotes] if footnotes else [])]


def check_file(site: Site) -> Iterator[Finding]:
    """What can be told without connecting to anything."""
    yield from check_drawing(site)
    if blind := [cover.pipe for cover in observability(site.network) if not cover.detected]:
        text = f"no leak can be detected in {len(blind)} of {len(site.network.pipes)} pipes"
        mend = "the table above says what each lacks"
        yield Finding(f"{text}: {mend}", is_problem=len(blind) == len(site.network.pipes))
    if reason := why_not(site.settings.method, site.network):
        yield Finding(f"[monitor] method: {reason}")
    try:
        check_exposure(site.http)
    except InputError as error:
        yield Finding(str(error))
    if not site.sources:
        yield note("there is no [[source]]: this file serves `replay` and `assess`, but not `run`")
    elif not (site.mqtt or site.notify or site.modbus_output or site.opcua_output):
        yield note(
            "there is no [mqtt] table, [[notify]], [modbus_output] or [opcua_output], "
            "so alarms will show only on the page and over REST"
        )


async def check_plant(site: Site, seconds: float | None) -> tuple[list[str], list[Finding]]:
    """Lines that show what was read, and what is wrong with the sensors, broker and secrets."""
    (readings, of_sensors), (broker, of_broker) = await asyncio.gather(
        _try_sensors(site, seconds), _try_broker(site)
    )
    return readings + broker, [*of_sensors, *of_broker, *_check_access(site)]


async def check_recipients(site: Site, *, send: bool) -> tuple[list[str], list[Finding]]:
    """Whether each recipient's address can be used. With ``send``, each gets a test message."""
    if send and not site.notify:
        return [], [Finding("--notify has no one to send to: add a [[notify]] table")]
    problems = await asyncio.gather(*(_try_recipient(site, each, send) for each in site.notify))
    sound = [each.id for each, problem in zip(site.notify, problems, strict=True) if not problem]
    findings = [Finding(problem) for problem in problems if problem]
    if sound and not send:
        findings.append(note(f"nothing was sent to {', '.join(sound)}: add --notify for a test"))
    return [f"A test message for {name} was accepted." for name in sound if send], findings


async def _try_recipient(site: Site, recipient: NotifyTable, send: bool) -> str | None:
    try:
        address = notifications.Channel(site, recipient)
        if send:
            await address.send(notifications.trial_text(site, recipient))
    except InputError as error:
        return str(error)
    except notifications.DeliveryError as error:
        return f"[[notify]] {recipient.id!r}: {error}"
    return None


async def _try_sensors(site: Site, seconds: float | None) -> tuple[list[str], list[Finding]]:
    if not site.sources:
        return [], []
    try:
        seen = await survey(site, seconds or USUAL_WATCH_S)
    except InputError as error:
        return [], [Finding(str(error))]
    channels = [Channel(*pair) for pair in zip(site.sensors, seen.sensors, strict=True)]
    findings = list(check_signals(site, seen))
    if not any(finding.is_problem for finding in findings):
        values = np.array([each.sensor.to_si(typical(each.seen.value)) for each in channels])
        findings += await asyncio.to_thread(list, check_readings(site, values))
    return ["", *table([_HEADINGS, *map(_row, channels)]), ""], findings


async def _try_broker(site: Site) -> tuple[list[str], list[Finding]]:
    if site.mqtt is None:
        return [], []
    try:
        problem = await probe(site)
    except InputError as error:
        problem = str(error)
    if problem:
        return [], [Finding(f"MQTT broker: {problem}")]
    return [f"The MQTT broker at {site.mqtt.host} accepts the connection."], []


def _check_access(site: Site) -> Iterator[Finding]:
    attempts: list[Callable[[], object]] = [partial(tls_context, site.http)]
    if site.opcua_output:
        attempts.append(partial(check_opcua, site.opcua_output))
    for attempt in attempts + [token.secret.reveal for token in site.http.token]:
        try:
            attempt()
        except InputError as error:
            yield Finding(str(error))


def _row(channel: Channel) -> tuple[str, ...]:
    sensor, seen = channel.sensor, channel.seen
    return (
        sensor.id,
        sensor.source or "",
        _shown(typical(seen.raw), ".6g"),
        _shown(typical(seen.milliamps), "#.4g"),
        _shown(typical(seen.value), ".5g", sensor.unit),
        channel.quality.name.lower().replace("_", " "),
        _shown(channel.read_rate_hz, ".3g", "Hz"),
        _shown(seen.update_rate_hz, ".3g", "Hz"),
    )


def _shown(number: float | None, form: str, unit: str = "") -> str:
    return "-" if number is None or np.isnan(number) else f"{number:{form}} {unit}".strip()
