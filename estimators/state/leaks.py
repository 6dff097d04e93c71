"""The stored form of an open leak."""

from collections.abc import Mapping, Sequence
from typing import Any

from estimators.hydraulics.network import Network
from estimators.hydraulics.zones import Zone
from estimators.leaks.ledger import Ledger, OpenLeak
from estimators.reports import Candidate, Estimate, Evidence, Explanation, LeakReport

# The fields of the reports are public, so their names are as fixed as a format's.
_REPORT = (
    "number",
    "detected_s",
    "onset_s",
    "updated_s",
    "flow_m3s",
    "volume_m3",
    "peak_flow_m3s",
    "flowing",
    "detected_by",
    "zone",
    "repeats",
)
_ESTIMATE = ("method", "pipe", "position_m", "sigma_m", "flow_m3s", "reason")
_CANDIDATE = ("pipe", "probability", "position_m")
_EVIDENCE = ("imbalance_m3s", "limit_m3s", "window_s", "budget_m3s")
_EXPLANATION = ("cause", "sensor", "misfit", "ruled_out", "finding")


def dump(leak: OpenLeak) -> dict[str, Any]:
    """JSON values."""
    report, evidence = leak.report, leak.report.evidence
    return {
        **_values(report, _REPORT),
        "location": _dump_estimate(report.location),
        "methods": [_dump_estimate(estimate) for estimate in report.methods],
        "evidence": evidence
        and {
            **_values(evidence, _EVIDENCE),
            "explanations": [_values(each, _EXPLANATION) for each in evidence.explanations],
        },
        "measured_flow_m3s": leak.flow,
        "measured_pressure_m": leak.pressure,
        "whole_over_measured": leak.whole,
        "firm": leak.firm,
        "twin": leak.twin,
    }


def restore(stored: Mapping[str, Any], zones: Sequence[Zone], ledgers: Sequence[Ledger]) -> None:
    """Enter a stored leak in the ledger of its zone; if that is gone, in the first."""
    pipes = stored["location"]["pipe"], stored["zone"]
    homes = (n for pipe in pipes for n, zone in enumerate(zones) if pipe in zone.network.pipe_index)
    home = next(homes, 0)
    network, evidence = zones[home].network, stored["evidence"]
    if evidence:
        weighed = (Explanation(**_picked(each, _EXPLANATION)) for each in evidence["explanations"])
        evidence = Evidence(**_picked(evidence, _EVIDENCE), explanations=tuple(weighed))
    report = LeakReport(
        **{**_picked(stored, _REPORT), "zone": zones[home].name},
        location=_estimate(network, stored["location"]),
        methods=tuple(_estimate(network, estimate) for estimate in stored["methods"]),
        evidence=evidence,
    )
    flow, pressure = float(stored["measured_flow_m3s"]), float(stored["measured_pressure_m"])
    firm, twin = bool(stored["firm"]), bool(stored["twin"])
    peak = float(report.peak_flow_m3s) if firm else 0.0
    whole = float(stored.get("whole_over_measured", 1.0))
    ledgers[home].leaks.append(OpenLeak(report, flow, pressure, firm, twin, peak, whole))


def _values(record: object, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _picked(stored: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    return {name: stored[name] for name in names}


def _dump_estimate(estimate: Estimate) -> dict[str, Any]:
    return {
        **_values(estimate, _ESTIMATE),
        "interval_m": estimate.interval_m and list(estimate.interval_m),
        "candidates": [
            {**_values(each, _CANDIDATE), "interval_m": list(each.interval_m)}
            for each in estimate.candidates
        ],
    }


def _estimate(network: Network, stored: Mapping[str, Any]) -> Estimate:
    pipe = network.pipe_index.get(stored["pipe"])
    if stored["pipe"] is None:
        return Estimate(stored["method"], flow_m3s=stored["flow_m3s"], reason=stored["reason"])
    if pipe is None or stored["position_m"] > network.pipes[pipe].length:
        return Estimate(stored["method"], reason=f"pipe {stored['pipe']!r} has changed since")
    candidates = tuple(
        Candidate(**_picked(each, _CANDIDATE), interval_m=tuple(each["interval_m"]))
        for each in stored["candidates"]
        if each["pipe"] in network.pipe_index
    )
    interval = tuple(stored["interval_m"])
    return Estimate(**_picked(stored, _ESTIMATE), interval_m=interval, candidates=candidates)
