"""A simulated plant: a line that differs from its drawing, its equipment and its instruments."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from estimators.arrays import Floats
from estimators.hydraulics.network import Network
from estimators.hydraulics.steady import LineModel, SteadyState
from estimators.samples import Block
from service.simulation.demand import KNOT_S, demand_knots
from service.simulation.duty import steady_running
from service.simulation.events import (
    Drain,
    LeakEvent,
    LevelMove,
    NewBatch,
    PlantEvent,
    PumpMove,
    Reversal,
    SensorFault,
    ShutIn,
    StationFault,
    ValveMove,
)
from service.simulation.filling import SPEED_RANGE, Filling
from service.simulation.instruments import Instruments, Transmitters
from service.simulation.moc import Transient, longest_step
from service.simulation.operation import Heat, Operation
from service.simulation.planning import Planner, find, find_point
from service.simulation.scada import Telemetry
from service.simulation.schedules import gentle_s
from service.simulation.sizing import equip

TEMPERATURE_C = 20.0
VALUES_PER_BLOCK = 200_000
CLOSING_S = 0.5
"""A leak that is closed by hand takes this long."""
SETTLING_CROSSINGS = 150
"""A line that does not start at its duty is given this long to settle, unseen."""


@dataclass(frozen=True)
class Mismatch:
    """How the real line differs from its drawing."""

    friction: float = 1.12
    friction_spread: float = 0.04
    """From pipe to pipe, as a standard deviation."""
    wave_speed_spread: float = 0.015
    """For the line as a whole; pipes differ from each other by a third of it."""


AS_DRAWN = Mismatch(1.0, 0.0, 0.0)


@dataclass(frozen=True)
class TrueLeak:
    """A leak as it really is. Its onset is on the samples' clock."""

    pipe: str
    position_m: float
    onset_s: float
    flow_m3s: float
    """At the latest sample."""
    volume_m3: float


@dataclass(frozen=True)
class Truth:
    """What a monitor would like to know."""

    leaks: tuple[TrueLeak, ...]
    """In the order in which they were planned."""
    model: LineModel
    """The real friction and wave speeds, without the leaks."""
    start: SteadyState
    throughput_m3s: float
    gains: Floats
    offsets: Floats
    """Per sensor: reading = gain * true value + offset."""
    ages_s: Floats
    """Per sensor: how much older a reading is than its stamp."""
    empty_m3: float
    """The volume of pipe that has drained, or boiled."""
    gas_m3: Floats
    """The gas in each air pocket, then in each surge vessel."""


class Plant:
    """Yields samples for as long as it is asked; more events can be planned as it runs.

    ``seed`` fixes the plant: its friction, wave speeds and meter errors. It fixes the noise too,
    unless ``noise_seed`` gives the same plant on another day. Samples are stamped from ``start_s``.
    The wave of a leak close to a node can come up to one solver step late; more
    ``steps_per_sample`` make that less. ``rate_hz`` is that of the transmitters: a logger, or
    storage by exception, delivers fewer rows.
    """

    def __init__(
        self,
        network: Network,
        rate_hz: float,
        events: Iterable[PlantEvent] = (),
        *,
        seed: int = 0,
        noise_seed: int = 0,
        instruments: Instruments | None = None,
        mismatch: Mismatch | None = None,
        operation: Operation | None = None,
        start_s: float = 0.0,
        steps_per_sample: int = 1,
    ) -> None:
        instruments, operation = instruments or Instruments(), operation or Operation()
        self.network, self.rate_hz, self._start_s = network, rate_hz, start_s
        line, meters, stations = np.random.default_rng(seed).spawn(3)
        noise, self._jitter, customers = np.random.default_rng([seed, noise_seed, 1]).spawn(3)
        self._jitter_s = min(instruments.jitter_s, 0.49 / rate_hz)
        self._model = _as_built(network, mismatch or Mismatch(), line)
        duty = steady_running(self._model, operation)
        self._start, equipment = duty.state, equip(self._model, duty, operation)
        self.throughput_m3s = float(self._start.supply.clip(min=0).sum())
        longest_s = longest_step(self._model, 1 / rate_hz)
        step_s = 1 / rate_hz / max(steps_per_sample, math.ceil(1 / rate_hz / longest_s))
        self._demands = np.array(list(duty.demands_m3s.values()))
        swing, wander = operation.demand_swing, operation.demand_noise
        patterned = bool(len(self._demands) and (swing or wander))
        self._filling = None
        if operation.heat or network.fluid.expands:
            equipment = replace(equipment, speed_range=SPEED_RANGE)
            heat = operation.heat or Heat()
            self._filling = Filling(self._model, duty.state, heat, start_s, 1 / rate_hz)
        settling_s = SETTLING_CROSSINGS * network.crossing_time + 2 * gentle_s(network)
        settling_s *= bool(patterned or self._filling)
        self._line = Transient(
            self._model, self._start, equipment, step_s, settling_s, self._filling
        )
        self._planner = Planner(network, self._start, equipment, self._line)
        self._transmitters = Transmitters(network, instruments, 1 / rate_hz, meters, noise)
        self._telemetry = Telemetry(network, instruments.scada, 1 / rate_hz, stations)
        fixed = {"temperature": TEMPERATURE_C, "density": network.fluid.density}
        self._fixed = {
            i: fixed[s.measures] for i, s in enumerate(network.sensors) if not s.is_hydraulic
        }
        self._leaks: list[LeakEvent] = []
        self._samples = 0
        self._knots, self._knots_until_s = None, 0.0
        if patterned:
            self._knots = demand_knots(len(self._demands), start_s, swing, wander, customers)
            self._ask(next(self._knots), -settling_s, gentle_s(network))
        self.plan(*events)

    @property
    def time_s(self) -> float:
        """Seconds from the start to the next sample."""
        return self._samples / self.rate_hz

    @property
    def truth(self) -> Truth:
        """The plant at its latest sample."""
        leaks = tuple(
            TrueLeak(
                leak.pipe, leak.position_m, self._start_s + leak.at_s, float(flow), float(lost)
            )
            for leak, flow, lost in zip(
                self._leaks, self._line.leak_flows, self._line.leak_volumes, strict=True
            )
        )
        return Truth(
            leaks, self._model, self._start, self.throughput_m3s, self._transmitters.gains,
            self._transmitters.offsets, self._telemetry.ages_s, self._line.empty_m3,
            self._line.gas_volumes,
        )  # fmt: skip

    def advance(self, duration_s: float) -> Block:
        """The next samples."""
        return self._take(round(duration_s * self.rate_hz))

    def stream(self, duration_s: float, block_s: float | None = None) -> Iterator[Block]:
        """The next samples, in blocks of bounded size, none of them empty."""
        rows = VALUES_PER_BLOCK // len(self.network.sensors)
        rows = max(1, rows if block_s is None else round(block_s * self.rate_hz))
        total = round(duration_s * self.rate_hz)
        for done in range(0, total, rows):
            if len(block := self._take(min(rows, total - done))):
                yield block

    def plan(self, *events: PlantEvent) -> None:
        """Add events. Raises ValueError if one names something that the line does not have."""
        for event in events:
            match event:
                case LeakEvent():
                    self._plan_leak(event)
                case SensorFault():
                    find("sensor", event.sensor, [sensor.id for sensor in self.network.sensors])
                    self._transmitters.fail(event)
                case StationFault():
                    self._plan_station_fault(event)
                case NewBatch():
                    names = [product.name for product in self.network.fluid.products]
                    product = find("product", event.product, names)
                    if self._filling:
                        self._filling.plan(event, product)
                case PumpMove() | ValveMove() | LevelMove():
                    self._planner.move(event)
                case ShutIn() | Reversal() | Drain():
                    self._planner.procedure(event)

    def close_leak(self, index: int) -> None:
        """Close one of ``truth.leaks``, starting now."""
        self._line.open_hole(index, 0.0, self.time_s, CLOSING_S)

    def mend_sensor(self, sensor: str) -> None:
        """End a sensor's faults now."""
        self._transmitters.mend(sensor)

    def _take(self, count: int) -> Block:
        times = np.arange(self._samples, self._samples + count) / self.rate_hz
        self._samples += count
        if self._jitter_s:
            times += self._jitter.uniform(-self._jitter_s, self._jitter_s, count) * (times > 0)
        while self._knots and self._knots_until_s < self.time_s + KNOT_S:
            self._ask(next(self._knots), self._knots_until_s, KNOT_S)
            self._knots_until_s += KNOT_S
        signals = self._line.advance(times).lagged
        if not self._filling:
            signals[:, list(self._fixed)] = list(self._fixed.values())
        times, values = self._telemetry.deliver(times, self._transmitters.read(times, signals))
        return Block(self._start_s + times, values)

    def _ask(self, shares: Floats, at_s: float, over_s: float) -> None:
        for offtake, flow_m3s in enumerate((shares * self._demands).tolist()):
            self._line.demand(offtake, flow_m3s, at_s, over_s)

    def _plan_leak(self, leak: LeakEvent) -> None:
        network = self.network
        index = find_point(network, leak.pipe, leak.position_m)
        pipe = network.table[index]
        heads = self._start.heads[[pipe["start"], pipe["end"]]]
        head = np.interp(leak.position_m, [0, pipe["length"]], heads)
        pressure = max(head - network.elevation_at(index, leak.position_m), 0.1)
        hole = self._line.add_hole(index, leak.position_m)
        coefficient = leak.share * self.throughput_m3s / math.sqrt(pressure)
        self._line.open_hole(hole, coefficient, leak.at_s, leak.opening_s)
        if leak.until_s is not None:
            self._line.open_hole(hole, 0.0, leak.until_s, leak.opening_s)
        self._leaks.append(leak)

    def _plan_station_fault(self, fault: StationFault) -> None:
        sensors = self.network.sensors
        find("station", fault.node, list(dict.fromkeys(sensor.node for sensor in sensors)))
        for sensor in sensors:
            if sensor.node == fault.node:
                self.plan(SensorFault(fault.at_s, sensor.id, fault.kind, fault.until_s))


@dataclass(frozen=True)
class Setup:
    """All but the seed and the events of a ``Plant``."""

    network: Network
    rate_hz: float
    instruments: Instruments = field(default_factory=Instruments)
    mismatch: Mismatch = field(default_factory=Mismatch)
    operation: Operation = field(default_factory=Operation)
    stops_per_day: int = 0
    """Of its normal running; whoever runs it plans them."""

    @property
    def period_s(self) -> float:
        """From one fresh reading of a sensor to the next, at the soonest."""
        return max(1 / self.rate_hz, self.instruments.scada.mean_s, self.instruments.scada.poll_s)

    def build(self, seed: int) -> Plant:
        """One plant of this kind, stepped finely enough to judge the timing of waves.

        A line with offtakes or changing contents never comes to rest, so each step has its cost.
        """
        drawn_on = any(node.offtake in ("metered", "unmetered") for node in self.network.nodes)
        restless = drawn_on or self.operation.heat or self.network.fluid.expands
        return Plant(
            self.network, self.rate_hz, seed=seed, instruments=self.instruments,
            mismatch=self.mismatch, operation=self.operation,
            steps_per_sample=2 if restless else 8,
        )  # fmt: skip


def simulate(
    network: Network,
    duration_s: float,
    rate_hz: float,
    events: Iterable[PlantEvent] = (),
    *,
    seed: int = 0,
    noise_seed: int = 0,
    instruments: Instruments | None = None,
    mismatch: Mismatch | None = None,
    operation: Operation | None = None,
    start_s: float = 0.0,
) -> tuple[Block, Truth]:
    """One whole recording of a ``Plant``, and the truth at its end."""
    plant = Plant(
        network, rate_hz, events, seed=seed, noise_seed=noise_seed, instruments=instruments,
        mismatch=mismatch, operation=operation, start_s=start_s,
    )  # fmt: skip
    return plant.advance(duration_s), plant.truth


def _as_built(network: Network, mismatch: Mismatch, random: np.random.Generator) -> LineModel:
    count = len(network.pipes)
    friction = mismatch.friction * np.exp(mismatch.friction_spread * random.standard_normal(count))
    speed_errors = random.standard_normal() + random.standard_normal(count) / 3
    speeds = network.table["wave_speed"] * np.exp(mismatch.wave_speed_spread * speed_errors)
    return LineModel(network, friction, speeds, network.fluid.viscosity)
