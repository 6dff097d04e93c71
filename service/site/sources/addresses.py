"""Ties each sensor to its source, and says how far the sources' clocks may disagree."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import BeforeValidator, Field

from drivers.analog import AnalogInput
from drivers.modbus.registers import Register
from drivers.mqtt.payloads import TopicField
from service.site.sources.keys import Address, AddressKeys, Point
from service.site.sources.modbus import Gm10Table, ModbusTable
from service.site.sources.ni import NiTable
from service.site.sources.opcua import OpcUaTable
from service.site.sources.smartdac import SmartdacTable
from service.site.sources.stations import StationsTable
from service.site.tables import KeyProblem, lower, suggest


def _lower_type(given: object) -> object:
    if isinstance(given, dict) and "type" in given:
        return {**given, "type": lower(given["type"])}
    return given


SourceTable = Annotated[
    ModbusTable | Gm10Table | SmartdacTable | NiTable | OpcUaTable | StationsTable,
    Field(discriminator="type"),
    BeforeValidator(_lower_type),
]


def find_addresses(
    sources: Sequence[SourceTable], sensors: Sequence[AddressKeys]
) -> tuple[Address | None, ...]:
    """Each sensor's address; all None in a file without sources. Raises ``KeyProblem``."""
    by_id: dict[str, SourceTable] = {}
    for index, source in enumerate(sources):
        if by_id.setdefault(source.id, source) is not source:
            raise KeyProblem(("source", index, "id"), "another source has this id: rename one")
    addresses: list[Address | None] = []
    for index, keys in enumerate(sensors):
        try:
            addresses.append(_find_address(by_id, keys, addresses))
        except KeyProblem as problem:
            raise KeyProblem(("sensor", index, *problem.where), str(problem)) from None
    used = {address.source for address in addresses if address}
    for index, source in enumerate(sources):
        if source.id not in used:
            raise KeyProblem(
                ("source", index, "id"),
                f'no sensor uses this source: add source = "{source.id}" to one, or remove it',
            )
    return tuple(addresses)


def _find_address(
    sources: dict[str, SourceTable], keys: AddressKeys, taken: Sequence[Address | None]
) -> Address | None:
    given = [key for key in AddressKeys.model_fields if getattr(keys, key) is not None]
    if not sources:
        if given:
            raise KeyProblem(given[0], "the file has no [[source]]: add one, or remove this key")
        return None
    if keys.source is None and len(sources) > 1:
        raise KeyProblem((), f"source is missing: add it, with one of {', '.join(sources)}")
    name = keys.source or next(iter(sources))
    if name not in sources:
        raise KeyProblem("source", f"no [[source]] has the id {name!r}: {suggest(name, sources)}")
    source = sources[name]
    for key in given:
        if key not in ("source", *source.SENSOR_KEYS):
            known = ", ".join(source.SENSOR_KEYS)
            raise KeyProblem(key, f"the sensors of a source of type {source.type} have {known}")
    main = source.SENSOR_KEYS[0]
    if main not in given:
        raise KeyProblem((), f"{main} is missing: add it, as in {main} = {source.EXAMPLE}")
    try:
        address = source.find(keys)
    except ValueError as error:
        raise KeyProblem(main, str(error)) from None
    # Two flow meters read from one place would always balance, and hide every leak.
    if any(
        other and other.source == name and _overlap(other.point, address.point) for other in taken
    ):
        two_words = "; a 32-bit number takes two addresses" if main == "address" else ""
        raise KeyProblem(main, f"another sensor is read from there: give each its own{two_words}")
    return address


def _overlap(one: Point, other: Point) -> bool:
    if isinstance(one, Register) and isinstance(other, Register):
        return one.table == other.table and -other.width < other.address - one.address < one.width
    if isinstance(one, AnalogInput) and isinstance(other, AnalogInput):
        return one.name.casefold() == other.name.casefold()
    return one == other


def clock_error(sources: Sequence[SourceTable], addresses: Sequence[Address | None]) -> float:
    """How far the stamps of two of these sensors may disagree [s]; 0 when they share a clock."""
    by_id = {source.id: source for source in sources}
    clocks = dict.fromkeys(
        (each.source, each.point.topic if isinstance(each.point, TopicField) else None)
        for each in addresses
        if each
    )
    if len(clocks) < 2:
        return 0.0
    lead, *held = sorted((by_id[source] for source, _ in clocks), key=lambda table: -table.rate)
    # A value that is held to the fastest source's rows is half a period old, on average.
    errors_s = [lead.stamp_error_s, *(max(it.stamp_error_s, 0.5 / it.rate) for it in held)]
    return sum(sorted(errors_s)[-2:])
