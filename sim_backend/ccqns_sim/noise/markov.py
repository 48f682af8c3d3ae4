"""Noise driven by a Markov process, which can be solved without sampling."""

import math
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_sim.noise.source import NonNegative, Positive, Source

MAX_LEVELS = 256
"""The most eigenfunctions, over all processes together, with which solving beats sampling."""

_TRUNCATION = 1e-6


class Ladder(NamedTuple):
    """A process in the orthonormal eigenfunctions of its generator, the first being the constant.

    Attributes:
        rates: How fast each eigenfunction decays, in 1/s.
        value: The matrix that multiplies by B − ⟨B⟩, in rad/s.
    """

    rates: Floats
    value: Floats


class Markov(Source):
    """A process whose correlation is variance·exp(−rate·|τ|)."""

    @property
    def variance(self) -> float:
        raise NotImplementedError

    @property
    def rate(self) -> float:
        raise NotImplementedError

    def ladder(self, duration: float, gain: float) -> Ladder:
        """Enough levels for a qubit that turns at gain·B for this long; past MAX_LEVELS, not enough."""
        raise NotImplementedError

    def spectrum(self, omega: Floats) -> Complexes:
        return np.asarray(2 * self.variance / (self.rate + 1j * omega), dtype=complex)

    def landmarks(self) -> Floats:
        return self.rate * np.geomspace(1e-2, 1e8, 201)


class Lorentzian(Markov):
    """Gaussian (Ornstein–Uhlenbeck) noise with the density level/(1 + (f/cutoff)²)."""

    kind: Literal["lorentzian"] = "lorentzian"
    level_per_s: NonNegative
    cutoff_hz: Positive

    @property
    def variance(self) -> float:
        return self.level_per_s * self.rate / 2

    @property
    def rate(self) -> float:
        return math.tau * self.cutoff_hz

    def ladder(self, duration: float, gain: float) -> Ladder:
        # Level n is reached n times upward and n times downward, within the duration or its own lifetime.
        levels = np.arange(1, MAX_LEVELS + 2)
        dwell = np.minimum(duration / (2 * levels - 1), 1 / (levels * self.rate)) * np.minimum(
            duration / (2 * levels), 1 / (levels * self.rate)
        )
        reach = np.cumsum(np.log(gain**2 * self.variance * levels * dwell + 1e-300))
        needed = reach + math.log1p(self.rate * duration) > math.log(_TRUNCATION)
        index = np.arange(2 + needed.sum())
        return Ladder(self.rate * index, _tridiagonal(0.0 * index, np.sqrt(self.variance * index[1:])))


class NonGaussian(Markov):
    """A process with a mean of its own, which `centered` removes."""

    rate_per_s: Positive
    centered: bool = True

    def samples(self, rng: np.random.Generator, step: float, shape: tuple[int, int]) -> Floats:
        """B − ⟨B⟩ at times `step` apart down the first axis, in independent columns."""
        raise NotImplementedError


class SquaredOU(NonGaussian):
    """B = β², where β is Gaussian with ⟨β(τ)β(0)⟩ = variance·exp(−rate·|τ|)."""

    kind: Literal["squared_ou"] = "squared_ou"
    variance_rad_per_s: NonNegative

    @property
    def mean(self) -> float:
        return 0.0 if self.centered else self.variance_rad_per_s

    @property
    def variance(self) -> float:
        return 2 * self.variance_rad_per_s**2

    @property
    def rate(self) -> float:
        return 2 * self.rate_per_s

    def ladder(self, duration: float, gain: float) -> Ladder:
        # The weights of the even Hermite polynomials fall geometrically, as for a driven oscillator.
        phase = gain * self.variance_rad_per_s
        squeeze = np.sqrt(1 + 2j * phase / self.rate_per_s)
        ratio = min(
            abs((squeeze - 1) / (squeeze + 1)), 1 / math.hypot(1, 1 / (2 * phase * duration + 1e-300))
        )
        levels = math.log(_TRUNCATION / (1 + phase * duration)) / min(2 * math.log(ratio + 1e-300), -1e-9)
        order = 2.0 * np.arange(2 + min(int(levels), MAX_LEVELS))
        value = _tridiagonal(2 * order, np.sqrt(order[1:] * (order[1:] - 1)))
        return Ladder(self.rate_per_s * order, self.variance_rad_per_s * value)

    def samples(self, rng: np.random.Generator, step: float, shape: tuple[int, int]) -> Floats:
        from scipy.signal import lfilter

        kept = math.exp(-self.rate_per_s * step)
        kicks = rng.standard_normal(shape)
        kicks[1:] *= math.sqrt(1 - kept**2)
        return self.variance_rad_per_s * (lfilter([1.0], [1.0, -kept], kicks, axis=0) ** 2 - 1)


class Telegraph(NonGaussian):
    """B jumps between ±amplitude. `rate_per_s` is the sum of the rates up and down."""

    kind: Literal["telegraph"] = "telegraph"
    amplitude_rad_per_s: NonNegative
    upper_probability: Annotated[float, Field(gt=0, lt=1)] = 0.5

    @property
    def _offset(self) -> float:
        return self.amplitude_rad_per_s * (2 * self.upper_probability - 1)

    @property
    def mean(self) -> float:
        return 0.0 if self.centered else self._offset

    @property
    def variance(self) -> float:
        return self.amplitude_rad_per_s**2 - self._offset**2

    @property
    def rate(self) -> float:
        return self.rate_per_s

    def ladder(self, duration: float, gain: float) -> Ladder:
        value = _tridiagonal(np.array([0.0, -2 * self._offset]), np.sqrt([self.variance]))
        return Ladder(np.array([0.0, self.rate]), value)

    def samples(self, rng: np.random.Generator, step: float, shape: tuple[int, int]) -> Floats:
        # At the summed rate the fluctuator forgets its state and draws a new one.
        forgets = rng.random(shape) > math.exp(-self.rate * step)
        latest = np.maximum.accumulate(forgets * np.arange(shape[0])[:, None], axis=0)
        upper = np.take_along_axis(rng.random(shape), latest, axis=0) < self.upper_probability
        return self.amplitude_rad_per_s * (2.0 * upper - 1) - self._offset


def _tridiagonal(diagonal: Floats, beside: Floats) -> Floats:
    return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
