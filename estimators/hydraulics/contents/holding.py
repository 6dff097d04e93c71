"""The liquid in a whole network: its parcels, what enters, and the parameters that it obeys."""

import numpy as np

from estimators.arrays import Floats, Ints, Records
from estimators.hydraulics import liquid
from estimators.hydraulics.contents import parcels as parcel
from estimators.hydraulics.contents.batches import Profile, name_parcels
from estimators.hydraulics.contents.carriage import Carriage
from estimators.hydraulics.contents.entry import Entries
from estimators.hydraulics.contents.learning import USUAL_HEAT, Parameters
from estimators.hydraulics.contents.parcels import CELSIUS, SHARES, UNMEASURED, UNNAMED
from estimators.hydraulics.network import GRAVITY, Network
from estimators.hydraulics.zones import hubs

PARCELS, WATER_PARCELS = 200, 40
"""In the whole site. A real interface is about as long as one of them; water has none."""
LONGEST_INTERFACE = 0.03
"""The share of the site's volume over which two products mix, or a front may be astray."""


class Holding:
    """It starts full of a guess: the first product, as warm as the usual ground."""

    def __init__(self, network: Network) -> None:
        self._network, self.table = network, liquid.liquid_table(network.fluid)
        self.weight = network.fluid.density * GRAVITY
        self.carriage, self.hub_of = Carriage(network), hubs(network)
        self.entries = Entries(network, self.hub_of, self.table)
        self._open_hubs = np.unique(self.hub_of[self.carriage.open]).tolist()
        self.pipes = pipes = _pipe_table(network, self.hub_of)
        self.volume_m3 = float((pipes["area"] * pipes["length"]).sum())
        guess = np.zeros(SHARES + len(self.table))
        guess[[CELSIUS, parcel.BY_GROUND, UNMEASURED, SHARES]] = USUAL_HEAT[parcel.GROUND], 1, 1, 1
        guess[UNNAMED] = len(self.table) > 1
        self.parcels = np.tile(guess, ((pipes["count"] + 1).sum(), 1))
        self.hubs, self.entering = np.tile(guess, (2, self.hub_of.max() + 1, 1))
        self.misfit_m3 = np.zeros(len(network.sensors))
        """Per density sensor, what has passed it since it last fitted a product."""
        self.since_front_m3 = np.full(len(self.hubs), self.volume_m3)
        self.heat, self.drag = Parameters.of_heat(), Parameters.of_drag(len(self.table))
        self.by_product = np.zeros((len(pipes), len(self.table)))
        self.so_far = np.zeros((3, len(self.parcels)))
        self.pascals = np.zeros(len(network.nodes))

    def profile(self, pipe: int) -> Profile:
        """What one pipe holds now."""
        own = self.pipes[pipe]
        rows = slice(own["first"], own["first"] + own["count"] + 1)
        held, along = self.parcels[rows], self.so_far[0, rows]
        edges_m = np.r_[0.0, along / along[-1]] * own["length"]
        return Profile(edges_m, held[:, CELSIUS].copy(), name_parcels(held))

    def weigh(self, step_s: float) -> None:
        """Let heat flow for a step, which may be none, and sum up the pipes."""
        parcel.weigh(
            self.pipes, self.parcels, self.table, self.drag.values,
            self._network.fluid.viscosity, self.heat.values, step_s, self.by_product,
            self.so_far,
        )  # fmt: skip

    def drops(self) -> Floats:
        """Per pipe, the fall of pressure that its contents and its flow imply [Pa]."""
        pipes = self.pipes
        return np.asarray(pipes["weight"] + np.sign(pipes["flow"]) * pipes["friction"])

    def fit_pressures(self, values: Floats) -> Floats:
        """Take the gauges' readings; returns the matrix of ``Carriage.pressures``."""
        network = self._network
        heads = values[network.pressure_sensors]
        self.pascals, unexplained = self.carriage.pressures(heads, self.drops())
        ends = self.pascals[network.link_nodes[: len(network.pipes)]]
        self.pipes["start_pa"], self.pipes["end_pa"] = ends.T
        return unexplained

    def flow(self, step_s: float, values: Floats) -> tuple[Floats, Floats]:
        """Move and cool everything. Returns the mix that reached each hub, and its volume."""
        pipes = self.pipes
        arriving, volumes, sent = parcel.arrive(pipes, self.parcels, self.hubs, step_s)
        before, self.hubs[:] = self.hubs[:, SHARES:].copy(), arriving
        for hub in self._open_hubs:
            entering = self.entering[hub]
            if sent[hub] <= volumes[hub]:
                entering[:] = arriving[hub]
                continue
            misfit = self.entries.describe(hub, values, self.pascals, entering)
            for index in self.entries.densities.get(hub, ()):
                self.misfit_m3[index] = (index == misfit) * (self.misfit_m3[index] + sent[hub])
                if self.misfit_m3[index] > LONGEST_INTERFACE * self.volume_m3:
                    entering[UNNAMED] = 1.0
            self.hubs[hub] += (1 - volumes[hub] / sent[hub]) * (entering - arriving[hub])
        self.since_front_m3 += volumes
        self.since_front_m3[np.abs(self.hubs[:, SHARES:] - before).max(axis=1) > 0.01] = 0.0
        parcel.carry(pipes, self.parcels, self.hubs, step_s)
        self.weigh(step_s)
        return arriving, volumes

    def forget(self, astray_m3: float) -> None:
        """The contents may have moved by this much more or less than was reckoned."""
        doubt = min(astray_m3 / (LONGEST_INTERFACE * self.volume_m3), 1.0)
        columns = [UNMEASURED, UNNAMED][: 1 + (len(self.table) > 1)]
        for rows in (self.parcels, self.hubs):
            rows[:, columns] = np.minimum(rows[:, columns] + doubt, 1.0)


def _pipe_table(network: Network, hub_of: Ints) -> Records:
    drawn, pipes = network.table, np.zeros(len(network.pipes), parcel.PIPE)
    for name in ("length", "diameter", "area", "roughness"):
        pipes[name] = drawn[name]
    volumes = drawn["area"] * drawn["length"]
    parcels = PARCELS if network.fluid.expands else WATER_PARCELS
    pipes["count"] = np.maximum(np.rint(parcels * volumes / volumes.sum()), 1)
    pipes["first"] = np.cumsum(pipes["count"] + 1) - pipes["count"] - 1
    pipes["start_hub"], pipes["end_hub"] = hub_of[drawn["start"]], hub_of[drawn["end"]]
    pipes["stated_speed"], pipes["fill"] = drawn["wave_speed"], 0.5
    pipes["rise"] = drawn["end_elevation"] - drawn["start_elevation"]
    return pipes
