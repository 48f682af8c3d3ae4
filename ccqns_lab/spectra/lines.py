"""Narrow lines. Each has a centre, a log FWHM and a log weight, and a mirror image at −centre."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, wofz

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.records import Estimate, Line, Shape
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.priors import Prior

PARAMETERS = ("center", "log_fwhm", "log_weight")
COHERENT: tuple[Shape, ...] = ("tone", "spin")
"""The shapes that are not Gaussian noise. Their spectrum is drawn with a Gaussian profile."""

STRONG_SHAPES: tuple[Shape, ...] = ("gaussian", "tone")
"""What a line that is too narrow to resolve can be, under trains."""

FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_MIRROR = np.array([[1.0], [-1.0]])


def peak_factor(shape: Shape) -> float:
    """A line's height, times its FWHM, over its weight."""
    return float(2 / np.pi if shape == "lorentzian" else FWHM_PER_SIGMA / np.sqrt(2 * np.pi))


@dataclass(frozen=True, eq=False)
class SpectralLine(Component):
    """A component with the three `PARAMETERS`. Only a line that is being fitted needs a prior.

    Attributes:
        slot: Which quasi-random numbers draw it. A line keeps them while others come and go.
    """

    shape: Shape
    channel: Channel = DEPHASING
    prior: Prior | None = None
    slot: int = 0
    name, rank, is_numbered = "line", 5, True

    @property
    def names(self) -> tuple[str, ...]:
        return PARAMETERS

    def priors(self) -> tuple[Prior, ...]:
        return (self.prior,) if self.prior else ()

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        center, fwhm, weight = values[0], np.exp(values[1]), np.exp(values[2])
        width = fwhm / (2 if self.shape == "lorentzian" else FWHM_PER_SIGMA)
        x = (bins.edges - _MIRROR * center) / width
        if self.shape == "lorentzian":
            below, density = np.arctan(x) / np.pi, 1 / (np.pi * (1 + x**2))
        else:
            x = np.clip(x, -9, 9)
            below, density = ndtr(x), np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        cumulative = np.stack([-_MIRROR * density / width, -x * density, below], axis=-1).sum(axis=0)
        jacobian = np.diff(cumulative, axis=0) * (weight / bins.widths)[:, None]
        return jacobian[:, 2], jacobian

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        center, fwhm, weight = values[0], np.exp(values[1]), np.exp(values[2])
        width = fwhm * (0.5 if self.shape == "lorentzian" else np.sqrt(2) / FWHM_PER_SIGMA)
        x = (omega - _MIRROR * center) / width
        if self.shape == "lorentzian":
            value = 1 / (np.pi * (1 + 1j * x))
            slope = -1j * np.pi * value**2
        else:
            value = wofz(-x) / np.sqrt(np.pi)
            # Far out the two terms cancel, and the asymptotic form takes over.
            slope = np.where(np.abs(x) < 1e4, -2 * x * value - 2j / np.pi, -value * x / (x**2 + 1))
        jacobian = np.stack([-_MIRROR * slope / width, -value - x * slope, value], axis=-1)
        jacobian = jacobian.sum(axis=0) * (weight / width)
        return jacobian[:, 2], jacobian

    def estimate(self, values: Floats, covariance: Floats) -> Line:
        center, fwhm, weight = abs(values[0]), *np.exp(values[1:])
        height = peak_factor(self.shape) * weight / fwhm
        jacobian = np.array([[1, 0, 0], [0, fwhm, 0], [0, -height, height], [0, 0, weight]])
        errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
        units = ("rad/s", "rad/s", *(("1/s", "rad/s²") if self.channel.axis else ("1/Hz", "rad")))
        rows = zip((center, fwhm, height, weight), errors, units, strict=True)
        center_, fwhm_, height_, weight_ = (Estimate(float(v), float(e), unit) for v, e, unit in rows)
        return Line(center_, fwhm_, height_, weight_, self.shape, channel=self.channel.name)


@dataclass(frozen=True, eq=False)
class TriggeredTone(SpectralLine):
    """B = A·cos(center·t + phase) from each train's start, as when a run is triggered on the mains.

    Its weight is πA²/2. It gives every shot the same phase, and so takes nothing of the coherence.
    """

    phase_prior: Prior | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*PARAMETERS, "phase")

    def priors(self) -> tuple[Prior, ...]:
        return tuple(prior for prior in (self.prior, self.phase_prior) if prior)

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        spectrum, jacobian = super().on_bins(values, bins)
        return spectrum, np.pad(jacobian, ((0, 0), (0, 1)))

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        spectrum, jacobian = super().causal(values, omega)
        return spectrum, np.pad(jacobian, ((0, 0), (0, 1)))
