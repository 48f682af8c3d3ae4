"""A two-level fluctuator, such as charge parity, that makes the qubit's frequency jump between two values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.component import Component
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.spectra.telegraph import telegraph_coherence

PARAMETERS = ("log_amplitude", "log_rate", "upper_logit")
"""B's two values are twice the amplitude apart, and have the mean 0. The rate is that up plus that down."""

_STDS = np.array([1.5, 2.5, 1.0])


@dataclass(frozen=True, eq=False)
class Fluctuator(Component):
    """A component with S̃⁽⁺⁾ = 8p(1 − p)·amplitude²/(rate + iω), where p is the upper level's probability."""

    prior: Prior | None = None
    channel: Channel = DEPHASING
    name, rank, is_numbered, is_gaussian, names = "fluctuator", 4, True, False, PARAMETERS

    @classmethod
    def near(cls, values: Floats) -> Fluctuator:
        """With a wide prior. The amplitude takes short steps, as a large phase makes the signal oscillate."""
        return cls(Prior.mixture(PARAMETERS, values, np.diag(_STDS**2), [1.0], step=[0.1, 1.5, 1.0]))

    def priors(self) -> tuple[Prior, ...]:
        return (self.prior,) if self.prior else ()

    def exact_coherence(self, values: Floats, pulses: np.ndarray, total: Floats) -> Floats:
        return telegraph_coherence(values, pulses, total)

    def on_bins(self, values: Floats, bins: FrequencyBins) -> tuple[Floats, Floats]:
        (level, by_logit), x = _strength(values), bins.edges / np.exp(values[1])
        spectrum, by_rate = level * np.diff([np.arctan(x), -x / (1 + x**2)]) / bins.widths
        return spectrum, np.stack([2 * spectrum, by_rate, by_logit * spectrum], axis=-1)

    def causal(self, values: Floats, omega: Floats) -> tuple[Complexes, Complexes]:
        (level, by_logit), rate = _strength(values), np.exp(values[1])
        spectrum = level / (rate + 1j * omega)
        return spectrum, np.stack([2 * spectrum, -(spectrum**2) * rate / level, by_logit * spectrum], axis=-1)


def _strength(values: Floats) -> tuple[float, float]:
    """Twice the variance, and the derivative of its logarithm by the logit."""
    upper = expit(values[2])
    return 8 * upper * (1 - upper) * np.exp(2 * values[0]), 1 - 2 * upper
