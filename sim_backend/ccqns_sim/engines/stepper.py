"""The fast engine for sampled classical noise: one quaternion a trace, many traces side by side."""

import math

import numpy as np
from numba import njit

from ccqns_lab.arrays import Floats
from ccqns_sim.device import Device
from ccqns_sim.engines.frame import Frame
from ccqns_sim.engines.magnus import SIMPSON, cell_positions
from ccqns_sim.noise.plan import Plan
from ccqns_sim.noise.traces import LANES, Traces
from ccqns_sim.operators import LOWERING, along, dissipator, on_bloch_vector
from ccqns_sim.timeline import Timeline

_DECAY_PER_BLOCK = 0.005
_CELLS_PER_BLOCK = 128
_ONE, _TWO, _THIRD, _TWO_FIFTEENTHS = (np.float32(value) for value in (1, 2, 1 / 3, 2 / 15))


class Stepper:
    """Turns the qubit cell by cell. White noise and T1 act between blocks of cells, centred on their edges."""

    width = LANES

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
        # A cell is tiny in seconds, and its square would come close to the end of single precision.
        self._unit = np.float32(timeline.cycle / plan.cells)
        scale = np.repeat([self._unit, float(self._unit) ** 2], [3, 6])[:, None]
        self._weights = (weights / scale).astype(np.float32)
        self._repetitions = timeline.repetitions

    def maps(self, traces: Traces) -> Floats:
        """Each trace's map on (1, x, y, z), shape (traces, 4, 4)."""
        state = np.repeat(self._first[..., None], traces.shape[-1], axis=-1)
        _run(traces, self._unit, self._weights, self._bounds, self._between, self._repetitions, state)
        return np.tensordot(self._undo, state, 1).transpose(2, 0, 1)


def _half_block_decays(frame: Frame, generator: Floats, bounds: np.ndarray) -> tuple[Floats, Floats]:
    """What the Lindblad terms alone do over the first and the second half of each block."""
    toggled = frame.rotations.swapaxes(-1, -2) @ generator @ frame.rotations
    steps = frame.widths[:, None, None] * np.einsum("k,nkij->nij", SIMPSON, toggled)
    cell, _ = cell_positions(frame, bounds[-1])
    total = np.concatenate([np.zeros((1, 4, 4)), np.cumsum(steps, axis=0)]).reshape(-1, 16)
    first = cell.searchsorted(bounds)
    times = np.interp(np.arange(2 * len(bounds) - 1) / 2, np.arange(len(bounds)), frame.edges[first])
    reached = np.stack([np.interp(times, frame.edges, column) for column in total.T], axis=-1)
    halves = np.diff(reached, axis=0).reshape(-1, 4, 4)
    identity = np.eye(4)
    decays = identity + halves @ (identity + halves @ (identity + halves @ (identity + halves / 4) / 3) / 2)
    return decays[::2], decays[1::2]


@njit(cache=True, nogil=True)
def _run(
    traces: Traces,
    unit: np.float32,
    weights: Traces,
    bounds: np.ndarray,
    between: Floats,
    repetitions: int,
    state: Floats,
) -> None:
    quaternions = np.empty((4, traces.shape[2]), np.float32)
    for repetition in range(repetitions):
        for block in range(len(between)):
            for part in range(4):
                for lane in range(traces.shape[2]):
                    quaternions[part, lane] = part == 0
            for cell in range(bounds[block], bounds[block + 1]):
                for channel in range(len(traces)):
                    _turn(traces, channel, repetition * len(weights) + cell, unit, weights, cell, quaternions)
            _apply(quaternions, between[block], state)


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _turn(
    traces: Traces, channel: int, at: int, unit: np.float32, weights: Traces, cell: int, q: Traces
) -> None:
    """Multiply each quaternion by one cell's rotation. Lengths drift, and `_apply` divides them out."""
    w = weights[cell, channel]
    for lane in range(q.shape[1]):
        a = unit * traces[channel, at, lane]
        b = unit * traces[channel, at + 1, lane]
        c = unit * traces[channel, at + 2, lane]
        x = _polynomial(w, 0, a, b, c)
        y = _polynomial(w, 1, a, b, c)
        z = _polynomial(w, 2, a, b, c)
        square = x * x + y * y + z * z
        tangent = _ONE + square * (_THIRD + square * _TWO_FIFTEENTHS)
        x, y, z = tangent * x, tangent * y, tangent * z
        s, i, j, k = q[0, lane], q[1, lane], q[2, lane], q[3, lane]
        q[0, lane] = s - x * i - y * j - z * k
        q[1, lane] = i + x * s + y * k - z * j
        q[2, lane] = j + y * s + z * i - x * k
        q[3, lane] = k + z * s + x * j - y * i


@njit(cache=True, nogil=True, fastmath=True, inline="always")
def _polynomial(w: Traces, axis: int, a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    return (
        a * (w[0, axis] + a * w[3, axis] + b * w[4, axis] + c * w[5, axis])
        + b * (w[1, axis] + b * w[6, axis] + c * w[7, axis])
        + c * (w[2, axis] + c * w[8, axis])
    )


@njit(cache=True, nogil=True, fastmath=True)
def _apply(q: Traces, decay: Floats, state: Floats) -> None:
    """Rotate each trace's map by its quaternion, then let it decay."""
    for column in range(4):
        for lane in range(q.shape[1]):
            s, x, y, z = float(q[0, lane]), float(q[1, lane]), float(q[2, lane]), float(q[3, lane])
            scale = 2 / (s * s + x * x + y * y + z * z)
            one, u, v, w = (
                state[0, column, lane],
                state[1, column, lane],
                state[2, column, lane],
                state[3, column, lane],
            )
            i, j, k = scale * (y * w - z * v), scale * (z * u - x * w), scale * (x * v - y * u)
            u, v, w = u + s * i + y * k - z * j, v + s * j + z * i - x * k, w + s * k + x * j - y * i
            state[1, column, lane] = decay[1, 0] * one + decay[1, 1] * u + decay[1, 2] * v + decay[1, 3] * w
            state[2, column, lane] = decay[2, 0] * one + decay[2, 1] * u + decay[2, 2] * v + decay[2, 3] * w
            state[3, column, lane] = decay[3, 0] * one + decay[3, 1] * u + decay[3, 2] * v + decay[3, 3] * w
