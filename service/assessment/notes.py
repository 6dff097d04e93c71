"""Sentences on what an assessment's figures do and do not show."""

import math
from collections.abc import Iterator, Sequence

from estimators.samples import YEAR_S
from service.assessment.result import NoiseSource, Reliability
from service.assessment.runs import LEAK_OPENING_S
from service.simulation.operation import Heat
from service.simulation.plant import Setup


def notes(setup: Setup, noise: NoiseSource, quiet: Sequence[Reliability]) -> list[str]:
    """The assumptions first, then the limits."""
    found = [
        "These figures come from simulation, with assumed pumps and valves and with leaks that "
        f"open in {LEAK_OPENING_S:g} s. Confirm them with a real withdrawal test."
    ]
    if line := list(_line(setup)):
        found.append(f"The line {'; it '.join(line)}. Leaks were opened while it ran.")
    if readings := list(_readings(setup)):
        found.append(f"Readings were {', '.join(readings)}.")
    found += _unmeasured_contents(setup)
    if noise == "assumed":
        found.append(
            "The noise is that of ordinary transmitters, not of yours: give --recording, or "
            "--flow-noise and --pressure-noise."
        )
    if not any(row.false_alarms for row in quiet):
        total_s = sum(row.simulated_s for row in quiet)
        # No event in a time T puts a Poisson rate below -ln(0.05) / T, 95 times in 100.
        found.append(
            f"No false alarm in {total_s / 3600:.1f} h shows only that there are fewer than "
            f"{math.ceil(-math.log(0.05) * YEAR_S / total_s)} a year; a longer --quiet shows more."
        )
    if all(row.operation != "reversed flow" for row in quiet):
        found.append(
            "Reversed flow was not tried: it needs flow meters that all read below zero, and no "
            "check valve, pump in the line, tank or offtake."
        )
    return found


def _line(setup: Setup) -> Iterator[str]:
    operation = setup.operation
    if setup.stops_per_day:
        yield f"stops {setup.stops_per_day} times a day"
    if operation.at_rest:
        yield f"is left {operation.at_rest} behind its check valves"
    if operation.air:
        yield f"holds air in {', '.join(dict.fromkeys(air.pipe for air in operation.air))}"
    if operation.vessels_m3:
        yield f"has a surge vessel at {', '.join(operation.vessels_m3)}"
    if heat := operation.heat or (Heat() if setup.network.fluid.expands else None):
        yield (
            f"is fed at about {heat.inlet_celsius:g} °C in ground of {heat.ground_celsius:g} °C, "
            "and had been flushed twice"
        )
    if len(setup.network.fluid.products) > 1:
        yield "carries its products in batches"
    if any(node.offtake == "unmetered" for node in setup.network.nodes):
        yield "has unmetered demand with a town's pattern, of which the monitor had seen two days"


def _unmeasured_contents(setup: Setup) -> Iterator[str]:
    network = setup.network
    measured = {sensor.measures for sensor in network.sensors}
    if network.fluid.expands and "temperature" not in measured:
        yield "Before any other sensor, this liquid needs a thermometer at each inlet and outlet."
    if len(network.fluid.products) > 1 and "density" not in measured:
        yield "Without a density sensor at each inlet, the batches cannot be followed."


def _readings(setup: Setup) -> Iterator[str]:
    instruments, scada = setup.instruments, setup.instruments.scada
    for amount, words in (
        (100 * instruments.cutoff, "cut off below {:g} % of a flow meter's span"),
        (100 * instruments.spikes, "spiking in {:g} % of samples"),
        (scada.age_s, "up to {:g} s older than their stamps"),
        (scada.mean_s, "averaged over {:g} s"),
        (scada.poll_s, "polled every {:g} s"),
        (100 * scada.deadband, "stored within a deadband of {:g} % of the span"),
    ):
        if amount:
            yield words.format(amount)
