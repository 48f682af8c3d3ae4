"""A basis for a cumulant along one time lag, and Gaussian priors on it that mix damped oscillations.

Any bath with Markovian internal dynamics has cumulants of this form. The priors' rates and
frequencies are in units of the basis's scale.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ccqns_lab.core.arrays import Complexes, Floats

SHAPE_CENTRE = np.log([0.6, 0.8, 1.0, 0.1])
SHAPE_WIDTH = np.array([1.0, 0.8, 2.0, 0.8])
"""The normal prior on the `shape` of `tuned_covariance`."""

_RATE_SPREAD = np.linspace(-2, 2, 7)
_FREQUENCY_SPREAD = np.linspace(0.02, 2.5, 11)
_NEGLIGIBLE = 1e-4

_OUTER_POLES = (8.0, 3.0, 0.4, 0.15, 0.05, 0.015)


def tuned_covariance(basis: LagBasis, shape: Floats, *, sine: bool = False) -> Floats:
    """A plain decay and an oscillation at the same rate, over a broad mixture around them.

    `shape` holds the logs of the rate, the frequency, the oscillation's weight and the mixture's weight.
    With `sine`, every function vanishes at zero lag.
    """
    rate, frequency, oscillating, broad = np.exp(shape)
    modes = np.array([rate * (1 + 1e-3j), rate + 1j * frequency])
    reach = np.hypot(rate, frequency * oscillating / (1 + oscillating))
    narrow = _mixture(basis, modes, np.array([1, oscillating]), sine)
    return (narrow + broad * broad_covariance(basis, rate, reach, sine=sine)) / (1 + broad)


def shape_starts(frequencies: int) -> Floats:
    """Shapes that scan the band, as the evidence can have a peak at each frequency."""
    scanned = np.linspace(0, 2, frequencies + 1)[1:]
    return np.log([(rate, frequency, 1.0, 0.3) for rate in (0.15, 0.6) for frequency in scanned])


def broad_covariance(
    basis: LagBasis, rate: float = 0.67, frequency: float = 1.0, *, sine: bool = False
) -> Floats:
    """A mixture of modes with rates within a factor of about 2 of `rate`, up to about `frequency`."""
    modes = rate * 2 ** _RATE_SPREAD[:, None] + 1j * frequency * _FREQUENCY_SPREAD
    weights = np.exp(-(_RATE_SPREAD[:, None] ** 2 + _FREQUENCY_SPREAD**2) / 2)
    return _mixture(basis, modes.ravel(), weights.ravel(), sine)


def root_of(covariance: Floats) -> Floats:
    """A thin R with R Rᵀ = covariance, but for negligible directions. The largest comes first."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > _NEGLIGIBLE * variances[-1]
    return (axes[:, kept] * np.sqrt(variances[kept]))[:, ::-1]


def _mixture(basis: LagBasis, modes: Complexes, weights: Floats, sine: bool) -> Floats:
    """The covariance has unit trace."""
    shapes = basis.laplace(modes * basis.scale)
    if sine:
        shapes = shapes.imag.astype(complex)
    shapes *= np.sqrt(weights / weights.sum()) / np.linalg.norm(shapes, axis=0)
    return (shapes @ shapes.conj().T).real


@dataclass(frozen=True, eq=False)
class LagBasis:
    """Orthonormal functions f_i(τ) on τ ≥ 0: Laguerre functions, with a few faster and slower decays.

    Their transforms are rational, so every expansion is causal, with the 1/ω tails that time ordering gives.

    Attributes:
        scale: The frequency in rad/s around which the basis resolves most.
        poles: The decay rate that each function adds.
    """

    scale: float
    poles: Floats

    @classmethod
    def around(cls, scale: float, size: int) -> LagBasis:
        return cls(scale, scale * np.append(np.ones(size - len(_OUTER_POLES)), _OUTER_POLES))

    def laplace(self, rate: ArrayLike) -> Complexes:
        """∫f_i(τ) e^{−rate·τ} dτ, shape (size, n). These are also the coefficients of e^{−rate·τ}."""
        rate, poles = np.asarray(rate, dtype=complex), self.poles[:, None]
        all_pass = np.cumprod((poles - rate) / (poles + rate), axis=0)
        return np.sqrt(2 * poles) / (poles + rate) * np.vstack([np.ones(rate.shape), all_pass[:-1]])

    def spectrum(self, omega: ArrayLike) -> Complexes:
        """The time-ordered spectrum of each function, shape (size, n)."""
        return self.laplace(1j * np.asarray(omega))
