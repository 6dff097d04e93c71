"""What transmitters make of true flows and pressures."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import Floats, kernel
from estimators.hydraulics.network import Network, Sensor
from estimators.samples import YEAR_S
from service.simulation.events import SensorFault
from service.simulation.scada import Scada

# Loop currents as shares of the 4-20 mA span. A healthy transmitter saturates at 3.8 and 20.5 mA.
SATURATION = (-0.2 / 16, 16.5 / 16)
NO_CURRENT = -4 / 16
FAILED_HIGH = 18 / 16


CONTENTS_OFFSET = {"temperature": 0.15, "density": 0.4}
"""The fixed error of a class A platinum thermometer [K] and of a process density meter [kg/m3],
where pressure transmitters have their ordinary one."""


@dataclass(frozen=True)
class Noise:
    """Standard deviations of one sensor's white noise and slow wander, in a block's units."""

    white: float
    wander: float
    wander_s: float


@dataclass(frozen=True)
class Instruments:
    """The errors of a plant's transmitters, as standard deviations; the defaults are ordinary.

    Noise, wander and offset are shares of a sensor's span; gain and drift are shares of its
    reading. Each sensor draws its own gain, offset and drift.
    """

    flow_noise: float = 0.0015
    flow_wander: float = 0.0002
    flow_gain: float = 0.004
    flow_drift_per_year: float = 0.0
    pressure_noise: float = 0.0004
    pressure_wander: float = 0.00005
    pressure_offset: float = 0.001
    wander_s: float = 10.0
    bits: int | None = 16
    jitter_s: float = 0.0
    """Samples are taken, and stamped, up to this much early or late."""
    flow_hold_s: float = 0.0
    """Flow meters refresh their output only this often."""
    measured: Mapping[str, Noise] = field(default_factory=dict)
    """By sensor, in place of the noise and wander above."""
    cutoff: float = 0.0
    """A flow meter reads exactly zero below this share of its span. With a cut-off, one whose range
    ends at zero is one-way: it reads zero for any flow the wrong way, too."""
    spikes: float = 0.0
    """The share of all samples that jump to anywhere in their sensor's range."""
    scada: Scada = field(default_factory=Scada)

    def noise_of(self, network: Network) -> list[Noise]:
        """Each sensor's noise, in the network's order."""
        return [self.noise_of_one(sensor) for sensor in network.sensors]

    def noise_of_one(self, sensor: Sensor) -> Noise:
        """What was measured of it, or else what is usual for its span."""
        white, wander = self.pressure_noise, self.pressure_wander
        if sensor.measures == "flow":
            white, wander = self.flow_noise, self.flow_wander
        usual = Noise(white * sensor.span, wander * sensor.span, self.wander_s)
        return self.measured.get(sensor.id, usual)


PERFECT = Instruments(0, 0, 0, 0, 0, 0, 0, bits=None)
"""Nothing but each sensor's lag and saturation."""


class Transmitters:
    """The sensors of one plant. Their readings do not depend on how time is cut into blocks."""

    def __init__(
        self,
        network: Network,
        instruments: Instruments,
        period_s: float,
        fixed: np.random.Generator,
        noise: np.random.Generator,
    ) -> None:
        sensors = network.sensors
        self._instruments = instruments
        self._columns = {sensor.id: column for column, sensor in enumerate(sensors)}
        self._is_flow = np.array([sensor.measures == "flow" for sensor in sensors])
        self._low = np.array([sensor.low for sensor in sensors], dtype=float)
        self._span = np.array([sensor.high - sensor.low for sensor in sensors], dtype=float)
        gain, drift, offset = fixed.standard_normal((3, len(sensors)))
        self.gains: Floats = 1 + instruments.flow_gain * gain * self._is_flow
        usual = Instruments.pressure_offset
        sizes = np.array([CONTENTS_OFFSET.get(s.measures, usual * s.span) for s in sensors])
        self.offsets: Floats = instruments.pressure_offset / usual * sizes * offset * ~self._is_flow
        self._drifts = instruments.flow_drift_per_year / YEAR_S * drift * self._is_flow
        self._noises = np.array(
            [
                (each.white, each.wander, np.exp(-period_s / each.wander_s))
                for each in instruments.noise_of(network)
            ]
        )
        self._random, self._spikes, self._strays = noise.spawn(3)
        self._cut_off = _cut_off_bands(network, instruments.cutoff)
        self._wander = self._random.standard_normal(len(sensors))
        self._held, self._held_slot = np.zeros(len(sensors)), -np.inf
        self._faults: list[SensorFault] = []
        self._stuck_at: dict[SensorFault, float] = {}

    def fail(self, fault: SensorFault) -> None:
        """Plan a fault."""
        self._faults.append(fault)

    def mend(self, sensor: str) -> None:
        """End a sensor's faults, those planned included."""
        self._faults = [fault for fault in self._faults if fault.sensor != sensor]
        self._stuck_at = {f: value for f, value in self._stuck_at.items() if f.sensor != sensor}

    def read(self, times: Floats, signals: Floats) -> Floats:
        """The readings of ``signals`` at ``times`` [s], one row an instant; NaN where missing."""
        if not len(times):
            return signals
        values: Floats = signals * (self.gains + self._drifts * times[:, None]) + self.offsets
        draws = self._random.standard_normal((*values.shape, 2))
        counts = 2.0**self._instruments.bits if self._instruments.bits else 0.0
        _digitise(values, draws, self._noises, self._wander, self._low, self._span, counts)
        if self._cut_off.any():
            values[(values > self._cut_off[0]) & (values < self._cut_off[1])] = 0.0
        if share := self._instruments.spikes:
            # Given that a draw is below the share, it is uniform up to there: that sets the height.
            heights = self._strays.random(values.shape) / share
            values = np.where(heights < 1, self._low + heights * self._span, values)
        if self._instruments.flow_hold_s:
            self._hold(times, values)
        for fault in self._faults:
            until = np.inf if fault.until_s is None else fault.until_s
            first, after = np.searchsorted(times, [fault.at_s, until])
            if first < after:
                self._spoil(fault, values[first:after])
        return values

    def _hold(self, times: Floats, values: Floats) -> None:
        slots = np.floor(times / self._instruments.flow_hold_s + 1e-9)
        fresh = np.diff(slots, prepend=self._held_slot) > 0
        latest = np.maximum.accumulate(np.where(fresh, np.arange(1, len(times) + 1), 0))
        values[:, self._is_flow] = np.vstack([self._held, values])[latest][:, self._is_flow]
        self._held, self._held_slot = values[-1].copy(), slots[-1]

    def _spoil(self, fault: SensorFault, rows: Floats) -> None:
        column = self._columns[fault.sensor]
        readings, low, span = rows[:, column], self._low[column], self._span[column]
        match fault.kind:
            case "open_loop":
                readings[:] = low + NO_CURRENT * span
            case "out_of_range":
                readings[:] = low + FAILED_HIGH * span
            case "missing":
                readings[:] = np.nan
            case "stuck":
                readings[:] = self._stuck_at.setdefault(fault, float(readings[0]))
            case "spiking":
                readings[self._spikes.random(len(readings)) < fault.size] = low + span
            case "step":
                readings *= 1 + fault.size
            case "zero":
                readings[:] = 0.0


def _cut_off_bands(network: Network, cutoff: float) -> Floats:
    """Two rows: per sensor, the readings between which it shows zero."""
    bands = np.zeros((2, len(network.sensors)))
    for column, sensor in enumerate(network.sensors):
        if sensor.measures == "flow" and cutoff:
            least = cutoff * (sensor.high - sensor.low)
            bands[0, column] = -np.inf if sensor.low >= 0 else -least
            bands[1, column] = np.inf if sensor.high <= 0 else least
    return bands


@kernel
def _digitise(
    values: Floats,
    draws: Floats,
    noises: Floats,
    wander: Floats,
    low: Floats,
    span: Floats,
    counts: float,
) -> None:
    """Add white noise and first-order Gauss-Markov wander, saturate, and round to a count."""
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            keep = noises[column, 2]
            wander[column] = keep * wander[column] + np.sqrt(1 - keep**2) * draws[row, column, 1]
            noise = noises[column, 0] * draws[row, column, 0] + noises[column, 1] * wander[column]
            share = (values[row, column] + noise - low[column]) / span[column]
            share = min(max(share, SATURATION[0]), SATURATION[1])
            if counts:
                share = np.rint(share * counts) / counts
            values[row, column] = low[column] + share * span[column]
