"""The shape step: narrow lines fitted with lmfit, and tested on a sequence that is held out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import lmfit
import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate, Line
from ccqns_lab.forward.bloch_maps import Response
from ccqns_lab.inference.comb_inversion import Table
from ccqns_lab.spectra.lines import PEAK, Shape, cell_means
from ccqns_lab.targets.oldcomb.scores import Trigger
from ccqns_lab.targets.oldcomb.smooth import EVIDENCE, TRIAL_WIDTH, Smooth, best_trial
from ccqns_lab.targets.oldcomb.survey import Pass
from ccqns_lab.targets.oldcomb.trains import as_rows, axis_bias, train_of

_NARROWEST, _WIDEST = 0.02, 1.0  # Of the comb spacing.
_LOG_WIDTH_PRIOR = 1.0
_LEFT_OVER = 0.5
# The drop in χ² for which the paper's Gaussian gives way to a Lorentzian.
_LORENTZIAN_EVIDENCE = 6.0


@dataclass(frozen=True, eq=False)
class Shapes:
    """Lines of one shape that explain a table beside any smooth spectrum.

    Attributes:
        lines: Rows of centre, log FWHM and log weight, with frequencies in comb spacings.
        fourth: The fourth order in the table.
        by_axis: What a logarithm by axis has added to it.
    """

    smooth: Smooth
    table: Table
    whitener: Floats
    shape: Shape
    lines: Floats
    fourth: Floats
    by_axis: Floats

    def slopes(self, lines: Floats) -> Floats:
        """The derivatives of the lines' spectrum, shape (cells, 3·lines). Every third is a line itself."""
        edges = self.smooth.cells.edges / self.smooth.comb.fundamental
        return np.hstack(
            [np.zeros((len(edges) - 1, 0)), *(cell_means(self.shape, each, edges) for each in lines)]
        )

    def spectrum(self, lines: Floats) -> Floats:
        return self.slopes(lines)[:, 2::3].sum(axis=1)

    def residual(self, lines: Floats) -> Floats:
        """Whitened misses, then the weak prior that keeps an unmeasured width finite."""
        miss = self.smooth.kernel @ self.spectrum(lines) + self.fourth + self.by_axis - self.table.values
        return np.append(self.whitener @ miss, (lines[:, 1] - np.log(TRIAL_WIDTH)) / _LOG_WIDTH_PRIOR)

    def jacobian(self, lines: Floats) -> Floats:
        prior = np.eye(lines.size)[1::3] / _LOG_WIDTH_PRIOR
        return np.vstack([self.whitener @ (self.smooth.kernel @ self.slopes(lines)), prior])

    @property
    def misfit(self) -> float:
        return float((self.residual(self.lines) ** 2).sum())

    def refitted(self) -> Shapes:
        if self.lines.size == 0:
            return self
        parameters = lmfit.Parameters()
        for index, (center, log_width, log_weight) in enumerate(self.lines):
            parameters.add(f"center{index}", center, min=max(center - 0.5, 0), max=center + 0.5)
            parameters.add(f"log_width{index}", log_width, min=np.log(_NARROWEST), max=np.log(_WIDEST))
            parameters.add(f"log_weight{index}", log_weight, min=log_weight - 5, max=log_weight + 5)
        found = lmfit.minimize(
            lambda each: self.residual(_as_lines(each)), parameters, calc_covar=False, max_nfev=400
        )
        return replace(self, lines=_as_lines(found.params))

    def with_more_lines(self) -> Shapes:
        """Add the line that the data most ask for, for as long as they ask for one."""
        shapes, positions, count = self, self.smooth.trial_positions, len(self.table.values)
        trials = self.whitener @ self.smooth.trial_response
        for _ in self.smooth.comb.real:
            apart = (np.abs(positions[:, None] - shapes.lines[:, 0]) > 1.5 * np.exp(shapes.lines[:, 1])).all(
                axis=1
            )
            miss = -shapes.residual(shapes.lines)[:count]
            index, gain = best_trial(trials * apart, miss, shapes.jacobian(shapes.lines)[:count])
            if gain < EVIDENCE:
                break
            weight = np.sqrt(gain) / np.linalg.norm(trials[:, index]) / self.smooth.comb.fundamental
            line = [positions[index], np.log(TRIAL_WIDTH), np.log(weight)]
            shapes = replace(shapes, lines=np.vstack([shapes.lines, line])).refitted()
        return shapes

    def with_higher_orders(self, response: Response, background: Floats) -> Shapes:
        """Refit after the fourth order of these lines and this background is taken out."""
        spectrum = np.maximum(background, 0) + self.spectrum(self.lines)
        response.update_fourth_order(spectrum)
        second, fourth = self.smooth.kernel @ spectrum, as_rows(response.fourth)
        return replace(self, fourth=fourth, by_axis=axis_bias(self.table, second + fourth)).refitted()

    def estimates(self) -> list[Line]:
        """The lines with their standard errors, largest weight first."""
        jacobian, unit = self.jacobian(self.lines), self.smooth.comb.fundamental
        covariance = np.linalg.pinv(jacobian.T @ jacobian, hermitian=True)
        covariance *= max(self.misfit / (len(jacobian) - self.lines.size), 1)
        found = []
        for index, (center, log_width, log_weight) in enumerate(self.lines):
            own = covariance[3 * index : 3 * index + 3, 3 * index : 3 * index + 3]
            center_error, width_error, weight_error = np.sqrt(np.diag(own))
            height_error = np.sqrt(own[1, 1] + own[2, 2] - 2 * own[1, 2])
            width, weight = unit * np.exp(log_width), unit * np.exp(log_weight)
            height = PEAK[self.shape] * weight / width
            found.append(
                Line(
                    center=Estimate(center * unit, center_error * unit, "rad/s"),
                    fwhm=Estimate(width, width * width_error, "rad/s"),
                    height=Estimate(height, height * height_error, "1/s"),
                    weight=Estimate(weight, weight * weight_error, "rad/s²"),
                    shape=self.shape,
                )
            )
        return sorted(found, key=lambda line: -line.weight.value)

    def held_out(self, trigger: Trigger, rms: float) -> tuple[str, float]:
        """The base sequence whose test channel the lines move most, and the score of its prediction.

        Both of its rotation coefficients are predicted from a fit, linearised here, of all other rows.
        """
        comb, table = self.smooth.comb, self.table
        moved = np.abs(self.smooth.kernel @ self.spectrum(self.lines))[
            table.rows(comb.channels[1], comb.base)
        ]
        sequence = comb.base[int(moved.argmax())]
        rows = np.concatenate([table.rows(channel, [sequence]) for channel in ("xy", "zy")])
        span, _ = np.linalg.qr(self.jacobian(self.lines))
        picked = np.pad(self.whitener[:, rows], ((0, len(self.lines)), (0, 0)))
        picked -= span @ (span.T @ picked)
        covariance = np.linalg.inv(picked.T @ picked)
        miss = covariance @ picked.T @ self.residual(self.lines)
        scale = trigger.scale(np.sqrt(np.diag(covariance)), rms * sequence.duration)
        return sequence.name, float(np.max(np.abs(miss) / scale))


def fit_shapes(scored: Pass) -> Shapes:
    """Every narrow line that the base and resampled sequences together show."""
    smooth, table = scored.fit.prior, scored.readings.table
    whitener = smooth.whitener(np.arange(len(table.values)))
    by_axis = table.values - scored.fit.table.values
    shapes = Shapes(
        smooth, table, whitener, "gaussian", np.zeros((0, 3)), 0 * by_axis, by_axis
    ).with_more_lines()
    if shapes.lines.size == 0:
        return shapes
    response = Response([train_of(each) for each in table.sequences], smooth.cells)
    # With the fourth order known, only a part of the allowance for higher orders is still needed.
    tighter = replace(
        smooth, covariance=table.covariance + _LEFT_OVER**2 * (smooth.covariance - table.covariance)
    )
    shapes = replace(shapes, whitener=tighter.whitener(np.arange(len(table.values))))
    for _ in range(2):
        shapes = shapes.with_higher_orders(response, scored.fit.spectrum)
    other = replace(shapes, shape="lorentzian").refitted()
    return other if other.misfit < shapes.misfit - _LORENTZIAN_EVIDENCE else shapes


def _as_lines(parameters: lmfit.Parameters) -> Floats:
    return np.array([each.value for each in parameters.values()]).reshape(-1, 3)
