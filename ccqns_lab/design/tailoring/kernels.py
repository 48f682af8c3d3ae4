"""The compiled loops of the objective. Both find their gradient in one more pass over the steps."""

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]

# Arrays are allocated in Python, and inner functions get no wrapper. Both shorten the time to compile.
_outer = compiled(nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)
_inner = compiled(fastmath=True, error_model="numpy", no_cfunc_wrapper=True, no_cpython_wrapper=True)


@_inner
def _product(a: Quaternion, b: Quaternion) -> Quaternion:
    """Of quaternions (x, y, z, w). `b` acts first."""
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@_inner
def _turned(q: Quaternion, v: Vector, sense: float) -> Vector:
    """By the rotation, or with a `sense` of −1 by its inverse."""
    turn, back = (q[0], q[1], q[2], sense * q[3]), (-q[0], -q[1], -q[2], sense * q[3])
    x, y, z, _ = _product(_product(turn, (v[0], v[1], v[2], 0.0)), back)
    return x, y, z


@_inner
def _chain(turns: Floats, halves: Floats, frames: Floats) -> Quaternion:
    """Fill in the rotation by half of each step, and that before the step. Gives the whole rotation."""
    frame = (0.0, 0.0, 0.0, 1.0)
    for j in range(len(turns)):
        x, y, z = turns[j, 0], turns[j, 1], turns[j, 2]
        angle = np.sqrt(x * x + y * y + z * z) + 1e-100
        scale = np.sin(angle / 4) / angle
        half = (scale * x, scale * y, scale * z, np.cos(angle / 4))
        for a in range(4):
            halves[j, a], frames[j, a] = half[a], frame[a]
        halves[j, 4] = 4 * scale * half[3]
        frame = _product(_product(half, half), frame)
    for a in range(4):
        frames[-1, a] = frame[a]
    return frame


@_inner
def _by_turn(turns: Floats, halves: Floats, frames: Floats, j: int, torque: Vector) -> Vector:
    """The gradient by step j's rotation vector, from that by a small rotation in the toggling frame."""
    half, frame = halves[j], frames[j]
    middle = _product((half[0], half[1], half[2], half[3]), (frame[0], frame[1], frame[2], frame[3]))
    u, v, w = _turned(middle, torque, 1.0)
    # Over the step, the part across its axis averages to sinc(angle/2) of that in the middle.
    x, y, z, sinc = turns[j, 0], turns[j, 1], turns[j, 2], half[4]
    along = (1 - sinc) * (u * x + v * y + w * z) / (x * x + y * y + z * z + 1e-200)
    return sinc * u + along * x, sinc * v + along * y, sinc * w + along * z


def static(areas: Floats, lengths: Floats, members: Floats, target: Floats) -> tuple[float, Floats]:
    """The members' mean infidelity, and its gradient by each step's two areas and length, shape (n, 3)."""
    gradient = np.zeros((len(areas), 3))
    return _static(areas, lengths, members, target, gradient, *_scratch(len(areas))), gradient


def _scratch(count: int) -> tuple[Floats, Floats, Floats]:
    return np.zeros((count, 3)), np.empty((count, 5)), np.empty((count + 1, 4))


@_outer
def _static(
    areas: Floats,
    lengths: Floats,
    members: Floats,
    target: Floats,
    gradient: Floats,
    turns: Floats,
    halves: Floats,
    frames: Floats,
) -> float:
    count, total = len(areas), 0.0
    for m in range(len(members)):
        detuning, gain, weight = members[m, 0], members[m, 1], members[m, 2]
        for j in range(count):
            turns[j, 0], turns[j, 1], turns[j, 2] = (
                gain * areas[j, 0],
                gain * areas[j, 1],
                detuning * lengths[j],
            )
        x, y, z, s = _product((-target[0], -target[1], -target[2], target[3]), _chain(turns, halves, frames))
        total += 2 / 3 * weight * (x * x + y * y + z * z)
        s *= 2 / 3 * weight
        for j in range(count):
            u, v, w = _by_turn(turns, halves, frames, j, (s * x, s * y, s * z))
            gradient[j, 0] += gain * u
            gradient[j, 1] += gain * v
            gradient[j, 2] += detuning * w
    return total


@_inner
def _pairs(jumps: Floats, edges: Floats, table: Floats, by_jumps: Floats, by_edges: Floats) -> float:
    """−Σ Δy_j·Δy_k Γ(|t_j − t_k|), which is ∫∫ C y·y by parts. `table` is a cubic spline of Γ in √τ."""
    total, last = 0.0, len(table)
    for j in range(len(edges)):
        x, y, z = jumps[j, 0], jumps[j, 1], jumps[j, 2]
        for k in range(j):
            root = np.sqrt(max(edges[j] - edges[k], 1e-14))
            cell = min(int(root * last), last - 1)
            u, a, b, c = root * last - cell, table[cell, 0], table[cell, 1], table[cell, 2]
            gamma = -2 * (((a * u + b) * u + c) * u + table[cell, 3])
            dot = x * jumps[k, 0] + y * jumps[k, 1] + z * jumps[k, 2]
            slope = -dot * ((3 * a * u + 2 * b) * u + c) * last / root
            total += dot * gamma
            by_edges[j] += slope
            by_edges[k] -= slope
            for axis in range(3):
                by_jumps[j, axis] += gamma * jumps[k, axis]
                by_jumps[k, axis] += gamma * jumps[j, axis]
    return total


def fluctuating(
    areas: Floats, edges: Floats, axes: Floats, tables: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Σ ∫∫ C y·y in the frame of the drive alone, and its gradient by the edges, the areas and the `axes`.

    `axes` holds each channel's operator in each step, and y is the mean of its values at the step's ends.
    """
    turns, halves, frames = _scratch(len(areas))
    turns[:, :2] = areas
    gradients = np.zeros(len(edges)), np.zeros(areas.shape), np.zeros(axes.shape)
    jumps, by_jumps = np.zeros((2, len(axes), len(edges), 3))
    torques = np.zeros((len(edges), 3))
    return _fluctuating(
        edges, axes, tables, (turns, halves, frames), (jumps, by_jumps, torques), gradients
    ), *gradients


@_outer
def _fluctuating(
    edges: Floats, axes: Floats, tables: Floats, chain: tuple, sums: tuple, gradients: tuple
) -> float:
    (turns, halves, frames), (jumps, by_jumps, torques), (by_edges, by_areas, by_axes) = (
        chain,
        sums,
        gradients,
    )
    count, total = len(turns), 0.0
    _chain(turns, halves, frames)
    for c in range(len(axes)):
        for backward in range(2):
            for j in range(count):
                for end in range(j, j + 2):
                    q = (frames[end, 0], frames[end, 1], frames[end, 2], frames[end, 3])
                    y = _turned(q, (axes[c, j, 0] / 2, axes[c, j, 1] / 2, axes[c, j, 2] / 2), -1.0)
                    if not backward:
                        for a in range(3):
                            jumps[c, j, a] += y[a]
                            jumps[c, j + 1, a] -= y[a]
                        continue
                    before, after = by_jumps[c, j], by_jumps[c, j + 1]
                    g = (before[0] - after[0], before[1] - after[1], before[2] - after[2])
                    seen = _turned(q, g, 1.0)
                    for a in range(3):
                        torques[end, a] += g[(a + 1) % 3] * y[(a + 2) % 3] - g[(a + 2) % 3] * y[(a + 1) % 3]
                        by_axes[c, j, a] += seen[a] / 2
            if not backward:
                total += _pairs(jumps[c], edges, tables[c], by_jumps[c], by_edges)
    later = (0.0, 0.0, 0.0)
    for j in range(count - 1, -1, -1):
        later = (later[0] + torques[j + 1, 0], later[1] + torques[j + 1, 1], later[2] + torques[j + 1, 2])
        by_areas[j, 0], by_areas[j, 1], _ = _by_turn(turns, halves, frames, j, later)
    return total
