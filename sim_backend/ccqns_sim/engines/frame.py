"""The noiseless motion over one cycle, which the fast engine takes out of the equations."""

from typing import NamedTuple

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_sim.device import Device
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline

FUSED = {"contract"}
"""Fused multiply-adds and nothing more: with sums reordered too, new and cached code round differently."""

_STEPS_PER_PULSE = 8
_RADIANS_PER_STEP = 0.4
_JUST_INSIDE = np.array([1e-6, 0.5, 1 - 1e-6])


class Frame(NamedTuple):
    """Rotations as 4×4 matrices on (1, x, y, z).

    Attributes:
        edges: The n + 1 times that bound n short steps.
        rotations: From time 0 to the start, middle and end of each step, shape (n, 3, 4, 4).
        net: Over the whole cycle.
    """

    edges: Floats
    rotations: Floats
    net: Floats

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def times(self) -> Floats:
        """The start, middle and end of each step, shape (n, 3)."""
        return self.edges[:-1, None] + self.widths[:, None] * [0.0, 0.5, 1.0]

    def drive_axes(self, drive: PlayedDrive) -> Floats:
        """Ω/2 at those times, as the axis that noise on the amplitude couples to: shape (n, 3, 3)."""
        # A waveform jumps at the edges of steps.
        half = drive.at(self.edges[:-1, None] + self.widths[:, None] * _JUST_INSIDE) / 2
        return np.stack([half.real, half.imag, np.zeros(half.shape)], axis=-1)

    def loss_rates(self, drive: PlayedDrive) -> Floats:
        """Of the depolarisation by the drive, at those times."""
        return drive.loss_rate(2 * np.linalg.norm(self.drive_axes(drive), axis=-1))

    def toggled_drive_axes(self, drive: PlayedDrive) -> Floats:
        return np.einsum("nka,nkab->nkb", self.drive_axes(drive), self.rotations[..., 1:, 1:])


def toggling_frame(device: Device, timeline: Timeline, cells: int, steps_per_radian: float = 0.0) -> Frame:
    """The frame on steps that resolve the drive and each lie in one of `cells` equal parts of the cycle.

    `steps_per_radian` asks for more steps where the qubit turns than the frame itself needs.
    """
    caps.require_at_most("The number of time steps in a cycle", cells, caps.TIME_STEPS)
    knots = np.union1d(timeline.knots(_STEPS_PER_PULSE), np.linspace(0.0, timeline.cycle, cells + 1))
    angles = np.linalg.norm(_turns(device, timeline, knots), axis=1)
    pieces = 1 + np.maximum(angles // _RADIANS_PER_STEP, np.floor(angles * steps_per_radian))
    caps.require_at_most("The number of time steps in a cycle", pieces.sum(), caps.TIME_STEPS)
    bounds = np.concatenate([[0.0], np.cumsum(pieces)])
    quarters = np.interp(np.arange(4 * bounds[-1] + 1) / 4, bounds, knots)
    edges = quarters[::4]
    kicked = edges.searchsorted([kick.time for kick in timeline.kicks])
    kicks = np.array([kick.turn for kick in timeline.kicks], dtype=float).reshape(-1, 3)
    return Frame(edges, *_integrate(_turns(device, timeline, quarters), kicked, kicks))


def _turns(device: Device, timeline: Timeline, times: Floats) -> Floats:
    """The integral of the rotation vector between each time and the next."""
    area = PlayedDrive(device, timeline).areas(times)
    turns = np.outer(np.diff(times), device.static_field)
    turns[:, 0] += area.real
    turns[:, 1] += area.imag
    return turns


@compiled(nogil=True)
def _integrate(quarters: Floats, kicked: np.ndarray, kicks: Floats) -> tuple[Floats, Floats]:
    steps = len(quarters) // 4
    rotations = np.empty((steps, 3, 4, 4))
    now = np.zeros((4, 4))
    for i in range(4):
        now[i, i] = 1.0
    kick = 0
    for step in range(steps + 1):
        while kick < len(kicked) and kicked[kick] <= step:
            _rotate(now, kicks[kick, 0], kicks[kick, 1], kicks[kick, 2])
            kick += 1
        for node in range(3 if step < steps else 0):
            if node:
                # A fourth-order Magnus step from the integrals over its two halves.
                a, b = quarters[4 * step + 2 * node - 2], quarters[4 * step + 2 * node - 1]
                x = a[0] + b[0] + 2 / 3 * (b[1] * a[2] - b[2] * a[1])
                y = a[1] + b[1] + 2 / 3 * (b[2] * a[0] - b[0] * a[2])
                z = a[2] + b[2] + 2 / 3 * (b[0] * a[1] - b[1] * a[0])
                _rotate(now, x, y, z)
            for i in range(4):
                for j in range(4):
                    rotations[step, node, i, j] = now[i, j]
    return rotations, now


@compiled(nogil=True)
def _rotate(matrix: Floats, x: float, y: float, z: float) -> None:
    """Turn each column about (x, y, z) by that vector's length, in place."""
    half = np.sqrt(x * x + y * y + z * z) / 2
    if half == 0:
        return
    cos, scale = np.cos(half), np.sin(half) / (2 * half)
    x, y, z = scale * x, scale * y, scale * z
    for j in range(1, 4):
        u, v, w = matrix[1, j], matrix[2, j], matrix[3, j]
        p, q, r = 2 * (y * w - z * v), 2 * (z * u - x * w), 2 * (x * v - y * u)
        matrix[1, j] = u + cos * p + y * r - z * q
        matrix[2, j] = v + cos * q + z * p - x * r
        matrix[3, j] = w + cos * r + x * q - y * p
