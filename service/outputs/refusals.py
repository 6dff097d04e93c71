"""What the servers log of the clients that they turn away."""

import logging
import math
import time

PERIOD_S = 60.0

log = logging.getLogger(__name__)


class Refusals:
    """A refused client tries again and again, so one line a minute is enough."""

    def __init__(self) -> None:
        self._logged_s = -math.inf

    def note(self, message: str) -> None:
        """Log it, unless another was logged lately."""
        if time.monotonic() > self._logged_s + PERIOD_S:
            self._logged_s = time.monotonic()
            log.warning(message)
