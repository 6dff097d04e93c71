"""The monitor that a site starts with, from what was stored and from its calibration file."""

import logging
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

from estimators.monitor import Monitor
from estimators.state import VERSION, learned_zones
from service.errors import InputError
from service.site import Site
from service.site.calibration_file import CalibrationFile, calibration_path, read_calibration
from service.store.rows import MonitorRecord

log = logging.getLogger(__name__)


class Start(NamedTuple):
    """A monitor that is ready for samples."""

    monitor: Monitor
    calibration_taken: str | None
    problem: str | None
    """Why a calibration was not used."""


def offered_calibration(site: Site) -> CalibrationFile | str | None:
    """The site's calibration file, or what is wrong with it, which must not stop the start."""
    path = calibration_path(site)
    try:
        return read_calibration(path, site) if path.exists() else None
    except InputError as error:
        return str(error)


def refuse_newer(site: Site, stored: MonitorRecord | None) -> None:
    """Starting afresh would overwrite what a newer version has learned."""
    if stored and isinstance(version := stored.state.get("version"), int) and version > VERSION:
        raise InputError(
            f"{site.path}: a newer pipeleak stored this site's calibration: upgrade pipeleak, "
            "or restore a backup made before the upgrade"
        )


def start_monitor(
    site: Site,
    stored: MonitorRecord | None,
    offered: CalibrationFile | str | None,
    executor: Executor,
) -> Start:
    """A calibration file is taken in once; after that, what the monitor learns is newer."""

    def build(state: Mapping[str, Any] | None) -> Monitor:
        return Monitor(site.network, site.settings, state=state, executor=executor)

    refuse_newer(site, stored)
    file, problem = (None, offered) if isinstance(offered, str) else (offered, None)
    state, taken = (stored.state, stored.calibration_taken) if stored else (None, None)
    if file is not None and file.created_at != taken:
        state = {**(state or file.state), "calibration": file.state["calibration"]}
        taken = file.created_at
        log.info("Starting from %s", calibration_path(site), extra={"site": site.id})
    try:
        monitor = build(state)
    except ValueError as error:
        return Start(
            build(file.state if file else None), taken, f"The monitor has started afresh: {error}"
        )
    for number in {leak.number for leak in monitor.leaks} & set(stored.repaired if stored else ()):
        monitor.repair(number)
    if state and learned_zones(state) > learned_zones(monitor.state()):
        problem = "The site file has changed, so the line is learned anew: make sure it is tight"
    return Start(monitor, taken, problem)
