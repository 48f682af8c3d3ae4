"""What cumulants beyond classical Gaussian noise add to the logarithm of a train's Bloch map."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_lab.forward.train import Train, sharpen
from ccqns_lab.spectra.cumulants import LagBasis
from ccqns_lab.theory.rules import map_weights

_BLOCK = 4096


def cumulant_kernels(basis: LagBasis, train: Train, brackets: Sequence[str]) -> list[Floats]:
    """What each basis function of these cumulants, all of one order, adds to the map's logarithm.

    The shape is (12, size) at second order and (12, size²) at third, where the lags are t1 − t2 and
    t2 − t3. The 12 are the flattened rows x, y, z by the columns x, y, z, 1. A cumulant with m
    commutators is iᵐ times its expansion, whose coefficients are then real.
    """
    order = len(brackets[0]) + 1
    overlaps = _overlaps(basis, train, order).reshape(3**order, -1) * (train.step * train.stretch)
    weights = [(map_weights(bracket) * 1j ** bracket.count("-")).real for bracket in brackets]
    return [weight[..., 1:, [1, 2, 3, 0]].reshape(-1, 12).T @ overlaps for weight in weights]


def _overlaps(basis: LagBasis, train: Train, order: int) -> Floats:
    """Σ_t y_a(t) (f_j ∗ y_b)(t), or the same with a third factor from later times. Axes come first."""
    control = np.ascontiguousarray(sharpen(train.control).T)
    size, count = len(basis.poles), len(control)
    earlier = _convolve(control, basis.poles, train.step)
    if order == 2:
        return control.T @ earlier.reshape(count, -1)
    later = _convolve(control[::-1].copy(), basis.poles, train.step)[::-1]
    total = np.zeros((3 * size, 9 * size))
    for first in range(0, count, _BLOCK):
        block = slice(first, first + _BLOCK)
        pairs = control[block, :, None, None] * earlier[block, None]
        total += later[block].reshape(-1, 3 * size).T @ pairs.reshape(-1, 9 * size)
    return total.reshape(3, size, 3, 3, size).transpose(0, 2, 3, 1, 4)


@compiled(fastmath=True, nogil=True)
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
