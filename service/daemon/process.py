"""The daemon as a process: its event loop, its signals, and what it tells systemd."""

import asyncio
import ctypes
import gc
import logging
import math
import os
import platform
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

SWITCH_INTERVAL_S = 0.001
"""An alarm takes the GIL some ten times on its way out; Python's 5 ms would add up to a delay
whenever a location method is busy."""
YOUNG_OBJECTS_PER_SITE = 700
"""Between collections; Python's own number, for each site. A collection frees next to nothing, but
visits all that every site has in flight, which holds an alarm up for 20 ms in a large fleet."""
INSISTING_AFTER_S = 2.0
"""A second signal ends the process at once, as when kernels are being compiled. One that comes
sooner is the first again, passed on by a parent such as make."""
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
"""The numbers of mallopt(3)'s parameters in glibc."""

log = logging.getLogger(__name__)


def run(main: Callable[[], Awaitable[None]]) -> None:
    """Run until ``main`` returns. SIGTERM or Ctrl-C cancels it, and lets it clean up."""

    async def until_signalled() -> None:
        task = asyncio.ensure_future(main())

        first_s = math.inf

        def stop() -> None:
            nonlocal first_s
            if not task.cancelling():
                first_s = time.monotonic()
                task.cancel()
            elif time.monotonic() > first_s + INSISTING_AFTER_S:
                os._exit(1)

        for name in ("SIGTERM", "SIGINT", "SIGBREAK"):
            on_signal(name, stop)
        with suppress(asyncio.CancelledError):
            await task

    sys.setswitchinterval(SWITCH_INTERVAL_S)
    _return_freed_memory()
    # The MQTT client needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(until_signalled())


def _return_freed_memory() -> None:
    """Left to itself, glibc keeps the most that each thread ever needed, as for a wave fit.

    Threads that share the GIL gain nothing from heaps of their own. The sizes are above those of
    a block's arrays, which are thus reused without a call to the system.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_ARENA_MAX, 1)
        mallopt(M_MMAP_THRESHOLD, 1 << 20)
        mallopt(M_TRIM_THRESHOLD, 4 << 20)


def settle(sites: int) -> None:
    """Call it once the daemon is ready: the garbage collector then leaves its start-up alone."""
    # A full collection of what start-up built would hold an alarm up for 100 ms.
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS_PER_SITE * sites)


def on_signal(name: str, action: Callable[[], object]) -> None:
    """Call ``action`` on the event loop at a signal, if the platform has that signal."""
    if (number := getattr(signal, name, None)) is None:
        return
    loop = asyncio.get_running_loop()
    try:
        loop.add_signal_handler(number, action)
    except NotImplementedError:
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(action))


def notify(*lines: str) -> None:
    """Send sd_notify lines such as ``READY=1``, if systemd is listening."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address or sys.platform == "win32":
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.setblocking(False)
            abstract = address.startswith("@")
            channel.sendto("\n".join(lines).encode(), f"\0{address[1:]}" if abstract else address)
    except OSError as error:
        log.warning("Cannot reach systemd at %s: %s", address, error)


async def feed_watchdog(advancing: Callable[[], bool]) -> None:
    """Tell systemd that all is well, for as long as the monitors advance."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while ours and period_us.isdecimal() and int(period_us):
        if advancing():
            notify("WATCHDOG=1")
        await asyncio.sleep(int(period_us) / 1e6 / 3)
