"""The fourth-order term that Gaussian noise adds to the logarithm of the Bloch map.

It vanishes when y(t) keeps one direction, and grows as the square of the decay otherwise. Left out, it
biases a narrow line's weight by several standard errors at 10⁴ shots.
"""

import numpy as np
from scipy import fft

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.jit import compiled
from ccqns_lab.forward.train import CROSS, Train, turns_of
from ccqns_lab.spectra.bins import FrequencyBins

_STEPS_PER_TURN = 5
_FEWEST_STEPS, _MOST_STEPS = 160, 1500
# The fourth-order term is held below this share of the second, past which the series means nothing.
_CEILING = 0.5


def held_below(fourth: Floats, second: Floats) -> Floats:
    """A stack of fourth-order terms, each scaled down where it outgrows its second-order term."""
    excess = np.linalg.norm(fourth, axis=(1, 2)) / (_CEILING * np.linalg.norm(second, axis=(1, 2)) + 1e-300)
    return fourth / np.hypot(1, excess)[:, None, None]


def pairing_operators(turns: Floats) -> Floats:
    """For each Wick pairing of four ordered times, L_a L_b L_c L_d less its share of ½𝒢₂²."""
    pair = turns[:, None] @ turns
    ordered = pair[:, :, None, None] @ pair
    return np.stack(
        [
            ordered
            - (np.einsum(f"{one}{two}ik->abcdik", ordered) + np.einsum(f"{two}{one}ik->abcdik", ordered)) / 2
            for one, two in (("ab", "cd"), ("ac", "bd"), ("ad", "bc"))
        ]
    )


_OPERATORS = pairing_operators(CROSS)


class FourthOrder:
    """𝒢₄ of one train, shape (3, 3), as a function of the spectrum on the bins."""

    def __init__(self, train: Train, bins: FrequencyBins) -> None:
        count = train.control.shape[1]
        turns = turns_of(train.sequence) * train.sequence.repetitions / train.stretch
        steps = min(round(np.clip(_STEPS_PER_TURN * turns, _FEWEST_STEPS, _MOST_STEPS)), count)
        self.control, self.bins = np.ascontiguousarray(train.coarse_control(steps)[train.axes]), bins
        self.step = train.step * count / steps
        self.operators = _OPERATORS[np.ix_(np.arange(3), *[train.axes] * 4)] * train.stretch

    def __call__(self, spectrum: Floats) -> Floats:
        steps = self.control.shape[1]
        power = np.append(0, np.cumsum(spectrum * self.bins.widths))
        slices = np.diff(np.interp(np.linspace(0, np.pi / self.step, 4 * steps + 1), self.bins.edges, power))
        correlation = fft.dct(slices)[:steps] * (2 * self.step**2 / np.pi)
        owners = np.zeros(len(self.control), dtype=np.int64)
        return np.tensordot(ordered_sums(self.control, owners, correlation[None, None]), self.operators, 5)


@compiled(fastmath=True, nogil=True)
def ordered_sums(by_axis: Floats, owners: np.ndarray, correlation: Floats) -> Floats:
    """Σ_{t1>t2>t3>t4} y_a y_b y_c y_d times C12·C34, C13·C24 and C14·C23, in O(n²). Ties count half.

    `owners` gives each axis's noise, and correlation[p, q, lag] is that of noise p with the earlier q.
    """
    (axes, count), noises = by_axis.shape, len(correlation)
    sums = np.zeros((3, axes, axes, axes, axes))
    later = np.zeros((axes, noises, count))  # Σ_{t1>t2} C(t1 − t)·y(t1)
    earlier = np.zeros((noises, axes, count))  # Σ_{t4<t} C(t2 − t4)·y(t4)
    product, weighted = np.zeros(count), np.zeros(noises)
    backwards = correlation[:, :, ::-1].copy()
    late_pairs = np.zeros((axes, axes))
    for second in range(count - 1, -1, -1):
        size = second + 1
        for a in range(axes):
            for noise in range(noises):
                onward = backwards[owners[a], noise, count - size :]
                back, total = backwards[noise, owners[a], count - size :], 0.0
                for t in range(size):
                    later[a, noise, t] += 0.5 * onward[t] * by_axis[a, second]
                    term = back[t] * by_axis[a, t]
                    earlier[noise, a, t] = total + 0.5 * term
                    total += term
        for a in range(axes):
            for p in range(axes):
                pending = later[a, owners[p]]
                newest = pending[second] * by_axis[p, second]
                plain = -0.5 * newest
                for t in range(size):
                    product[t] = pending[t] * by_axis[p, t]
                    plain += product[t]
                product[second] *= 0.5
                for q in range(axes):
                    for noise in range(noises):
                        total = 0.0
                        for t in range(size):
                            total += product[t] * earlier[noise, q, t]
                        weighted[noise] = total
                    for b in range(axes):
                        here, before = by_axis[b, second], earlier[owners[b], q, second]
                        sums[0, a, p, b, q] += (late_pairs[a, p] + 0.5 * newest) * here * before
                        sums[1, a, b, p, q] += here * weighted[owners[b]]
                        sums[2, a, b, q, p] += here * (plain * before - weighted[owners[b]])
                late_pairs[a, p] += newest
        for a in range(axes):
            for noise in range(noises):
                onward = backwards[owners[a], noise, count - size :]
                for t in range(size):
                    later[a, noise, t] += 0.5 * onward[t] * by_axis[a, second]
    return sums
