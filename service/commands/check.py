"""``pipeleak check``: validate site files, and try their sensors and outputs."""

import argparse
import asyncio
import logging
import shutil
import sys
import textwrap
from pathlib import Path

from service.commissioning.inspection import (
    check_file,
    check_plant,
    check_recipients,
    coverage,
    summary,
)
from service.daemon.settings import DaemonSettings, Overrides
from service.errors import InputError
from service.formatting import counted
from service.site import Site, load_sites

LONGEST_WATCH_S = 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command's options."""
    parser.add_argument(
        "sites", nargs="+", type=Path, metavar="SITE", help="a site file, or a folder of them"
    )
    parser.add_argument(
        "--seconds",
        type=float,
        metavar="N",
        help="how long to read the sensors once they answer (default: 5)",
    )
    parser.add_argument(
        "--offline", action="store_true", help="do not connect to the sensors or the broker"
    )
    parser.add_argument(
        "--notify", action="store_true", help="send a test message to each [[notify]] recipient"
    )


def run(arguments: argparse.Namespace) -> int:
    """Exits with 1 if a problem is found."""
    if arguments.seconds is not None and not 0 < arguments.seconds <= LONGEST_WATCH_S:
        raise InputError(f"--seconds: give a number above 0 and at most {LONGEST_WATCH_S}")
    sites = load_sites(arguments.sites)
    DaemonSettings.of(sites, Overrides())
    # Sources log their troubles, which are reported here once, as findings.
    logging.basicConfig(handlers=[logging.NullHandler()])
    problems = sum(_check(site, arguments) for site in sites)
    print(f"{counted(problems, 'problem')} found." if problems else "No problems found.")
    return 1 if problems else 0


def _check(site: Site, arguments: argparse.Namespace) -> int:
    print(summary(site), *coverage(site), sep="\n", flush=True)
    lines: list[str] = []
    findings = list(check_file(site))
    # The MQTT client needs the selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        if not arguments.offline:
            lines, of_plant = runner.run(check_plant(site, arguments.seconds))
            findings += of_plant
        if arguments.notify or not arguments.offline:
            told, of_recipients = runner.run(check_recipients(site, send=arguments.notify))
            lines += told
            findings += of_recipients
    for finding in sorted(findings, key=lambda finding: not finding.is_problem):
        lines += _fitted(f"{'PROBLEM' if finding.is_problem else 'note':9}{finding.text}")
    for line in lines:
        print(line)
    return sum(finding.is_problem for finding in findings)


def _fitted(finding: str) -> list[str]:
    """Wrapped for a terminal, with paths kept whole; one line for a file or a pipe."""
    if not sys.stdout.isatty():
        return [finding]
    width = max(shutil.get_terminal_size().columns, 40)
    return textwrap.wrap(
        finding, width, subsequent_indent=" " * 9, break_long_words=False, break_on_hyphens=False
    )
