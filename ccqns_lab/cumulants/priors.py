"""Gaussian priors on a cumulant along one lag, as mixtures of damped oscillations.

Any bath with Markovian internal dynamics has cumulants of this form. Rates and frequencies here are in
units of the basis's scale.
"""

import numpy as np

from ccqns_lab.arrays import Complexes, Floats
from ccqns_lab.cumulants.basis import LagBasis

SHAPE_CENTRE = np.log([0.6, 0.8, 1.0, 0.1])
SHAPE_WIDTH = np.array([1.0, 0.8, 2.0, 0.8])
"""The normal prior on the `shape` of `tuned_covariance`."""

_RATE_SPREAD = np.linspace(-2, 2, 7)
_FREQUENCY_SPREAD = np.linspace(0.02, 2.5, 11)
_NEGLIGIBLE = 1e-4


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
