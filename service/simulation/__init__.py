"""A simulated plant on any network, for the demo, acceptance tests and assessments."""

from service.simulation.events import (
    Drain,
    Failure,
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
from service.simulation.instruments import PERFECT, Instruments, Noise
from service.simulation.operation import AirPocket, Heat, Operation
from service.simulation.plant import AS_DRAWN, Mismatch, Plant, TrueLeak, simulate
from service.simulation.scada import Scada
from service.simulation.schedules import batch_cycle, daily_pump_moves, duty_cycle

__all__ = [
    "AS_DRAWN",
    "PERFECT",
    "AirPocket",
    "Drain",
    "Failure",
    "Heat",
    "Instruments",
    "LeakEvent",
    "LevelMove",
    "Mismatch",
    "NewBatch",
    "Noise",
    "Operation",
    "Plant",
    "PlantEvent",
    "PumpMove",
    "Reversal",
    "Scada",
    "SensorFault",
    "ShutIn",
    "StationFault",
    "TrueLeak",
    "ValveMove",
    "batch_cycle",
    "daily_pump_moves",
    "duty_cycle",
    "simulate",
]
