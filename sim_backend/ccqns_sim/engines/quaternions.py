"""The stepper's compiled loops. Each innermost loop runs over the traces, and is vectorised.

Flat arrays are indexed at fixed multiples of ROW, so the compiler sees that their parts do not overlap.
"""

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_sim.engines.frame import FUSED
from ccqns_sim.noise.traces import MAX_BATCH, Singles

# Rows a power of two apart would compete for the same lines of the cache.
ROW = MAX_BATCH + 16
# Traces are formed this many cells at a time, so that they never leave the cache.
_CHUNK = 254
_ONE, _THIRD, _TWO_FIFTEENTHS = (np.float32(value) for value in (1, 1 / 3, 2 / 15))


@compiled(nogil=True)
def run(
    shapes: Singles,
    points: Singles,
    rest: Singles,
    weights: Singles,
    bounds: np.ndarray,
    between: Floats,
    repetitions: int,
    state: Floats,
) -> None:
    """Carry each trace's map, shape (4, 4, ROW) but flat, through the train."""
    cells, count = bounds[-1], points.shape[1]
    traces = np.empty((len(shapes), _CHUNK + 2, count), np.float32)
    quaternions = np.zeros(7 * ROW, np.float32)
    for repetition in range(repetitions):
        for block in range(len(between)):
            for index in range(4 * ROW):
                quaternions[index] = index < ROW
            cell = bounds[block]
            while cell < bounds[block + 1]:
                at = repetition * cells + cell
                if at % _CHUNK == 0:
                    _form_traces(shapes, points, rest, at, traces)
                last = min(bounds[block + 1], cell + _CHUNK - at % _CHUNK)
                turn(traces, at % _CHUNK - cell, weights, cell, last, quaternions)
                cell = last
            _apply(quaternions, between[block], state, count)


@compiled(nogil=True)
def _form_traces(shapes: Singles, points: Singles, rest: Singles, first: int, traces: Singles) -> None:
    """The next rows of a batch's traces."""
    rows = min(_CHUNK + 2, shapes.shape[1] - first)
    # Unsigned indices spare the test for counting from the end.
    period = np.uint64(rest.shape[2])
    for channel in range(len(shapes)):
        np.dot(shapes[channel, first : first + rows], points, traces[channel, :rows])
        for row in range(rows):
            for group in range(np.uint64(points.shape[1]) // period):
                for lane in range(period):
                    traces[channel, row, group * period + lane] += rest[channel, first + row, lane]


@compiled(nogil=True, fastmath=FUSED)
def turn(traces: Singles, offset: int, weights: Singles, first: int, last: int, q: Singles) -> None:
    """Turn each trace's quaternion over some cells. Its length drifts; `_apply` divides that out.

    After its four parts, `q` has three in which the channels' rotation vectors add up.
    """
    lanes = min(traces.shape[2], MAX_BATCH)
    for cell in range(first, last):
        at = offset + cell
        for channel in range(len(traces)):
            row = 3 * (cell * len(traces) + channel)
            wx, wy, wz = _terms(weights, row), _terms(weights, row + 1), _terms(weights, row + 2)
            for lane in range(lanes):
                a = traces[channel, at, lane]
                b = traces[channel, at + 1, lane]
                c = traces[channel, at + 2, lane]
                q[4 * ROW + lane] += _polynomial(wx, a, b, c)
                q[5 * ROW + lane] += _polynomial(wy, a, b, c)
                q[6 * ROW + lane] += _polynomial(wz, a, b, c)
        for lane in range(lanes):
            x, y, z = q[4 * ROW + lane], q[5 * ROW + lane], q[6 * ROW + lane]
            q[4 * ROW + lane] = q[5 * ROW + lane] = q[6 * ROW + lane] = 0
            square = x * x + y * y + z * z
            tangent = _ONE + square * (_THIRD + square * _TWO_FIFTEENTHS)
            x, y, z = tangent * x, tangent * y, tangent * z
            s, i, j, k = q[lane], q[ROW + lane], q[2 * ROW + lane], q[3 * ROW + lane]
            q[lane] = s - x * i - y * j - z * k
            q[ROW + lane] = i + x * s + y * k - z * j
            q[2 * ROW + lane] = j + y * s + z * i - x * k
            q[3 * ROW + lane] = k + z * s + x * j - y * i


@compiled(nogil=True)
def _terms(w: Singles, row: int) -> tuple[np.float32, ...]:
    return w[row, 0], w[row, 1], w[row, 2], w[row, 3], w[row, 4], w[row, 5], w[row, 6], w[row, 7], w[row, 8]


@compiled(nogil=True, fastmath=FUSED)
def _polynomial(w: tuple[np.float32, ...], a: np.float32, b: np.float32, c: np.float32) -> np.float32:
    return (
        a * (w[0] + a * w[3] + b * w[4] + c * w[5]) + b * (w[1] + b * w[6] + c * w[7]) + c * (w[2] + c * w[8])
    )


@compiled(nogil=True, fastmath=FUSED, error_model="numpy")
def _apply(q: Singles, decay: Floats, state: Floats, count: int) -> None:
    """Rotate each trace's map by its quaternion. Then let it decay."""
    to_x = decay[1, 0], decay[1, 1], decay[1, 2], decay[1, 3]
    to_y = decay[2, 0], decay[2, 1], decay[2, 2], decay[2, 3]
    to_z = decay[3, 0], decay[3, 1], decay[3, 2], decay[3, 3]
    lanes = min(count, MAX_BATCH)
    for column in range(4):
        for lane in range(lanes):
            s, x = np.float64(q[lane]), np.float64(q[ROW + lane])
            y, z = np.float64(q[2 * ROW + lane]), np.float64(q[3 * ROW + lane])
            scale = 2 / (s * s + x * x + y * y + z * z)
            at = column * ROW + lane
            one, u, v, w = state[at], state[at + 4 * ROW], state[at + 8 * ROW], state[at + 12 * ROW]
            i, j, k = scale * (y * w - z * v), scale * (z * u - x * w), scale * (x * v - y * u)
            u, v, w = u + s * i + y * k - z * j, v + s * j + z * i - x * k, w + s * k + x * j - y * i
            state[at + 4 * ROW] = to_x[0] * one + to_x[1] * u + to_x[2] * v + to_x[3] * w
            state[at + 8 * ROW] = to_y[0] * one + to_y[1] * u + to_y[2] * v + to_y[3] * w
            state[at + 12 * ROW] = to_z[0] * one + to_z[1] * u + to_z[2] * v + to_z[3] * w
