"""Turns what a monitor is fed, and what it says, into the history's rows of one second."""

import math

import numpy as np

from estimators.reports import LineState, Status
from estimators.samples import Block, Quality
from service.site import Site
from service.store.historian import Historian, series
from service.store.historian.series import Series
from service.store.rows import end_to_end, in_order

PERIOD_S = 1.0
_STATE_COLUMNS = {series.IN_STATE + state.value: state for state in LineState}


class Recorder:
    """Not thread-safe. A pause longer than ``longest_gap_s`` is time without monitoring."""

    def __init__(self, site: Site, historian: Historian, longest_gap_s: float) -> None:
        self._site, self._historian, self._longest_gap_s = site, historian, longest_gap_s
        self._names = (series.SECONDS, *(series.READING + sensor.id for sensor in site.sensors))
        self._blocks: list[Block] = []
        self._recorded_s = -math.inf

    def take(self, block: Block, status: Status, *, urgent: bool = False) -> None:
        """``status`` is the monitor's after the block. What is ``urgent`` goes to disk at once."""
        self._blocks.append(block)
        if urgent or not abs(block.time_s[-1] - self._recorded_s) < PERIOD_S:
            self.record(status)
        if urgent:
            self._historian.write_soon(self._site.id)

    def record(self, status: Status) -> None:
        """Hand over the samples that were taken since the last time."""
        blocks, self._blocks = self._blocks, []
        if not blocks:
            return
        samples = end_to_end(blocks)
        if samples.time_s[0] < 0 or (samples.time_s[1:] <= samples.time_s[:-1]).any():
            samples = in_order(blocks)
            samples = samples[int(samples.time_s.searchsorted(0)) :]
        if len(samples):
            self._historian.add(self._site.id, _with_status(self._seconds(samples), status))

    def _seconds(self, samples: Block) -> Series:
        """The time that was monitored in each second, and the mean of each good reading."""
        values = np.empty((len(samples), len(self._names)))
        values[:, 1:], gaps_s = samples.values, values[:, 0]
        if samples.quality is not None and samples.quality.any():
            values[:, 1:][samples.quality != Quality.GOOD] = np.nan
        gaps_s[0] = samples.time_s[0] - self._recorded_s
        gaps_s[1:] = samples.time_s[1:] - samples.time_s[:-1]
        gaps_s[(gaps_s < 0) | (gaps_s > self._longest_gap_s)] = 0.0
        self._recorded_s = float(samples.time_s[-1])
        return Series(samples.time_s, self._names, values).thinned(1)


def _with_status(seconds: Series, status: Status) -> Series:
    """The status holds for all the samples, so it is added once they are thinned."""
    shares, figures = _shares_of_time(status), _figures(status)
    names = (*shares, *figures, *seconds.names[1:])
    rows = [
        [*(spent_s * share for share in shares.values()), *figures.values(), *readings]
        for spent_s, *readings in seconds.values.tolist()
    ]
    return Series(seconds.time_s, names, np.array(rows, float))


def _shares_of_time(status: Status) -> dict[str, bool]:
    watched = any(flow is not None for flow in status.sensitivity_m3s.values())
    return {
        series.SECONDS: True,
        series.WATCHED: watched,
        series.LEARNING: status.learning and not watched and status.degraded is None,
        **{name: status.state is state for name, state in _STATE_COLUMNS.items()},
    }


def _figures(status: Status) -> dict[str, float | None]:
    return {
        # Until the line is learned, the meters' mismatch is not corrected.
        series.IMBALANCE: None if status.learning else status.imbalance_m3s,
        series.THRESHOLD: status.threshold_m3s,
        **{f"{series.SENSITIVITY}{s}": flow for s, flow in status.sensitivity_m3s.items()},
    }
