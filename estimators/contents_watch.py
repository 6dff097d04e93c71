"""Following a site's batches and heat in steps of some ticks, and telling the zones of them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import Floats, kernel
from estimators.detection.balance import Balance
from estimators.hydraulics.contents.tracker import Contents
from estimators.hydraulics.liquid import contents_vary
from estimators.hydraulics.network import Network
from estimators.hydraulics.zones import split_into_zones
from estimators.reports import LineContents, TemperatureProfile


@kernel
def _means(ticks: NDArray[np.float32]) -> Floats:
    """Per column; NaN unless most of its ticks are good."""
    means = np.empty(ticks.shape[1])
    for column in range(len(means)):
        total, good = 0.0, 0
        for value in ticks[:, column]:
            if not np.isnan(value):
                total, good = total + value, good + 1
        means[column] = total / good if 2 * good > len(ticks) else np.nan
    return means


class ContentsWatch:
    """The site's ``Contents``, and the time up to which they are known."""

    def __init__(self, network: Network, stored: Mapping[str, Any] | None) -> None:
        self._network = network
        self._contents = Contents(network, stored["line"] if stored else None)
        self._time_s: float | None = float(stored["time_s"]) if stored else None
        self.step_s = self._contents.pace.step_s
        self._thermometers = np.flatnonzero([s.measures == "temperature" for s in network.sensors])
        self._zone_pipes = [
            np.array([network.pipe_index[name] for name in zone.network.pipe_index])
            for zone in split_into_zones(network)
        ]

    @classmethod
    def of(cls, network: Network, stored: Mapping[str, Any] | None) -> "ContentsWatch | None":
        """None for a site whose contents never change, or that has no meter to carry them by."""
        return (
            cls(network, stored) if contents_vary(network) and len(network.flow_sensors) else None
        )

    @property
    def unlisted(self) -> tuple[str, ...]:
        """The density sensors whose readings fit no listed product."""
        return self._contents.unlisted

    def advance(
        self, now_s: float, ticks: NDArray[np.float32], balances: Sequence[Balance]
    ) -> None:
        """Move on to now, with each sensor's mean in the ticks since the last step."""
        means = _means(ticks)
        step_s = now_s - self._time_s if self._time_s is not None and now_s > self._time_s else 1.0
        oil = self._network.fluid.expands
        learns = oil and not any(len(balance.known_leaks) for balance in balances)
        (to_standard, pipes), self._time_s = self._contents.advance(step_s, means, learns), now_s
        warm = [] if oil else list(filter(math.isfinite, means[self._thermometers].tolist()))
        for balance, own in zip(balances, self._zone_pipes, strict=True):
            balance.take_contents(to_standard, pipes[own])
            if warm:
                balance.take_celsius(sum(warm) / len(warm))

    def rehearse(self) -> None:
        """Take some steps on made-up readings, so that every kernel is compiled."""
        middles = [(sensor.low + sensor.high) / 2 for sensor in self._network.sensors]
        means = _means(np.array([middles], np.float32))
        for _ in range(3):
            self._contents.advance(self._contents.pace.longest_step_s, means)
        self._contents.batches()

    def report(self) -> LineContents | None:
        """For the status; None before the first step."""
        if self._time_s is None:
            return None
        contents, pipes = self._contents, enumerate(self._network.pipe_index)
        profiles = {name: contents.profile(index) for index, name in pipes}
        temperatures = {
            name: TemperatureProfile(
                tuple(((own.edges_m[1:] + own.edges_m[:-1]) / 2).tolist()),
                tuple(own.celsius.tolist()),
            )
            for name, own in profiles.items()
        }
        return LineContents(
            contents.known, contents.batches(), temperatures, contents.ground_celsius
        )

    def state(self) -> dict[str, Any] | None:
        """JSON values, for the constructor."""
        return (
            None
            if self._time_s is None
            else {"time_s": self._time_s, "line": self._contents.state()}
        )
