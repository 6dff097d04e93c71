"""The real daemon on a real socket, fed simulated samples as fast as a test wants them."""

import asyncio
import time
from contextlib import asynccontextmanager

import httpx
import numpy as np

from service.daemon import Daemon
from service.simulation import LeakEvent, Plant

RATE_HZ = 10
PATIENCE_S = 120


async def until(condition):
    """The first true value of a function or a coroutine function."""
    async with asyncio.timeout(PATIENCE_S):
        while True:
            value = condition()
            if value := await value if asyncio.iscoroutine(value) else value:
                return value
            await asyncio.sleep(0.01)


class Line:
    """A simulated plant in the place of a site's acquisition. It outlives a daemon."""

    links, dropped, longest_pause_s = (), 0, PATIENCE_S

    def __init__(self, site, start_s=None):
        self.site = site
        self.plant = Plant(site.network, RATE_HZ, start_s=start_s or time.time())
        self.queue = asyncio.Queue()

    async def run(self, put):
        while True:
            put(await self.queue.get())
            self.queue.task_done()

    def open_leak(self):
        self.plant.plan(LeakEvent(self.plant.time_s + 1, "main", 30.0, 0.05))


class Session:
    """A running daemon, with an operator's HTTP client."""

    def __init__(self, daemon, client, lines):
        self.daemon, self.client, self.lines = daemon, client, lines

    async def play(self, seconds, site="rig", block_s=5):
        """Returns when the monitor has taken the samples and the daemon its events."""
        runner, line = self.daemon.fleet.runners[site], self.lines[site]
        for block in line.plant.stream(seconds, block_s):
            line.queue.put_nowait(block)
            await line.queue.join()
            await runner.ask(lambda monitor: None)

    async def play_until(self, condition, site="rig"):
        async def played():
            await self.play(1, site)
            value = condition()
            return await value if asyncio.iscoroutine(value) else value

        return await until(played)

    async def arm(self, site="rig"):
        await self.play(30, site)
        await self.play_until(lambda: not self.daemon.fleet.runners[site].status().learning, site)

    async def located_leak(self, site="rig"):
        """Open a leak at 30 m, and return it as REST lists it once it is placed to half the pipe.

        On a busy machine the locating lags, and the first position, which is vague, stays listed.
        """

        async def located():
            found = await self.get("/leaks", site=site)
            for leak in found:
                if leak["position_m"] is not None and np.ptp(leak["interval_m"]) < 45:
                    return leak
            return None

        self.lines[site].open_leak()
        await self.play(20, site)
        return await self.play_until(located, site)

    async def get(self, path, **params):
        response = await self.client.get(f"/api/v1{path}", params=params)
        assert response.status_code == 200, response.text
        return response.json()

    async def post(self, path, expect=200, **body):
        response = await self.client.post(f"/api/v1{path}", json={"reason": "because", **body})
        assert response.status_code == expect, response.text
        return response.json()


@asynccontextmanager
async def running(lines, verify=False, **options):
    lines = {line.site.id: line for line in lines}
    sites = [line.site for line in lines.values()]
    async with Daemon(sites, http_port=0, acquire=lambda site: lines[site.id], **options) as daemon:
        token = daemon.operator_token
        async with httpx.AsyncClient(
            base_url=daemon.url,
            headers={"Authorization": f"Bearer {token}"} if token else {},
            verify=verify,
            timeout=PATIENCE_S,
            trust_env=False,
        ) as client:
            yield Session(daemon, client, lines)
