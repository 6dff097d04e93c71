"""Finds out whether a broker takes what a site will send, without publishing anything.

A broker judges a will as it would a message, so wills stand in for messages: under MQTT 3.1.1 it
has no other way to show a limit. Each connection ends politely, which withdraws its will.
"""

from collections.abc import Sequence

from drivers.mqtt.connection import (
    QOS_MEND,
    RETAIN_MEND,
    SIZE_MEND,
    Broker,
    BrokerLimits,
    Connector,
    Will,
    passing_client_id,
)
from drivers.source import LinkError
from service.site import Site

LARGEST_WILL_BYTES = 65535
_BASE_BYTES, _SENSOR_BYTES, _NODE_BYTES = 4096, 250, 50
_LEAK_BYTES, _CANDIDATE_BYTES, _MOST_CANDIDATES = 4096, 400, 20
"""Rounded up from real messages. A pipe that may hold the leak is listed by each method."""


def largest_message_bytes(site: Site) -> int:
    """About the size of a status with two leaks, or of a Sparkplug birth with one and its alarm."""
    network = site.network
    leak = _LEAK_BYTES + _CANDIDATE_BYTES * min(len(network.pipes), _MOST_CANDIDATES)
    line = _SENSOR_BYTES * len(site.sensors) + _NODE_BYTES * len(network.nodes)
    return _BASE_BYTES + line + 2 * leak


async def obstacle(
    broker: Broker, will: Will, subscriptions: Sequence[str], largest_bytes: int
) -> str | None:
    """Why the daemon could not use the broker, with every limit that is in its way."""
    try:
        limits = await _visit(broker, None, subscriptions)
    except LinkError as error:
        return str(error)
    plain = will._replace(qos=0, retain=False)
    if await _refuses(broker, plain):
        return f"{broker} refuses a will on {will.topic}: check its ACL"
    padded = plain._replace(payload=will.payload.ljust(min(largest_bytes, LARGEST_WILL_BYTES)))
    lacks = []
    if limits.qos < will.qos or await _refuses(broker, plain._replace(qos=will.qos)):
        lacks.append(f"takes only QoS 0, at which an alarm could be lost: {QOS_MEND}")
    if will.retain and (not limits.retain or await _refuses(broker, plain._replace(retain=True))):
        lacks.append(f"does not retain the site's status: {RETAIN_MEND}")
    if limits.packet_bytes < largest_bytes or await _refuses(broker, padded):
        lacks.append(f"takes no message of {largest_bytes} bytes, as a leak can need: {SIZE_MEND}")
    return f"{broker} {'; and it '.join(lacks)}" if lacks else None


async def _visit(
    broker: Broker, will: Will | None, subscriptions: Sequence[str] = ()
) -> BrokerLimits:
    async with Connector(broker, passing_client_id(), lambda: will).connect() as connection:
        await connection.listen(subscriptions, lambda _: None)
        await connection.leave()
        return connection.limits


async def _refuses(broker: Broker, will: Will) -> bool:
    try:
        await _visit(broker, will)
    except LinkError:
        return True
    return False
