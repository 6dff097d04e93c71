"""The findings of an assessment, as ``pipeleak assess --json`` prints them. Units are SI."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

NoiseSource = Literal["recording", "stated", "assumed"]


class Finding(BaseModel):
    """Immutable, and free of NaN."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class SensorNoise(Finding):
    """Standard deviations in m3/s, metres of the fluid or degrees Celsius."""

    sensor: str
    white: float
    wander: float
    wander_s: float


class LeakRun(Finding):
    """One simulated leak and what the monitor made of it."""

    share: float
    """Of the throughput."""
    pipe: str
    position_m: float
    flow_m3s: float
    during_pump_move: bool
    for_its_pipe: bool = False
    """Tried only so that its pipe has a leak of this size."""
    lost_sensor: str | None
    false_alarms: int
    """Leak alarms before the leak opened, and any beyond the first after it."""
    time_to_alarm_s: float | None = None
    """None if the leak was missed."""
    found_pipe: str | None = None
    found_position_m: float | None = None
    found_interval_m: tuple[float, float] | None = None
    position_error_m: float | None = None
    """Along the pipes, also when the wrong one was named."""
    interval_holds: bool | None = None
    """Whether the truth lies in the stated interval, or in that of a listed candidate."""
    flow_error: float | None = None
    """Estimated over true flow, less one."""


class Sensitivity(Finding):
    """How soon leaks of one size are caught."""

    share: float
    flow_m3s: float
    runs: int
    detected: int
    median_time_s: float | None
    """Of those detected."""
    longest_time_s: float | None


class Accuracy(Finding):
    """How well the detected leaks of one size are described. Errors are magnitudes."""

    share: float
    detected: int
    located: int
    right_pipe: int
    intervals_holding: int
    median_position_error_m: float | None
    worst_position_error_m: float | None
    median_flow_error: float | None
    worst_flow_error: float | None


class Reliability(Finding):
    """False alarms during one kind of leak-free operation."""

    operation: str
    runs: int
    simulated_s: float
    false_alarms: int
    instrument_alarms: int
    """Raised although every instrument was sound and within its range."""


class Robustness(Finding):
    """What happens when one sensor's loop opens, and a leak follows."""

    sensor: str
    fault_reported_s: float | None
    """From the loss to the alarm that names the sensor; None if there was none."""
    run: LeakRun


class PipeFigures(Finding):
    """What the leaks that were tried in one pipe show."""

    pipe: str
    runs: int
    smallest_share: float | None
    """The smallest size at which, and above which, no leak here was missed."""
    longest_time_s: float | None
    """To the alarm, at that size."""
    judged: int
    """The leaks that were caught and whose position counts: those of 2 % or more, if any."""
    located: int
    right_pipe: int
    median_position_error_m: float | None


class FurtherSensor(Finding):
    """A sensor worth adding. The factors are calculated from steady flow, and not simulated."""

    measures: Literal["flow", "pressure", "level"]
    node: str
    pipe: str | None
    """Of a flow meter; None for one on the node's offtake."""
    smallest_leak_factor: float
    position_error_factor: float
    """What it multiplies these by, once the sensors listed before it are fitted."""

    @property
    def place(self) -> str:
        """What and where, in words."""
        on = f", on {self.pipe}" if self.pipe else ", on the offtake" * (self.measures == "flow")
        return f"{self.measures} at {self.node}{on}"


class Assessment(Finding):
    """The four measures, and the conditions under which they were found."""

    format_version: Literal[1] = 1
    site: str
    name: str
    method: str
    seed: int
    rate_hz: float
    throughput_m3s: float
    noise_source: NoiseSource
    noise: list[SensorNoise]
    horizon_s: float
    """A leak that raised no alarm for this long counts as missed."""
    sensitivity: list[Sensitivity]
    accuracy: list[Accuracy]
    reliability: list[Reliability]
    robustness: list[Robustness]
    runs: list[LeakRun]
    """Those behind ``sensitivity`` and ``accuracy``."""
    pipes: list[PipeFigures] = []
    pipe_runs: list[LeakRun] = []
    """Further runs that give each pipe a leak of each size; they count only in ``pipes``."""
    further_sensors: list[FurtherSensor] = []
    notes: list[str]
    """Sentences on what these figures do and do not show."""

    @property
    def stray_alarms(self) -> int:
        """False or repeated leak alarms of the runs with a leak; no table counts them."""
        return sum(run.false_alarms for run in (*self.runs, *self.pipe_runs))
