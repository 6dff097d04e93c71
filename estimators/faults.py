"""The faults that stand on a site, in words, and the events for their coming and going."""

from collections.abc import Iterable, Mapping

import numpy as np

from estimators.calibration.calibration import Calibration
from estimators.reports import Event, Evidence, Fault, FaultCleared, FaultKind, FaultRaised
from estimators.samples import DAY_S

LARGE_IMBALANCE = 0.02
"""Sound meters seldom disagree by more than this share of the flow."""
IMBALANCE_REPORTED_S = DAY_S

INSTRUMENT_FAULTS = {
    FaultKind.OPEN_LOOP: "reads 3.6 mA or less: check the loop's wiring and supply",
    FaultKind.OUT_OF_RANGE: "reads outside its range: check the transmitter and its span",
    FaultKind.STALE: "gives no readings: check its source and the link to it",
    FaultKind.STUCK: "has stopped changing: check the transmitter and its impulse line",
    FaultKind.SPIKING: "keeps spiking; the spikes are left out: check for air or interference",
    FaultKind.ZEROED: "fell to exactly zero and the line did not respond: check its station",
}

Key = tuple[str | None, FaultKind]


def calibration_faults(calibration: Calibration) -> dict[Key, str]:
    """The faults that stand in one zone's calibration, with their messages."""
    zone, faults = calibration.zone, dict[Key, str]()
    names, where = zone.sensor_ids, f"in the zone of {zone.name}, " if zone.name else ""
    factors = calibration.meter_factors / calibration.accepted_factors
    for meter in np.flatnonzero(factors != 1):
        faults[names[meter], FaultKind.METER_STEP] = (
            f"{names[meter]} stepped by {1 / factors[meter] - 1:+.1%} and no other sensor "
            "responded. It may also be a leak at that meter: inspect it, then recalibrate"
        )
    for gauge in sorted(calibration.shifted_gauges):
        faults[names[len(factors) + gauge], FaultKind.METER_STEP] = (
            f"{names[len(factors) + gauge]} stepped and no other sensor responded: "
            "check it, then recalibrate"
        )
    if disputed := calibration.disputed:
        faults[names[disputed.boundary], FaultKind.MISMATCH] = (
            f"at a flow not seen before, inflow less outflow moved by {disputed.share:+.1%} of the "
            f"flow. It is {names[disputed.boundary]} or, as the pressures show no leak elsewhere, "
            "a leak beside it: inspect it, then accept the mismatch as normal"
        )
    first, young = calibration.first_imbalance, calibration.learned_s < IMBALANCE_REPORTED_S
    measured = not (zone.is_open or zone.has_offtake or calibration.anchor_accepted)
    if (
        abs(first) > LARGE_IMBALANCE + calibration.first_error * zone.has_tank
        and young
        and measured
    ):
        faults[None, FaultKind.INITIAL_IMBALANCE] = (
            f"{where}at first start inflow less outflow was {first:+.1%} of the flow. This is now "
            "taken as meter error: make sure that it is no leak or unmetered offtake"
        )
    if calibration.at_drift_limit:
        faults[None, FaultKind.DRIFT_LIMIT] = (
            f"{where}the meters' mismatch has moved as far as may be learned. It may be a creeping "
            "leak: prove the meters, then recalibrate"
        )
    return faults


def blind_fault(lost: list[str]) -> dict[Key, str]:
    """The fault of a zone that has long had no balance for want of these sensors."""
    message = f"no leak can be detected without {', '.join(lost)}: restore them, or patrol the line"
    return {(lost[0], FaultKind.BLIND): message} if lost else {}


def unlisted_faults(sensors: Iterable[str]) -> dict[Key, str]:
    """The faults of density sensors whose readings fit no listed product."""
    mend = "reads a density that fits no listed product: check it, or add a [[product]]"
    return {(name, FaultKind.UNLISTED_PRODUCT): f"{name} {mend}" for name in sensors}


class FaultBook:
    """The faults that stand now."""

    def __init__(self) -> None:
        self.standing: dict[Key, Fault] = {}
        self._instruments: dict[Key, str] = {}
        self._zones: dict[Key, int] = {}

    def note_instruments(self, faults: Iterable[tuple[str, FaultKind]]) -> None:
        """Take the faults that screening finds now."""
        self._instruments = {
            (name, kind): f"{name} {INSTRUMENT_FAULTS[kind]}" for name, kind in faults
        }

    def restate(
        self, now_s: float, found: Iterable[Mapping[Key, str]], evidence: Mapping[Key, Evidence]
    ) -> list[Event]:
        """Events for the difference between what stood, and the instruments' faults with these.

        A fault of no one sensor has the messages of all its zones, and is raised anew as one joins.
        """
        now: dict[Key, list[str]] = {}
        for faults in (*found, self._instruments):
            for key, message in faults.items():
                now.setdefault(key, []).append(message)
        joined = [key for key in now if not key[0] and len(now[key]) > self._zones.get(key, 0)]
        ended = [key for key in self.standing if key not in now or key in joined]
        events: list[Event] = [FaultCleared(self.standing.pop(key), now_s) for key in ended]
        for key, messages in now.items():
            self._zones[key] = len(messages)
            if key not in self.standing:
                message = ". Also, ".join(dict.fromkeys(messages))
                self.standing[key] = Fault(*key, now_s, message, evidence.get(key))
                events.append(FaultRaised(self.standing[key]))
        return events
