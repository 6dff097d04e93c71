"""A monitor's memory as plain JSON values, so that it outlives the process.

The stored form has names of its own, so that renaming a field is no change of format. The
calibration and each leak tell their own version by their keys, since a calibration file's
calibration may be put together with a database's leaks.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from estimators.calibration.calibration import Calibration
from estimators.contents_watch import ContentsWatch
from estimators.hydraulics.network import Network
from estimators.hydraulics.zones import Zone
from estimators.leaks.ledger import Ledger, Numbering
from estimators.state import calibrations, leaks, version1

VERSION = 2


def dump(
    ledgers: Sequence[Ledger], learned: Sequence[Calibration | None], contents: ContentsWatch | None
) -> dict[str, Any]:
    """The calibrations and the open leaks of a site's zones."""
    zones = [calibrations.dump(each) for each in learned if each and each.learned_s]
    opened = sorted(
        (leak for each in ledgers for leak in each.leaks), key=lambda k: k.report.number
    )
    return {
        "version": VERSION,
        "calibration": {"zones": zones} if zones else None,
        "leaks": [leaks.dump(leak) for leak in opened],
        "last_leak": ledgers[0].numbering.last,
        "contents": contents and contents.state(),
    }


def learned_zones(state: Mapping[str, Any]) -> int:
    """How many zones a state holds a calibration of; the first format held just one."""
    learned = state["calibration"]
    return len(learned.get("zones", [learned])) if learned else 0


def load_contents(network: Network, state: Mapping[str, Any] | None) -> ContentsWatch | None:
    """The line's batches and heat. If they were not stored, or are damaged, they are not known."""
    try:
        return ContentsWatch.of(network, state and state.get("contents"))
    except (KeyError, TypeError, ValueError):
        return ContentsWatch.of(network, None)


def load(
    zones: Sequence[Zone], state: Mapping[str, Any] | None
) -> tuple[list[Ledger], list[Calibration | None]]:
    """The reverse of ``dump``. A zone whose sensors or layout have changed is learned anew."""
    numbering = Numbering()
    ledgers = [Ledger(zone.network, numbering) for zone in zones]
    if state is None:
        return ledgers, [None] * len(zones)
    try:
        if state["version"] > VERSION:
            raise ValueError(f"it has version {state['version']}: upgrade pipeleak to read it")
        numbering.last = int(state["last_leak"])
        for stored in state["leaks"]:
            leaks.restore(version1.leak(stored) if "report" in stored else stored, zones, ledgers)
        learned = state["calibration"] or {"zones": []}
        if "layout" in learned:
            learned = version1.calibration(learned)
        return ledgers, [calibrations.load(zone, learned["zones"]) for zone in zones]
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"the stored state is damaged ({error!r}): calibrate again") from error
    except ValueError as error:
        raise ValueError(f"the stored state cannot be used: {error}") from error
