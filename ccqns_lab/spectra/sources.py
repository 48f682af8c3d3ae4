"""Components that each stand for one physical cause of dephasing.

The first parameter of each is its strength: about what it adds to the exponent of an echo of length `time`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component, with_slopes
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.spectra.telegraph import after_flips

# Flux and charge noise are reported with exponents from about 0.7 to 1.4, and most often near 1.
_EXPONENT_STDS, _EXPONENTS = np.array([0.2, 0.01]), (0.6, 1.6)
# In ωT. An echo reads 1/f^α as it reads the 1/f that crosses it here, to 3% for α from 0.8 to 1.2.
_ECHO_PIVOT = 3.6
_RATE_STD, _BUMP_WIDTH = 3.0, 0.7  # In log ω.


class Belief(NamedTuple):
    """A positive quantity, and the standard deviation of its logarithm."""

    value: float
    log_std: float
    is_fact: bool = False


USUAL_LINEWIDTH, USUAL_SHIFT = Belief(2e6 * np.pi, 1.2), Belief(1e6 * np.pi, 1.2)
"""Readout resonators have κ/2π and 2χ/2π within about a decade of 1 MHz."""


@dataclass(frozen=True, eq=False)
class Source(Component):
    """A smooth spectrum, whose name is its kind in a diagnosis."""

    time: float
    is_numbered = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for prior in self.priors() for name in prior.names)

    def priors(self) -> Iterator[Prior]:
        # No source adds much more than 1 to the exponent at T2.
        yield Prior.mixture(["strength"], 0, 1.0, 1, step=0.5, lower=0)

    def density(self, values: Floats, omega: Floats) -> Floats:
        raise NotImplementedError

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        # An echo's filter rises as ω² across the first bin, and so reads 1/ω at two thirds of it.
        omega = np.append(2 / 3 * bins.edges[1], bins.centres[1:])
        return with_slopes(lambda at: self.density(at, omega), values)


class White(Source):
    name = "white"

    def density(self, values: Floats, omega: Floats) -> Floats:
        return np.full(len(omega), values[0] / (2 * self.time))


class OneOverF(Source):
    """With the exponent 1, S = a/ω leaves an echo exp(−(2 ln 2/π)·a·T²)."""

    name = "one_over_f"

    def priors(self) -> Iterator[Prior]:
        yield from super().priors()
        low, high = _EXPONENTS
        yield Prior.mixture(["exponent"], 1, _EXPONENT_STDS**2, 0.5, step=0.2, lower=low, upper=high)

    def density(self, values: Floats, omega: Floats) -> Floats:
        at_pivot = values[0] * np.pi / (2 * np.log(2) * _ECHO_PIVOT * self.time)
        return at_pivot * (_ECHO_PIVOT / (omega * self.time)) ** values[1]


@dataclass(frozen=True, eq=False)
class Cornered(Source):
    """A source with one rate of its own, which the prior puts within some decades of `rate`."""

    rate: float

    def priors(self) -> Iterator[Prior]:
        yield from super().priors()
        yield _logarithmic("log_rate", Belief(self.rate, _RATE_STD))


class WeakFluctuators(Cornered):
    """Gaussian noise with the correlation variance·exp(−rate·|τ|), as from many weak ones of one rate."""

    name = "fluctuator"

    def variance(self, values: Floats) -> float:
        x = np.exp(values[1]) * self.time
        # The closed form loses its digits for noise that is slow.
        echo = x / 12 - x**2 / 32 if x < 0.01 else (x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)) / x**2
        return float(values[0] / (4 * echo * self.time**2))

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        def means(at: Floats) -> Floats:
            return 2 * self.variance(at) * np.diff(np.arctan(bins.edges / np.exp(at[1]))) / bins.widths

        return with_slopes(means, values)


class Bump(Cornered):
    """Noise of no known cause, over about two octaves. Its strength is that of white noise of its height."""

    name = "unexplained"

    def density(self, values: Floats, omega: Floats) -> Floats:
        return values[0] / (2 * self.time) * np.exp(-(((np.log(omega) - values[1]) / _BUMP_WIDTH) ** 2) / 2)


@dataclass(frozen=True, eq=False)
class Photons(Source):
    """Thermal photons in a resonator of linewidth κ, each of which shifts the qubit by 2χ.

    They come and go at the rates κn̄(n + 1) and κ(n̄ + 1)n. The coherence on n photons stays geometric in n,
    as (u/v)ⁿ/v, and u and v follow a linear equation. So ideal π pulses have an exact answer at any n̄.
    """

    linewidth: Belief = USUAL_LINEWIDTH
    shift: Belief = USUAL_SHIFT
    name, is_gaussian = "photons", False

    def priors(self) -> Iterator[Prior]:
        yield from super().priors()
        yield _logarithmic("log_linewidth", self.linewidth)
        yield _logarithmic("log_shift", self.shift)

    def parameters(self, values: Floats) -> tuple[float, float, float]:
        """n̄, κ and 2χ. Few photons dephase at the rate n̄κ(2χ)²/(κ² + (2χ)²), which is the strength."""
        kappa, shift = np.exp(values[1:])
        few = values[0] / self.time * (kappa**2 + shift**2) / (kappa * shift**2)
        # Weakly coupled photons dephase by their variance n̄(n̄ + 1), which keeps the strength in proportion.
        return float(2 * few / (1 + np.sqrt(1 + 4 * max(few, 0)))), float(kappa), float(shift)

    def density(self, values: Floats, omega: Floats) -> Floats:
        """The spectrum that a spin lock reads. It is wider than their PSD, as a photon detunes the drive."""
        number, kappa, shift = self.parameters(values)
        return number * (number + 1) * kappa * shift**2 / (2 * (kappa**2 + shift**2 + omega**2))

    def under_drive(self, values: Floats, omega: Floats) -> Floats:
        return self.density(values, omega)

    def exact_coherence(self, values: Floats, pulses: np.ndarray, total: Floats) -> Floats:
        """The modulus, as the mean shift is part of the detuning."""
        number, kappa, shift = self.parameters(values)
        start = np.array([number, number + 1])
        generator = kappa * np.array([[-number - 1, number]] * 2) + np.diag([1j * shift, 0])
        with np.errstate(all="ignore"):
            u, v = after_flips(generator, start, pulses, total).T
            return np.nan_to_num(1 / np.abs(v - u))


def _logarithmic(name: str, belief: Belief) -> Prior:
    mean, reach = np.log(belief.value), 5 * belief.log_std
    return Prior.mixture([name], mean, belief.log_std**2, 1, step=0.7, lower=mean - reach, upper=mean + reach)
