"""What a second-order design minimises for each sequence, and its analytic gradient."""

import numpy as np
from scipy import fft

from ccqns_lab.arrays import Floats

# Weight outside the band meets a spectrum that nothing measures, so it costs most.
_LEAKAGE = 3.0
_ZERO_FREQUENCY = 2.0
_MIXING = 10.0
_DIAGONAL = 10.0


def filter_cost(phi: Floats, harmonic: int, harmonics: int) -> tuple[float, Floats]:
    """The cost of the angle φ, sampled evenly over one cycle, for one row of G. And its gradient in φ.

    With z_k and x_k the Fourier coefficients of cos φ and −sin φ, it adds up
    - the weight above the band, and at the band's other harmonics, zero frequency most of all;
    - the distance of the row's own entry of G_zz from one half, which a constant drive gives. So the rows
      are equally strong, and the one at zero frequency is attenuated to match;
    - Re G_zx, squared;
    - what its own entry of Im G_zx lacks of the most that a sequence can have, the signal of a shot.
    """
    cos, sin, count = np.cos(phi), np.sin(phi), len(phi)
    z, x = fft.rfft([cos, -sin]) / count
    index = np.arange(len(z))
    multiplicity = np.where((index == 0) | (2 * index == count), 1.0, 2.0)
    on_z = np.where(index >= harmonics, _LEAKAGE, np.where(index == 0, _ZERO_FREQUENCY, 1.0))
    on_z[harmonic] = 0
    # The row at zero frequency parks the rest of its weight on x, anywhere in the band.
    on_x = on_z if harmonic else on_z * (index >= harmonics)

    mixing = multiplicity * (z * x.conj()).real
    excess = multiplicity[harmonic] * abs(z[harmonic]) ** 2 - 0.5
    value = multiplicity @ (on_z * abs(z) ** 2 + on_x * abs(x) ** 2)
    value += _MIXING * mixing @ mixing + _DIAGONAL * excess**2
    # Derivatives by the conjugates of z_k and x_k, over the multiplicity, which irfft puts back.
    by_z, by_x = on_z * z + _MIXING * mixing * x, on_x * x + _MIXING * mixing * z
    by_z[harmonic] += 2 * _DIAGONAL * excess * z[harmonic]
    if harmonic:
        value += 0.5 + 2 * (z[harmonic] * x[harmonic].conj()).imag
        by_z[harmonic] += 0.5j * x[harmonic]
        by_x[harmonic] -= 0.5j * z[harmonic]
    by_cos, by_minus_sin = 2 * fft.irfft([by_z, by_x], count)
    return float(value), -by_cos * sin - by_minus_sin * cos
