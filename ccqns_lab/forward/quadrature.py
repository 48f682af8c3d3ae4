"""How a train's Bloch map depends on the imaginary part of the cross-spectrum of two channels."""

import numpy as np
from scipy import fft

from ccqns_lab.core.arrays import Floats
from ccqns_lab.forward.train import OVERSAMPLING, Train, generator_of, sharpen
from ccqns_lab.spectra.bins import FrequencyBins


def quadrature_kernel(first: Train, second: Train, bins: FrequencyBins) -> Floats:
    """K of shape (3, 3, bins), such that Im S_pq adds K @ Im S_pq to 𝒢. The trains hold y_p and y_q.

    It adds ∓(1/π)∫₀^∞ Im S_pq(ω) sin(ωτ) dω to ⟨B_p(τ)B_q(0)⟩ and to ⟨B_q(τ)B_p(0)⟩.
    """
    count = first.control.shape[1]
    size, padded = (2 * fft.next_fast_len(each * count // 2, real=True) for each in (2, OVERSAMPLING))
    p, q = (fft.rfft(sharpen(each.control), size) for each in (first, second))
    lagged = fft.irfft(q[:, None] * p.conj() - p[:, None] * q.conj(), size)[..., :count]
    # The weight below ω is ∫(1 − cos ωτ)/τ dτ of the difference of the two lagged products.
    over_lag = lagged / np.append(np.inf, np.arange(1, count))
    cumulative = over_lag.sum(axis=-1, keepdims=True) - fft.rfft(over_lag, padded).real
    omega = 2 * np.pi * fft.rfftfreq(padded) / first.step
    below = [[np.interp(bins.edges, omega, each) for each in row] for row in cumulative]
    return generator_of(np.diff(below) * (first.stretch * first.step / np.pi))
