"""Keeps threads that share the GIL out of each other's way."""

import os
import sys
from contextlib import suppress

BACKGROUND_NICENESS = 10
"""Such a thread then gets about a tenth of a core that the sampling path would fill."""


def wait_for_turn() -> None:
    """Let the calling thread, once woken, run only when the one that woke it pauses.

    Otherwise it interrupts that thread, finds that it cannot have the GIL, and goes back to sleep.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def give_way() -> None:
    """Let the calling thread run behind the sampling path, where threads have priorities.

    Otherwise it snatches the GIL each time that path lets go of it for a kernel or a socket. It
    is not made idle: starved by another program while it held the GIL, it would stop them all.
    """
    wait_for_turn()
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(BACKGROUND_NICENESS)
