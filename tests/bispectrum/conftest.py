import numpy as np
import pytest

from ccqns_lab import DriveLimits
from ccqns_lab.design.request import design_sequences

OMEGA_H = 2 * np.pi / 960e-9


@pytest.fixture(scope="session")
def designed():
    return design_sequences("bispectrum", 4, limits=DriveLimits(), shots=10**6)


@pytest.fixture(scope="session")
def true_bispectrum():
    """The reference bath's S̃⁽⁺⁺⁾ = 32v³p K(ω1) L(ω1 + ω2), averaged over the orders that a word allows."""

    def line(omega):
        return 1 / (2 * OMEGA_H + 1j * omega)

    def ordered(first, second):
        sidebands = (line(first - 3 * OMEGA_H) + line(first + 3 * OMEGA_H)) / 2
        return 32 * 2e5**3 * -0.8 * (line(first) + sidebands) * line(first + second)

    def projected(word, omega):
        a, b, c = *omega.T, -omega.sum(axis=1)
        orders = [(a, b), (a, c)] + ([(b, a), (b, c), (c, a), (c, b)] if word == "zzz" else [])
        return np.mean([ordered(*each) for each in orders], axis=0)

    return projected
