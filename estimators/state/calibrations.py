"""The stored form of one zone's calibration."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from estimators.calibration.calibration import Calibration, Disputed
from estimators.calibration.operating_points import point_type
from estimators.hydraulics.steady import LineModel
from estimators.hydraulics.zones import BoundaryKind, Zone
from estimators.readings.history import PIPE_FLOW

_KEYS = (
    *("period_s", "tick_s", "poll_s", "learned_s", "fitted_s", "usual_flow", "restless"),
    *("friction_scale", "meter_factors", "accepted_factors", "gauge_offsets", "slack_below_m"),
    *("anchor_inflows", "anchor_mismatch", "anchor_error", "anchor_accepted", "at_drift_limit"),
    *("wave_scale", "wave_error"),
)
_FIELDS = {key: key for key in _KEYS} | {
    "mismatch_span": "mismatch.span",
    "mismatch_mean": "mismatch.mean",
    "mismatch_covariance": "mismatch.covariance",
    "balance_squares": "balance_noise.squares",
    "balance_pairs": "balance_noise.pairs",
    "sensor_squares": "sensor_noise.squares",
    "sensor_pairs": "sensor_noise.pairs",
    "gas_amount": "gas.amount",
    "gas_error": "gas.error",
}
"""Each stored key, and the attribute of ``Calibration`` that it holds. The keys must not change:
an attribute that is renamed gets an entry of its own."""
_POINT_KEYS = (
    *("time_s", "duration_s", "viscosity", "throughput", "moving", "balance", "held_error"),
    *("contents_error", "inflows", "gauged", "heads", "lifts", "unsteady", "flow_squares", "held"),
)
_POSITIVE = ("period_s", "tick_s", "usual_flow", "mismatch_span", "wave_scale")


def dump(calibration: Calibration) -> dict[str, Any]:
    """JSON values."""
    zone, disputed = calibration.zone, calibration.disputed
    return {
        "layout": _layout(zone),
        "ranges": _ranges(zone),
        **{
            key: np.asarray(attrgetter(name)(calibration)).tolist() for key, name in _FIELDS.items()
        },
        "points": [
            {key: point[key].tolist() for key in _POINT_KEYS} for point in calibration.points
        ],
        "disputed": disputed and [disputed.boundary, disputed.share],
        "meter_curves": [[at, curve.tolist()] for at, curve in calibration.meter_curves.items()],
        "shifted_gauges": sorted(calibration.shifted_gauges),
        "reranged": [list(pair) for pair in calibration.reranged.items()],
    }


def load(zone: Zone, stored_zones: Sequence[Mapping[str, Any]]) -> Calibration | None:
    """The zone's calibration, if one of those stored has its layout."""
    stored = next((each for each in stored_zones if each["layout"] == _layout(zone)), None)
    if stored is None:
        return None
    calibration = Calibration.blank(zone, 1.0, 1.0)
    for key, name in _FIELDS.items():
        *path, last = name.split(".")
        owner = attrgetter(*path)(calibration) if path else calibration
        value = _checked(key, stored[key], np.asarray(getattr(owner, last)))
        setattr(owner, last, value if value.ndim else value.item())
    if min(stored[key] for key in _POSITIVE) <= 0:
        raise ValueError("its rates are damaged: calibrate again")
    calibration.points = np.zeros(len(stored["points"]), point_type(zone))
    for point, values in zip(calibration.points, stored["points"], strict=True):
        for key in _POINT_KEYS:
            point[key] = _checked(key, values[key], np.asarray(point[key]))
        if not point["flow_squares"].any() and zone.is_metered_tree:
            # The first format kept no flow for each pipe; on a tree they follow from the inflows.
            flows = LineModel.as_drawn(zone.network).from_flows(point["inflows"], 0.0).start_flows
            point["unsteady"][PIPE_FLOW], point["flow_squares"] = flows, flows * np.abs(flows)
    if stored["disputed"]:
        boundary, share = stored["disputed"]
        calibration.disputed = Disputed(range(len(zone.boundaries))[boundary], share)
    for meter, curve in stored["meter_curves"]:
        like = np.zeros((2, len(curve[0])))
        calibration.meter_curves[range(len(zone.boundaries))[meter]] = _checked(
            "a curve", curve, like
        )
    gauges = range(len(zone.network.pressure_sensors))
    calibration.shifted_gauges = {gauges[gauge] for gauge in stored["shifted_gauges"]}
    calibration.reranged = {int(boundary): float(by) for boundary, by in stored["reranged"]}
    _allow_for_new_ranges(calibration, stored["ranges"])
    return calibration


def _checked(key: str, stored: Any, like: Any) -> Any:
    value = np.array(stored, dtype=like.dtype)
    if value.shape != like.shape or not np.isfinite(value).all():
        raise ValueError(f"{key} is damaged: calibrate again")
    return value


def _sensors(zone: Zone) -> list[Any]:
    network = zone.network
    return [network.sensors[i] for i in (*network.flow_sensors, *network.pressure_sensors)]


def _layout(zone: Zone) -> list[list[Any]]:
    """What a calibration depends on. Pipe sizes are not in it: friction is fitted again."""
    network, unmetered = zone.network, (b for b in zone.boundaries if b.kind != BoundaryKind.METER)
    return [
        *([sensor.id, sensor.node] for sensor in _sensors(zone)),
        *([link.start, link.end] for link in network.links),
        *([int(boundary.kind), network.nodes[boundary.node].id] for boundary in unmetered),
    ]


def _ranges(zone: Zone) -> list[list[str]]:
    heights = dict(zip(zone.network.node_index, zone.network.elevations, strict=True))
    return [[f"{size:.6g}" for size in (s.low, s.high, heights[s.node])] for s in _sensors(zone)]


def _allow_for_new_ranges(calibration: Calibration, before: Sequence[Sequence[str]]) -> None:
    """A new range leaves the balance as it was learned, so that a leak is not learned away.

    What a changed gauge read is no longer relied on. Whether a changed meter reads as it did
    shows in the first samples: see ``Findings.range_corrected``.
    """
    meters = len(calibration.zone.network.flow_sensors)
    for place, (old, new) in enumerate(zip(before, _ranges(calibration.zone), strict=True)):
        if place >= meters and old != new:
            calibration.points["gauged"][:, place - meters] = 0
        elif place < meters and old[:2] != new[:2]:
            ratio = (float(new[1]) - float(new[0])) / (float(old[1]) - float(old[0]))
            calibration.reranged[place] = calibration.reranged.get(place, 1.0) * ratio
