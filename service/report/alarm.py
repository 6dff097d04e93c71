"""The incident report of one stored alarm."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats
from estimators.hydraulics.network import Network
from estimators.samples import Block, Quality
from service.messages import Alarm
from service.report import place_plots, signal_plots
from service.report.document import render
from service.report.signal_plots import Mark, Timeline
from service.site import Site, SiteSensor
from service.store.historian.series import IMBALANCE, NOTHING, THRESHOLD, Series

_FEWEST_SAMPLES_OF_ONSET = 30
_LEAST_REACH_S = 600.0


@dataclass(frozen=True)
class SensorChange:
    """A sensor's median reading before the onset and after the alarm, in its own unit."""

    sensor: SiteSensor
    before: float
    after: float


def period_of(alarm: Alarm) -> tuple[float, float]:
    """The stretch of the history that shows how an alarm came about, in Unix time."""
    alarm_s = _alarm_s(alarm)
    evidence = alarm.leak.evidence if alarm.leak else alarm.evidence
    growing_s = alarm_s - alarm.leak.onset_s if alarm.leak else evidence and evidence.window_s
    reach_s = max(2 * (growing_s or 0.0), _LEAST_REACH_S)
    return alarm_s - reach_s, alarm_s + reach_s


def alarm_report(site: Site, alarm: Alarm, samples: Block | None, past: Series = NOTHING) -> str:
    """The report as HTML, from the samples stored with the alarm and the history around it."""
    leak = alarm.leak
    pictures = {"schematic": place_plots.schematic(site, [leak] if leak else [], [alarm.sensor])}
    changes: list[SensorChange] = []
    nodes = signal_plots.nodes_to_plot(site, [leak.pipe] if leak else [], [alarm.sensor])
    if leak and len(place_plots.estimates_on_pipe(leak)) > 1:
        pictures["agreement"] = place_plots.agreement(site, leak)
    if np.isfinite(past.column(IMBALANCE)).any():
        pictures["corrected"] = _corrected_balance(site, alarm, past)
    if samples is not None and len(samples):
        # The samples' clock is not the wall's, which may have been stepped.
        alarm_s = leak.detected_s if leak else samples.time_s[-1]
        onset_s = leak.onset_s - alarm_s if leak else None
        time_s, values = samples.time_s - alarm_s, _good_values(samples)
        pictures |= _evidence(site, nodes, time_s, values, onset_s)
        if onset_s is not None:
            before, after = values[time_s < onset_s], values[time_s >= 0]
            changes = [
                SensorChange(
                    it, it.from_si(_median(before[:, at])), it.from_si(_median(after[:, at]))
                )
                for at, it in enumerate(site.sensors)
                if it.node in nodes
            ]
    return render("alarm.html", site, alarm=alarm, pictures=pictures, nodes=nodes, changes=changes)


def _alarm_s(alarm: Alarm) -> float:
    return alarm.leak.detected_s if alarm.leak else alarm.raised_at.timestamp()


def _corrected_balance(site: Site, alarm: Alarm, past: Series) -> str:
    time_s = past.time_s - _alarm_s(alarm)
    timeline = Timeline("the alarm", time_s[0], max(time_s[-1], 0.0), [Mark(0.0, "Alarm")])
    columns = past.column(IMBALANCE), past.column(THRESHOLD)
    return signal_plots.balance(site, time_s, *columns, timeline)


def _metered_imbalance(network: Network, values: Floats) -> Floats | None:
    """Inflow less outflow; None unless meters read all of both, and no tank is between them."""
    outer = network.outer_meters
    metered = {network.sensors[at].node for at in outer}
    if network.tanks or not metered >= network.open_nodes:
        return None
    return np.asarray(values[:, outer] @ [network.inward(network.sensors[at]) for at in outer])


def _good_values(samples: Block) -> Floats:
    if samples.quality is None:
        return samples.values
    return np.where(samples.quality == Quality.GOOD, samples.values, np.nan)


def _median(values: Floats) -> float:
    good = values[np.isfinite(values)]
    return float(np.median(good)) if len(good) else np.nan


def _evidence(
    site: Site, nodes: list[str], time_s: Floats, values: Floats, onset_s: float | None
) -> dict[str, str]:
    """Times count from the alarm. Only a leak has an onset."""
    network, marks = site.network, [Mark(0.0, "Alarm")]
    if onset_s is not None:
        marks.append(Mark(onset_s, "Onset", dashed=True))
    # A fault's samples end at its alarm, whose mark must still be on the axis.
    end_s = max(time_s[-1], 0.02 * (time_s[-1] - time_s[0]))
    whole = Timeline("the alarm", time_s[0], end_s, marks)
    pictures = {"signals": signal_plots.signals(site, nodes, time_s, values, whole)}
    if (imbalance := _metered_imbalance(network, values)) is not None:
        pictures["balance"] = signal_plots.balance(site, time_s, imbalance, None, whole)
    if onset_s is None:
        return pictures
    reach_s = max(2 * network.crossing_time, 3.0)
    near = np.abs(time_s - onset_s) <= reach_s
    if _FEWEST_SAMPLES_OF_ONSET <= near.sum() < len(time_s) / 4:
        close = Timeline("the alarm", onset_s - reach_s, onset_s + reach_s, marks)
        pictures["onset"] = signal_plots.signals(site, nodes, time_s[near], values[near], close)
    return pictures
