"""What a smooth spectrum leaves in the table, from the exact filters of the whole trains.

The comb takes each filter for a few sharp teeth, so it is biased even with unlimited shots. Its checks
therefore look only at what no smooth spectrum explains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import solve_triangular

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.inference.comb import Comb
from ccqns_lab.inference.comb_inversion import READ, Table, invert_real
from ccqns_lab.spectra.cells import Cells
from ccqns_lab.spectra.lines import cell_means
from ccqns_lab.targets.oldcomb.statics import Static
from ccqns_lab.targets.oldcomb.trains import axis_bias, cells_of, exact_kernel, static_response

TRIAL_WIDTH = 0.18
"""The FWHM, in comb spacings, that a line is given until it is measured."""

EVIDENCE = 25.0
"""The drop in χ² for which a narrow line is let into a fit."""

_SLOW_WIDTHS = np.array([0.02, 0.12])  # Of the comb spacing.
_RIPPLE = 0.25  # Of the spectrum's rms.
_LORENTZIANS = 9
# The columns of the slow noise and of 1/T1, which cannot be negative.
_POSITIVE = np.array([-4, -3, -2])
_TRIALS_PER_HARMONIC = 12
_AMPLITUDE_ERROR = 0.01
_AXIS_PASSES = 3
# What orders above the second add to a coefficient: shares of a sequence's total decay, and of its square.
_HIGHER_ORDERS = (0.005, 0.01)


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """The share of a table that is smooth.

    Attributes:
        table: The one that was fitted, less the bias of any logarithm by axis.
        prior: Without the terms that would have come out negative.
        predicted: The fit's values for the table, suspects included.
        unexplained: Takes its values to what the smooth spectrum, T1 and the drive amplitude leave.
        suspects: Where narrow lines seem to lie, in comb spacings. They count as unexplained.
        spectrum: The smooth spectrum on the cells.
        relaxation: 1/T1.
        amplitude: The drive's relative error.
    """

    table: Table
    prior: Smooth
    predicted: Floats
    unexplained: Floats
    suspects: Floats
    spectrum: Floats
    relaxation: Static
    amplitude: Static


@dataclass(frozen=True, eq=False)
class Smooth:
    """A Gaussian prior over smooth spectra, T1 and the drive amplitude, as the table sees it.

    Attributes:
        level: The size of the spectrum, in 1/s.
        kernel: Takes a spectrum on the cells to the table.
        basis: The smooth spectra on the cells, each as large as the prior expects.
        response: Their rows in the table, and last those of 1/T1 and of the amplitude error.
        covariance: The table's own, and what the second order leaves out.
    """

    comb: Comb
    level: float
    cells: Cells
    kernel: Floats
    basis: Floats
    response: Floats
    covariance: Floats

    @classmethod
    def of(cls, comb: Comb, table: Table) -> Smooth:
        level = invert_real(comb, table).at(comb.real).rms(table) + 1e-6 / comb.duration
        cells = cells_of(2 * comb.duration, 1.3 * (comb.real[-1] + 1) * comb.fundamental)
        kernel = exact_kernel(table.sequences, cells)
        basis = level * _basis(cells.centres / comb.fundamental, comb.real[-1])
        relaxation, amplitude = static_response(table.sequences)
        response = np.column_stack([kernel @ basis, level * relaxation, _AMPLITUDE_ERROR * amplitude])
        higher = np.tile(_HIGHER_ORDERS[0] * table.decays + _HIGHER_ORDERS[1] * table.decays**2, len(READ))
        return cls(comb, level, cells, kernel, basis, response, table.covariance + np.diag(higher**2))

    @property
    def trial_positions(self) -> Floats:
        return _trial_positions(self.comb.real[-1])

    @cached_property
    def trial_response(self) -> Floats:
        """The table's rows for a narrow line at each trial position."""
        return self.kernel @ _trial_lines(self.cells, self.comb.fundamental, self.comb.real[-1])

    def whitener(self, rows: np.ndarray) -> Floats:
        """Whitens these rows against their errors and against everything smooth."""
        return _whitener(self.covariance[np.ix_(rows, rows)] + self.response[rows] @ self.response[rows].T)

    def fit(self, table: Table, removed: Floats) -> SmoothFit:
        """Fit the base sequences. Narrow lines are fitted beside the smooth part, lest they distort it.

        `removed` is what known lines added to the table, and has been taken out of it.
        """
        fit = self._fit(table)
        for _ in range(_AXIS_PASSES if table.by_axis.any() else 0):
            fit = self._fit(table.minus(axis_bias(table, removed + fit.predicted)))
        return fit

    def _fit(self, table: Table) -> SmoothFit:
        rows, count = table.all_rows(self.comb.base), self.response.shape[1]
        whitener = self.whitener(rows)
        most = 3 + len(self.comb.real) // 4
        chosen = _pursue(whitener @ self.trial_response[rows], whitener @ table.values[rows], most)
        response = np.column_stack([self.response, self.trial_response[:, chosen]])
        covariance = self.covariance[np.ix_(rows, rows)]
        solver = _ridge_solver(response[rows], covariance, count) @ table.picker(rows)
        weights = solver @ table.values
        smooth = weights[:count]
        if smooth[_POSITIVE].min() < 0:
            allowed = self.response.copy()
            allowed[:, _POSITIVE[smooth[_POSITIVE].argmin()]] = 0
            return replace(self, response=allowed)._fit(table)
        return SmoothFit(
            table=table,
            prior=self,
            predicted=response @ weights,
            unexplained=np.eye(len(table.values)) - self.response @ solver[:count],
            suspects=self.trial_positions[chosen],
            spectrum=self.basis @ smooth[:-2],
            relaxation=self._static(-2, self.level, smooth, solver[:count]),
            amplitude=self._static(-1, _AMPLITUDE_ERROR, smooth, solver[:count]),
        )

    def _static(self, index: int, size: float, weights: Floats, solver: Floats) -> Static:
        """The column `index` of the response, which the prior expects to be `size` large."""
        column = self.response[:, index]
        doubt = np.sqrt(max(1 - solver[index] @ column, 0))
        return Static(Estimate(float(size * weights[index]), float(size * doubt)), column / size)


def _ridge_solver(response: Floats, covariance: Floats, count: int) -> Floats:
    """Takes data to the weights of the columns. The first `count` have a unit prior, the others none."""
    whitener = _whitener(covariance)
    whitened = whitener @ response
    sizes = np.append(np.ones(count), np.linalg.norm(whitened[:, count:], axis=0))
    whitened, prior = whitened / sizes, np.diag(np.arange(len(sizes)) < count)
    return np.linalg.solve(whitened.T @ whitened + prior, whitened.T) @ whitener / sizes[:, None]


def _trial_positions(highest: float) -> Floats:
    return np.arange(3, (highest + 0.5) * _TRIALS_PER_HARMONIC) / _TRIALS_PER_HARMONIC


@lru_cache(maxsize=4)
def _trial_lines(cells: Cells, fundamental: float, highest: float) -> Floats:
    log_width = np.log(TRIAL_WIDTH * fundamental)
    lines = [np.array([each * fundamental, log_width, 0.0]) for each in _trial_positions(highest)]
    return np.transpose([cell_means("gaussian", line, cells.edges)[:, 2] for line in lines])


def best_trial(trials: Floats, residual: Floats, fitted: Floats) -> tuple[int, float]:
    """The trial column whose positive weight lowers χ² most, beside the `fitted` columns, and by how much."""
    span, _ = np.linalg.qr(fitted)
    fresh = trials - span @ (span.T @ trials)
    sizes = np.maximum(np.linalg.norm(fresh, axis=0), 1e-3 * np.linalg.norm(trials, axis=0) + 1e-300)
    gains = np.maximum(residual @ fresh / sizes, 0) ** 2
    return int(gains.argmax()), float(gains.max())


def _pursue(trials: Floats, values: Floats, most: int) -> list[int]:
    """Add lines while the evidence lasts. After each, the earlier ones may move."""
    chosen: list[int] = []
    for _ in range(most):
        index, gain = best_trial(trials, values, trials[:, chosen])
        if gain < EVIDENCE:
            break
        chosen.append(index)
        for _earlier in range(len(chosen) if len(chosen) > 1 else 0):
            index, gain = best_trial(trials, values, trials[:, chosen[1:]])
            chosen = chosen[1:] + [index] * (gain >= EVIDENCE)
    return chosen


def _whitener(covariance: Floats) -> Floats:
    return solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)


def _basis(position: Floats, highest: float) -> Floats:
    """Ripples as wide as the comb spacing, ever broader Lorentzians, white noise and slow noise."""
    bump = BSpline.basis_element(np.arange(-2.0, 3.0), extrapolate=False)
    centres = np.arange(highest + 2)
    ripples = sum(np.nan_to_num(bump(position[:, None] + side * centres)) for side in (1, -1))
    broad = 1 / (1 + (position[:, None] / np.geomspace(0.6, 4 * highest, _LORENTZIANS)) ** 2)
    slow = 1 / (1 + (position[:, None] / _SLOW_WIDTHS) ** 2) / np.sqrt(_SLOW_WIDTHS)
    return np.column_stack([_RIPPLE * ripples, broad, np.ones_like(position), slow])
