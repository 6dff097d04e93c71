"""An extended Kalman filter for any arrangement of lumped pipes.

Each link obeys I dQ/dt = H_from - H_to - L S(Q), and each free node C dH/dt = (flows in) -
(flows out) - (what is drawn there). Backward Euler steps it, so a frame may be long beside
the links' own periods.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints, Records, kernel
from estimators.hydraulics.friction import CREEP_M_S, head_gradient
from estimators.hydraulics.steady import LineModel
from estimators.location.papers.filtering.pipe_ends import storage


class Link(NamedTuple):
    """A share of one of the network's pipes, between two of the lumped model's nodes."""

    start: int
    end: int
    pipe: int
    share: float


@kernel
def _losses(
    pipes: Records, which: Ints, lengths: Floats, viscosity: float, flows: Floats, out: Floats
) -> None:
    for link in range(len(which)):
        pipe = pipes[which[link]]
        wall, step = (pipe["diameter"], pipe["roughness"], viscosity), CREEP_M_S * pipe["area"]
        rise = head_gradient(flows[link] + step, *wall) - head_gradient(flows[link] - step, *wall)
        out[0, link] = lengths[link] * head_gradient(flows[link], *wall)
        out[1, link] = lengths[link] * rise / (2 * step)


class LumpedFilter:
    """The state is each link's flow, each free node's head, and each unknown draw-off.

    The heads at ``held`` nodes are inputs. The caller sets ``state`` and ``covariance``, then
    calls ``predict`` and ``correct`` for each frame.
    """

    def __init__(
        self, model: LineModel, links: Sequence[Link], held: Sequence[int], draws: Sequence[int]
    ) -> None:
        starts, ends, self._pipes, shares = (np.array(each) for each in zip(*links, strict=True))
        self._model, count = model, len(links)
        self._lengths = shares * (model.network.table["length"] * model.friction_scale)[self._pipes]
        self.free = sorted({*starts.tolist(), *ends.tolist()} - set(held))
        self.flows, self.heads = slice(count), slice(count, count + len(self.free))
        self.draws = slice(self.heads.stop, self.heads.stop + len(draws))

        def leaving(nodes: Sequence[int]) -> Floats:
            return np.asarray(np.equal.outer(starts, nodes) * 1.0 - np.equal.outer(ends, nodes))

        size, joints = self.draws.stop, leaving(self.free)
        self._coupling = np.zeros((size, size))
        self._coupling[self.flows, self.heads] = joints
        self._coupling[self.heads, self.flows] = -joints.T
        self._coupling[self.heads, self.draws] = -1.0 * np.equal.outer(self.free, draws)
        self.drive = np.zeros((size, len(held)))
        """How the held heads push the state; its transpose reads the flows in at those nodes."""
        self.drive[self.flows] = leaving(held)
        capacitance, inertance = (each[self._pipes] * shares for each in storage(model))
        self._mass = np.r_[inertance, capacitance @ np.abs(joints) / 2, np.ones(len(draws))]
        self.state, self.covariance = np.zeros(size), np.zeros((size, size))

    def friction(self) -> Floats:
        """Each link's head loss [m], then its slope dH/dQ [s/m2]."""
        model, out = self._model, np.empty((2, len(self._pipes)))
        flows = self.state[self.flows]
        _losses(model.network.table, self._pipes, self._lengths, model.viscosity, flows, out)
        return out

    def predict(
        self,
        step_s: float,
        heads: Floats,
        head_noise: Floats,
        drawn: Floats | float,
        wander: Floats,
    ) -> None:
        """Step to the next frame, with known flows ``drawn`` at the free nodes.

        Each column of ``wander`` is one standard deviation of a way in which the draws change.
        """
        loss, slope = self.friction()
        force = self._coupling @ self.state + self.drive @ heads
        force[self.flows] -= loss
        force[self.heads] -= drawn
        inertia = self._mass / step_s
        stiffness = inertia.copy()
        stiffness[self.flows] += slope
        inverse = np.linalg.inv(np.diag(stiffness) - self._coupling)
        transition, pushed = inverse * inertia, inverse @ self.drive * head_noise
        self.state = self.state + inverse @ force
        self.covariance[self.draws, self.draws] += wander @ wander.T
        self.covariance = transition @ self.covariance @ transition.T + pushed @ pushed.T

    def correct(self, outputs: Floats, readings: Floats, noise: Floats) -> None:
        """The Kalman update by readings of ``outputs @ state``, in Joseph's form."""
        crossed = outputs @ self.covariance
        gain = np.linalg.solve(crossed @ outputs.T + np.diag(noise**2), crossed).T
        self.state = self.state + gain @ (readings - outputs @ self.state)
        kept, let_in = np.eye(len(self.state)) - gain @ outputs, gain * noise
        self.covariance = kept @ self.covariance @ kept.T + let_in @ let_in.T
