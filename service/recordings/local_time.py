"""From what a wall clock showed to a time that never repeats."""

import math
from datetime import datetime, timedelta, tzinfo

import numpy as np

from estimators.arrays import Floats
from estimators.samples import DAY_S
from service.recordings.account import Account, Lines, Unreadable

HOUR_S = 3600.0
_QUARTER_S = 900.0
"""Every zone changes its offset on a quarter of an hour."""
_CHANGE_HOURS = (0, 1, 2, 3, 4)
_NEAR_S = 120.0
"""How far from the hour the rows either side of a change may be, unless rows are rarer."""
_PAIRS = 10
"""So many pairs of equal stamps, after as many single ones, show two hours sorted together."""


class LocalClock:
    """Follows one series of local times in the file's order, whether oldest or newest first."""

    def __init__(self, zone: tzinfo | None, account: Account) -> None:
        self._zone, self._account = zone, account
        self._last, self._direction, self._step_s = math.nan, 0.0, 0.0
        self._recent, self._is_shuffled = np.zeros(0), False
        self._turns: list[float] = []
        """The local times at which the clock was seen to be put back."""

    @property
    def lag_s(self) -> float:
        """What must be added afterwards so that the oldest row keeps the time that it shows."""
        return HOUR_S * len(self._turns) if self._direction < 0 and not self._zone else 0.0

    def to_utc(self, local_s: Floats, lines: Lines) -> Floats:
        """Without a zone, the times are taken as UTC until the clock is put back."""
        steps = np.diff(local_s, prepend=self._last)
        self._last = local_s[-1]
        self._direction = self._direction or float(np.sign(np.nansum(np.sign(steps))))
        forward = self._direction or 1.0
        turns_before = np.full(len(local_s), len(self._turns))
        if not self._step_s and (moves := np.abs(steps) > 0).any():
            self._step_s = float(np.median(np.abs(steps[moves])))
        near_s = max(_NEAR_S, min(self._step_s, HOUR_S))
        out_of_step = np.abs(np.abs(forward * steps - self._step_s) - HOUR_S) < HOUR_S / 2
        for row in np.flatnonzero(out_of_step):
            old, new = (local_s[row] - steps[row], local_s[row])[:: int(forward)]
            if self._is_put_back(old, new, near_s):
                self._turns.append(new)
                turns_before[row:] += 1
                self._account.note("the clock is put back an hour; both passes of it were kept")
            elif not self._zone and _is_on_the_hour(new, old + HOUR_S, near_s):
                self._account.note(
                    f"{self._account.place(lines[row])}: one hour is missing at night and was "
                    "taken as a gap. If summer time began there, give --timezone"
                )
        self._look_for_pairs(local_s, lines)
        if self._zone is None:
            return np.asarray(local_s + forward * HOUR_S * turns_before)
        quarters, which = np.unique(local_s // _QUARTER_S, return_inverse=True)
        first, second = np.array([self._offsets(q * _QUARTER_S) for q in quarters])[which].T
        last_turn = np.array([math.inf, *self._turns])[turns_before]
        past_turn = np.abs(local_s - last_turn) < 2 * HOUR_S
        if self._is_shuffled:
            past_turn |= steps == 0
        utc_s: Floats = local_s - np.where(past_turn == (forward > 0), second, first)
        return utc_s

    def _look_for_pairs(self, local_s: Floats, lines: Lines) -> None:
        """A file that was sorted by local time holds each stamp of the repeated hour twice."""
        times = np.append(self._recent, local_s)
        self._recent, repeats = times[-4 * _PAIRS :], np.diff(times) == 0
        if repeats.sum() < _PAIRS or len(repeats) < 3 * _PAIRS:
            return
        pattern = np.r_[np.zeros(_PAIRS, bool), np.tile([True, False], _PAIRS)].tobytes()
        at = -1
        while (at := repeats.tobytes().find(pattern, at + 1)) >= 0:
            before, after = sorted(times[at + _PAIRS - 1 : at + _PAIRS + 1])
            self._is_shuffled |= _is_on_the_hour(after, before, _NEAR_S)
            if self._is_shuffled and self._zone is None:
                line = lines[max(at + _PAIRS - len(times) + len(lines), 0)]
                raise Unreadable(
                    f"{self._account.place(line)}: from here each time comes twice, as when summer "
                    "time ends: give the zone, as in --timezone Europe/Madrid"
                )

    def _is_put_back(self, old: float, new: float, near_s: float) -> bool:
        if new > old or any(abs(new - turn) < DAY_S for turn in self._turns):
            return False
        if self._zone is None:
            # In an hourly log, the change cannot be told from a row that was written twice.
            return new < old and _is_on_the_hour(new + HOUR_S, old, near_s)
        first, second = self._offsets(new)
        return first > second

    def _offsets(self, local_s: float) -> tuple[float, float]:
        """The zone's offset at a local time's first and second occurrence."""
        naive = datetime(1970, 1, 1) + timedelta(seconds=float(local_s))
        first, second = (
            (naive.replace(tzinfo=self._zone, fold=fold).utcoffset() or timedelta()).total_seconds()
            for fold in (0, 1)
        )
        return first, second


def _is_on_the_hour(after: float, before: float, near_s: float) -> bool:
    """Whether two times lie closely either side of an hour at which clocks are changed."""
    hour = after // HOUR_S
    return (
        hour % 24 in _CHANGE_HOURS
        and hour * HOUR_S - near_s <= before <= hour * HOUR_S <= after <= hour * HOUR_S + near_s
        and before < after
    )
