"""A small site file with any sources, and an acquisition whose blocks are kept."""

import asyncio
from contextlib import asynccontextmanager

import numpy as np

from service.site import load_site
from tests.support.loopback import eventually

LINE = """
[[node]]
id = "inlet"
elevation = "0 m"

[[node]]
id = "outlet"
elevation = "0 m"

[[pipe]]
id = "main"
from = "inlet"
to = "outlet"
length = "900 m"
diameter = "100 mm"
roughness = "0.05 mm"
wave_speed = "1000 m/s"
"""
SENSORS = (
    ("FT_inlet", "inlet", "flow", "L/s", 16),
    ("PT_inlet", "inlet", "pressure", "m", 80),
    ("FT_outlet", "outlet", "flow", "L/s", 16),
    ("PT_outlet", "outlet", "pressure", "m", 80),
)


def wired_site(folder, tables, sensor_keys=("",) * 4, name="line"):
    """Flows span 0 to 16 L/s and pressures 0 to 80 m; each sensor gets its own extra keys."""
    sensors = [
        f'[[sensor]]\nid = "{id}"\nnode = "{node}"\nmeasures = "{measures}"\nunit = "{unit}"\n'
        f"range = [0, {high}]\n{keys}\n"
        for (id, node, measures, unit, high), keys in zip(SENSORS, sensor_keys, strict=True)
    ]
    path = folder / f"{name}.toml"
    path.write_text("\n".join([LINE, *sensors, tables]), encoding="utf-8")
    return load_site(path)


class Rows:
    """All that an acquisition has handed over."""

    def __init__(self, acquisition):
        self.acquisition, self.links, self.blocks = acquisition, acquisition.links, []

    def __getattr__(self, name):
        return np.concatenate([getattr(block, name) for block in self.blocks])

    async def until(self, quality, count=1):
        """The values of the next row to come that ends a run of so many with this quality."""
        seen, run = len(self.blocks), 0

        def found():
            nonlocal seen, run
            for block in self.blocks[seen:]:
                seen += 1
                for values, flags in zip(block.values, block.quality, strict=True):
                    run = run + 1 if (flags == quality).all() else 0
                    if run >= count:
                        return [values]
            return None

        return (await eventually(found, f"rows of quality {quality}"))[0]


@asynccontextmanager
async def running(acquisition):
    rows = Rows(acquisition)

    task = asyncio.create_task(acquisition.run(rows.blocks.append))
    try:
        yield rows
    finally:
        task.cancel()
        await asyncio.wait([task])
    assert task.cancelled(), task.exception()
    if rows.blocks:
        assert (np.diff(rows.time_s) > 0).all()
        assert np.isfinite(rows.values[rows.quality == 0]).all()
