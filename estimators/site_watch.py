"""A site's zones at work on one intake of samples."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

from estimators.arrays import Floats, Records
from estimators.calibration.calibration import Calibration
from estimators.contents_watch import ContentsWatch
from estimators.hydraulics.network import Network
from estimators.leaks.ledger import Ledger
from estimators.readings.history import unwrapped
from estimators.readings.intake import ROWS_AT_ONCE, Intake
from estimators.readings.timing import HISTORY_TICKS, Timing, tick_length
from estimators.reports import Event
from estimators.settings import Settings
from estimators.zone_monitor import ZoneMonitor

RATE_CHANGE = 3.0
"""A source that speeds up or slows down by this factor needs other ticks."""


class SiteWatch:
    """Everything that runs once the sampling rate is known."""

    def __init__(
        self,
        network: Network,
        settings: Settings,
        period_s: float,
        poll_s: float,
        calibrations: Sequence[Calibration],
        ledgers: Sequence[Ledger],
        contents: ContentsWatch | None,
        executor: Executor | None,
    ) -> None:
        stated = (sensor.period or 0.0 for sensor in network.sensors if sensor.measures == "flow")
        poll_s = max(poll_s, min(stated, default=0.0))
        crossing_s = min(ledger.network.crossing_time for ledger in ledgers)
        tick_s = tick_length(crossing_s, period_s, poll_s)
        self._timing = Timing.of(network, settings, period_s, tick_s, poll_s)
        self.intake = Intake(network, self._timing)
        self._contents, self._count = contents, 0
        self.zones = []
        for calibration, ledger in zip(calibrations, ledgers, strict=True):
            timing = Timing.of(ledger.network, settings, period_s, tick_s, poll_s)
            calibration.retime(timing)
            self.zones.append(
                ZoneMonitor(calibration, ledger, timing, settings, self.intake, executor)
            )
        self.balances = [zone.balance for zone in self.zones]
        for zone in self.zones:
            own = zone.balance.zone
            for boundary, meter in enumerate(own.sensor_ids[: own.metered.sum()]):
                for other in self.balances:
                    if other is not zone.balance and meter in other.zone.sensor_ids:
                        zone.neighbours[boundary] = other

    @property
    def rate_changed(self) -> bool:
        """Whether the samples no longer come at about the rate that the ticks were made for."""
        return not 1 / RATE_CHANGE < self.intake.period_s / self._timing.period_s < RATE_CHANGE

    def slower_poll_s(self) -> float:
        """How often the meters prove to be renewed, if far less often than the ticks; or 0."""
        polls = [probe["delay"] for own in self.balances for probe in own.flows[own.zone.metered]]
        return (
            float(min(polls)) if polls and min(polls) > RATE_CHANGE * self._timing.tick_s else 0.0
        )

    def work_through(self) -> Iterator[tuple[float, list[Event]]]:
        """Run the ticks that are ready; yields the time and the events of each zone's attention."""
        more = True
        while more:
            times, readings, more = self.intake.next_ticks()
            while len(times):
                until = min(self._follow_contents(float(times[0, 0])), len(times))
                yield from self._run(times[:until], readings[:until])
                times, readings, self._count = times[until:], readings[until:], self._count + until

    def _follow_contents(self, now_s: float) -> int:
        """Take a step of the contents if one is due; returns the ticks until the next."""
        if self._contents is None:
            return HISTORY_TICKS
        step = min(self._timing.ticks(self._contents.step_s), HISTORY_TICKS - ROWS_AT_ONCE)
        if self._count % step == 0:
            ticks = unwrapped(
                self.intake.tick_means, max(self._count + 1 - step, 0), self._count + 1
            )
            self._contents.advance(now_s, ticks, self.balances)
        return step - self._count % step

    def _run(self, times: Floats, readings: Records) -> Iterator[tuple[float, list[Event]]]:
        """Zones are attended to in the order of time, so each finds its neighbours up to date."""
        stops = [self._advance(zone, 0, times, readings) for zone in self.zones]
        while waiting := [(done, number) for number, (done, why) in enumerate(stops) if why]:
            done, number = min(waiting)
            now_s, zone = float(times[done - 1, 1]), self.zones[number]
            yield now_s, zone.attend(stops[number][1], now_s)
            stops[number] = self._advance(zone, done, times, readings)

    @staticmethod
    def _advance(zone: ZoneMonitor, done: int, times: Floats, readings: Records) -> tuple[int, int]:
        if done == len(times):
            return done, 0
        taken, why = zone.balance.advance(times[done:], readings[done:])
        return done + taken, why
