"""Defects in the relaxation rate against the qubit's frequency.

    1/T1 = background + Σ 2g²Γ/(Γ² + δ²)

for couplings g ≪ Γ, half widths Γ and detunings δ, in rad/s. The background is smooth.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.core.series import Defect
from ccqns_lab.fitting.changes import FALSE_ALARM, scatter_scale
from ccqns_lab.fitting.solver import Block, Laplace, Region, maximise
from ccqns_lab.spectra.priors import Prior

FEWEST_FREQUENCIES, MOST_DEFECTS = 12, 60
# Of the Legendre terms of the background's logarithm.
_BACKGROUND_STD = np.array([5.0, 1.0, 0.3, 0.1])
_TERMS = len(_BACKGROUND_STD)
# In halves of the sweep. A wider rise, or one lower than this share of the background, is part of that.
_WIDEST, _LOWEST = 0.3, 0.2
# The χ² that a peak must keep without its best frequency: three standard deviations.
_BEYOND_ONE_POINT = 9.0
_TRIED = 3


class _Linear(NamedTuple):
    residual: Floats
    jacobian: Floats


class Landscape:
    """The fitted rate. After the background's terms come each peak's centre, log width and log height.

    Attributes:
        spikes: The frequencies, in Hz, at which the rate rises at one point alone.
        is_exhausted: Whether the search ended at its limit.
    """

    def __init__(self, hertz: Floats, times: Floats, stderr: Floats) -> None:
        order = np.argsort(hertz, kind="stable")
        self._middle, self._half = (hertz.max() + hertz.min()) / 2, np.ptp(hertz) / 2
        self._x, self._y = (hertz[order] - self._middle) / self._half, -np.log(times[order])
        self._errors = (stderr / times)[order]
        self._errors *= scatter_scale(self._y, self._errors)
        self._step = float(np.median(np.diff(np.unique(self._x))))
        # Noise has about one chance at each frequency, for all widths together.
        self._least_gain = 2 * np.log(len(hertz) / FALSE_ALARM)
        self._fit = self._searched()
        self.is_exhausted = len(self._fit.values) >= _TERMS + 3 * MOST_DEFECTS
        self._fit = self._pruned(self._fit)
        self.defects, self.spikes = list[Defect](), list[float]()
        self._list_peaks()

    @property
    def misfit(self) -> float:
        """χ² for each frequency, beyond the scatter between neighbours."""
        return self._fit.variance_scale

    def t1(self, hertz: Floats) -> Floats:
        return np.exp(-self._log_rate((hertz - self._middle) / self._half, self._fit.values)[0])

    def best_places(self, count: int) -> list[float]:
        """The frequencies with the longest T1 if the defects move by their width, one for each gap."""
        hertz = self._middle + self._half * self._x
        peaks = np.sort([defect.center.value for defect in self.defects] + self.spikes)
        reach = np.median([defect.linewidth.value for defect in self.defects] or [0.0])
        worst = np.min([self.t1(hertz + shift) for shift in np.linspace(-reach, reach, 9)], axis=0)
        order = np.argsort(-worst)
        firsts = np.unique(peaks.searchsorted(hertz[order]), return_index=True)[1]
        return hertz[order][np.sort(firsts)[:count]].tolist()

    def _log_rate(self, x: Floats, values: Floats) -> tuple[Floats, Floats]:
        """With its Jacobian."""
        terms, (centre, log_width, log_height) = legvander(x, _TERMS - 1), values[_TERMS:].reshape(-1, 3).T
        background, offset = np.exp(terms @ values[:_TERMS]), (x[:, None] - centre) / np.exp(log_width)
        peaks = np.exp(log_height) / (1 + offset**2)
        rate, slope = background + peaks.sum(axis=1), 2 * peaks * offset / (1 + offset**2)
        by_peaks = np.stack([slope / np.exp(log_width), slope * offset, peaks], axis=2).reshape(len(x), -1)
        return np.log(rate), np.hstack([terms * background[:, None], by_peaks]) / rate[:, None]

    def _evaluate(self, values: Floats) -> _Linear:
        predicted, jacobian = self._log_rate(self._x, values)
        return _Linear((self._y - predicted) / self._errors, jacobian / self._errors[:, None])

    def _solved(self, start: Floats) -> Laplace:
        count, level = (len(start) - _TERMS) // 3, float(np.median(self._y))
        means = np.append(level * np.eye(_TERMS)[0], np.tile([0.0, np.log(2 * self._step), level], count))
        prior = Prior.independent(
            [""] * len(start), means, np.append(_BACKGROUND_STD, [2.0, 2.0, 3.0] * count)
        )
        free = np.full(_TERMS, np.inf)
        lower = np.append(-free, [-1.1, np.log(self._step / 8), -np.inf] * count)
        upper = np.append(free, [1.1, np.log(2 * _WIDEST), np.inf] * count)

        def region(values: Floats) -> Region:
            steps = np.ones(len(values))
            steps[_TERMS::3] = np.exp(values[_TERMS + 1 :: 3])
            return Region(lower, upper, steps)

        blocks = [Block(np.arange(len(start)), prior, 0)]
        return maximise(self._evaluate, np.clip(start, lower, upper), blocks, region, rounds=1)

    def _searched(self) -> Laplace:
        fit = self._solved(np.median(self._y) * np.eye(_TERMS)[0])
        for _ in range(MOST_DEFECTS):
            trials = (self._solved(np.append(fit.values, peak)) for peak in self._candidates(fit))
            better = next((trial for trial in trials if fit.chi2 - trial.chi2 > self._least_gain), None)
            if better is None:
                break
            fit = better
        return fit

    def _candidates(self, fit: Laplace) -> Iterator[Floats]:
        """Peaks on the runs of neighbours that lie furthest above the fit, each run of another length."""
        weights, excess = self._errors**-2, fit.evaluation.residual * self._errors
        mass, moment = (np.append(0, np.cumsum(own)) for own in (weights, weights * excess))
        runs = []
        for length in 2 ** np.arange(int(np.log2(len(weights) / 2))):
            scores = (moment[length:] - moment[:-length]) / np.sqrt(mass[length:] - mass[:-length])
            runs.append((scores.max(), slice(scores.argmax(), scores.argmax() + length)))
        for score, run in sorted(runs, key=lambda own: -own[0])[:_TRIED]:
            if score > 0:
                height = np.mean(np.exp(self._y[run]) * -np.expm1(-excess[run]))
                height = max(height, _LOWEST * np.exp(self._y[run]).min())
                width = (np.ptp(self._x[run]) + self._step) / 2
                yield np.array([self._x[run].mean(), np.log(width), np.log(height)])

    def _pruned(self, fit: Laplace) -> Laplace:
        """Without the peaks that later ones have made needless."""
        for first in range(len(fit.values) - 3, _TERMS - 1, -3):
            simpler = self._solved(np.delete(fit.values, slice(first, first + 3)))
            if simpler.chi2 - fit.chi2 < self._least_gain * fit.variance_scale:
                fit = simpler
        return fit

    def _list_peaks(self) -> None:
        values, covariance = self._fit.values, np.linalg.inv(self._fit.hessian)
        for first in _TERMS + 3 * np.argsort(values[_TERMS::3]):
            own = slice(first, first + 3)
            centre, width, height = values[first], *np.exp(values[first + 1 : first + 3])
            background = np.exp(legvander(centre, _TERMS - 1) @ values[:_TERMS])[0]
            if width > _WIDEST or height < _LOWEST * background:
                continue
            gains = self._evaluate(np.delete(values, own)).residual ** 2 - self._fit.evaluation.residual**2
            hertz, errors = self._middle + self._half * centre, np.sqrt(np.diag(covariance)[own])
            if gains.sum() - gains.max() < _BEYOND_ONE_POINT * self._fit.variance_scale:
                self.spikes.append(float(self._middle + self._half * self._x[gains.argmax()]))
                continue
            # The peak's height is 2g²/Γ.
            coupling = np.sqrt(height * np.pi * self._half * width) / (2 * np.pi)
            relative = np.sqrt(covariance[own, own][1:, 1:].sum()) / 2
            pairs = (
                (hertz, self._half * errors[0]),
                (coupling, coupling * relative),
                (2 * self._half * width, 2 * self._half * width * errors[1]),
            )
            self.defects.append(
                Defect(*(Estimate(float(value), float(error), "Hz") for value, error in pairs))
            )
