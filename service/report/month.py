"""A site's monthly report: how long and how finely it was watched, and what happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from estimators.arrays import Floats
from estimators.reports import LineState
from estimators.samples import DAY_S
from service.messages import MAYBE_LEAKS, Alarm, utc
from service.report.document import render
from service.report.picture import FAINT, FAULT, INK, MUTED, PEN, picture
from service.report.wording import unit_name
from service.site import Site
from service.store.historian import series
from service.store.historian.series import Series
from service.store.rows import LeakTestRecord

MOST_ALARMS_LISTED = 500
WELL_WATCHED = 0.99
"""The share of the month below which its headline is a warning: about seven hours unwatched."""


@dataclass(frozen=True)
class Coverage:
    """Seconds on each day. Together they make up the day, or as much of it as has passed."""

    watched: Floats
    learning: Floats
    blind: Floats
    unmonitored: Floats


class Reached(NamedTuple):
    """The smallest leak [m3/s] that would have been caught within a time."""

    within_s: int
    median: float
    nearly_always: float
    """Met or bettered in 95 % of the time for which there is a figure."""


def month_report(
    site: Site,
    start_s: float,
    end_s: float,
    now_s: float,
    rows: Series,
    alarms: Sequence[Alarm],
    tests: Sequence[LeakTestRecord],
) -> str:
    """The report as HTML. ``alarms`` were open at some time in the month, and come oldest first."""
    days = coverage(rows, start_s, end_s, now_s)
    totals = {name: float(seconds.sum()) for name, seconds in vars(days).items()}
    real = [alarm for alarm in alarms if not alarm.test]
    grave = [alarm for alarm in real if alarm.leak or alarm.kind in MAYBE_LEAKS]
    lesser = [alarm for alarm in real if not (alarm.leak or alarm.kind in MAYBE_LEAKS)]
    pictures = {"coverage": _coverage_plot(days)}
    if reached := sensitivity_reached(rows):
        pictures["sensitivity"] = _sensitivity_plot(site, rows, start_s, end_s)
    whole_s = max(sum(totals.values()), 1.0)
    return render(
        "month.html",
        site,
        month=f"{utc(start_s):%Y-%m}",
        start_s=start_s,
        until_s=now_s if now_s < end_s else None,
        totals=totals,
        whole_s=whole_s,
        well_watched=totals["watched"] >= WELL_WATCHED * whole_s,
        states={it: float(rows.column(series.IN_STATE + it).sum()) for it in LineState},
        reached=reached,
        leaks=[alarm for alarm in grave if alarm.leak],
        doubts=[alarm for alarm in grave if not alarm.leak],
        lesser=lesser[:MOST_ALARMS_LISTED],
        lesser_count=len(lesser),
        tests=tests,
        test_leaks={alarm.id: alarm.leak for alarm in alarms if alarm.test},
        pictures=pictures,
    )


def coverage(rows: Series, start_s: float, end_s: float, now_s: float) -> Coverage:
    """Time without a record counts as not monitored, whatever the cause."""
    starts_s = np.arange(start_s, end_s, DAY_S)
    days = ((rows.time_s - start_s) // DAY_S).astype(int)
    monitored, watched, learning = (
        np.bincount(days, rows.column(name), len(starts_s)).astype(float)
        for name in (series.SECONDS, series.WATCHED, series.LEARNING)
    )
    passed = np.clip(now_s - starts_s, 0, DAY_S)
    blind, unmonitored = np.maximum([monitored - watched - learning, passed - monitored], 0)
    return Coverage(watched, learning, blind, unmonitored)


def sensitivity_reached(rows: Series) -> list[Reached]:
    """Each row counts by the time that it was watched."""
    found, weights = [], rows.column(series.WATCHED)
    for within_s, name in sorted(rows.sensitivities().items()):
        flows = rows.column(name)
        if (known := np.isfinite(flows) & (weights > 0)).any():
            median, nearly_always = np.quantile(
                flows[known], [0.5, 0.95], weights=weights[known], method="inverted_cdf"
            )
            found.append(Reached(within_s, float(median), float(nearly_always)))
    return found


@picture
def _coverage_plot(figure: Figure, days: Coverage) -> None:
    figure.set_figheight(2.1)
    axes, bottom = figure.add_subplot(), np.zeros(len(days.watched))
    numbers = np.arange(len(bottom)) + 1
    for label, seconds, colour in (
        ("Watched", days.watched, PEN),
        ("Learning", days.learning, FAINT),
        ("Blind", days.blind, FAULT),
        ("Not monitored", days.unmonitored, INK),
    ):
        axes.bar(numbers, seconds / 3600, bottom=bottom, color=colour, label=label)
        bottom += seconds / 3600
    axes.set(xlim=(0.4, len(numbers) + 0.6), ylim=(0, 24), yticks=range(0, 25, 6), xticks=numbers)
    axes.set_title("Hours of each day")
    axes.grid(visible=False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4)


@picture
def _sensitivity_plot(
    figure: Figure, site: Site, rows: Series, start_s: float, end_s: float
) -> None:
    figure.set_figheight(2.3)
    axes, unit, hours = figure.add_subplot(), site.units.flow, rows.thinned(3600)
    slots = ((hours.time_s - start_s) // 3600).astype(int)
    days = 1 + np.arange((end_s - start_s) // 3600) / 24
    horizons = sorted(rows.sensitivities().items())
    for (within_s, name), colour in zip(horizons, (PEN, MUTED, INK), strict=False):
        flows = np.full(len(days), np.nan)
        flows[slots] = unit.from_si(hours.column(name))
        axes.plot(days, flows, ".-", markersize=2, color=colour, label=f"In {within_s // 60} min")
    axes.set(xlim=(1, days[-1]), xticks=days[::24], ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.set_title(f"Smallest leak that would be caught, {unit_name(unit.name)}")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3)
