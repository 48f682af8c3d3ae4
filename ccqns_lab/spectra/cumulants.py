"""Gaussian priors on a cumulant along one lag, as mixtures of damped oscillations.

Any bath with Markovian internal dynamics has cumulants of this form. Rates and frequencies here are in
units of the basis's scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.forward.train import Train, sharpen
from ccqns_lab.theory.rules import map_weights

SHAPE_CENTRE = np.log([0.6, 0.8, 1.0, 0.1])
SHAPE_WIDTH = np.array([1.0, 0.8, 2.0, 0.8])
"""The normal prior on the `shape` of `tuned_covariance`."""

_RATE_SPREAD = np.linspace(-2, 2, 7)
_FREQUENCY_SPREAD = np.linspace(0.02, 2.5, 11)
_NEGLIGIBLE = 1e-4

_OUTER_POLES = (8.0, 3.0, 0.4, 0.15, 0.05, 0.015)
_BLOCK = 4096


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

    def kernels(self, train: Train, brackets: Sequence[str]) -> list[Floats]:
        """What each basis function of these cumulants, all of one order, adds to the map's logarithm.

        The shape is (12, size) at second order and (12, size²) at third, where the lags are t1 − t2 and
        t2 − t3. The 12 are the flattened rows x, y, z by the columns x, y, z, 1. A cumulant with m
        commutators is iᵐ times its expansion, whose coefficients are then real.
        """
        order = len(brackets[0]) + 1
        overlaps = self._overlaps(train, order).reshape(3**order, -1) * (train.step * train.stretch)
        weights = [(map_weights(each) * 1j ** each.count("-")).real for each in brackets]
        return [each[..., 1:, [1, 2, 3, 0]].reshape(-1, 12).T @ overlaps for each in weights]

    def _overlaps(self, train: Train, order: int) -> Floats:
        """Σ_t y_a(t) (f_j ∗ y_b)(t), or the same with a third factor from later times. Axes come first."""
        control = np.ascontiguousarray(sharpen(train.control).T)
        size, count = len(self.poles), len(control)
        earlier = _convolve(control, self.poles, train.step)
        if order == 2:
            return control.T @ earlier.reshape(count, -1)
        later = _convolve(control[::-1].copy(), self.poles, train.step)[::-1]
        total = np.zeros((3 * size, 9 * size))
        for first in range(0, count, _BLOCK):
            block = slice(first, first + _BLOCK)
            pairs = control[block, :, None, None] * earlier[block, None]
            total += later[block].reshape(-1, 3 * size).T @ pairs.reshape(-1, 9 * size)
        return total.reshape(3, size, 3, 3, size).transpose(0, 2, 3, 1, 4)


@njit(cache=True, fastmath=True, nogil=True)
def _convolve(control: Floats, poles: Floats, step: float) -> Floats:
    """∫₀ᵗ f_i(τ) y(t − τ) dτ by the trapezoidal rule, through a cascade of all-pass filters. (n, 3, size)."""
    convolved = np.empty((len(control), 3, len(poles)))
    gain = step / (2 + poles * step)
    root = np.sqrt(2 * poles)
    state = np.zeros((len(poles), 3))
    signal = np.empty(3)
    for time in range(len(control)):
        signal[:] = control[time]
        for index in range(len(poles)):
            for axis in range(3):
                change = gain[index] * (signal[axis] - poles[index] * state[index, axis])
                low_pass = state[index, axis] + change
                state[index, axis] = low_pass + change
                convolved[time, axis, index] = root[index] * low_pass
                signal[axis] = 2 * poles[index] * low_pass - signal[axis]
    return convolved
