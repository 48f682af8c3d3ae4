"""The fast engine for sampled classical noise: one quaternion a trace, many traces side by side."""

import math

import numpy as np
from numba import njit

from ccqns_lab.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import Frame
from ccqns_sim.engines.magnus import SIMPSON, cell_positions
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.traces import MAX_BATCH, Traces
from ccqns_sim.operators import LOWERING, along, dissipator, on_bloch_vector
from ccqns_sim.timeline import Timeline

_DECAY_PER_BLOCK = 0.005
_CELLS_PER_BLOCK = 128
# Rows a power of two apart would compete for the same lines of the cache.
_ROW = MAX_BATCH + 16
_ONE, _THIRD, _TWO_FIFTEENTHS = (np.float32(value) for value in (1, 1 / 3, 2 / 15))


class Stepper:
    """Turns the qubit cell by cell. White noise and T1 act between blocks of cells."""

    width = 64

    def __init__(self, device: Device, timeline: Timeline, plan: Plan, frame: Frame, weights: Floats) -> None:
        lindblad = device.relaxation_rate * dissipator(LOWERING)
        lindblad += sum(channel.white * dissipator(along(channel.axis)) for channel in plan.channels)
        generator = on_bloch_vector(lindblad)
        decay = np.abs(generator).max() * timeline.cycle
        blocks = min(math.ceil(max(decay / _DECAY_PER_BLOCK, plan.cells / _CELLS_PER_BLOCK)), plan.cells)
        self._bounds = np.linspace(0, plan.cells, blocks + 1).round().astype(np.int64)
        opening, closing = _half_block_decays(frame, generator, self._bounds)
        closing[-1] = frame.net @ closing[-1]
        self._between = np.roll(opening, -1, axis=0) @ closing
        self._first, self._undo = opening[0], np.linalg.inv(opening[0])
        # Rounding leaves weights that single precision would hold as subnormal numbers, which are slow.
        terms = np.where(np.abs(weights) < 1e-32, 0.0, weights).swapaxes(2, 3)
        self._weights = np.ascontiguousarray(terms, np.float32).reshape(-1, 9)
        self._repetitions = timeline.repetitions

    def maps(self, traces: Traces) -> Floats:
        """The map on (1, x, y, z) of each of up to MAX_BATCH traces, shape (traces, 4, 4)."""
        state = np.repeat(self._first, _ROW)
        _run(traces, self._weights, self._bounds, self._between, self._repetitions, state)
        ends = (self._undo @ state.reshape(4, -1)).reshape(4, 4, _ROW)
        return ends[..., : traces.shape[-1]].transpose(2, 0, 1)


def _half_block_decays(frame: Frame, generator: Floats, bounds: np.ndarray) -> tuple[Floats, Floats]:
    """What the Lindblad terms alone do over the first and the second half of each block."""
    weighted = (frame.widths[:, None] * SIMPSON)[..., None, None] * frame.rotations
    acted = np.tensordot(weighted, generator, (2, 0)).swapaxes(2, 3)
    steps = acted.reshape(-1, 12, 4).swapaxes(1, 2) @ frame.rotations.reshape(-1, 12, 4)
    cell, _ = cell_positions(frame, bounds[-1])
    total = np.concatenate([np.zeros((1, 4, 4)), np.cumsum(steps, axis=0)]).reshape(-1, 16)
    first = cell.searchsorted(bounds)
    times = np.interp(np.arange(2 * len(bounds) - 1) / 2, np.arange(len(bounds)), frame.edges[first])
    reached = np.stack([np.interp(times, frame.edges, column) for column in total.T], axis=-1)
    halves = np.diff(reached, axis=0).reshape(-1, 4, 4)
    identity = np.eye(4)
    decays = identity + halves @ (identity + halves @ (identity + halves @ (identity + halves / 4) / 3) / 2)
    return decays[::2], decays[1::2]


# The kernels index flat arrays at fixed multiples of _ROW. That lets the compiler see that their parts do
# not overlap, and vectorise over the traces.


@njit(cache=True, nogil=True)
def _run(
    traces: Traces,
    weights: Traces,
    bounds: np.ndarray,
    between: Floats,
    repetitions: int,
    state: Floats,
) -> None:
    work = np.zeros(7 * _ROW, np.float32)
    for repetition in range(repetitions):
        for block in range(len(between)):
            _turn(traces, repetition * bounds[-1], weights, bounds[block], bounds[block + 1], work)
            _apply(work, between[block], state, traces.shape[2])


@njit(cache=True, nogil=True, fastmath=True)
def _turn(traces: Traces, offset: int, weights: Traces, first: int, last: int, q: Traces) -> None:
    """Set each trace's quaternion to its rotation over a block of cells. The length is left to drift.

    After its four parts, `q` has three in which the channels' rotation vectors add up.
    """
    lanes = min(traces.shape[2], MAX_BATCH)
    for index in range(4 * _ROW):
        q[index] = index < _ROW
    for cell in range(first, last):
        at = offset + cell
        for channel in range(len(traces)):
            row = 3 * (cell * len(traces) + channel)
            wx, wy, wz = _terms(weights, row), _terms(weights, row + 1), _terms(weights, row + 2)
            for lane in range(lanes):
                a = traces[channel, at, lane]
                b = traces[channel, at + 1, lane]
                c = traces[channel, at + 2, lane]
                q[4 * _ROW + lane] += _polynomial(wx, a, b, c)
                q[5 * _ROW + lane] += _polynomial(wy, a, b, c)
                q[6 * _ROW + lane] += _polynomial(wz, a, b, c)
        for lane in range(lanes):
            x, y, z = q[4 * _ROW + lane], q[5 * _ROW + lane], q[6 * _ROW + lane]
            q[4 * _ROW + lane] = q[5 * _ROW + lane] = q[6 * _ROW + lane] = 0
            square = x * x + y * y + z * z
            tangent = _ONE + square * (_THIRD + square * _TWO_FIFTEENTHS)
            x, y, z = tangent * x, tangent * y, tangent * z
            s, i, j, k = q[lane], q[_ROW + lane], q[2 * _ROW + lane], q[3 * _ROW + lane]
            q[lane] = s - x * i - y * j - z * k
            q[_ROW + lane] = i + x * s + y * k - z * j
            q[2 * _ROW + lane] = j + y * s + z * i - x * k
            q[3 * _ROW + lane] = k + z * s + x * j - y * i


@njit(cache=True, nogil=True)
def _terms(w: Traces, row: int) -> tuple[np.float32, ...]:
    return w[row, 0], w[row, 1], w[row, 2], w[row, 3], w[row, 4], w[row, 5], w[row, 6], w[row, 7], w[row, 8]


@njit(cache=True, nogil=True, fastmath=True)
def _polynomial(w: tuple[np.float32, ...], a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    return (
        a * (w[0] + a * w[3] + b * w[4] + c * w[5]) + b * (w[1] + b * w[6] + c * w[7]) + c * (w[2] + c * w[8])
    )


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _apply(q: Traces, decay: Floats, state: Floats, count: int) -> None:
    """Rotate each trace's map, shape (4, 4, _ROW) but flat, by its quaternion. Then let it decay."""
    to_x = decay[1, 0], decay[1, 1], decay[1, 2], decay[1, 3]
    to_y = decay[2, 0], decay[2, 1], decay[2, 2], decay[2, 3]
    to_z = decay[3, 0], decay[3, 1], decay[3, 2], decay[3, 3]
    lanes = min(count, MAX_BATCH)
    for column in range(4):
        for lane in range(lanes):
            s, x = np.float64(q[lane]), np.float64(q[_ROW + lane])
            y, z = np.float64(q[2 * _ROW + lane]), np.float64(q[3 * _ROW + lane])
            scale = 2 / (s * s + x * x + y * y + z * z)
            at = column * _ROW + lane
            one, u, v, w = state[at], state[at + 4 * _ROW], state[at + 8 * _ROW], state[at + 12 * _ROW]
            i, j, k = scale * (y * w - z * v), scale * (z * u - x * w), scale * (x * v - y * u)
            u, v, w = u + s * i + y * k - z * j, v + s * j + z * i - x * k, w + s * k + x * j - y * i
            state[at + 4 * _ROW] = to_x[0] * one + to_x[1] * u + to_x[2] * v + to_x[3] * w
            state[at + 8 * _ROW] = to_y[0] * one + to_y[1] * u + to_y[2] * v + to_y[3] * w
            state[at + 12 * _ROW] = to_z[0] * one + to_z[1] * u + to_z[2] * v + to_z[3] * w
