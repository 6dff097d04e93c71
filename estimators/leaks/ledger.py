"""The leaks that are open in one zone, and what each is losing."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.arrays import Floats, Records
from estimators.detection.balance_kernel import KNOWN_LEAK
from estimators.hydraulics.network import Network
from estimators.hydraulics.steady import Leak
from estimators.readings.history import (
    DELIVERING,
    FLOWING,
    METERED,
    MOVING,
    PACKING,
    SLACK,
    WATCHED,
    Ticks,
)
from estimators.reports import LeakReport

LEAST_PRESSURE_M = 0.1


@dataclass
class OpenLeak:
    """A leak's report, and the flow that it had at one pressure; it follows the square root."""

    report: LeakReport
    flow: float
    pressure: float
    firm: bool = False
    """The flow was measured over a good stretch of fully metered running."""
    twin: bool = False
    """It opened at the same moment as another."""
    firm_peak: float = 0.0
    whole: float = 1.0
    """Its flow over ``flow``: a balance without a meter at each end shows only a part."""

    def amend(self, **changes: object) -> None:
        """Change fields of the report."""
        self.report = replace(self.report, **changes)  # type: ignore[arg-type]


@dataclass
class Numbering:
    """The leaks of all the zones of a site are counted together."""

    last: int = 0


@dataclass
class Ledger:
    """The balance gives one number, so only the newest leak is measured; the rest are modelled."""

    network: Network
    numbering: Numbering
    leaks: list[OpenLeak] = field(default_factory=list)
    measured: list[OpenLeak] = field(default_factory=list)
    """The leak, or the twins, to which all unexplained flow is put down."""

    def add(self, report: LeakReport, pressure: float) -> OpenLeak:
        """Enter a leak under the next number."""
        self.numbering.last += 1
        leak = OpenLeak(replace(report, number=self.numbering.last), report.flow_m3s, pressure)
        self.leaks.append(leak)
        return leak

    def find(self, number: int) -> OpenLeak | None:
        """The open leak with this number."""
        return next((leak for leak in self.leaks if leak.report.number == number), None)

    def remove(self, leak: OpenLeak) -> None:
        """Forget a repaired leak."""
        self.leaks = [other for other in self.leaks if other is not leak]
        self.measured = [other for other in self.measured if other is not leak]

    def others(self) -> list[OpenLeak]:
        """The leaks that are modelled rather than measured."""
        return [leak for leak in self.leaks if not any(leak is mine for mine in self.measured)]

    def place(self, leak: OpenLeak) -> tuple[int, float]:
        """Its pipe and position; the middle of the first pipe until it is located."""
        location = leak.report.location
        if location.pipe is None or location.position_m is None:
            return 0, self.network.pipes[0].length / 2
        return self.network.pipe_index[location.pipe], location.position_m

    def as_orifices(self, leaks: list[OpenLeak]) -> tuple[Leak, ...]:
        """Those that flow, for a steady model."""
        flowing = [leak for leak in leaks if leak.flow > 0]
        return tuple(
            Leak(*self.place(leak), leak.whole * leak.flow / leak.pressure**0.5) for leak in flowing
        )

    def kernel_table(self) -> Records:
        """Those that flow, as the per-tick kernel wants them."""
        flowing = (leak for leak in self.leaks if leak.report.flowing)
        rows = [(*self._between(leak), leak.flow, leak.pressure) for leak in flowing]
        return np.array(rows, KNOWN_LEAK)

    def pressures(self, leak: OpenLeak, ticks: Ticks) -> Floats:
        """The pressure head at a leak in each tick [m]."""
        start, end, share = self._between(leak)
        at_nodes = ticks.node_heads[:, [start, end]] - self.network.elevations[[start, end]]
        return np.asarray(np.maximum(at_nodes @ [1 - share, share], 0.0))

    def flows(self, leaks: list[OpenLeak], ticks: Ticks) -> Floats:
        """What some leaks should be losing together in each tick [m3/s]."""
        total = np.zeros(len(ticks))
        for leak in leaks:
            total += leak.flow * np.sqrt(self.pressures(leak, ticks) / leak.pressure)
        return total

    def unexplained(self, ticks: Ticks) -> Floats:
        """The imbalance that the modelled leaks leave for the measured ones [m3/s]."""
        return np.asarray(ticks.table["imbalance"] - self.flows(self.others(), ticks))

    def measure(self, ticks: Ticks) -> int:
        """Set the measured leaks' flow from the best of some ticks; returns how many were sound."""
        best, steady = (
            ticks.flagged(WATCHED | METERED | DELIVERING, SLACK | m) for m in (0, MOVING)
        )
        sound = bool(best.any())
        if not sound and all(leak.firm for leak in self.measured):
            return 0
        if not sound:
            best = ticks.flagged(WATCHED | FLOWING)
            best = best if best.any() else ticks.flagged(WATCHED)
        ticks = ticks[steady if 2 * steady.sum() > best.sum() else best]
        if not len(ticks):
            return 0
        # Flows at which the meters' mismatch is well known count the most.
        weights = 1 / (ticks.table["mismatch_variance"] + 1e-30)
        weights /= weights.sum()
        flow = self.unexplained(ticks) @ weights
        if not ticks.flagged(FLOWING).any():
            # At standstill the meters read only their own zeros; the line's unpacking is the leak.
            flow = -ticks.unsteady[:, PACKING].sum(axis=1) @ weights
        shares = np.array([leak.flow for leak in self.measured]) + 1e-15
        for leak, share in zip(self.measured, shares / shares.sum(), strict=True):
            leak.flow = max(float(flow * share), 0.0) if leak.report.flowing else 0.0
            root = np.sqrt(self.pressures(leak, ticks)) @ weights
            leak.pressure = max(float(root**2), LEAST_PRESSURE_M)
        return len(ticks) if sound else 0

    def bring_up_to(self, now_s: float, recent: Ticks) -> None:
        """Put the present flow into each report, and add what it has lost since the last time."""
        recent = recent[recent.flagged(WATCHED)]
        for leak in self.leaks:
            report = leak.report
            flows = leak.whole * self.flows([leak], recent)
            flows = flows if len(recent) else np.array([report.flow_m3s])
            lost = float(flows.mean()) * max(now_s - report.updated_s, 0.0)
            flow = float(flows[len(flows) // 2 :].mean())
            # A first estimate may overshoot; the peak is the most that has been measured well.
            peak = max(leak.firm_peak, flow) if flow else report.peak_flow_m3s
            leak.firm_peak = peak if leak.firm else leak.firm_peak
            volume = report.volume_m3 + lost
            leak.amend(updated_s=now_s, flow_m3s=flow, volume_m3=volume, peak_flow_m3s=peak)

    def correct_volume(self, leaks: list[OpenLeak], ticks: Ticks, tick_s: float) -> None:
        """Over ticks in which some leaks changed, count what the balance lost, not their model."""
        ticks = ticks[ticks.flagged(WATCHED | METERED | DELIVERING, SLACK)]
        missed = float((ticks.table["imbalance"] - self.flows(self.leaks, ticks)).sum()) * tick_s
        for leak in leaks:
            leak.amend(volume_m3=max(leak.report.volume_m3 + leak.whole * missed / len(leaks), 0.0))

    def _between(self, leak: OpenLeak) -> tuple[int, int, float]:
        pipe, position = self.place(leak)
        row = self.network.table[pipe]
        return int(row["start"]), int(row["end"]), position / float(row["length"])
