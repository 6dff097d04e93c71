"""Start and stop the demo's parts."""

import asyncio
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from estimators.monitor import Monitor
from service.daemon import Daemon
from service.demo.broker import embedded_broker, free_port
from service.demo.controls import Controls, router
from service.demo.sites import BOOSTER, BRANCHED, LINE, Rig
from service.errors import InputError
from service.simulation import Plant, PumpMove, simulate
from service.simulation.live import LivePlant
from service.simulation.modbus import devices, serving
from service.site import Site, load_site
from service.site.calibration_file import calibration_path, write_calibration
from service.site.serving import LOOPBACK

RIGS = LINE, BRANCHED, BOOSTER
SCAN_HZ = 50.0
"""Faster than the daemon polls, so that no reading is seen twice."""
COMMISSIONING_S = 3600.0


class Demo:
    """Running on entering ``async with``. A port of 0 takes a free one.

    ``output_ports`` turns on the daemon's servers that it names: "modbus", "opcua" or both.
    """

    daemon: Daemon

    def __init__(
        self,
        data_dir: Path,
        http_port: int = 0,
        mqtt_port: int = 0,
        output_ports: Mapping[str, int] | None = None,
    ) -> None:
        self._output_ports = output_ports or {}
        self.data_dir, self._http_port = data_dir, http_port
        self.mqtt_port = mqtt_port or free_port()
        self.plants: dict[str, Controls] = {}
        self.modbus_ports: dict[str, int] = {}

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(embedded_broker(self.mqtt_port))
            sites = [await self._start_plant(rig, stack) for rig in RIGS]
            daemon = Daemon(
                sites,
                data_dir=self.data_dir,
                http_port=self._http_port,
                routers=[router(self.plants)],
            )
            self.daemon = await stack.enter_async_context(daemon)
            for leak in self.daemon.leaks():
                await self.daemon.repair(
                    leak.id, "demo", "The demo was restarted with sound pipes."
                )
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def _start_plant(self, rig: Rig, stack: AsyncExitStack) -> Site:
        """The recorder's map comes from the site file, and its port goes back into that."""
        drawn = self._write_site(rig, modbus_port=502)
        await asyncio.to_thread(_commission, drawn)
        live = LivePlant(Plant(drawn.network, SCAN_HZ))
        stack.callback(asyncio.create_task(live.keep_up()).cancel)
        port = await stack.enter_async_context(serving(live, devices(drawn), LOOPBACK, 0))
        self.plants[rig.id], self.modbus_ports[rig.id] = Controls(rig.id, live), port
        return self._write_site(rig, port)

    def _write_site(self, rig: Rig, modbus_port: int) -> Site:
        path = self.data_dir / f"{rig.id}.toml"
        try:
            self.data_dir.mkdir(parents=True, exist_ok=True)
            text = rig.site_file(modbus_port, self.mqtt_port) + self._output_tables(rig)
            path.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(
                f"cannot write in {self.data_dir} ({error.strerror}): give another --data-dir"
            ) from None
        return load_site(path)

    def _output_tables(self, rig: Rig) -> str:
        own_keys = {"modbus": f"device_id = {RIGS.index(rig) + 1}\n", "opcua": ""}
        return "".join(
            f"\n[{protocol}_output]\nport = {port}\n{own_keys[protocol]}"
            for protocol, port in self._output_ports.items()
        )


def _commission(site: Site) -> None:
    """Do what ``pipeleak calibrate`` does, on the same plant's readings of the hour before.

    The monitor is then armed from its first sample, which makes up for the time that a first
    start spends compiling, and nothing that an earlier visitor did stays learned.
    """
    moves = [PumpMove(600.0 * turn, speed) for turn, speed in enumerate((0.8, 1.1, 1.0), start=2)]
    recording, _ = simulate(
        site.network, COMMISSIONING_S, site.sources[0].rate, moves,
        noise_seed=1, start_s=time.time() - COMMISSIONING_S,
    )  # fmt: skip
    monitor = Monitor(site.network, site.settings)
    monitor.feed(recording)
    monitor.assume_leak_free()
    write_calibration(calibration_path(site), site, monitor.state(), recordings=())
