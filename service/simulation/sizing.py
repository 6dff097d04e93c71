"""Equipment that holds a line at its duty: what lies beyond its ends, and the gas in it."""

import math
from dataclasses import replace

import numpy as np

from estimators.hydraulics.gas import ATMOSPHERE_PA
from estimators.hydraulics.network import GRAVITY, Network
from estimators.hydraulics.steady import LineModel, SteadyState
from service.simulation.duty import SHUT_OFF_OVER_DUTY, VALVE_VELOCITY_HEADS, Duty, velocity_head
from service.simulation.equipment import NO_FLOW_M3S, Device, Equipment, Gas
from service.simulation.moc import inside
from service.simulation.operation import EndKind, Operation
from service.simulation.planning import find, find_point
from service.simulation.terminals import free_surfaces

SUMP_DEPTH_M = 1.0
"""Behind a check valve, a pump draws from this far below the line, so nothing runs by gravity."""
SURGE_DECAY_CROSSINGS = 30.0
"""Recorded surges fall to a third within five to ten periods, of four crossing times each."""
VESSEL_EXPONENT = 1.2
"""Between isothermal and adiabatic air: the usual design value for a surge vessel."""
VESSEL_OVER_PIPES = 10.0
"""A vessel of unstated size stores this many times what the pipes do, for each metre of head."""
FLOAT_SHUTS = 1.8
"""The float valve that fills a tank is shut at this many times the starting depth."""


def equip(model: LineModel, duty: Duty, operation: Operation) -> Equipment:
    """Raises ValueError for a place that the line lacks."""
    network = model.network
    gas = _gas(model, duty.state, operation)
    working = bool(operation.at_rest or gas)
    # Check valves, and the ends of branches, would otherwise ring for hours.
    damped = working or not network.is_metered_tree
    usual_decay_s = SURGE_DECAY_CROSSINGS * network.crossing_time if damped else math.inf
    return Equipment(
        _ends(network, duty, operation) | _tank_connections(network, duty),
        duty.links,
        {network.node_index[tank.node]: tank.area for tank in network.tanks},
        duty.demands_m3s,
        gas,
        floor_m=0.0 if operation.at_rest in ("depressurised", "drained") else operation.floor_m,
        drains=working,
        surge_decay_s=operation.surge_decay_s or usual_decay_s,
    )


def _gas(model: LineModel, start: SteadyState, operation: Operation) -> list[Gas]:
    network, table = model.network, model.network.table
    gas = []
    for air in operation.air:
        pipe = find_point(network, air.pipe, air.position_m)
        gas.append(Gas(inside(model, pipe, air.position_m), air.volume_m3, 1.0))
    pipes_m2 = (GRAVITY * table["area"] * table["length"] / model.wave_speeds**2).sum()
    drawn: dict[str, float | None] = {n.id: None for n in network.nodes if n.surge_vessel}
    for name, volume_m3 in (drawn | dict(operation.vessels_m3)).items():
        node = find("node", name, list(network.node_index))
        absolute_m = start.heads[node] - network.elevations[node]
        absolute_m += ATMOSPHERE_PA / (network.fluid.density * GRAVITY)
        usual_m3 = VESSEL_OVER_PIPES * pipes_m2 * VESSEL_EXPONENT * absolute_m
        gas.append(Gas(node, volume_m3 or float(usual_m3), VESSEL_EXPONENT))
    return gas


def _ends(network: Network, duty: Duty, operation: Operation) -> dict[int, Device]:
    """What lies beyond each open end."""
    nodes = [terminal.node for terminal in duty.terminals if terminal.kind == "end"]
    if not nodes:
        return {}
    surfaces = free_surfaces(network)
    # An offtake or a tank, too, must see the pressure fall when the pumps stop.
    outer = [terminal.node for terminal in duty.terminals]
    heads, ground = duty.state.heads[outer], network.elevations[outer]
    # Tanks at one level above the whole line let it stand still and full when the pumps stop.
    summit = float(network.elevations.max())
    common = (summit + heads.min()) / 2 if heads.min() > summit else (ground + heads).min() / 2
    common = min(common, heads.min() - 0.1)
    source = min(common, ground.min()) - SUMP_DEPTH_M if operation.at_rest else common
    checked = operation.at_rest or surfaces
    inlet: EndKind = "pump_with_check_valve" if checked else "pump"
    outlet: EndKind = "orifice" if operation.at_rest in ("depressurised", "drained") else "valve"
    sized = {}
    for node in nodes:
        flow, head = duty.state.supply[node], duty.state.heads[node]
        usual: EndKind = "closed" if abs(flow) < NO_FLOW_M3S else inlet if flow > 0 else outlet
        kind = operation.ends.get(network.nodes[node].id, usual)
        valve = VALVE_VELOCITY_HEADS * velocity_head(network, node)
        elevation = float(network.elevations[node])
        if "closed" in (kind, usual):
            device = Device(common, 0.0, valve, valve, opening=0.0)
        elif kind == "reservoir" or node in surfaces:
            device = Device(head, valve_loss=valve)
        elif kind in ("pump", "pump_with_check_valve"):
            level = source if flow > 0 else common
            lift = (head - level) * (SHUT_OFF_OVER_DUTY if flow > 0 else 1 / SHUT_OFF_OVER_DUTY)
            loss = (level + lift - head) / (flow * abs(flow))
            device = Device(level, lift, loss, loss + valve, direction=int(kind != "pump"))
            if operation.at_rest == "drained":
                seat = (summit - level) / (operation.backflow_share * flow) ** 2
                device = replace(device, seat_loss=seat)
        else:
            free = flow < 0 and head > elevation and (kind == "orifice" or common < elevation)
            level = elevation if free else common if flow < 0 else 2 * head - common
            loss = abs(head - level) / flow**2
            device = Device(level, 0.0, loss, loss, direction=-int(free))
        sized[node] = device
    return sized


def _tank_connections(network: Network, duty: Duty) -> dict[int, Device]:
    """A tank empties by gravity or fills through a float valve, so that its level settles."""
    sized = {}
    for node in (t.node for t in duty.terminals if t.kind == "tank connection"):
        flow = duty.state.supply[node] + duty.demands_m3s.get(node, 0.0)
        floor, head = float(network.elevations[node]), duty.state.heads[node]
        if abs(flow) >= NO_FLOW_M3S:
            level = floor + (FLOAT_SHUTS * (head - floor) if flow > 0 else 0.0)
            loss = abs(head - level) / flow**2
            sized[node] = Device(level, 0.0, loss, loss, direction=int(np.sign(flow)))
    return sized
