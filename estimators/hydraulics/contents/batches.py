"""The contents as people see them: profiles along the pipes, and batches with their arrivals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from estimators.arrays import Floats, Ints, Records
from estimators.hydraulics.contents import parcels as parcel

UNKNOWN = -1
PURE = 0.95
"""A parcel with less than this of one product belongs to an interface."""
SLOWEST_M_S = 0.01
"""Below this speed a line stands still, and nothing is due."""


@dataclass(frozen=True)
class Profile:
    """One pipe from its ``from`` node, in reaches that meet at ``edges_m``."""

    edges_m: Floats
    celsius: Floats
    products: Ints
    """Each reach's place among the site's products, or ``UNKNOWN``."""


@dataclass(frozen=True)
class Span:
    """A part of one pipe, counted from its ``from`` node."""

    pipe: str
    from_m: float
    to_m: float


@dataclass(frozen=True)
class Batch:
    """An unbroken run of one product. ``product`` is None for liquid that no sensor has named."""

    product: str | None
    spans: tuple[Span, ...]
    volume_m3: float
    """Standard."""
    arrives_at: str | None
    arrives_in_s: float | None
    """When its front reaches the end of its way at the present flows: 0 if it has, and None if
    the line stands still. At a fork, its way is that of the larger flow."""


def name_parcels(parcels: Floats) -> Ints:
    """Each of a pipe's parcels' product. An interface is shared out between its two sides.

    The interface between a light and a heavy product passes the density of every product between
    them, so one parcel alone does not make a batch.
    """
    shares = parcels[:, parcel.SHARES :]
    names = np.where(parcels[:, parcel.UNNAMED] > 0.5, UNKNOWN, shares.argmax(axis=1))
    pure = (shares.max(axis=1) > PURE) | (names == UNKNOWN)
    paired = pure[1:] & pure[:-1] & (names[1:] == names[:-1])
    sure = np.flatnonzero(np.r_[pure[0], paired] | np.r_[paired, pure[-1]])
    if not len(sure):
        return names
    return np.asarray(names[sure[np.abs(np.arange(len(names))[:, None] - sure).argmin(axis=1)]])


def list_batches(
    pipes: Records,
    profiles: Sequence[Profile],
    pipe_ids: Sequence[str],
    end_ids: Sequence[Sequence[str]],
    products: Sequence[str],
) -> tuple[Batch, ...]:
    """Every batch, upstream ones first. ``end_ids`` holds each pipe's two nodes."""
    onward, batches = _onward(pipes), []
    for way in _ways(onward):
        pieces = [piece for index in way for piece in _pieces(pipes, profiles, index)]
        for product, run in groupby(pieces, key=lambda piece: piece[0]):
            spans = [(index, start, stop) for _, index, start, stop in run]
            last, _, front_m = spans[-1]
            final, due_s = _arrival(pipes, onward, last, front_m)
            held = (abs(b - a) * pipes[i]["area"] * pipes[i]["factor"] for i, a, b in spans)
            batches.append(
                Batch(
                    None if product == UNKNOWN else products[product],
                    tuple(Span(pipe_ids[i], min(a, b), max(a, b)) for i, a, b in spans),
                    float(sum(held)),
                    None if due_s is None else end_ids[final][int(pipes[final]["flow"] >= 0)],
                    due_s,
                )
            )
    return tuple(batches)


def _speeds(pipes: Records) -> Floats:
    return np.asarray(pipes["flow"] / (pipes["area"] * pipes["factor"]))


def _onward(pipes: Records) -> list[int | None]:
    """Per pipe, the pipe that takes most of its flow on. A pipe at rest counts as drawn."""
    forward = _speeds(pipes) > -SLOWEST_M_S
    sources = np.where(forward, pipes["start_hub"], pipes["end_hub"])
    busiest = {int(sources[i]): int(i) for i in np.argsort(np.abs(pipes["flow"]), kind="stable")}
    return [
        busiest.get(int(hub)) for hub in np.where(forward, pipes["end_hub"], pipes["start_hub"])
    ]


def _ways(onward: Sequence[int | None]) -> Iterator[list[int]]:
    """Chains of pipes along the flow that hold each pipe once."""
    left, fed = set(range(len(onward))), set(onward)
    for first in sorted(left, key=lambda index: index in fed):
        way: list[int] = []
        index: int | None = first
        while index is not None and index in left:
            left.remove(index)
            way.append(index)
            index = onward[index]
        if way:
            yield way


def _pieces(
    pipes: Records, profiles: Sequence[Profile], index: int
) -> list[tuple[int, int, float, float]]:
    """(product, pipe, from, to) of each run in a pipe, along the flow."""
    profile = profiles[index]
    firsts = np.flatnonzero(np.diff(profile.products, prepend=UNKNOWN - 1))
    edges = profile.edges_m[np.r_[firsts, -1]].tolist()
    runs = zip(profile.products[firsts].tolist(), edges, edges[1:], strict=False)
    pieces = [(product, index, start, stop) for product, start, stop in runs if stop > start]
    if _speeds(pipes[index : index + 1])[0] > -SLOWEST_M_S:
        return pieces
    return [(product, index, stop, start) for product, _, start, stop in reversed(pieces)]


def _arrival(
    pipes: Records, onward: Sequence[int | None], index: int, front_m: float
) -> tuple[int, float | None]:
    """The last pipe of a front's way, and the time to its end."""
    speeds, due_s = _speeds(pipes), 0.0
    left_m = pipes[index]["length"] - front_m if speeds[index] > 0 else front_m
    if abs(speeds[index]) < SLOWEST_M_S:
        return index, None
    for _ in pipes:
        due_s += left_m / abs(speeds[index])
        if (following := onward[index]) is None or abs(speeds[following]) < SLOWEST_M_S:
            break
        index, left_m = following, pipes[following]["length"]
    return index, float(due_s)
