"""When the rows should come, for sensors that were not all logged in every row of the file."""

import math
from collections.abc import Sequence

import numpy as np

from service.recordings.account import Account
from service.recordings.alignment import RowPlan, grid_step_s
from service.recordings.options import LONGEST_PERIOD_S, ReadOptions
from service.recordings.series import Series
from service.recordings.spool import FIRST_VALUE, TIME
from service.recordings.storage import Steps, with_shared_heartbeats
from service.site import Site

_SLOWER = 1.5
_SLOW_QUANTITIES = ("temperature", "density")
"""They change too slowly to set the pace, and the monitor can start without them."""
_SHARE_AWAITED = 0.25
"""A meter that is absent for more of a recording has failed, and is left to raise its fault."""


class Schedule:
    """Goes through the series once, to see how each sensor was stored."""

    def __init__(
        self, site: Site, series: Sequence[Series], options: ReadOptions, account: Account
    ) -> None:
        self._sensors = site.sensors
        usual_s = {n: s for one in series for n, s in zip(one.sensors, one.steps_s, strict=True)}
        self._steps = [Steps(usual_s.get(n, math.inf)) for n in range(len(site.sensors))]
        self._tick_ms = self._readings = 0
        for one in series:
            self._follow(one, series[0].survey.latest_s, account)
        stated = [options.by_exception.get(sensor.id) for sensor in site.sensors]
        judged = [steps.storage(known) for steps, known in zip(self._steps, stated, strict=True)]
        shared = with_shared_heartbeats(judged)
        self.storages = [(shared if known is None else judged)[n] for n, known in enumerate(stated)]
        self._present = [n for n, steps in enumerate(self._steps) if steps.first_s < math.inf]
        self._fast = [n for n in self._present if site.sensors[n].measures not in _SLOW_QUANTITIES]
        self._fast = [n for n in self._fast if usual_s[n] < math.inf] or self._present
        self.rows = self._plan()

    def _follow(self, series: Series, origin_s: float, account: Account) -> None:
        for rows in series.in_order(account.for_another_pass()):
            milliseconds = np.round((rows[:, TIME] - origin_s) * 1e3).astype(np.int64)
            self._tick_ms = math.gcd(self._tick_ms, int(np.gcd.reduce(milliseconds)))
            for sensor, values in zip(series.sensors, rows[:, FIRST_VALUE:].T, strict=True):
                filled = ~np.isnan(values)
                self._steps[sensor].add(rows[filled, TIME], values[filled])
                self._readings += int(filled.sum())

    def _plan(self) -> RowPlan:
        start_s, end_s = self._common_period()
        steps_s = {n: self.storages[n].step_s for n in self._fast}
        polled = {n: s for n, s in steps_s.items() if not self.storages[n].by_exception}
        soonest_s = min(steps_s.values())
        if polled and (step_s := min(polled.values())) <= 2 * soonest_s:
            leader = next(n for n, own_s in polled.items() if own_s <= 1.02 * step_s)
            return RowPlan(start_s, end_s, step_s, leader)
        step_s = grid_step_s(soonest_s, self._tick_ms / 1e3, end_s - start_s, self._readings)
        return RowPlan(start_s, end_s, step_s, None)

    def _common_period(self) -> tuple[float, float]:
        """Tags are often exported over slightly different periods, which is no fault of theirs."""
        firsts = {n: self._steps[n].first_s for n in self._fast}
        self._last_s = end_s = max(self._steps[n].last_s for n in self._present)
        # A value stored by exception may come with the stamp of a change long before the export.
        polled = [s for n, s in firsts.items() if not self.storages[n].by_exception]
        middle_s = min(polled) if polled else sorted(firsts.values())[len(firsts) // 2]
        wait_s = min(LONGEST_PERIOD_S, _SHARE_AWAITED * (end_s - middle_s))
        self.first_s = start_s = min(s for s in firsts.values() if s >= middle_s - wait_s)
        for n, first_s in firsts.items():
            is_meter = self._sensors[n].measures != "pressure"
            if first_s - self.first_s <= min(
                wait_s, math.inf if is_meter else self.storages[n].step_s
            ):
                start_s = max(start_s, first_s)
        for n, first_s in firsts.items():
            storage, last_s = self.storages[n], self._steps[n].last_s
            # Only a tag that began as much earlier has ended with its export, and not failed.
            if storage.life_s < self._last_s - last_s <= start_s - first_s + storage.step_s:
                end_s = min(end_s, last_s)
        return start_s, end_s

    def is_needed(self, row_step_s: float) -> bool:
        """For one series: whether its empty cells mean anything but a lost reading."""
        storages = [self.storages[n] for n in self._present]
        return any(s.by_exception or s.step_s > _SLOWER * row_step_s for s in storages)

    def explain(self, account: Account) -> None:
        """Note what is done to each sensor."""
        rows = self.rows
        for n in self._present:
            name, storage = self._sensors[n].id, self.storages[n]
            if storage.by_exception:
                beat = f", at least every {storage.heartbeat_s:g} s" if storage.heartbeat_s else ""
                account.note(f"{name} is logged by exception{beat}; each value was held (--stored)")
            elif _SLOWER * rows.step_s < storage.step_s < math.inf:
                account.note(f"{name} is logged every {storage.step_s:g} s, and was held")
        if rows.leader is None:
            account.note(f"the values were put on a grid of {rows.step_s:g} s")
        for end, cut_s in (
            ("first", rows.start_s - self.first_s),
            ("last", self._last_s - rows.end_s),
        ):
            if cut_s > _SLOWER * rows.step_s:
                account.note(f"the {end} {cut_s:g} s were left out, as only some tags cover them")
