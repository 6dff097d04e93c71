"""``pipeleak assess``: measure by simulation what the monitor would catch on a site."""

import argparse
from pathlib import Path

from tqdm import tqdm

from service.assessment.result import NoiseSource
from service.assessment.runs import Conditions
from service.assessment.study import Scope, carry_out, plan, sum_up
from service.assessment.summary import summary
from service.assessment.workers import dask_workers, local_workers
from service.commands.method import add_method_argument, settings_with_method
from service.commands.outputs import cannot_write, check_output
from service.errors import InputError
from service.simulation.options import add_plant_arguments, plant_setup, quantity, whole_number
from service.site import Site, load_site
from service.site.tables import suggest

USUAL_SHARES = (0.0025, 0.005, 0.01, 0.02, 0.05, 0.1)
USUAL_PIPES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    parser.add_argument("--json", action="store_true", help="print one JSON object, in SI units")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also write an HTML report")
    add_method_argument(parser)
    scope = parser.add_argument_group("what is tried")
    scope.add_argument(
        "--sizes",
        nargs="+",
        type=quantity("share", "0.01 %", "50 %"),
        default=USUAL_SHARES,
        metavar="SHARE",
        help="leaks, as shares of the flow (default: 0.25%% 0.5%% 1%% 2%% 5%% 10%%)",
    )
    scope.add_argument(
        "--runs", type=whole_number(1, 10_000), default=6, help="leaks of each size (default: 6)"
    )
    scope.add_argument(
        "--pipes",
        nargs="+",
        metavar="ID",
        help=f"pipes that each get a leak of each size (default: the {USUAL_PIPES} longest)",
    )
    scope.add_argument(
        "--horizon",
        type=quantity("duration", "10 s", "7 days"),
        default="1 h",
        metavar="TIME",
        help="a leak with no alarm after this long is missed (default: 1h)",
    )
    scope.add_argument(
        "--quiet",
        type=quantity("duration", "1 min", "100 years"),
        default="1 day",
        metavar="TIME",
        help="leak-free normal running in which to count false alarms (default: 1day)",
    )
    add_plant_arguments(parser)
    where = parser.add_argument_group("where it runs").add_mutually_exclusive_group()
    where.add_argument(
        "--jobs", type=whole_number(1, 1024), help="processes to use (default: one for each core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")


def run(arguments: argparse.Namespace) -> int:
    """Run the assessment and print it."""
    site = load_site(arguments.site)
    settings = settings_with_method(site, arguments)
    pipes = _chosen_pipes(site, arguments.pipes)
    check_output("--report", arguments.report, [arguments.site, arguments.recording])
    conditions = Conditions(plant_setup(site, arguments), settings, arguments.horizon)
    check_valves = conditions.setup.operation.at_rest is not None
    scope = Scope(
        arguments.sizes, arguments.runs, arguments.quiet, arguments.seed, check_valves, pipes
    )
    trials = plan(site.network, scope)
    scheduler = arguments.scheduler
    with (
        tqdm(total=len(trials), desc="Simulating", unit="run", leave=False) as progress,
        dask_workers(scheduler) if scheduler else local_workers(arguments.jobs) as executor,
    ):
        outcomes = carry_out(conditions, trials, executor, progress.update)
    assessment = sum_up(site, conditions, scope.seed, _noise_source(arguments), outcomes)
    print(assessment.model_dump_json(indent=2) if arguments.json else summary(site, assessment))
    if arguments.report:
        from service.report import assessment_report

        try:
            arguments.report.write_text(assessment_report(site, assessment), encoding="utf-8")
        except OSError as error:
            raise cannot_write("--report", arguments.report, error) from None
    return 0


def _chosen_pipes(site: Site, names: list[str] | None) -> list[str]:
    known = site.network.pipe_index
    for name in names or ():
        if name not in known:
            raise InputError(f"--pipes: there is no pipe {name!r}: {suggest(name, known)}")
    longest = sorted(site.network.pipes, key=lambda pipe: -pipe.length)[:USUAL_PIPES]
    return names or [pipe.id for pipe in longest]


def _noise_source(arguments: argparse.Namespace) -> NoiseSource:
    if arguments.flow_noise or arguments.pressure_noise:
        return "stated"
    return "recording" if arguments.recording else "assumed"
