"""Gaussian noise that is defined by its spectrum."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import model_validator
from scipy.special import wofz

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_sim.noise.source import Finite, NonNegative, Positive, Source

_LANDMARKS_PER_DECADE = 40
# A jump in a density is drawn as a ramp of this relative width.
_JUMP = 1e-6


class White(Source):
    """The same density at all frequencies."""

    kind: Literal["white"] = "white"
    level_per_s: NonNegative

    def spectrum(self, omega: Floats) -> Complexes:
        return np.full(omega.shape, self.level_per_s, dtype=complex)


class GaussianLine(Source):
    """A Gaussian peak at each of ±center."""

    kind: Literal["gaussian_line"] = "gaussian_line"
    height_per_s: NonNegative
    center_hz: NonNegative
    fwhm_hz: Positive

    @property
    def _center(self) -> float:
        return math.tau * self.center_hz

    @property
    def _width(self) -> float:
        """The distance from the centre at which the peak has fallen to 1/e."""
        return math.pi * self.fwhm_hz / math.sqrt(math.log(2))

    @property
    def highest_peak(self) -> float:
        return self._center + 2 * self._width

    def density(self, omega: Floats) -> Floats:
        return self.height_per_s * np.exp(-(self._offsets(omega) ** 2)).sum(axis=0)

    def spectrum(self, omega: Floats) -> Complexes:
        return self.height_per_s * wofz(-self._offsets(omega)).sum(axis=0)

    def landmarks(self) -> Floats:
        return np.unique(np.maximum(self._center + self._width * np.linspace(-5, 5, 101), 0.0))

    def _offsets(self, omega: Floats) -> Floats:
        return np.stack([omega - self._center, omega + self._center]) / self._width


def check_power_law(exponent: float, low_cutoff_hz: float, high_cutoff_hz: float) -> None:
    if low_cutoff_hz >= high_cutoff_hz:
        raise ValueError(
            f"low_cutoff_hz must lie below high_cutoff_hz ({high_cutoff_hz:g}), but is {low_cutoff_hz:g}"
        )
    if abs(exponent) > 10:
        raise ValueError(f"exponent must lie between -10 and 10, but is {exponent:g}")


class PowerLaw(Source):
    """level·(reference/f)^exponent between the cutoffs; flat below the low one, zero above the high one."""

    kind: Literal["power_law"] = "power_law"
    level_per_s: NonNegative
    reference_hz: Positive
    exponent: Finite = 1.0
    low_cutoff_hz: Positive
    high_cutoff_hz: Positive

    @model_validator(mode="after")
    def _check_cutoffs(self) -> Self:
        check_power_law(self.exponent, self.low_cutoff_hz, self.high_cutoff_hz)
        return self

    @property
    def highest_peak(self) -> float:
        return math.tau * self.high_cutoff_hz if self.exponent < 0 else 0.0

    def density(self, omega: Floats) -> Floats:
        frequency = np.maximum(np.abs(omega) / math.tau, self.low_cutoff_hz)
        law = self.level_per_s * (self.reference_hz / frequency) ** self.exponent
        return np.where(frequency <= self.high_cutoff_hz * (1 + _JUMP / 2), law, 0.0)

    def landmarks(self) -> Floats:
        count = 2 + int(_LANDMARKS_PER_DECADE * math.log10(self.high_cutoff_hz / self.low_cutoff_hz))
        return math.tau * np.geomspace(self.low_cutoff_hz, self.high_cutoff_hz, count)


class Tabulated(Source):
    """Straight lines through the points; flat below the first, zero above the last."""

    kind: Literal["tabulated"] = "tabulated"
    frequency_hz: tuple[NonNegative, ...]
    level_per_s: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        sizes = len(self.frequency_hz), len(self.level_per_s)
        if sizes[0] != sizes[1] or sizes[0] < 2:
            raise ValueError(
                "frequency_hz and level_per_s must have one length, at least 2, "
                f"but have {sizes[0]} and {sizes[1]} entries"
            )
        if (np.diff(self.frequency_hz) <= 0).any():
            raise ValueError("frequency_hz must rise from each entry to the next, but does not")
        return self

    @property
    def highest_peak(self) -> float:
        rises = np.flatnonzero(np.diff(self.level_per_s) > 0)
        return math.tau * self.frequency_hz[rises[-1] + 1] if rises.size else 0.0

    def density(self, omega: Floats) -> Floats:
        return np.interp(np.abs(omega), self.landmarks(), self.level_per_s, right=0.0)

    def landmarks(self) -> Floats:
        return math.tau * np.array(self.frequency_hz)
