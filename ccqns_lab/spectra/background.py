"""The smooth background: a spline of log S, and a family of priors on its smoothness."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.cells import Cells

_NODE_SPACING = 0.25
_MOST_NODES = 44
_TAIL_NODES = np.array([0.35, 0.9, 1.8, 3.0])

_CORNERS = 5
_LENGTHS = (0.6, 1.2, 2.4)
_AMPLITUDES = (0.1, 0.3, 1.0, 3.0)
_LEVEL_STD, _SLOPE_STD, _ROUGHNESS = 3.0, 1.0, 1e-3

_SMOOTHNESSES = list(product(range(_CORNERS), (1, 2), _LENGTHS, _AMPLITUDES))
ANY_SMOOTHNESS = np.arange(len(_SMOOTHNESSES))
STIFF = np.flatnonzero([length > 2 and amplitude <= 1 for *_, length, amplitude in _SMOOTHNESSES])
"""The priors under which the background cannot bend into a bump."""
FIRST_SMOOTHNESS = _SMOOTHNESSES.index((_CORNERS // 2, 1, 2.4, 1.0))


@dataclass(frozen=True, eq=False)
class Background:
    """log S as a cubic spline through nodes in asinh(ω/scale): linear near 0, logarithmic above.

    Past the last node S is constant.
    """

    scale: float
    nodes: Floats

    @classmethod
    def covering(cls, cells: Cells) -> Background:
        scale = min(cells.resolution, cells.top / 8)
        end = np.arcsinh(cells.top / scale)
        inside = np.linspace(0, end, min(int(end / _NODE_SPACING) + 2, _MOST_NODES))
        return cls(scale, np.append(inside, end + _TAIL_NODES))

    def basis(self, omega: Floats) -> Floats:
        """log S(ω) = basis @ (log S at the nodes), shape (n, nodes)."""
        return self._spline(np.minimum(np.arcsinh(np.abs(omega) / self.scale), self.nodes[-1]))

    def dispersion(self, omega: Floats, log_values: Floats) -> tuple[Floats, Floats]:
        """Im S̃(ω) = −(2ω/π)∫₀^∞ (S(ν) − S(ω))/(ω² − ν²) dν, and its derivatives by the node values."""
        # The odd count of steps keeps the sample points off any regular grid of ω.
        edges = self.scale * np.sinh(np.linspace(0, self.nodes[-1] + 5, 797))
        nu = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)
        weights = -2 / np.pi * omega[:, None] * np.diff(edges) / (omega[:, None] ** 2 - nu**2)
        there, here = self.basis(nu), self.basis(omega)
        at_nu, at_omega = np.exp(there @ log_values), np.exp(here @ log_values) * weights.sum(axis=1)
        return weights @ at_nu - at_omega, (weights * at_nu) @ there - at_omega[:, None] * here

    @cached_property
    def priors(self) -> tuple[Floats, Floats]:
        """Precision matrices of the node values, one for each smoothness, and their log determinants.

        Each is a power law above a corner, times a Matérn-5/2 process in the same coordinate. Below the
        corner the spectrum levels off, with or without a cusp at 0.
        """
        omega = self.scale * np.sinh(self.nodes)
        top = omega[-len(_TAIL_NODES) - 1]
        covariances = []
        for corner, power in product(np.geomspace(self.scale / 2, top / 3, _CORNERS), (1, 2)):
            place = np.log1p((omega / corner) ** power) / power
            centred = place - np.interp(top / 3, omega, place)
            trend = _LEVEL_STD**2 + _SLOPE_STD**2 * np.outer(centred, centred)
            trend += _ROUGHNESS**2 * np.eye(len(place))
            for length in _LENGTHS:
                gap = np.sqrt(5) * np.abs(place[:, None] - place) / length
                matern = (1 + gap + gap**2 / 3) * np.exp(-gap)
                covariances += [trend + amplitude**2 * matern for amplitude in _AMPLITUDES]
        stacked = np.stack(covariances)
        return np.linalg.inv(stacked), -np.linalg.slogdet(stacked)[1]

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.nodes, np.eye(len(self.nodes)), bc_type=("not-a-knot", "natural"))
