"""The smooth background: a spline of log S, and a family of priors on its smoothness."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component, dispersive_part
from ccqns_lab.spectra.priors import LOG_STEP, Prior

_NODE_SPACING = 0.25
_MOST_NODES = 44
_TAIL_NODES = np.array([0.35, 0.9, 1.8, 3.0])
# exp() of a wild trial step must stay finite.
_LARGEST_LOG = 60.0
_HILBERT_STEP = 0.02

_CORNERS = 5
_LENGTHS = (0.6, 1.2, 2.4)
_AMPLITUDES = (0.1, 0.3, 1.0, 3.0)
_LEVEL_STD, _SLOPE_STD, _ROUGHNESS = 3.0, 1.0, 1e-3
# Over a record's many decades one power law would be known so well that a white floor were pulled back to it.
# So past this span in log ω the slope may change for good, at these multiples of the pivot.
_MANY_DECADES, _KNEES, _KNEE_STD = 18.0, (0.03, 1.0, 10.0), 0.5
# Noise that rises with the frequency, up to the pulses' own, cannot be told from their loss. Real dephasing
# mostly ends in a floor. So this share of the prior has about no slope at these multiples of the last knee.
_HAS_FLOOR, _FLOOR_SLOPE, _FLOOR = 0.7, 0.12, np.array([0.4, 1.2, 4.0])
_SMOOTHNESSES = list(product(range(_CORNERS), (1, 2), _LENGTHS, _AMPLITUDES))
_STRONGLY_SMOOTH = np.array([length > 2 and amplitude <= 1 for *_, length, amplitude in _SMOOTHNESSES])
_SUPPLE = _SMOOTHNESSES.index((0, 1, 1.2, 1.0))
_FIRST_SMOOTHNESS = _SMOOTHNESSES.index((_CORNERS // 2, 1, 2.4, 1.0))


@dataclass(frozen=True, eq=False)
class Spline:
    """A cubic spline through nodes in asinh(ω/scale): linear near 0, logarithmic above, then constant."""

    scale: float
    nodes: Floats

    @classmethod
    def covering(cls, bins: FrequencyBins) -> Spline:
        scale = min(bins.resolution, bins.top / 8)
        end = np.arcsinh(bins.top / scale)
        inside = np.linspace(0, end, min(int(end / _NODE_SPACING) + 2, _MOST_NODES))
        return cls(scale, np.append(inside, end + _TAIL_NODES))

    @property
    def omega(self) -> Floats:
        return self.scale * np.sinh(self.nodes)

    def basis(self, omega: Floats) -> Floats:
        """Takes the values at the nodes to those at these frequencies, shape (n, nodes)."""
        return self._cubic(np.minimum(np.arcsinh(np.abs(omega) / self.scale), self.nodes[-1]))

    @cached_property
    def _cubic(self) -> CubicSpline:
        return CubicSpline(self.nodes, np.eye(len(self.nodes)), bc_type=("not-a-knot", "natural"))


@dataclass(frozen=True, eq=False)
class Background(Component):
    """A component whose parameters are log S at the spline's nodes.

    Attributes:
        level: The size of the spectrum that the prior expects at the frequency `pivot`.
        free_knees: Frequencies at which its slope may change for good, as where a power law meets a floor.
        is_strongly_smooth: Allow only the priors under which the background cannot bend into a bump.
    """

    spline: Spline
    channel: Channel = DEPHASING
    level: float = 1.0
    pivot: float = 1.0
    is_strongly_smooth: bool = False
    free_knees: tuple[float, ...] = ()
    rank = 1

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.channel.name}.log_level{index}" for index in range(len(self.spline.nodes)))

    @cached_property
    def prior(self) -> Prior:
        family = _smoothness_family(self.spline, self.pivot, self.free_knees)
        is_smooth = np.resize(_STRONGLY_SMOOTH, len(family.log_norms))
        log_norms = np.where(is_smooth | (not self.is_strongly_smooth), family.log_norms, -np.inf)
        return replace(family, names=self.names, means=family.means + np.log(self.level), log_norms=log_norms)

    def priors(self) -> tuple[Prior]:
        return (self.prior,)

    @property
    def weak_precision(self) -> Floats:
        """That of a prior under which neighbouring octaves say little of each other."""
        return self.prior.precisions[_SUPPLE]

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        basis = _basis_on(self.spline, bins)
        spectrum = np.exp(np.minimum(basis @ values, _LARGEST_LOG))
        return spectrum, spectrum[:, None] * basis

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        spline = self.spline
        grid = spline.scale * np.sinh(np.arange(0, spline.nodes[-1] + _HILBERT_STEP, _HILBERT_STEP))
        here, there = spline.basis(omega), spline.basis(grid)
        real, sampled = np.exp(here @ values), np.exp(there @ values)
        imaginary = dispersive_part(grid, np.column_stack([sampled, sampled[:, None] * there]), omega)
        return real + 1j * imaginary[:, 0], real[:, None] * here + 1j * imaginary[:, 1:]


@lru_cache(maxsize=8)
def _basis_on(spline: Spline, bins: FrequencyBins) -> Floats:
    return spline.basis(bins.centres)


@lru_cache(maxsize=8)
def _smoothness_family(spline: Spline, pivot: float, free_knees: tuple[float, ...]) -> Prior:
    """Power laws above a corner, times Matérn-5/2 processes in the same coordinate.

    Below the corner the spectrum levels off, with or without a cusp at 0.
    """
    omega = spline.omega
    covariances, knees = (
        [],
        (*free_knees, *[knee * pivot for knee in _KNEES] * bool(spline.nodes[-1] > _MANY_DECADES)),
    )
    for corner, power in product(np.geomspace(spline.scale / 2, max(pivot, spline.scale), _CORNERS), (1, 2)):
        place = np.log1p((omega / corner) ** power) / power
        centred = place - np.interp(pivot, omega, place)
        trend = _LEVEL_STD**2 + _SLOPE_STD**2 * np.outer(centred, centred)
        trend += _ROUGHNESS**2 * np.eye(len(place))
        for knee in knees:
            trend += _KNEE_STD**2 * np.outer(bend := np.log1p(omega / knee), bend)
        for length in _LENGTHS:
            gap = np.sqrt(5) * np.abs(place[:, None] - place) / length
            matern = (1 + gap + gap**2 / 3) * np.exp(-gap)
            covariances += [trend + amplitude**2 * matern for amplitude in _AMPLITUDES]
    odds = np.full(len(covariances), 1 / len(covariances))
    if free_knees:
        slopes = np.diff(spline.basis(free_knees[-1] * _FLOOR), axis=0) / np.diff(np.log(_FLOOR))[:, None]
        covariances += [_given(covariance, slopes, _FLOOR_SLOPE) for covariance in covariances]
        odds = np.outer([1 - _HAS_FLOOR, _HAS_FLOOR], odds).ravel()
    return Prior.mixture(
        [""] * len(omega),
        0.0,
        covariances,
        odds,
        step=LOG_STEP,
        first=len(odds) - len(_SMOOTHNESSES) + _FIRST_SMOOTHNESS,
    )


def _given(covariance: Floats, readout: Floats, std: float) -> Floats:
    """The covariance once readout·x is known to be 0 within this error."""
    shared = readout @ covariance
    return covariance - shared.T @ np.linalg.solve(shared @ readout.T + std**2 * np.eye(len(readout)), shared)
