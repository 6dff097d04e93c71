"""``pipeleak calibrate``: learn a line from leak-free recordings."""

import argparse
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from estimators.monitor import Monitor
from estimators.reports import Event, Fault, FaultKind, FaultRaised, LeakRaised
from service.checks.recording import misfit
from service.commands.outputs import check_output
from service.errors import InputError
from service.formatting import duration
from service.recordings import Recording, open_recording, options
from service.recordings.account import account_lines
from service.recordings.progress import progress_bar
from service.replay.output import learned
from service.simulation.options import quantity
from service.site import Site, load_site
from service.site.calibration_file import calibration_path, read_calibration, write_calibration

_MAY_BE_LEAKS = (FaultKind.METER_STEP, FaultKind.DRIFT_LIMIT)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    flag = parser.add_argument
    flag("site", type=Path, metavar="SITE", help="the site file")
    flag("recordings", type=Path, nargs="+", metavar="FILE", help="leak-free recordings")
    flag("--output", type=Path, metavar="FILE", help="default: SITE.calibration.json, for `run`")
    flag("--calibration", type=Path, metavar="FILE", help="an earlier calibration to add to")
    flag(
        "--until",
        type=quantity("duration", "1 s", "10 years"),
        default=np.inf,
        metavar="TIME",
        help="use only the start of each recording, as '40 min'",
    )
    flag("--force", action="store_true", help="accept readings that do not fit the site file")
    options.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Nothing is written unless every recording is free of leaks."""
    site, reading = load_site(arguments.site), options.from_arguments(arguments)
    output: Path = arguments.output or calibration_path(site)
    check_output("--output", output, [arguments.site, *arguments.recordings])
    until_s: float = arguments.until
    state = read_calibration(arguments.calibration, site).state if arguments.calibration else None
    warned: set[str] = set()
    for path in arguments.recordings:
        recording = open_recording(path, site, reading)
        if not arguments.force and (doubt := misfit(site, recording)):
            raise InputError(f"{path}: {doubt}. Nothing was written; if all is right, add --force")
        monitor, warnings = _learn(site, recording, state, until_s)
        state = monitor.state()
        print(f"{path}: {duration(min(recording.duration_s, until_s))} read")
        for line in account_lines(recording.skipped, recording.notes):
            print(line)
        for warning in warnings:
            if warning not in warned:
                print(f"pipeleak: warning: {path}: {warning}", file=sys.stderr)
        warned |= {fault.message for fault in monitor.faults}
    if not monitor.calibration().learned_s:
        raise InputError(
            f"{arguments.recordings[-1]}: too little steady flow, with every flow meter working, "
            "to learn from: give a longer recording of the line running"
        )
    if monitor.status().learning:
        print(
            "pipeleak: warning: part of the line is not learned yet, and is learned from the first "
            "live samples instead: make sure that it is tight then, or add a recording in which "
            "all of it runs with every flow meter working",
            file=sys.stderr,
        )
    write_calibration(output, site, monitor.state(), arguments.recordings)
    print(learned(monitor.calibration()))
    if output == calibration_path(site):
        print(f"Wrote {output}. `pipeleak run` adopts it at its next start or reload.")
    else:
        print(f"Wrote {output}. For `pipeleak run`, copy it to {calibration_path(site)}.")
    return 0


def _learn(
    site: Site, recording: Recording, state: Mapping[str, Any] | None, until_s: float
) -> tuple[Monitor, list[str]]:
    """A monitor that has learned the recording too, and what the user should know of it."""
    settings = replace(site.settings, method="gradient", vouched_for=True)
    monitor = Monitor(site.network, settings, state=state)
    learned_before_s = monitor.calibration().learned_s
    faults: list[Fault] = []
    for event in _events(monitor, recording, until_s):
        if isinstance(event, LeakRaised):
            flow = f"{site.units.flow.from_si(event.leak.flow_m3s):.2g} {site.units.flow.name}"
            raise _refusal(recording, f"a leak of about {flow}", event.leak.onset_s)
        if isinstance(event, FaultRaised):
            if event.fault.kind in _MAY_BE_LEAKS:
                raise _refusal(recording, f"that {event.fault.message},", event.fault.detected_s)
            faults.append(event.fault)
    monitor.assume_leak_free()
    warnings = list(dict.fromkeys(map(_warning, (*faults, *monitor.faults))))
    if any(fault.kind == FaultKind.MISMATCH for fault in faults):
        monitor.accept_mismatch()
    if monitor.calibration().learned_s <= learned_before_s:
        warnings.append("it has too little steady flow to learn from")
    return monitor, warnings


def _warning(fault: Fault) -> str:
    if fault.kind == FaultKind.MISMATCH:
        return f"{fault.sensor} disagrees with the other meters at this flow: that has been learned"
    return fault.message


def _events(monitor: Monitor, recording: Recording, until_s: float) -> Iterator[Event]:
    with progress_bar(f"Learning from {recording.path.name}") as show:
        for block in recording:
            elapsed_s = block.time_s - recording.start_s
            yield from monitor.feed(block[: int(np.searchsorted(elapsed_s, until_s))])
            if elapsed_s[-1] >= until_s:
                return
            show(float(elapsed_s[-1]) / min(recording.duration_s, until_s))


def _refusal(recording: Recording, finding: str, time_s: float) -> InputError:
    elapsed_s = max(time_s - recording.start_s, 0.0)
    clean_s = int(0.9 * elapsed_s)
    cut = f", or use only what came before with --until '{clean_s} s'" if clean_s >= 10 else ""
    return InputError(
        f"{recording.path}: it shows {finding} from about {elapsed_s:.0f} s, which must not be "
        f"learned as normal. Nothing was written. Look at it with `pipeleak replay`, and leave it "
        f"out{cut}"
    )
