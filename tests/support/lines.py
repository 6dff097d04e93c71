"""Sample networks. The sensors at node ``x`` are called ``FT_x``, ``PT_x`` and ``LT_x``."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from estimators.hydraulics.network import Device, Fluid, Network, Node, Pipe, Product, Sensor, Tank


def metered(elevations, pipes, flow_range, pressure_range, *, lag=None, two_way=False, gauges=()):
    """A network with a flow and a pressure sensor at each end, and pressure at ``gauges``.

    ``flow_range`` is one number, or one for each end by name. One-way meters saturate just
    below zero, so a reversal needs ``two_way``.
    """
    meeting = Counter(node for pipe in pipes for node in (pipe.start, pipe.end))
    sensors = []
    for node in elevations:
        if meeting[node] == 1:
            high = flow_range[node] if isinstance(flow_range, dict) else flow_range
            low = -high if two_way else 0.0
            sensors.append(Sensor(f"FT_{node}", node, "flow", low, high, lag))
        if meeting[node] == 1 or node in gauges:
            sensors.append(Sensor(f"PT_{node}", node, "pressure", 0.0, pressure_range))
    nodes = tuple(Node(name, elevation) for name, elevation in elevations.items())
    return Network(nodes, tuple(pipes), tuple(sensors))


def short_rig(two_way=False):
    """90 m of level plastic pipe, ``main``, carrying 4.8 L/s; sample it at 10 to 100 Hz."""
    pipe = Pipe("main", "inlet", "outlet", 90.0, 0.052, 1e-5, 400.0)
    return metered({"inlet": 0.0, "outlet": 0.0}, [pipe], 0.008, 40.0, lag=0.1, two_way=two_way)


def long_main(two_way=False):
    """10 km of rising steel pipe, ``main``, carrying 0.27 m3/s; sample it at 1 to 50 Hz."""
    pipe = Pipe("main", "inlet", "outlet", 10_000.0, 0.5, 1.5e-4, 1050.0)
    return metered({"inlet": 5.0, "outlet": 25.0}, [pipe], 0.45, 160.0, lag=0.8, two_way=two_way)


def rising_main(surge_vessel=False):
    """4.2 km of pumped main carrying 0.1 m3/s: pipes ``climb``, ``dip`` and ``rise``."""
    pipes = [
        Pipe("climb", "inlet", "hill", 2400.0, 0.3, 1e-4, 1100.0),
        Pipe("dip", "hill", "valley", 800.0, 0.3, 1e-4, 1100.0),
        Pipe("rise", "valley", "outlet", 1000.0, 0.3, 1e-4, 1100.0),
    ]
    elevations = {"inlet": 0.0, "hill": 35.0, "valley": 22.0, "outlet": 45.0}
    line = metered(elevations, pipes, 0.17, 160.0, lag=1.5)
    return replace(line, nodes=(replace(line.nodes[0], surge_vessel=surge_vessel), *line.nodes[1:]))


def series(gauges=()):
    """Pipes ``upper``, ``middle`` and ``lower`` of falling diameter, 3 km over a hill."""
    pipes = [
        Pipe("upper", "inlet", "crest", 1200.0, 0.30, 1e-4, 1100.0),
        Pipe("middle", "crest", "valley", 1000.0, 0.25, 1e-4, 1000.0),
        Pipe("lower", "valley", "outlet", 800.0, 0.20, 2e-5, 420.0),
    ]
    elevations = {"inlet": 0.0, "crest": 14.0, "valley": -4.0, "outlet": 6.0}
    return metered(elevations, pipes, 0.1, 100.0, lag=0.5, gauges=gauges)


def two_branch_rig():
    """105 m: ``main1`` to ``main3`` through ``j1`` and ``j2``, ``branch1`` and ``branch2``."""
    pipes = [
        Pipe("main1", "inlet", "j1", 38.0, 0.055, 1e-5, 410.0),
        Pipe("main2", "j1", "j2", 33.0, 0.055, 1e-5, 410.0),
        Pipe("main3", "j2", "outlet", 34.0, 0.045, 1e-5, 440.0),
        Pipe("branch1", "j1", "tap1", 26.0, 0.035, 1e-5, 470.0),
        Pipe("branch2", "j2", "tap2", 22.0, 0.035, 1e-5, 470.0),
    ]
    elevations = {"inlet": 0.0, "j1": 0.0, "j2": 0.5, "outlet": 0.5, "tap1": 1.5, "tap2": 2.0}
    ranges = {"inlet": 0.01, "outlet": 0.005, "tap1": 0.003, "tap2": 0.003}
    return metered(elevations, pipes, ranges, 25.0, lag=0.1)


def two_inlets(gauges=()):
    """A field network: ``well`` and ``plant`` feed ``town`` and ``farm`` through ``trunk``."""
    pipes = [
        Pipe("from_plant", "plant", "merge", 1800.0, 0.35, 1e-4, 1080.0),
        Pipe("from_well", "well", "merge", 900.0, 0.25, 1e-4, 1120.0),
        Pipe("trunk", "merge", "split", 2500.0, 0.40, 1e-4, 1050.0),
        Pipe("to_town", "split", "town", 1500.0, 0.35, 1e-4, 1080.0),
        Pipe("to_farm", "split", "farm", 1100.0, 0.20, 2e-5, 400.0),
    ]
    elevations = {"plant": 2.0, "well": 0.0, "merge": 5.0, "split": 12.0, "town": 20.0, "farm": 9.0}
    ranges = {"plant": 0.22, "well": 0.1, "town": 0.25, "farm": 0.07}
    return metered(elevations, pipes, ranges, 120.0, lag=0.5, gauges=gauges)


def random_tree(pipe_count, seed=0):
    """Pipes ``p0``... of 200 to 900 m, fed from node ``n0`` and sized for about 1.3 m/s."""
    random = np.random.default_rng(seed)
    parents, tips = [0], [1]
    while len(parents) < pipe_count:
        tip = tips.pop(random.integers(len(tips)))
        for _ in range(min(pipe_count - len(parents), 2 if random.random() < 0.85 else 1)):
            parents.append(tip)
            tips.append(len(parents))
    flows = np.zeros(pipe_count + 1)
    flows[tips] = random.uniform(0.015, 0.04, len(tips))
    for node in range(pipe_count, 0, -1):
        flows[parents[node - 1]] += flows[node]
    elevations, pipes = {"n0": 0.0}, []
    for node, parent in enumerate(parents, start=1):
        elevations[f"n{node}"] = elevations[f"n{parent}"] + random.uniform(-3, 3)
        diameter = round(float(np.sqrt(4 * flows[node] / (np.pi * 1.3))), 3)
        length, speed = float(random.integers(200, 900)), float(random.integers(900, 1200))
        pipes.append(Pipe(f"p{node - 1}", f"n{parent}", f"n{node}", length, diameter, 1e-4, speed))
    ranges = {f"n{node}": float(flows[node] / 0.6) for node in (0, *tips)}
    return metered(elevations, pipes, ranges, 120.0, lag=0.5)


def flow_meter(node, high, pipe=None):
    return Sensor(f"FT_{node}", node, "flow", 0.0, high, 0.5, pipe)


def gauges_at(nodes, high):
    return [Sensor(f"PT_{node}", node, "pressure", 0.0, high) for node in nodes]


def _nodes(elevations):
    return tuple(Node(name, elevation) for name, elevation in elevations.items())


def booster_line():
    """15 km carrying 0.15 m3/s: ``leg1``, pump ``booster``, ``leg2``, valve ``block``, ``leg3``.

    Every node has a gauge, and only the ends have meters. Sample it at 1 to 10 Hz.
    """
    elevations = {"inlet": 0.0, "suction": 20.0, "discharge": 20.0}
    elevations |= {"block_in": 45.0, "block_out": 45.0, "outlet": 50.0}
    pipes = (
        Pipe("leg1", "inlet", "suction", 7000.0, 0.35, 1e-4, 1100.0),
        Pipe("leg2", "discharge", "block_in", 5000.0, 0.35, 1e-4, 1100.0),
        Pipe("leg3", "block_out", "outlet", 3000.0, 0.35, 1e-4, 1100.0),
    )
    devices = (
        Device("booster", "suction", "discharge", "pump"),
        Device("block", "block_in", "block_out", "valve"),
    )
    sensors = (flow_meter("inlet", 0.25), flow_meter("outlet", 0.25), *gauges_at(elevations, 160.0))
    return Network(_nodes(elevations), pipes, sensors, devices=devices)


def two_zones():
    """``booster_line`` with a third meter, ``FT_discharge``, at the start of ``leg2``."""
    line = booster_line()
    return replace(line, sensors=(*line.sensors, flow_meter("discharge", 0.25, "leg2")))


def tank_line():
    """``rising_main`` into tank ``reservoir``, whose level and draw-off ``FT_outlet`` are read."""
    line = rising_main()
    sensors = [sensor for sensor in line.sensors if sensor.id != "PT_outlet"]
    sensors.append(Sensor("LT_outlet", "outlet", "level", 0.0, 6.0))
    return replace(line, sensors=tuple(sensors), tanks=(Tank("reservoir", "outlet", 150.0),))


def ring(gauges=()):
    """``feed`` into the loop ``ab``, ``bc``, ``dc``, ``ad``, with outlets off ``b`` to ``d``."""
    pipes = [
        Pipe("feed", "works", "a", 1500.0, 0.45, 1e-4, 1050.0),
        Pipe("ab", "a", "b", 2600.0, 0.30, 1e-4, 1100.0),
        Pipe("bc", "b", "c", 2100.0, 0.20, 1e-4, 1150.0),
        Pipe("dc", "d", "c", 1800.0, 0.20, 1e-4, 1150.0),
        Pipe("ad", "a", "d", 3000.0, 0.30, 1e-4, 1100.0),
        Pipe("to_north", "b", "north", 400.0, 0.20, 1e-4, 1150.0),
        Pipe("to_east", "c", "east", 300.0, 0.25, 1e-4, 1120.0),
        Pipe("to_south", "d", "south", 500.0, 0.20, 1e-4, 1150.0),
    ]
    elevations = {"works": 5.0, "a": 8.0, "b": 16.0, "c": 21.0, "d": 12.0}
    elevations |= {"north": 18.0, "east": 24.0, "south": 10.0}
    ranges = {"works": 0.3, "north": 0.09, "east": 0.13, "south": 0.08}
    return metered(elevations, pipes, ranges, 120.0, lag=0.5, gauges=gauges)


def offtake_line():
    """``series`` with an unmetered offtake at ``crest``, and a dead end ``stub`` off ``valley``."""
    line = series(gauges=("crest", "valley"))
    nodes = [replace(n, offtake="unmetered") if n.id == "crest" else n for n in line.nodes]
    stub = Pipe("stub", "valley", "blank", 400.0, 0.15, 1e-4, 1150.0)
    return replace(line, nodes=(*nodes, Node("blank", -2.0)), pipes=(*line.pipes, stub))


def gauges_only():
    """11 km with five gauges and no meter: ``lead_in``, ``upper``, ``lower``, ``lead_out``."""
    elevations = {"inlet": 0.0, "guard_in": 1.0, "middle": 9.0, "guard_out": 14.0, "outlet": 15.0}
    lengths = {"lead_in": 500.0, "upper": 5500.0, "lower": 4500.0, "lead_out": 500.0}
    pipes = tuple(
        Pipe(name, start, end, length, 0.4, 1e-4, 1080.0)
        for (name, length), (start, end) in zip(lengths.items(), pairwise(elevations), strict=True)
    )
    return Network(_nodes(elevations), pipes, tuple(gauges_at(elevations, 160.0)))


FUELS = (
    Product("diesel", 840.0, 4.6e-6),
    Product("gasoline", 735.0, 0.62e-6),
    Product("jet", 798.0, 1.8e-6),
)


def _with_oil(line, fluid):
    added = [Sensor(f"TT_{node}", node, "temperature", -10.0, 70.0) for node in ("inlet", "outlet")]
    added += [Sensor("DT_inlet", "inlet", "density", 650.0, 950.0)] * bool(fluid.products)
    return replace(line, fluid=fluid, sensors=(*line.sensors, *added))


def products_line():
    """40 km of ``FUELS`` at 0.1 m3/s, ``up`` and ``down``: 5.5 hours from end to end.

    Each end has a thermometer, ``TT_x``, and the inlet a density sensor, ``DT_inlet``.
    """
    pipes = [
        Pipe("up", "inlet", "pass", 25_000.0, 0.254, 4e-5, 1120.0),
        Pipe("down", "pass", "outlet", 15_000.0, 0.254, 4e-5, 1120.0),
    ]
    line = metered({"inlet": 20.0, "pass": 110.0, "outlet": 35.0}, pipes, 0.17, 1300.0, lag=1.0)
    return _with_oil(line, Fluid(840.0, 4.6e-6, group="refined products", products=FUELS))


def crude_line():
    """``booster_line`` carrying crude oil, with a thermometer at each end."""
    return _with_oil(booster_line(), Fluid(870.0, 20e-6, 9e-6, "crude oil"))


def _fluid_tables(fluid):
    def keys(liquid):
        warm = liquid.warm_viscosity
        return (
            f'density = "{liquid.density} kg/m3"\nkinematic_viscosity = "{liquid.viscosity} m2/s"\n'
            + f'kinematic_viscosity_40 = "{warm} m2/s"' * bool(warm)
        )

    if not fluid.group:
        return []
    return [
        f'[fluid]\ngroup = "{fluid.group}"\n' + ("" if fluid.products else keys(fluid)),
        *(f'[[product]]\nname = "{each.name}"\n{keys(each)}' for each in fluid.products),
    ]


def write_site(path, network, tables="", keys=None):
    """A site file for a network, in L/s and metres; ``keys`` adds lines to sensors by their ids."""
    parts = ['name = "Sample line"', tables, *_fluid_tables(network.fluid)]
    parts += [
        f'[[node]]\nid = "{n.id}"\nelevation = "{n.elevation} m"'
        + f'\nofftake = "{n.offtake}"' * bool(n.offtake)
        + "\nsurge_vessel = true" * n.surge_vessel
        for n in network.nodes
    ]
    parts += [
        f'[[pipe]]\nid = "{p.id}"\nfrom = "{p.start}"\nto = "{p.end}"\nlength = "{p.length} m"\n'
        f'diameter = "{p.diameter} m"\nroughness = "{p.roughness} m"\n'
        f'wave_speed = "{p.wave_speed} m/s"'
        for p in network.pipes
    ]
    parts += [
        f'[[{d.kind}]]\nid = "{d.id}"\nfrom = "{d.start}"\nto = "{d.end}"' for d in network.devices
    ]
    parts += [
        f'[[tank]]\nid = "{t.id}"\nnode = "{t.node}"\narea = "{t.area} m2"' for t in network.tanks
    ]
    units = {"flow": ("L/s", 1000), "temperature": ("degC", 1), "density": ("kg/m3", 1)}
    for s in network.sensors:
        unit, factor = units.get(s.measures, ("m", 1))
        lag = f'response_time = "{s.response_time} s"\n' if s.response_time else ""
        parts.append(
            f'[[sensor]]\nid = "{s.id}"\nnode = "{s.node}"\nmeasures = "{s.measures}"\n'
            f'unit = "{unit}"\nrange = [{s.low * factor}, {s.high * factor}]\n{lag}'
            + f'pipe = "{s.pipe}"\n' * bool(s.pipe)
            + "standard = true\n" * (s.basis == "standard")
            + (keys or {}).get(s.id, "")
        )
    path.write_text("\n\n".join(parts) + "\n")
    return path
