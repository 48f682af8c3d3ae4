"""The fourth-order term that Gaussian noise adds to the logarithm of the Bloch map.

It vanishes when y(t) keeps one direction, and grows as the square of the decay otherwise. Left out, it
biases a narrow line's weight by several standard errors at 10⁴ shots.
"""

from collections.abc import Sequence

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
# An axis with less than this share of a channel's weight changes 𝒢₄ by under 1%, and costs as much as any.
_SLIGHT = 1e-4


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
    """𝒢₄ of one train, shape (3, 3), as a function of the spectra on the bins.

    Args:
        trains: That train, once with the y(t) of each channel.
    """

    def __init__(self, trains: Sequence[Train], bins: FrequencyBins) -> None:
        train, count = trains[0], trains[0].control.shape[1]
        turns = turns_of(train.sequence) * train.sequence.repetitions / train.stretch
        steps = min(round(np.clip(_STEPS_PER_TURN * turns, _FEWEST_STEPS, _MOST_STEPS)), count)
        weights = np.array([np.diag(train.moment) for train in trains])
        self.owners, axes = np.nonzero(weights > _SLIGHT * weights.sum(axis=1, keepdims=True))
        self.control = np.stack([train.coarse_control(steps) for train in trains])[self.owners, axes]
        self.bins, self.step = bins, train.step * count / steps
        self._onto_axes, self._stretch = np.eye(3)[axes], train.stretch

    def __call__(self, spectra: np.ndarray) -> Floats:
        """`spectra[p, q]` is S_pq, which may be complex."""
        steps, widths = self.control.shape[1], self.bins.widths
        correlation = np.zeros((*spectra.shape[:2], steps))
        for p, q in np.argwhere(spectra.any(axis=-1)):
            power = np.append(0, np.cumsum(spectra[p, q] * widths))
            slices = np.diff(
                np.interp(np.linspace(0, np.pi / self.step, 4 * steps + 1), self.bins.edges, power)
            )
            correlation[p, q] = fft.dct(slices.real)[:steps] - np.append(0, fft.dst(slices.imag)[: steps - 1])
        sums = ordered_sums(self.control, self.owners, correlation * (2 * self.step**2 / np.pi))
        for _ in range(4):
            sums = np.tensordot(sums, self._onto_axes, (1, 0))
        return self._stretch * np.tensordot(sums, _OPERATORS, 5)


def ordered_sums(by_axis: Floats, owners: np.ndarray, correlation: Floats) -> Floats:
    """Σ_{t1>t2>t3>t4} y_a y_b y_c y_d times C12·C34, C13·C24 and C14·C23, in O(n²). Ties count half.

    `owners` gives each axis's noise, and correlation[p, q, lag] is that of noise p with the earlier q.
    """
    backwards = np.ascontiguousarray(correlation[..., ::-1])
    return _ordered_sums(by_axis, np.ascontiguousarray(owners), backwards, correlation.any(axis=-1))


@compiled(fastmath=True, nogil=True)
def _ordered_sums(by_axis: Floats, owners: np.ndarray, backwards: Floats, tied: np.ndarray) -> Floats:
    (axes, count), noises = by_axis.shape, len(tied)
    sums = np.zeros((3, axes, axes, axes, axes))
    later = np.zeros((axes, noises, count))  # Σ_{t1>t2} C(t1 − t)·y(t1)
    earlier = np.zeros((noises, axes, count))  # Σ_{t4<t} C(t2 − t4)·y(t4)
    product, weighted = np.zeros(count), np.zeros(noises)
    late_pairs = np.zeros((axes, axes))
    for second in range(count - 1, -1, -1):
        size = second + 1
        for a in range(axes):
            for noise in range(noises):
                if not (tied[owners[a], noise] or tied[noise, owners[a]]):
                    continue
                onward = backwards[owners[a], noise, count - size :]
                back, total = backwards[noise, owners[a], count - size :], 0.0
                for t in range(size):
                    later[a, noise, t] += 0.5 * onward[t] * by_axis[a, second]
                    term = back[t] * by_axis[a, t]
                    earlier[noise, a, t] = total + 0.5 * term
                    total += term
        for a in range(axes):
            for p in range(axes):
                if not tied[owners[a], owners[p]]:
                    continue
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
                        for t in range(size * tied[noise, owners[q]]):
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
                for t in range(size * tied[owners[a], noise]):
                    later[a, noise, t] += 0.5 * onward[t] * by_axis[a, second]
    return sums
