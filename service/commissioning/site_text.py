"""Writes a draft as a commented site file."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any, Literal

from jinja2 import Environment, PackageLoader, StrictUndefined

from drivers.smartdac.channels import Channel
from estimators.hydraulics.network import Measures, Network, Sensor
from service.commissioning.draft import Draft
from service.site.units import Kind, find_unit

Device = Literal["gm10", "smartdac", "modbus", "opcua", "ni"]

FULL_SCALE_SPEED = 3.0
"""A flow meter's range is first guessed as the flow at this speed [m/s]."""
GM10_CHANNELS_PER_MODULE = 10
GM10_CHANNELS = 100

_METRIC = {"length": "m", "bore": "mm", "speed": "m/s", "pressure": "bar", "top_pressure": 16}
_METRIC |= {"area": "m2", "top_level": 16}
_US = {"length": "ft", "bore": "in", "speed": "ft/s", "pressure": "psi", "top_pressure": 250}
_US |= {"area": "ft2", "top_level": 60}


def instrumented(draft: Draft) -> Network:
    """The draft with the usual sensors. Raises ``NetworkError``.

    Those are a meter and a gauge at each open end and metered offtake, a gauge on each side of a
    pump or a valve, and a level in each tank.
    """
    sides = [node for device in draft.devices for node in (device.start, device.end)]
    degree = Counter([*sides, *(node for pipe in draft.pipes for node in (pipe.start, pipe.end))])
    tanks = {tank.node for tank in draft.tanks}
    fitted: dict[str, list[Measures]] = {}
    for node in draft.nodes:
        if node.id in tanks:
            fitted[node.id] = ["level"]
        elif node.offtake == "metered" or (degree[node.id] == 1 and node.offtake is None):
            fitted[node.id] = ["flow", "pressure"]
        elif node.id in sides:
            fitted[node.id] = ["pressure"]
    # Nodes may differ in letter case alone, but sensors may not.
    clash = len({name.casefold() for name in fitted}) < len(fitted)
    areas = {node: pipe.area for pipe in draft.pipes for node in (pipe.start, pipe.end)}
    widest = max(areas.values())
    sensors = []
    for number, (name, kinds) in enumerate(fitted.items(), 1):
        tag = f"{number}_{name}" if clash else name
        for kind in kinds:
            high = FULL_SCALE_SPEED * areas.get(name, widest) if kind == "flow" else math.nan
            sensors.append(Sensor(f"{kind[0].upper()}T_{tag}", name, kind, 0, high))
    return Network(
        draft.nodes, draft.pipes, tuple(sensors), draft.fluid, draft.devices, draft.tanks
    )


def site_text(draft: Draft, network: Network, device: Device) -> str:
    """The site file of ``instrumented(draft)``."""
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"quoted": _quoted, "quantity": _quantity}
    units: dict[str, Any] = _US if draft.us_customary else _METRIC
    return environment.get_template("site.toml.jinja").render(
        draft=draft,
        device=device,
        units=units,
        sensors=list(_sensors(network, draft.flow_unit, units, device)),
    )


def _sensors(
    network: Network, flow_unit: str, units: dict[str, Any], device: Device
) -> Iterator[dict[str, Any]]:
    for index, sensor in enumerate(network.sensors):
        unit, top = units["pressure"], units["top_pressure"]
        if sensor.measures == "flow":
            unit, top = flow_unit, _round_up(find_unit(flow_unit, "flow").from_si(sensor.high))
        elif sensor.measures == "level":
            unit, top = units["length"], units["top_level"]
        channel = f'channel = "{Channel.of_main_unit(index, GM10_CHANNELS_PER_MODULE)}"'
        addresses = {
            "gm10": channel,
            "smartdac": channel,
            "opcua": f"node_id = {_quoted(f'ns=2;s={sensor.id}')}",
            "modbus": f"address = {2 * index}",
            "ni": f'channel = "Dev1/ai{index}"',
        }
        yield vars(sensor) | {"unit": unit, "top": f"{top:g}", "address": addresses[device]}


def _round_up(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return next(step * decade for step in (1, 1.6, 2.5, 4, 6, 10) if step * decade >= value)


def _quoted(text: str) -> str:
    """JSON's escapes are also TOML's."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _quantity(value: float, kind: Kind, unit: str, digits: int = 7) -> str:
    return f'"{find_unit(unit, kind).from_si(value):.{digits}g} {unit}"'
