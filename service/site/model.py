"""A site as the rest of the service sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from estimators.arrays import Floats
from estimators.hydraulics.network import Measures, Network
from estimators.settings import Settings
from service.formatting import decimals_for
from service.site.mqtt import MqttTable
from service.site.outputs import ModbusOutputTable, NotifyTable, OpcUaOutputTable
from service.site.serving import HttpTable, StorageTable
from service.site.sources import Address, SourceTable
from service.site.units import Unit

_Value = TypeVar("_Value", float, Floats)
_LONG_UNIT_M, _DECIMALS_OF_LONG_UNITS = 100.0, 3
"""Kilometres and miles need three decimals to tell a crew where to dig."""


@dataclass(frozen=True)
class SiteSensor:
    """A transmitter as the site file gives it. ``range`` is its 4-20 mA span in ``unit``."""

    id: str
    node: str
    measures: Measures
    unit: str
    range: tuple[float, float]
    conversion: Unit
    """Negative for a flow meter that faces against its pipe."""
    address: Address | None
    """None in a file without sources."""

    @property
    def source(self) -> str | None:
        """The id of the source that reads it."""
        return self.address.source if self.address else None

    def to_si(self, reading: _Value) -> _Value:
        """From what the transmitter shows to a block's units."""
        return self.conversion.to_si(reading)

    def from_si(self, value: _Value) -> _Value:
        """From a block's units to what the transmitter shows."""
        return self.conversion.from_si(value)


@dataclass(frozen=True)
class DisplayUnits:
    """The units that the site's people use. None has an offset."""

    flow: Unit
    pressure: Unit
    length: Unit
    volume: Unit


@dataclass(frozen=True)
class Site:
    """One site file. ``sensors`` is in the order of ``network.sensors``."""

    id: str
    path: Path
    name: str
    network: Network
    settings: Settings
    sensors: tuple[SiteSensor, ...]
    coordinates: Mapping[str, tuple[float, float]]
    """Latitude and longitude, of the nodes that have them."""
    units: DisplayUnits
    sources: tuple[SourceTable, ...]
    mqtt: MqttTable | None
    http: HttpTable
    storage: StorageTable
    notify: tuple[NotifyTable, ...] = ()
    modbus_output: ModbusOutputTable | None = None
    opcua_output: OpcUaOutputTable | None = None

    def along(self, metres: float, pipe: str | None) -> str:
        """A position's number in ``units.length``: to three digits of its pipe, or to the metre."""
        unit = self.units.length
        # A stored alarm may name a pipe that is gone.
        length_m = next((it.length for it in self.network.pipes if it.id == pipe), metres)
        least = _DECIMALS_OF_LONG_UNITS if unit.factor > _LONG_UNIT_M else 0
        return f"{unit.from_si(metres):z.{max(decimals_for(unit.from_si(length_m), 3), least)}f}"
