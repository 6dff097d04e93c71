"""An OPC UA server that can only be read, with an object for each site.

It has a thread and an event loop of its own. Handshakes and browsing take long in Python, and no
alarm may wait for a client; and from there it can tell that the daemon's loop has stopped.
"""

import asyncio
import hmac
import logging
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.user_managers import UserManager

from service.errors import InputError
from service.outputs.opcua.identity import application_uri, own_identity, read_identity
from service.outputs.opcua.nodes import NAMESPACE, SiteObject
from service.outputs.points import Points, PointsOutput
from service.outputs.refusals import Refusals
from service.site import Site
from service.site.outputs import OpcUaOutputTable

STALE_AFTER_S = 6.0
"""Points come every second. This is as long as a monitor may pause and still count as live."""
REVIEW_S = 0.5
STOP_PATIENCE_S = 5.0
MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 1 << 20
ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]

log = logging.getLogger(__name__)


class _Readers(UserManager):  # type: ignore[misc]
    """Lets clients in as plain users, who can change neither these nodes nor the address space."""

    def __init__(self, username: str | None, password: str) -> None:
        self._username, self.password = username, password
        self._refusals = Refusals()

    def get_user(
        self,
        iserver: InternalServer,
        username: str | None = None,
        password: str | None = None,
        certificate: Any = None,
    ) -> User | None:
        """The library opens plain channels for discovery; only the others have a certificate."""
        right = hmac.compare_digest((password or "").encode(), self.password.encode())
        if self._username is None or (certificate and username == self._username and right):
            return User(UserRole.User, username)
        lack = "the wrong user or password" if certificate else "no encryption"
        self._refusals.note(f"An OPC UA client is refused: it has {lack}")
        return None


class _NoDiscoveryServer(InternalServer):  # type: ignore[misc]
    """The library would let anyone register other servers here, without a session."""

    def register_server(self, *_: Any, **__: Any) -> NoReturn:
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)


class OpcUaServer:
    """Listens from ``start`` until ``stop``. Both it and ``start`` raise ``InputError``."""

    port: int

    def __init__(self, table: OpcUaOutputTable, data_dir: Path, sites: Sequence[Site]) -> None:
        self._table, self._data_dir = table, data_dir
        self._readers = _Readers(table.username, table.password.reveal() if table.password else "")
        self._first_sites = [site.id for site in sites]
        self._latest: dict[str, tuple[Points | None, float]] = {}
        """Each site's points, and when they came. Only the daemon's loop writes here."""
        self._started: Future[None] = Future()
        self._stopping = False
        self._changed = asyncio.Event()
        self._loop = asyncio.SelectorEventLoop()
        self._thread = threading.Thread(target=self._run, name="OPC UA server", daemon=True)

    async def start(self) -> None:
        """Return once clients are served."""
        # It logs a traceback for a taken port, and an error for each request that it refuses.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self._started.set_running_or_notify_cancel()
        self._thread.start()
        await asyncio.wrap_future(self._started)

    async def stop(self) -> None:
        """Release the port, and hang up."""
        self._stopping = True
        self._wake()
        await asyncio.to_thread(self._thread.join, STOP_PATIENCE_S)

    def renew_password(self, password: str) -> None:
        """For sessions from now on."""
        self._readers.password = password

    def output(self, site: Site) -> PointsOutput:
        """The site's values are good while this output runs."""

        def show(points: Points | None) -> None:
            self._latest[site.id] = points, time.monotonic()
            self._wake()

        return PointsOutput(site, show)

    def _wake(self) -> None:
        with suppress(RuntimeError):  # The server's loop has ended.
            self._loop.call_soon_threadsafe(self._changed.set)

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(self._serve())
        except Exception as error:
            if self._started.done():
                log.exception("The OPC UA server has failed, and is off until a restart")
            else:
                self._started.set_exception(error)

    async def _serve(self) -> None:
        server = await self._build()
        objects = {name: await SiteObject.create(server, name) for name in self._first_sites}
        await self._listen(server)
        self._started.set_result(None)
        try:
            while not self._stopping:
                self._changed.clear()
                for name, (points, came_s) in self._latest.copy().items():
                    if name not in objects:
                        objects[name] = await SiteObject.create(server, name)
                    await objects[name].write(points, _status(points, came_s))
                with suppress(TimeoutError):
                    async with asyncio.timeout(REVIEW_S):
                        await self._changed.wait()
        finally:
            await server.stop()

    async def _build(self) -> Server:
        table, uri = self._table, application_uri()
        server = Server(_NoDiscoveryServer(user_manager=self._readers))
        if table.username is None:
            server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
            server.set_identity_tokens([ua.AnonymousIdentityToken])
        else:
            server.set_security_policy(ENCRYPTED)
            server.set_identity_tokens([ua.UserNameIdentityToken])
            server.iserver.certificate, server.iserver.private_key, uri = (
                read_identity(table.certificate, table.key)
                if table.certificate and table.key
                else own_identity(self._data_dir, table.host)
            )
        server.name = server.manufacturer_name = "pipeleak"
        server.product_uri, server.application_type = NAMESPACE, ua.ApplicationType.Server
        server.iserver.max_connections = MAX_CONNECTIONS
        server.limits.max_message_size = MAX_REQUEST_BYTES
        await server.init()
        await server.set_application_uri(uri)
        await server.set_build_info(
            NAMESPACE, "pipeleak", "pipeleak", version("pipeleak"), "", datetime.now(UTC)
        )
        return server

    async def _listen(self, server: Server) -> None:
        host, port = self._table.host, self._table.port
        server.set_endpoint(f"opc.tcp://{f'[{host}]' if ':' in host else host}:{port}")
        # Behind a container's published port, the client's own URL is the only one that works.
        server.set_match_discovery_client_ip(False)
        try:
            await server.start()
        except OSError as error:
            raise InputError(
                f"cannot serve OPC UA on {host} port {port} ({error}): "
                "choose another in [opcua_output]"
            ) from None
        assert server.bserver is not None
        self.port = server.bserver.port


def _status(points: Points | None, came_s: float) -> str:
    """The name of the status code that a site's values have."""
    if points is None:
        return "BadOutOfService"
    if not points.monitoring or time.monotonic() > came_s + STALE_AFTER_S:
        return "BadNoCommunication"
    return "Good"
