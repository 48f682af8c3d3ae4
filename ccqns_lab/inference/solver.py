"""The most probable spectrum of a given form, with its covariance and evidence (Laplace's method)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.inference.likelihood import Data, Linear
from ccqns_lab.spectra.background import ANY_SMOOTHNESS, FIRST_SMOOTHNESS, Background
from ccqns_lab.spectra.noise import Form

LOG_WIDTH_STD, LOG_WEIGHT_STD = 1.0, 2.5
_MOST_STEPS, _MOST_HALVINGS = 40, 8
_SETTLED = 0.01
_LONGEST_LOG_STEP = 1.5


@dataclass(frozen=True, eq=False)
class Guess:
    """A form, values for it, and the prior's mean and chosen smoothness."""

    form: Form
    values: Floats
    mean: Floats
    smoothness: int

    def line(self, index: int) -> tuple[float, float]:
        """A line's centre and FWHM."""
        center, log_width, _ = self.values[self.form.line_slice(index)]
        return float(center), float(np.exp(log_width))


@dataclass(frozen=True, eq=False)
class Fit(Guess):
    """A converged guess.

    Attributes:
        jacobian: The whitened prediction's derivatives by every parameter.
        curvature: The inverse covariance under the chosen smoothness.
        evidence: The log probability of the data under this form, averaged over smoothness.
        shares: How much of that each smoothness holds.
    """

    spectrum: Floats
    linear: Linear
    jacobian: Floats
    curvature: Floats
    evidence: float
    shares: Floats

    @property
    def chi2(self) -> float:
        return float(self.linear.residual @ self.linear.residual)

    @property
    def inflation(self) -> float:
        """What the variances are multiplied by, when the data scatter by more than their errors."""
        return _inflation(self.linear.residual)

    @property
    def freedom(self) -> float:
        """Rows, less the number of parameters that the data determine."""
        used = np.trace(np.linalg.solve(self.curvature, self.jacobian.T @ self.jacobian)) / self.inflation
        return max(len(self.jacobian) - float(used), 1.0)


def _inflation(residual: Floats) -> float:
    return max(float(residual @ residual) / len(residual), 1.0)


def _misfit(chi2: Floats | float, rows: int) -> Floats:
    """−log likelihood, with the errors scaled up (never down) to suit the scatter."""
    return np.where(chi2 <= rows, chi2, rows * (1 + np.log(np.maximum(chi2, rows) / rows))) / 2


class Solver:
    """Fits forms to the data, or to the given `rows` of them, under the `allowed` smoothness priors."""

    def __init__(
        self,
        data: Data,
        background: Background,
        rows: np.ndarray | None = None,
        *,
        allowed: np.ndarray = ANY_SMOOTHNESS,
    ) -> None:
        self.data, self.background, self.rows, self.allowed = data, background, rows, allowed
        self.basis = background.basis(data.cells.centres)

    def flat(self, level: float, nuisance: Floats) -> Guess:
        nodes = np.full(len(self.background.nodes), np.log(level))
        form = Form(len(nuisance), self.background)
        return Guess(
            form, np.append(nuisance, nodes), np.append(self.data.nuisance_mean, nodes), FIRST_SMOOTHNESS
        )

    def refreshed(self, fit: Fit) -> Fit:
        self.data.refresh(fit.spectrum, fit.values[: fit.form.nuisances])
        return self.solve(fit)

    def solve(self, guess: Guess, *, rounds: int = 3) -> Fit:
        """Alternate between the best values for a smoothness, and the best smoothness near those values."""
        for remaining in reversed(range(rounds)):
            fit = self._descend(guess)
            best = int(np.argmax(fit.shares))
            if remaining == 0 or fit.shares[fit.smoothness] > fit.shares[best] / 3:
                break
            guess = replace(fit, smoothness=best)
        return fit

    def posterior(self, fit: Fit) -> tuple[Floats, Floats]:
        """The mean and covariance of the parameters, averaged over smoothness."""
        kept = np.flatnonzero(fit.shares > 1e-3 * fit.shares.max())
        shares = fit.shares[kept] / fit.shares[kept].sum()
        precisions = np.stack([self._precision(fit.form, int(index)) for index in kept])
        covariances = np.linalg.inv(precisions + fit.jacobian.T @ fit.jacobian / fit.inflation)
        pulls = fit.jacobian.T @ fit.linear.residual / fit.inflation - precisions @ (fit.values - fit.mean)
        steps = np.einsum("hij,hj->hi", covariances, pulls)
        step = shares @ steps
        between = (steps - step).T * shares @ (steps - step)
        return fit.values + step, np.tensordot(shares, covariances, 1) + between

    def along_boxes(self, fit: Fit, spans: np.ndarray) -> Floats:
        """The whitened prediction's change for 1/s more noise on each (first, past last) span of cells."""
        running = np.pad(np.cumsum(self.data.kernel[:, : spans.max()], axis=1), ((0, 0), (1, 0)))
        return fit.linear.lift(running[:, spans[:, 1]] - running[:, spans[:, 0]])

    def refit(self, fit: Fit, rows: np.ndarray) -> Fit:
        """The same form, fitted to these rows alone."""
        return Solver(self.data, self.background, rows).solve(fit)

    def linearised(self, fit: Guess, data: Data) -> tuple[Floats, Floats]:
        """The whitened residual and Jacobian of any data on the same cells, at these values."""
        spectrum, slopes = fit.form.on_cells(fit.values, data.cells, self.basis)
        linear = data.linearise(spectrum, fit.values[: fit.form.nuisances])
        return linear.residual, linear.jacobian(data.kernel @ slopes)

    def _precision(self, form: Form, smoothness: int) -> Floats:
        # A centre may lie anywhere in the band: this Gaussian has that uniform density at its peak.
        line = [self.data.cells.top / np.sqrt(2 * np.pi), LOG_WIDTH_STD, LOG_WEIGHT_STD]
        stds = np.concatenate(
            [self.data.nuisance_std, np.ones(len(self.background.nodes)), line * len(form.shapes)]
        )
        precision = np.diag(stds**-2.0)
        precision[form.node_slice, form.node_slice] = self.background.priors[0][smoothness]
        return precision

    def _evaluate(
        self, guess: Guess, values: Floats, precision: Floats
    ) -> tuple[float, Floats, Floats, Linear]:
        spectrum, slopes = guess.form.on_cells(values, self.data.cells, self.basis)
        linear = self.data.linearise(spectrum, values[: guess.form.nuisances])
        if self.rows is not None:
            linear = linear.only(self.rows)
        offset = values - guess.mean
        cost = (
            _misfit(linear.residual @ linear.residual, len(linear.residual)) + offset @ precision @ offset / 2
        )
        return float(cost), spectrum, slopes, linear

    def _descend(self, guess: Guess) -> Fit:
        """Gauss–Newton steps, damped whenever one fails."""
        precision, values = self._precision(guess.form, guess.smoothness), guess.values
        cost, spectrum, slopes, linear = self._evaluate(guess, values, precision)
        damping, settled = 0.0, False
        for remaining in reversed(range(_MOST_STEPS)):
            jacobian = linear.jacobian(self.data.kernel @ slopes)
            inflation = _inflation(linear.residual)
            curvature = jacobian.T @ jacobian / inflation + precision
            pull = jacobian.T @ linear.residual / inflation - precision @ (values - guess.mean)
            if settled or remaining == 0 or pull @ np.linalg.solve(curvature, pull) < 2 * _SETTLED:
                break
            units = self._step_units(guess.form, values)
            for _ in range(_MOST_HALVINGS):
                step = np.linalg.solve(curvature + np.diag(damping / units**2), pull)
                trial = self._bounded(guess.form, values + step / max(np.abs(step / units).max(), 1))
                outcome = self._evaluate(guess, trial, precision)
                if outcome[0] < cost:
                    settled = cost - outcome[0] < _SETTLED
                    values, (cost, spectrum, slopes, linear) = trial, outcome
                    damping /= 4
                    break
                damping = max(6 * damping, 2.0)
            else:
                break
        evidence, shares = self._weigh(guess, values, linear, jacobian, precision)
        return Fit(
            guess.form,
            values,
            guess.mean,
            guess.smoothness,
            spectrum,
            linear,
            jacobian,
            curvature,
            evidence,
            shares,
        )

    def _step_units(self, form: Form, values: Floats) -> Floats:
        """For each parameter, about the longest step over which the linear model holds."""
        units = np.full(len(values), _LONGEST_LOG_STEP)
        units[: form.nuisances] = 3 * self.data.nuisance_std
        for index in range(len(form.shapes)):
            first = form.line_slice(index).start
            units[first] = max(np.exp(values[first + 1]), self.data.typical_resolution)
        return units

    def _bounded(self, form: Form, values: Floats) -> Floats:
        """Keep each line in the band, and wide enough that its cells still tell where it is."""
        cells = self.data.cells
        for index in range(len(form.shapes)):
            line = values[form.line_slice(index)]
            line[0] = min(abs(line[0]), cells.edges[-2])
            line[1] = np.clip(line[1], np.log(cells.width_at(line[0])), np.log(cells.top))
        return values

    def _weigh(
        self, guess: Guess, values: Floats, linear: Linear, jacobian: Floats, precision: Floats
    ) -> tuple[float, Floats]:
        """The evidence, and each smoothness's share of it, in the linear model at these values."""
        inflation, offset = _inflation(linear.residual), values - guess.mean
        is_node = np.zeros(len(values), dtype=bool)
        is_node[guess.form.node_slice] = True
        nodes, rest = np.flatnonzero(is_node), np.flatnonzero(~is_node)
        fixed = np.where(is_node, 0.0, np.diag(precision))
        curvature = jacobian.T @ jacobian / inflation + np.diag(fixed)
        pull = jacobian.T @ linear.residual / inflation - fixed * offset

        # The other parameters' priors do not depend on the smoothness, so they are integrated out once.
        outer, coupling = curvature[np.ix_(rest, rest)], curvature[np.ix_(nodes, rest)]
        solved = np.linalg.solve(outer, np.column_stack([coupling.T, pull[rest]]))
        common = pull[rest] @ solved[:, -1] - fixed @ offset**2 + np.log(fixed[rest]).sum()
        common -= np.linalg.slogdet(outer)[1] + 2 * _misfit(linear.residual @ linear.residual, len(jacobian))

        priors, log_determinants = (part[self.allowed] for part in self.background.priors)
        inner = priors + (curvature[np.ix_(nodes, nodes)] - coupling @ solved[:, :-1])
        pulls = pull[nodes] - coupling @ solved[:, -1] - priors @ offset[nodes]
        gains = np.einsum("hi,hi->h", pulls, np.linalg.solve(inner, pulls[..., None])[..., 0])
        scores = (
            gains - priors @ offset[nodes] @ offset[nodes] + log_determinants - np.linalg.slogdet(inner)[1]
        ) / 2
        weights = np.zeros(len(ANY_SMOOTHNESS))
        weights[self.allowed] = np.exp(scores - scores.max())
        return float(common / 2 + scores.max() + np.log(weights.mean())), weights / weights.sum()
