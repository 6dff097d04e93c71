"""``pipeleak replay``: run the monitor on a recording."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TextIO

from service.commands.method import add_method_argument, settings_with_method
from service.commands.outputs import cannot_write, check_output
from service.recordings import open_recording, options
from service.replay.output import as_json, summary, trace_writer
from service.replay.running import replay
from service.site import load_site
from service.site.calibration_file import read_calibration


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's flags."""
    flag = parser.add_argument
    flag("site", type=Path, metavar="SITE", help="the site file")
    flag("recording", type=Path, metavar="FILE", help="CSV, Excel, Parquet, .mat, .lvm, .tdms ...")
    flag("--json", action="store_true", help="print one JSON object instead of the summary")
    add_method_argument(parser)
    flag("--calibration", type=Path, metavar="FILE", help="start from `pipeleak calibrate`'s file")
    flag("--trace", type=Path, metavar="FILE", help="write the estimates over time as CSV")
    flag("--report", type=Path, metavar="FILE", help="write an HTML report with plots")
    options.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """The exit status is 0 whether or not a leak is found."""
    site = load_site(arguments.site)
    site = replace(site, settings=settings_with_method(site, arguments))
    state = read_calibration(arguments.calibration, site).state if arguments.calibration else None
    inputs = [arguments.site, arguments.recording, arguments.calibration]
    check_output("--report", arguments.report, inputs)
    check_output("--trace", arguments.trace, [*inputs, arguments.report])
    recording = open_recording(arguments.recording, site, options.from_arguments(arguments))
    with _output("--report", arguments.report) as report:
        with _output("--trace", arguments.trace) as trace:
            on_estimate = trace_writer(trace) if trace else None
            result = replay(site, recording, state, on_estimate=on_estimate, plots=bool(report))
        if report:
            from service.report import replay_report

            report.write(replay_report(site, result))
    if arguments.json:
        print(json.dumps(as_json(site, result), allow_nan=False))
        for warning in result.warnings:
            print(f"pipeleak: {warning}", file=sys.stderr)
    else:
        print("\n".join(summary(site, result)))
    return 0


@contextmanager
def _output(flag: str, path: Path | None) -> Iterator[TextIO | None]:
    """Opened before the replay, so that a wrong path does not waste a long one."""
    if path is None:
        yield None
        return
    try:
        with path.open("w", encoding="utf-8", newline="") as file:
            yield file
    except OSError as error:
        raise cannot_write(flag, path, error) from None
