"""The Kramers–Kronig transform, and the interpolant that carries it over to a sampled spectrum."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.interpolate import PchipInterpolator

from ccqns_lab.core.arrays import Floats

Part = Literal["re", "im"]

_STEPS_PER_INTERVAL = 12
_TAIL = np.geomspace(0.03, 1e5, 160)
_SHORTEST_TAIL, _LONGEST_TAIL = 0.25, 10.0


def hilbert_matrix(grid: Floats, at: Floats, parity: int = 1) -> Floats:
    """Takes f on the grid to (1/π) P∫ f(ν)/(ω − ν) dν at each ω in `at`, over both signs of ν.

    It is exact for an f that is linear between the points, even or odd as `parity` says, and zero from the
    last point on. The grid starts at 0.
    """
    total, step = np.zeros((len(at), len(grid))), np.diff(grid)
    for side, sign in ((1, 1), (-1, -parity)):
        distance = side * at[:, None] - grid
        # At a grid point the logarithms of the two neighbouring steps diverge, and cancel.
        logs = -np.diff(np.log(np.where(distance == 0, 1, np.abs(distance))), axis=1)
        before, after = distance[:, :-1] / step, distance[:, 1:] / step
        far = np.abs(after) > 2
        logs[far] = np.log1p(1 / after[far])
        total[:, :-1] += sign * (1 - after * logs)
        total[:, 1:] += sign * (before * logs - 1)
    total[:, -1] = 0
    return total / np.pi


def conjugate_part(
    omega: Floats,
    values: Floats,
    at: Floats,
    *,
    parity: int = 1,
    source: Part = "re",
    tail: float | None = None,
) -> tuple[Floats, Floats]:
    """The other part of a causal spectrum at `at`, and its Jacobian in `values`.

    Im S̃(ω) = −(1/π) P∫ Re S̃(ν)/(ω − ν) dν, and Re S̃ − Re S̃(∞) is the same integral of −Im S̃.

    Args:
        omega: Rising frequencies from 0 or above, at least two.
        values: The source part there.
        parity: 1 if the source part is even, −1 if it is odd.
        tail: The decay scale ω_t of a real part beyond the last sample. By default it follows the last two.
    """
    edges = np.union1d(0.0, omega)
    inside = np.linspace(edges[:-1], edges[1:], _STEPS_PER_INTERVAL, endpoint=False, axis=1).ravel()
    grid = np.concatenate([inside, omega[-1:], omega[-1] + (omega[-1] - omega[-2]) * _TAIL])
    transform = hilbert_matrix(grid, at, parity) * (-1 if source == "re" else 1)
    return _linearised(lambda each: transform @ _splice(omega, each, grid, parity, source, tail), values)


def interpolant(
    omega: Floats, values: Floats, at: Floats, *, parity: int = 1, source: Part = "re"
) -> tuple[Floats, Floats]:
    """The spliced interpolant S_int at `at` ≥ 0, and its Jacobian in `values`."""
    return _linearised(lambda each: _splice(omega, each, at, parity, source, None), values)


def tail_scale(omega: Floats, values: Floats) -> Floats:
    """ω_t of the exponential through the last two samples, within bounds that a flat or noisy end needs."""
    step = omega[-1] - omega[-2]
    ratio = np.divide(values[-2], values[-1], out=np.zeros_like(values[-1]), where=values[-1] != 0)
    rate = np.log(np.where(ratio > 0, ratio, np.inf)) / step
    return 1 / np.clip(rate, 1 / (_LONGEST_TAIL * omega[-1]), 1 / (_SHORTEST_TAIL * step))


def _splice(
    omega: Floats, values: Floats, at: Floats, parity: int, source: Part, tail: float | None
) -> Floats:
    """Shape-preserving cubics on the mirrored nodes, then a tail. Each column of `values` is one spectrum."""
    positive, last = omega > 0, omega[-1]
    nodes = np.concatenate([-omega[positive][::-1], omega])
    kept = values if parity > 0 else values * positive[:, None]
    inside = PchipInterpolator(nodes, np.concatenate([parity * values[positive][::-1], kept]))
    beyond = np.maximum(at, last)[:, None]
    if source == "re":
        fall = np.exp((last - beyond) / (tail or tail_scale(omega, values)))
    else:
        # Far from its weight, a dispersive part falls as a power.
        fall = (last / beyond) ** (1 if parity < 0 else 2)
    return inside(np.minimum(at, last)) * fall


def _linearised(function: Callable[[Floats], Floats], values: Floats) -> tuple[Floats, Floats]:
    count, step = len(values), 1e-6 * (np.abs(values).max() or 1.0)
    shifts = step * np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
    results = function(values[:, None] + shifts)
    return results[:, 0], (results[:, 1 : count + 1] - results[:, count + 1 :]) / (2 * step)
