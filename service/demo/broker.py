"""An MQTT broker inside the demo's process, so that the demo needs nothing but Python."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from service.errors import InputError
from service.site.serving import LOOPBACK


def free_port() -> int:
    """A port of the loopback interface that nothing listens on now."""
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])


def is_free(port: int) -> bool:
    """Whether a server could listen there now."""
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    """Open to anyone on this computer, speaking MQTT 3.1.1."""
    # It logs a traceback for a taken port, and for each client that merely hangs up.
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
        }
    )
    try:
        await broker.start()
    except BrokerError:
        raise InputError(
            f"cannot start the broker on port {port}: give a --mqtt-port that is free, or 0 for any"
        ) from None
    try:
        yield
    finally:
        await broker.shutdown()
