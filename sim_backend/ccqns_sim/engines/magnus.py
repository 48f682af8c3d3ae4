"""How a trace turns the qubit over each cell, in the toggling frame, to second order in the cell."""

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_sim.engines.frame import Frame
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.traces import spline_basis
from ccqns_sim.timeline import Timeline

SIMPSON = np.array([1, 4, 1]) / 6
_PROBE_MODES = 24
_PROBE_VALUES = 1 << 20


def cell_positions(frame: Frame, cells: int) -> tuple[np.ndarray, Floats]:
    """Each step's cell, and the three splines at its start, middle and end, shape (n, 3, 3)."""
    position = frame.times * (cells / frame.edges[-1])
    cell = np.minimum(position[:, 1].astype(int), cells - 1)
    return cell, spline_basis(position - cell[:, None])


def magnus_weights(frame: Frame, plan: Plan) -> Floats:
    """Half the rotation vector of each cell, as a polynomial in its three spline coefficients (a, b, c).

    The shape is (cells, sampled channels, 9, 3), and the nine terms are a, b, c, aa, ab, ac, bb, bc, cc.
    """
    cell, basis = cell_positions(frame, plan.cells)
    first = cell.searchsorted(np.arange(plan.cells))
    widths = frame.widths[:, None, None]
    rows, columns = np.triu_indices(3)
    weights = []
    for channel in plan.sampled:
        if channel.drive:
            toggled = frame.toggled_drive_axes(channel.drive)
        else:
            toggled = np.einsum("a,nkab->nkb", channel.axis, frame.rotations[..., 1:, 1:])
        pushes = widths * (basis.transpose(0, 2, 1) * SIMPSON) @ toggled
        earlier = np.cumsum(pushes, axis=0) - pushes / 2
        earlier -= (earlier - pushes / 2)[first][cell]
        within = widths[:, 0] ** 2 / 6 * np.cross(toggled[:, 2] - toggled[:, 0], toggled[:, 1])
        pairs = np.cross(pushes[:, :, None], earlier[:, None, :])
        pairs += (basis[:, 1, :, None] * basis[:, 1, None, :])[..., None] * within[:, None, None]
        pairs = np.add.reduceat(pairs, first)
        folded = pairs[:, rows, columns] + pairs[:, columns, rows] * (rows != columns)[:, None]
        weights.append(np.concatenate([np.add.reduceat(pushes, first), folded], axis=1))
    return np.stack(weights, axis=1)


def slow_probes(weights: Floats, net: Floats, timeline: Timeline) -> Floats:
    """The slowest modes of the path that a trace drives the qubit along, shape (channels, n, cells + 2)."""
    starts = [np.eye(3)]
    for _ in range(timeline.repetitions - 1):
        starts.append(net[1:, 1:] @ starts[-1])
    pushes = np.concatenate(weights[None, :, :, :3] @ np.array(starts)[:, None, None])
    cells, channels = pushes.shape[:2]
    pull = np.zeros((cells + 2, channels, 3))
    for tap in range(3):
        pull[tap : tap + cells] += pushes[:, :, tap]
    order = np.arange(np.clip(_PROBE_VALUES // pull.size, 1, _PROBE_MODES))[:, None]
    modes = np.cos(np.pi * order * np.linspace(0, 1, cells + 2)) / (1 + order)
    moving = np.abs(pull).max(axis=(0, 1)) > 1e-9 * np.abs(pull).max()
    return np.einsum("mt,tca->cmat", modes, pull[..., moving]).reshape(channels, -1, cells + 2)
