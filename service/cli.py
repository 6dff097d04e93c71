"""The ``pipeleak`` command."""

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from service.errors import InputError

COMMANDS = {
    "run": "monitor pipelines, and publish alarms over MQTT and REST",
    "demo": "watch the daemon find a leak in a simulated plant",
    "replay": "run the monitor on a recording",
    "init": "write a commented site file",
    "check": "validate a site file and try its sensors and broker",
    "calibrate": "learn a line's meters and friction from leak-free recordings",
    "simulate": "write or serve a simulated recording of a site",
    "assess": "measure by simulation what the monitor would catch on a site",
    "backup": "copy the database, also while the daemon runs",
}
_SERVERS = ("run", "demo")
"""These keep Python's frequent, short collections, so that no pause delays an alarm."""
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


class _Parser(argparse.ArgumentParser):
    """Says what is wrong in one line; a screen of usage above it would bury that."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")


class _Version(argparse.Action):
    """Looks the version up only when it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"pipeleak {version('pipeleak')}")
        parser.exit()


def _spare_the_collector() -> None:
    """Loading the libraries makes many objects, which all stay.

    Searching them for garbage, at the start and again at the exit, would slow a short command.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return the exit status."""
    # The matrices are small: BLAS threads only spin against the monitors' own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pydantic would search every installed package for plug-ins, and pipeleak has none.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Users' names, on a legacy console.
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None and words and words[0] not in _SERVERS:
        _spare_the_collector()
    parser = _Parser(prog="pipeleak", description="Finds leaks in pipelines.")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        # Importing every command would cost seconds at each start.
        if words[:1] == [name]:
            command = import_module(f"service.commands.{name}")
            command.add_arguments(subparser)
            subparser.set_defaults(run_command=command.run)
    if not words:
        parser.print_help(sys.stderr)
        return 2
    arguments, strays = parser.parse_known_args(words)
    if strays:
        subparsers.choices.get(words[0], parser).error(
            f"unrecognized arguments: {' '.join(strays)}"
        )
    try:
        return int(arguments.run_command(arguments))
    except InputError as error:
        print(f"pipeleak: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader has seen enough; Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
