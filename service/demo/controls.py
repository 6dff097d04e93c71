"""The routes with which a visitor works the demo's plants. No other daemon has them."""

import time
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, get_args

from fastapi import APIRouter, Depends, HTTPException
from pydantic import BaseModel, ConfigDict, Field

from service.messages import Message, utc
from service.simulation import Failure, LeakEvent, PumpMove, SensorFault
from service.simulation.live import LivePlant

MOST_LEAKS = 3
PUMP_RAMP_S = 8.0


class _Body(BaseModel):
    """A request's body."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class NewLeak(_Body):
    """A leak to open now."""

    pipe: str
    position_m: float
    share: Annotated[float, Field(ge=0.005, le=0.2, description="Of the normal flow.")] = 0.04


class PumpSetting(_Body):
    """The speed to ramp to: 1 is normal, 0 is stopped."""

    speed: Annotated[float, Field(ge=0, le=1.15)]


class SensorSetting(_Body):
    """How a sensor is to fail; null mends it."""

    failure: Failure | None


class DemoPipe(Message):
    """A pipe in which a leak can be opened."""

    id: str
    length_m: float


class DemoSensor(Message):
    """A sensor, and how it has been made to fail."""

    id: str
    failure: Failure | None


class DemoLeak(Message):
    """An open leak as it really is."""

    number: int
    pipe: str
    position_m: float
    flow_m3s: float
    opened_at: datetime


class DemoPlant(Message):
    """The truth about one simulated plant."""

    site: str
    pump_speed: float
    throughput_m3s: float
    pipes: list[DemoPipe]
    sensors: list[DemoSensor]
    failures: list[Failure]
    leaks: list[DemoLeak]


class Controls:
    """One plant's handles. Each answers a request that makes no sense with an HTTP error."""

    def __init__(self, site: str, live: LivePlant) -> None:
        self._site, self._live, self._plant = site, live, live.plant
        self._speed = 1.0
        self._failures: dict[str, Failure | None] = {s.id: None for s in live.plant.network.sensors}
        self._opened: dict[int, datetime] = {}

    def describe(self) -> DemoPlant:
        """The plant now."""
        self._live.readings()
        truth = self._plant.truth
        return DemoPlant(
            site=self._site,
            pump_speed=self._speed,
            throughput_m3s=truth.throughput_m3s,
            pipes=[DemoPipe(id=p.id, length_m=p.length) for p in self._plant.network.pipes],
            sensors=[DemoSensor(id=name, failure=kind) for name, kind in self._failures.items()],
            failures=list(get_args(Failure)),
            leaks=[
                DemoLeak(
                    number=number,
                    pipe=leak.pipe,
                    position_m=leak.position_m,
                    flow_m3s=leak.flow_m3s,
                    opened_at=self._opened[number],
                )
                for number, leak in enumerate(truth.leaks, start=1)
                if number in self._opened
            ],
        )

    def open_leak(self, leak: NewLeak) -> None:
        """Open a leak now."""
        if len(self._opened) >= MOST_LEAKS:
            raise HTTPException(409, f"{MOST_LEAKS} leaks are open already: close one first")
        try:
            self._plant.plan(LeakEvent(self._now(), leak.pipe, leak.position_m, leak.share))
        except ValueError as error:
            raise HTTPException(422, str(error)) from None
        self._opened[len(self._plant.truth.leaks)] = utc(time.time())

    def close_leak(self, number: int) -> None:
        """Close a leak now. Its alarm stays until it is marked repaired."""
        if self._opened.pop(number, None) is None:
            raise HTTPException(404, f"no leak {number} is open")
        self._plant.close_leak(number - 1)

    def move_pump(self, speed: float) -> None:
        """Ramp every pump."""
        self._plant.plan(PumpMove(self._now(), speed, PUMP_RAMP_S))
        self._speed = speed

    def set_sensor(self, sensor: str, failure: Failure | None) -> None:
        """Fail a sensor, or mend it."""
        if sensor not in self._failures:
            raise HTTPException(404, f"no such sensor: use one of {', '.join(self._failures)}")
        self._plant.mend_sensor(sensor)
        if failure:
            self._plant.plan(SensorFault(self._now(), sensor, failure))
        self._failures[sensor] = failure

    def _now(self) -> float:
        self._live.readings()
        return self._plant.time_s


def router(plants: Mapping[str, Controls]) -> APIRouter:
    """The routes. All are coroutines, as a plant must be touched from the event loop alone."""
    routes = APIRouter(prefix="/api/v1/demo", tags=["demo"])

    async def find(site: str) -> Controls:
        if site not in plants:
            raise HTTPException(404, f"no such plant: use one of {', '.join(plants)}")
        return plants[site]

    @routes.get("")
    async def list_plants() -> list[DemoPlant]:
        """The truth about each simulated plant."""
        return [plant.describe() for plant in plants.values()]

    @routes.post("/{site}/leaks")
    async def open_leak(plant: Annotated[Controls, Depends(find)], leak: NewLeak) -> DemoPlant:
        """Open a leak."""
        plant.open_leak(leak)
        return plant.describe()

    @routes.delete("/{site}/leaks/{number}")
    async def close_leak(plant: Annotated[Controls, Depends(find)], number: int) -> DemoPlant:
        """Close a leak."""
        plant.close_leak(number)
        return plant.describe()

    @routes.put("/{site}/pump")
    async def move_pump(plant: Annotated[Controls, Depends(find)], pump: PumpSetting) -> DemoPlant:
        """Ramp the pump to another speed."""
        plant.move_pump(pump.speed)
        return plant.describe()

    @routes.put("/{site}/sensors/{sensor}")
    async def set_sensor(
        plant: Annotated[Controls, Depends(find)], sensor: str, setting: SensorSetting
    ) -> DemoPlant:
        """Fail a sensor, or mend it."""
        plant.set_sensor(sensor, setting.failure)
        return plant.describe()

    return routes
