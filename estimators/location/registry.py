"""The location methods by name. Each is imported when first used, to keep start-up short."""

from importlib import import_module
from typing import Any

from estimators.hydraulics.network import Network
from estimators.hydraulics.zones import Zone, split_into_zones
from estimators.location.protocol import LeakCase, Locator
from estimators.settings import METHODS

STEADY_METHODS = ("ekf", "lpv")
ONE_PIPE_METHODS = (*STEADY_METHODS, "stable-ekf")
"""They work in any pipe whose end conditions can be had."""
TRANSIENT_METHODS = ("wave", "two-leaks")


def methods_run(method: str) -> tuple[str, ...]:
    """The methods that a choice runs beside the gradient, which always runs."""
    return {"auto": (*STEADY_METHODS, *TRANSIENT_METHODS), "gradient": ()}.get(method, (method,))


def why_not(method: str, network: Network) -> str | None:
    """Why a method cannot be used anywhere on a network; None if it can."""
    if method not in METHODS:
        return f"there is no method {method!r}: choose from {', '.join(METHODS)}"
    if method in ("auto", "gradient"):
        return None
    reasons = [why_not_in(method, zone) for zone in split_into_zones(network)]
    return reasons[0] if all(reasons) else None


def why_not_in(method: str, zone: Zone) -> str | None:
    """Why a method other than the gradient cannot be used in one zone; None if it can."""
    if method == "two-leaks" and zone.network.fluid.products:
        return "its model holds one liquid, and the line carries batches"
    if method in ONE_PIPE_METHODS and zone.is_open:
        return "its filter needs the flow into and out of a pipe, and an end has no flow meter"
    if method not in (*ONE_PIPE_METHODS, "wave") and not zone.is_metered_tree:
        return "it needs a bare tree of pipes with flow and pressure measured at every end"
    reason: str | None = _module(method).why_not(zone.network)
    return reason


def start(method: str, case: LeakCase) -> Locator:
    """Set a method to work on a leak."""
    locator: Locator = _module(method).start(case)
    return locator


def _module(method: str) -> Any:
    folder = "" if method in TRANSIENT_METHODS else "papers."
    return import_module(f"estimators.location.{folder}{method.replace('-', '_')}")
