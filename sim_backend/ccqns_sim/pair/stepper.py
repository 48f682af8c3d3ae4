"""The fast engine for a pair. Each qubit turns by its own traces, and ZZ acts between blocks of cells."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_sim.engines.frame import FUSED, Frame
from ccqns_sim.engines.quaternions import ROW, turn
from ccqns_sim.engines.stepper import half_block_decays, lindblad_steps, packed
from ccqns_sim.noise.traces import Batch, Singles
from ccqns_sim.operators import PAULIS
from ccqns_sim.pair.noise import ZZ_PER_CELL, PairNoise

PRODUCTS = np.array([np.kron(first, second) for first in PAULIS for second in PAULIS])
"""σ_a ⊗ σ_b for a and b in (1, x, y, z), whose means are a pair's state."""

_DECAY_PER_BLOCK, _CELLS_PER_BLOCK, _FEWEST_BLOCKS = 0.01, 128, 4


def transfer(unitaries: np.ndarray) -> Floats:
    """The maps on the 16 means of a stack of 4 × 4 unitaries."""
    turned = unitaries[..., None, :, :] @ PRODUCTS @ unitaries.conj().swapaxes(-1, -2)[..., None, :, :]
    return (PRODUCTS.reshape(16, 16).conj() @ turned.reshape(-1, 16, 16).swapaxes(1, 2)).real / 4


class PairStepper:
    def __init__(self, noise: PairNoise, zz: float) -> None:
        duration, cells = noise.timelines[0].duration, noise.cells
        steps, rates = zip(*map(lindblad_steps, noise.devices, noise.plans, noise.frames), strict=True)
        wanted = duration * max(max(rates) / _DECAY_PER_BLOCK, abs(zz) / ZZ_PER_CELL)
        blocks = min(math.ceil(max(wanted, cells / _CELLS_PER_BLOCK, _FEWEST_BLOCKS)), cells)
        self._bounds = np.linspace(0, cells, blocks + 1).round().astype(np.int64)
        first, second = (
            half_block_decays(*each, self._bounds) for each in zip(noise.frames, steps, strict=True)
        )
        opening, closing = np.einsum("hnab,hncd->hnacbd", first, second).reshape(2, blocks, 16, 16)
        halves = (
            np.interp(np.arange(2 * blocks + 1) / 2, np.arange(blocks + 1), self._bounds) * duration / cells
        )
        coupled = _coupling(noise.frames, zz, halves)
        opening, closing = opening @ coupled[::2], coupled[1::2] @ closing
        net = np.kron(*(frame.net for frame in noise.frames))
        self._first = opening[0]
        self._between = (np.concatenate([opening[1:], net[None]]) @ closing).astype(np.float32)
        self._weights = [packed(weight) for weight in noise.weights]

    def evolved(self, batches: Sequence[Batch], states: Floats) -> Floats:
        """The mean over the traces of some states, which are the columns of `states`."""
        lanes = batches[0].size
        state = np.repeat((self._first @ states).astype(np.float32), lanes, axis=1)
        traces = (np.ascontiguousarray(batch.traces()) for batch in batches)
        final = _run(*traces, *self._weights, self._bounds, self._between, state)
        return final.reshape(16, -1, lanes).mean(axis=-1, dtype=float)


def _coupling(frames: Sequence[Frame], zz: float, times: Floats) -> Floats:
    """What ZZ alone does from each time to the next in the toggling frames, to second order."""
    edges = np.unique(np.concatenate([times, *(frame.times.ravel() for frame in frames)]))
    middles, operators = (edges[1:] + edges[:-1]) / 2, []
    for frame in frames:
        rows = frame.rotations[:, :, 3, 1:].reshape(-1, 3).T
        y = np.stack([np.interp(middles, frame.times.ravel(), row) for row in rows], axis=1)
        operators.append(np.tensordot(y / np.linalg.norm(y, axis=1, keepdims=True), PAULIS[1:], 1))
    steps = np.einsum("n,nab,ncd->nacbd", -0.25j * zz * np.diff(edges), *operators).reshape(-1, 4, 4)
    firsts = middles.searchsorted(times[:-1])
    earlier = np.cumsum(steps, axis=0) - steps
    earlier -= earlier[firsts[firsts.searchsorted(np.arange(len(steps)), "right") - 1]]
    return transfer(expm(np.add.reduceat(steps + (steps @ earlier - earlier @ steps) / 2, firsts)))


@compiled(nogil=True)
def _run(
    traces0: Singles,
    traces1: Singles,
    weights0: Singles,
    weights1: Singles,
    bounds: np.ndarray,
    between: Singles,
    state: Singles,
) -> Singles:
    """`state` has 16 rows, and in each the traces of one column after those of the other."""
    lanes, other = traces0.shape[2], np.empty_like(state)
    quaternions, rotation = np.zeros(7 * ROW, np.float32), np.empty((9, lanes), np.float32)
    for block in range(len(between)):
        for qubit in range(2):
            for index in range(4 * ROW):
                quaternions[index] = index < ROW
            traces, weights = (traces1, weights1) if qubit else (traces0, weights0)
            turn(traces, 0, weights, bounds[block], bounds[block + 1], quaternions)
            _as_matrices(quaternions, rotation)
            for rest in range(4):
                first, stride = (4 * rest, 1) if qubit else (rest, 4)
                other[first] = state[first]
                for axis in range(3):
                    x, y, z = state[first + stride], state[first + 2 * stride], state[first + 3 * stride]
                    _combine(rotation[3 * axis : 3 * axis + 3], x, y, z, other[first + (axis + 1) * stride])
            state, other = other, state
        np.dot(between[block], state, other)
        state, other = other, state
    return state


@compiled(nogil=True, fastmath=FUSED)
def _combine(row: Singles, x: Singles, y: Singles, z: Singles, out: Singles) -> None:
    a, b, c, lanes = row[0], row[1], row[2], np.uint64(row.shape[1])
    for column in range(np.uint64(len(out)) // lanes):
        for lane in range(lanes):
            at = column * lanes + lane
            out[at] = a[lane] * x[at] + b[lane] * y[at] + c[lane] * z[at]


@compiled(nogil=True, fastmath=FUSED, error_model="numpy")
def _as_matrices(q: Singles, r: Singles) -> None:
    for n in range(r.shape[1]):
        s, x, y, z = q[n], q[ROW + n], q[2 * ROW + n], q[3 * ROW + n]
        k = 2 / (s * s + x * x + y * y + z * z)
        r[0, n], r[1, n], r[2, n] = 1 - k * (y * y + z * z), k * (x * y - s * z), k * (x * z + s * y)
        r[3, n], r[4, n], r[5, n] = k * (x * y + s * z), 1 - k * (x * x + z * z), k * (y * z - s * x)
        r[6, n], r[7, n], r[8, n] = k * (x * z - s * y), k * (y * z + s * x), 1 - k * (x * x + y * y)
