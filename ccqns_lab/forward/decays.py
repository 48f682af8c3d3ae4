"""Filters of evenly spaced π pulses, with finite cosine pulses and all harmonics.

With spacing τ, x = ωτ and Σ(x) = Σ_j (−1)^j e^{i(j + ½)x},

    iω F_z = E(x) − 2p(ω)Σ(x),    E = (−1)^N e^{iNx} − 1 + 2Σ,

where p is what a pulse's width takes from its edge. During a pulse the noise also points across z, and
that part harms the stored state if the pulse turns about the state's own axis.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
from scipy import fft
from scipy.integrate import cumulative_trapezoid

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.spectra.cells import Cells

_SAMPLES_PER_FRINGE = 12
_XY8 = (1, 1j, 1, 1j, 1j, 1, 1j, 1)
# Each pulse's axis as a complex number, the stored state being along 1.
_AXES: dict[str, tuple[complex, ...]] = {
    "cp": (1j,),
    "xy": (1, 1j),
    "xy4": (1, 1j),
    "xy8": _XY8,
    "xy16": (*_XY8, *(-axis for axis in _XY8)),
}


def decay_kernel(points: Sequence[DecayPoint], cells: Cells) -> Floats:
    """K of shape (points, cells), such that each coherence is exp(−K @ S)."""
    kernel = np.zeros((len(points), len(cells.widths)))
    curves = defaultdict(list)
    for index, point in enumerate(points):
        if point.total > 0:
            curves[point.pulses, point.family].append(index)
    for (pulses, family), indices in curves.items():
        x, cumulatives = _cumulatives(pulses, family)
        for index in indices:
            kernel[index] = _weights(points[index], x, cumulatives, cells)
    return kernel * (2 / np.pi)


def _weights(point: DecayPoint, x: Floats, cumulatives: Floats, cells: Cells) -> Floats:
    """∫|F|² dω over each cell."""
    spacing = point.total / max(point.pulses, 1)
    edges = cells.edges * spacing
    outside = np.maximum(edges, x[-1])
    beyond = np.pi * max(point.pulses, 1) - cumulatives[0, -1]
    weights = np.diff(np.interp(edges, x, cumulatives[0]) + beyond * (1 - x[-1] / outside))
    remainder = np.pi * max(point.pulses, 1) - weights.sum()
    if point.pulses and point.pulse_width:
        cross, along, across = (
            np.diff(np.interp(edges, x, row) * outside / x[-1]) for row in cumulatives[1:]
        )
        angles, *shapes = _pulse_shapes()
        loss, tilt = (np.interp(cells.centres * point.pulse_width, angles, shape) for shape in shapes)
        weights += 4 * loss * (loss * along - cross) / (cells.centres * spacing) ** 2
        weights += (tilt * point.pulse_width / spacing) ** 2 * across
        remainder *= (1 - loss[-1]) ** 2
    weights[-1] += remainder
    return np.maximum(weights, 0) * spacing


@lru_cache(maxsize=8)
def _cumulatives(pulses: int, family: str) -> tuple[Floats, Floats]:
    """x, and the integrals up to it of |E|²/x², Re(E*Σ), |Σ|² and the like sum across z."""
    size = fft.next_fast_len(2 * _SAMPLES_PER_FRINGE * max(pulses, 16))
    # Every term has the period 4π, so edges and pulses sit on a grid of half spacings.
    signs = (-1.0) ** np.arange(pulses)
    ends, along, across = np.zeros((3, size))
    ends[[0, 2 * max(pulses, 1)]] = -1, (-1) ** pulses
    along[1 : 2 * pulses : 2] = signs
    axes = np.resize(_AXES.get(family, (1,)), pulses)
    # A pulse about the state's own axis tips z across it, on a side that every such pulse reverses.
    across[1 : 2 * pulses : 2] = axes.real * (-1.0) ** np.cumsum(np.abs(axes.real))
    ends, along, across = fft.fft([ends, along, across])
    edge = ends + 2 * along
    terms = np.stack([np.abs(edge) ** 2, (edge.conj() * along).real, np.abs(along) ** 2, np.abs(across) ** 2])
    terms = np.tile(terms, int(np.clip(2048 // max(pulses, 1), 2, 16)))
    x = 4 * np.pi / size * np.arange(terms.shape[1])
    terms[0, 1:] /= x[1:] ** 2
    terms[0, 0] = float(pulses == 0)
    return x, cumulative_trapezoid(terms, x, initial=0)


@cache
def _pulse_shapes() -> tuple[Floats, Floats, Floats]:
    """ω·width, and there p and the transform of sin φ over the width, for a cosine π pulse."""
    nodes, weights = np.polynomial.legendre.leggauss(96)
    time, weights = nodes / 2, weights / 2
    angle = np.pi * (time + 0.5) + np.sin(2 * np.pi * time) / 2
    rate = np.pi * (1 + np.cos(2 * np.pi * time))
    advance = np.append(0, np.geomspace(1e-4, 150, 2000))
    waves = np.cos(np.outer(advance, time))
    return advance, (1 - waves) @ (weights * rate * np.sin(angle) / 2), waves @ (weights * np.sin(angle))
