"""Ordinary operations over long stretches of time."""

import math

import numpy as np

from estimators.hydraulics.network import Network
from estimators.samples import DAY_S
from service.simulation.events import NewBatch, PumpMove

RAMP_S = (10.0, 30.0)
TRIP_S = 2.0
RUNNING_SHARE = 0.6


def gentle_s(network: Network) -> float:
    """How long a valve should take to close: several round trips of a pressure wave."""
    return max(10.0, 16 * network.crossing_time)


def duty_cycle(
    duration_s: float,
    stops_per_day: float = 20,
    seed: int = 0,
    *,
    trip_share: float = 0.1,
) -> list[PumpMove]:
    """Stops and restarts of every pump. The line starts running, and is left running.

    Each cycle runs for about ``RUNNING_SHARE`` of its time and stands for the rest. Pumps ramp over
    10-30 s, but ``trip_share`` of the stops are trips, which run down in 2 s.
    """
    random = np.random.default_rng([seed, 3])
    cycle_s = DAY_S / stops_per_day
    slack = 0.3 * min(RUNNING_SHARE, 1 - RUNNING_SHARE)
    moves = []
    for cycle in range(math.ceil(duration_s / cycle_s)):
        stop, start = (
            cycle + np.array([RUNNING_SHARE, 1]) + random.uniform(-slack, slack, 2)
        ) * cycle_s
        down_s, up_s = random.uniform(*RAMP_S, 2).tolist()
        down_s = TRIP_S if random.random() < trip_share else down_s
        if start < duration_s:
            moves += [PumpMove(float(stop), 0.0, down_s), PumpMove(float(start), 1.0, up_s)]
    return moves


def flush_s(network: Network, throughput_m3s: float) -> float:
    """The time in which as much flows as the pipes hold."""
    return float(network.table["area"] @ network.table["length"]) / throughput_m3s


def batch_cycle(
    network: Network, throughput_m3s: float, duration_s: float, seed: int = 0
) -> list[NewBatch]:
    """Batches of 0.3 to 1 times the line's volume, each of another product than the one before.

    Each comes from its own tank: some 2 K warmer or colder, and 3 kg/m3 off its listed density.
    """
    products, random = network.fluid.products, np.random.default_rng([seed, 4])
    batches: list[NewBatch] = []
    at_s, product = 0.0, 0
    while len(products) > 1:
        at_s += random.uniform(0.3, 1.0) * flush_s(network, throughput_m3s)
        if at_s >= duration_s:
            break
        product = (product + int(random.integers(1, len(products)))) % len(products)
        warmer_k, heavier = random.normal(0.0, (2.0, 3.0)).tolist()
        batches.append(NewBatch(at_s, products[product].name, 1.0, warmer_k, heavier))
    return batches


def daily_pump_moves(duration_s: float, seed: int = 0, per_day: int = 4) -> list[PumpMove]:
    """Moves to 70-110 % speed over 10-60 s, each at a random time in its own part of the day."""
    random = np.random.default_rng([seed, 2])
    slot_s = DAY_S / per_day
    draws = random.uniform((0.1, 0.7, 10.0), (0.9, 1.1, 60.0), (math.ceil(duration_s / slot_s), 3))
    moves = [
        PumpMove((slot + when) * slot_s, speed, over_s)
        for slot, (when, speed, over_s) in enumerate(draws.tolist())
    ]
    return [move for move in moves if move.at_s < duration_s]
