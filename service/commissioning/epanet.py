"""Drafts a site from an EPANET model, with its loops, pumps, valves and tanks."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from estimators.hydraulics.network import Device, Node, Offtake, Pipe, Tank
from service.commissioning.draft import ASSUMED_WAVE_SPEED, Draft
from service.commissioning.epanet_model import Model, ModelLink, read_model
from service.commissioning.roughness import equivalent_roughness
from service.errors import InputError
from service.formatting import first_few
from service.site.tables import suggest

SHORTEST_PIPE = 0.1
"""That a site file takes [m]. Models have shorter ones as stand-ins for a joint."""


def import_epanet(path: Path, name: str, chosen_pipe: str | None = None) -> Draft:
    """The model's longest connected part, or the stretch between stations with ``chosen_pipe``."""
    notes: list[str] = []
    model = read_model(path, notes)
    builder = _Builder(path, model, notes)
    shut = [k for k in model.links if k.kind == "pipe" and k.starts_closed and not k.is_switched]
    builder.note("Left out because they stay closed: {}.", (link.id for link in shut))
    left_out = {link.id for link in shut}
    links = [link for link in model.links if link.id not in left_out]
    kinds = ("reservoir",) if chosen_pipe is None else ("reservoir", "tank")
    outside = {node.id for node in model.nodes.values() if node.kind in kinds}
    cuts = [link for link in links if link.regulates and chosen_pipe is not None]
    kept = [link for link in links if not link.regulates or chosen_pipe is None]
    part = _choose_part(path, _connected_parts(kept, outside), chosen_pipe, builder)
    builder.add(part, outside, {node for link in cuts for node in (link.start, link.end)})
    notes.append("EPANET has no wave speeds: the one given suits steel or iron, not plastic.")
    return Draft(
        name,
        tuple(builder.nodes.values()),
        tuple(builder.pipes),
        model.fluid,
        model.flow_unit,
        model.us_customary,
        tuple(notes),
        tuple(builder.devices),
        tuple(builder.tanks),
    )


def _connected_parts(links: Sequence[ModelLink], outside: set[str]) -> list[list[ModelLink]]:
    """Those that have a pipe, the longest first. Links do not connect through ``outside``."""
    meeting = defaultdict(list)
    for index, link in enumerate(links):
        for node in {link.start, link.end} - outside:
            meeting[node].append(index)
    parts, seen = [], set()
    for first in range(len(links)):
        if first not in seen and links[first].kind == "pipe":
            seen.add(first)
            members = [first]
            for index in members:
                near = {*meeting[links[index].start], *meeting[links[index].end]} - seen
                seen |= near
                members += near
            parts.append([links[index] for index in sorted(members)])
    return sorted(parts, key=lambda part: -sum(link.length for link in _pipes(part)))


def _pipes(links: Iterable[ModelLink]) -> list[ModelLink]:
    return [link for link in links if link.kind == "pipe"]


def _choose_part(
    path: Path, parts: list[list[ModelLink]], chosen: str | None, builder: "_Builder"
) -> list[ModelLink]:
    if not parts:
        raise InputError(f"{path}: the model has no open pipe: add or open one")
    holding = {pipe.id: part for part in parts for pipe in _pipes(part)}
    if chosen is not None and chosen not in holding:
        mend = suggest(chosen, holding)
        raise InputError(f"{path}: --pipe {chosen!r} is not an open pipe of the model: {mend}")
    part = parts[0] if chosen is None else holding[chosen]
    builder.note(
        "This is one part of the model. For the rest, repeat the command with another file name, "
        "--pipe and each of {}.",
        (_pipes(other)[0].id for other in parts if other is not part),
    )
    return part


class _Builder:
    """Turns the links of one part into a site's nodes, pipes, devices and tanks."""

    def __init__(self, path: Path, model: Model, notes: list[str]) -> None:
        self._path, self._model, self._notes = path, model, notes
        self._taken = {*model.nodes, *(link.id for link in model.links)}
        self.nodes: dict[str, Node] = {}
        self.pipes: list[Pipe] = []
        self.devices: list[Device] = []
        self.tanks: list[Tank] = []

    def note(self, sentence: str, names: Iterable[str]) -> None:
        """Add the sentence, with the names for its ``{}``, if there are any."""
        if quoted := [repr(name) for name in names]:
            self._notes.append(sentence.format(first_few(quoted)))

    def add(self, links: list[ModelLink], outside: set[str], cut_at: set[str]) -> None:
        """Each link at a node of ``outside`` has an end of its own; water passes at ``cut_at``."""
        degree = Counter(node for link in links for node in (link.start, link.end))
        for link in links:
            ends = []
            for name, other in ((link.start, link.end), (link.end, link.start)):
                node, is_end = self._model.nodes[name], degree[name] == 1
                offtake: Offtake | None = None
                if name in outside:
                    name = name if is_end else self._unused(f"{name}_{link.id}")
                elif name in cut_at:
                    offtake = None if is_end else "metered"
                elif node.has_demand:
                    offtake = None if is_end else "unmetered"
                elif is_end and node.kind == "junction":
                    offtake = "none"
                self.nodes[name] = Node(name, self._elevation(node.id, other), offtake=offtake)
                ends.append(name)
            self._add_link(replace(link, start=ends[0], end=ends[1]))
        nodes = [self._model.nodes[name] for name in degree]
        tanks = [node for node in nodes if node.kind == "tank" and node.id not in outside]
        self.tanks += [Tank(node.id, node.id, node.area) for node in tanks]
        self.note(
            "A reservoir has a water level but no elevation: enter that of the pressure "
            "transmitter at {}.",
            (node.id for node in nodes if node.kind == "reservoir"),
        )
        self.note(
            "Emitters are taken for modelled leaks, and left out: {}.",
            (node.id for node in nodes if node.has_emitter),
        )
        self._explain(links)

    def _add_link(self, link: ModelLink) -> None:
        if link.kind != "pipe":
            self.devices.append(Device(link.id, link.start, link.end, link.kind))
            return
        sizes = link.length, link.diameter, link.roughness, 1 + link.minor_loss
        if not all(1e-9 < size < 1e9 for size in sizes):
            raise InputError(
                f"{self._path}, pipe {link.id!r}: give a length, a diameter and a roughness above "
                "zero, and a minor loss that is a number"
            )
        end = link.end
        if link.is_switched:
            end = self._unused(f"{link.id}_valve")
            self.nodes[end] = Node(end, self.nodes[link.end].elevation)
            self.devices.append(Device(end, end, link.end, "valve"))
        length, model = max(link.length, SHORTEST_PIPE), self._model
        roughness = equivalent_roughness(
            model.formula,
            link.roughness,
            link.minor_loss / length,
            link.diameter,
            model.fluid.viscosity,
        )
        self.pipes.append(
            Pipe(link.id, link.start, end, length, link.diameter, roughness, ASSUMED_WAVE_SPEED)
        )

    def _explain(self, links: list[ModelLink]) -> None:
        pipes, nodes = _pipes(links), self.nodes.values()
        if self._model.formula != "D-W":
            self._notes.append(
                f"Roughness is converted from {self._model.formula}, for a speed of 1 m/s."
            )
        self.note(
            "Minor losses are counted as roughness, up to a twentieth of the bore, in {}. Where a "
            "part-closed valve makes the loss, add a [[valve]] instead.",
            (pipe.id for pipe in pipes if pipe.minor_loss),
        )
        self.note(
            f"Made {SHORTEST_PIPE} m long, the least that a site file takes: {{}}.",
            (pipe.id for pipe in pipes if pipe.length < SHORTEST_PIPE),
        )
        self.note(
            "Controls or rules open and close {}, so each has been given a valve at its end.",
            (pipe.id for pipe in pipes if pipe.is_switched),
        )
        self.note(
            "The check valve is left out of {}: add a [[valve]] if it closes in normal running.",
            (pipe.id for pipe in pipes if pipe.is_one_way),
        )
        self.note(
            "Curves, settings and losses are not needed for {}: gauges on both sides measure them.",
            (device.id for device in self.devices),
        )
        self.note(
            "Nobody is taken to meter the demand at {}. Where there is a meter, add it as a "
            'sensor, and write offtake = "metered".',
            (node.id for node in nodes if node.offtake == "unmetered"),
        )
        self.note(
            "No water is drawn at {}, which are taken as dead ends.",
            (node.id for node in nodes if node.offtake == "none"),
        )

    def _elevation(self, name: str, neighbour: str) -> float:
        node, other = self._model.nodes[name], self._model.nodes[neighbour]
        if not (math.isfinite(node.elevation) and math.isfinite(node.area)):
            raise InputError(f"{self._path}, node {name!r}: give its sizes as numbers")
        return min(node.elevation, other.elevation) if node.kind == "reservoir" else node.elevation

    def _unused(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name
