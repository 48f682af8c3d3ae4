"""The fast engine for sampled classical noise: one quaternion a trace, many traces side by side."""

import math
from collections.abc import Iterable

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import Frame
from ccqns_sim.engines.magnus import SIMPSON, cell_positions
from ccqns_sim.engines.quaternions import ROW, run
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.traces import Batch, Singles
from ccqns_sim.operators import SHRINKING, along, dissipator, on_bloch_vector
from ccqns_sim.played import PlayedDrive
from ccqns_sim.timeline import Timeline

_DECAY_PER_BLOCK = 0.005
_CELLS_PER_BLOCK = 128


class Stepper:
    """Turns the qubit cell by cell. White noise and T1 act between blocks of cells."""

    def __init__(self, device: Device, timeline: Timeline, plan: Plan, frame: Frame, weights: Floats) -> None:
        steps, rate = lindblad_steps(device, plan, frame)
        if device.pulse_errors:
            losses = frame.widths * (frame.loss_rates(PlayedDrive(device, timeline)) @ SIMPSON)
            steps, rate = steps - losses[:, None, None] * SHRINKING, rate + losses.sum() / timeline.cycle
        decay = rate * timeline.cycle
        blocks = min(math.ceil(max(decay / _DECAY_PER_BLOCK, plan.cells / _CELLS_PER_BLOCK)), plan.cells)
        self._bounds = np.linspace(0, plan.cells, blocks + 1).round().astype(np.int64)
        opening, closing = half_block_decays(frame, steps, self._bounds)
        closing[-1] = frame.net @ closing[-1]
        self._between = np.roll(opening, -1, axis=0) @ closing
        self._first, self._undo = opening[0], np.linalg.inv(opening[0])
        self._weights = packed(weights)
        self._repetitions = timeline.repetitions

    def maps(self, batches: Iterable[Batch]) -> Floats:
        """Each trace's map on (1, x, y, z), shape (traces, 4, 4)."""
        ends = []
        for batch in batches:
            state = np.repeat(self._first, ROW)
            run(*batch, self._weights, self._bounds, self._between, self._repetitions, state)
            ends.append((self._undo @ state.reshape(4, -1)).reshape(4, 4, ROW)[..., : batch.size])
        return np.concatenate(ends, axis=-1).transpose(2, 0, 1)


def packed(weights: Floats) -> Singles:
    """Magnus weights as the compiled loops read them."""
    # Rounding leaves weights that single precision would hold as subnormal numbers, which are slow.
    terms = np.where(np.abs(weights) < 1e-32, 0.0, weights).swapaxes(2, 3)
    return np.ascontiguousarray(terms, np.float32).reshape(-1, 9)


def lindblad_steps(device: Device, plan: Plan, frame: Frame) -> tuple[Floats, float]:
    """What T1 and white noise add to the generator in each step, and their fastest rate."""
    lindblad = np.sum([dissipator(jump) for jump in device.jumps()], axis=0)
    lindblad += sum(channel.white * dissipator(along(channel.axis)) for channel in plan.channels)
    generator = on_bloch_vector(lindblad)
    steps, rate = _step_decays(frame, generator), np.abs(generator).max()
    for channel in plan.channels:
        if channel.drive:
            steps[:, 1:, 1:] += channel.white * _drive_decays(frame, channel.drive)
            rate += channel.white * channel.gain**2 / 2
    return steps, rate


def _step_decays(frame: Frame, generator: Floats) -> Floats:
    """The integral of a steady generator over each step in the toggling frame, shape (n, 4, 4)."""
    weighted = (frame.widths[:, None] * SIMPSON)[..., None, None] * frame.rotations
    acted = np.tensordot(weighted, generator, (2, 0)).swapaxes(2, 3)
    return acted.reshape(-1, 12, 4).swapaxes(1, 2) @ frame.rotations.reshape(-1, 12, 4)


def _drive_decays(frame: Frame, drive: PlayedDrive) -> Floats:
    """The same on (x, y, z) for white amplitude noise of unit density, whose generator is [Ω]×²/2."""
    axes = frame.toggled_drive_axes(drive)
    outer = 2 * np.einsum("nk,nka,nkb->nab", frame.widths[:, None] * SIMPSON, axes, axes)
    return outer - np.einsum("naa,bc->nbc", outer, np.eye(3))


def half_block_decays(frame: Frame, steps: Floats, bounds: np.ndarray) -> tuple[Floats, Floats]:
    """What the Lindblad terms alone do over the first and the second half of each block."""
    cell, _ = cell_positions(frame, bounds[-1])
    total = np.concatenate([np.zeros((1, 4, 4)), np.cumsum(steps, axis=0)]).reshape(-1, 16)
    first = cell.searchsorted(bounds)
    times = np.interp(np.arange(2 * len(bounds) - 1) / 2, np.arange(len(bounds)), frame.edges[first])
    reached = np.stack([np.interp(times, frame.edges, column) for column in total.T], axis=-1)
    halves = np.diff(reached, axis=0).reshape(-1, 4, 4)
    identity = np.eye(4)
    decays = identity + halves @ (identity + halves @ (identity + halves @ (identity + halves / 4) / 3) / 2)
    return decays[::2], decays[1::2]
