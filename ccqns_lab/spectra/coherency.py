"""The cross-spectrum of two axes: their spectra's geometric mean, times a smooth coherency."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ccqns_lab.control.channels import CrossChannel
from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.background import Spline
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.priors import Prior

NODES = 7
# A coherency lies between ±1. Beside a constant part it may bend by these amounts, over these log ω.
_CONSTANT, _BENDS = 0.5, ((0.02, 2.0), (0.3, 2.0), (0.5, 0.8))
_ABSENT, _STEP = 1e-4, 0.5


@dataclass(frozen=True, eq=False)
class Coherency(Component):
    """Re or Im of S_pq/√(S_pp·S_qq). Its parameters are the values at a spline's nodes."""

    channel: CrossChannel = field()
    spline: Spline
    rank = 2

    @classmethod
    def beside(cls, channel: CrossChannel, background: Spline) -> Coherency:
        return cls(channel, Spline(background.scale, np.linspace(0, background.nodes[-3], NODES)))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.channel.name}.coherency{index}" for index in range(NODES))

    @cached_property
    def prior(self) -> Prior:
        """The first member is no coherency at all, and is as likely as all others together."""
        gaps = np.subtract.outer(self.spline.nodes, self.spline.nodes)
        smooth = [_CONSTANT**2 + size**2 * np.exp(-((gaps / length) ** 2) / 2) for size, length in _BENDS]
        covariances = np.array([0 * gaps, *smooth]) + _ABSENT**2 * np.eye(NODES)
        odds = np.array([len(smooth), *[1] * len(smooth)]) / (2 * len(smooth))
        return Prior.mixture(self.names, 0.0, covariances, odds, step=_STEP, first=2)

    def priors(self) -> tuple[Prior]:
        return (self.prior,)

    def density(
        self, values: Floats, part: slice, omega: Floats, *own: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        """This part of S_pq and its Jacobian in all the noise's `values`, from those of S_pp and S_qq."""
        basis, ((first, by_first), (second, by_second)) = self.spline.basis(omega), own
        if self.channel.imaginary:
            # It is odd in ω. Far above the band it would only shift the static field, without end.
            basis *= (np.tanh(omega / self.spline.scale) / (1 + (omega / self.spline.omega[-1]) ** 2))[
                :, None
            ]
        first, second = np.maximum(first, 1e-100), np.maximum(second, 1e-100)
        mean = np.sqrt(first * second)
        spectrum = mean * (basis @ values[part])
        jacobian = spectrum[:, None] * (by_first / first[:, None] + by_second / second[:, None]) / 2
        jacobian[:, part] = mean[:, None] * basis
        return spectrum, jacobian
