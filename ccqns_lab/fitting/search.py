"""Finding as many lines as the evidence supports."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.fitting.background import Background
from ccqns_lab.fitting.data import Data
from ccqns_lab.fitting.solver import LOG_WEIGHT_STD, LOG_WIDTH_STD, Fit, Guess, Solver

SUSPECTED, ESTABLISHED = 1.5, 4.0
"""Log Bayes factors from which a line is worth measuring, and worth reporting."""

MOST_LINES = 12
_LORENTZIAN_EVIDENCE, _SHAPE_SHOWS = 3.0, 20.0
_BOX_CELLS = (4, 12, 36, 108)
_WEAKEST_SCORE = 3.0
_TRIALS = 3


@dataclass(frozen=True, eq=False)
class Search:
    """The best fit, and the log Bayes factor of each of its lines."""

    solver: Solver
    fit: Fit
    support: tuple[float, ...]

    def established(self) -> Fit:
        """The fit without the lines that are only suspected."""
        fit = self.fit
        for index in reversed(range(len(self.support))):
            if self.support[index] < ESTABLISHED:
                fit = self.solver.solve(_without_line(fit, index))
        return fit

    def doubts(self) -> tuple[str, ...]:
        """A warning for each line that is only suspected."""
        return tuple(
            f"There may be a line near {self.fit.values[self.fit.form.line_slice(index)][0] / (2 * np.pi):.4g} Hz "
            f"(odds of {np.exp(support):.0f} to 1). The spectrum leaves it out."
            for index, support in enumerate(self.support)
            if support < ESTABLISHED
        )


def search(data: Data) -> Search:
    solver = Solver(data, Background.covering(data.cells))
    fit = solver.refreshed(solver.solve(solver.flat(), rounds=1))
    gain = 0.0
    while len(fit.form.shapes) < MOST_LINES and (better := _best_addition(solver, fit)):
        gain = better.evidence - fit.evidence
        fit = solver.refreshed(better)
        # Settled at once, or further Gaussians would be spent on a Lorentzian's wings.
        if gain > _SHAPE_SHOWS:
            fit = _best_shape(solver, fit, len(fit.form.shapes) - 1)
    fit, support = _prune(solver, fit, gain)
    # The wings may have stood in for a line that was found later, or been hidden by one.
    for index in np.flatnonzero(np.array(support[:-1]) > _SHAPE_SHOWS):
        fit = _best_shape(solver, fit, index)
    return Search(solver, solver.refreshed(fit), support)


def _best_shape(solver: Solver, fit: Fit, index: int) -> Fit:
    """A line is Gaussian unless the data clearly prefer a Lorentzian."""
    shapes = list(fit.form.shapes)
    shapes[index] = "lorentzian" if shapes[index] == "gaussian" else "gaussian"
    other = solver.solve(replace(fit, form=replace(fit.form, shapes=tuple(shapes))))
    handicap = _LORENTZIAN_EVIDENCE if shapes[index] == "lorentzian" else -_LORENTZIAN_EVIDENCE
    return other if other.evidence > fit.evidence + handicap else fit


def _best_addition(solver: Solver, fit: Fit) -> Fit | None:
    best = None
    for score, line in _candidates(solver, fit):
        if best is not None and best.evidence - fit.evidence > score:
            break
        trial = solver.solve(_with_line(solver, fit, line))
        if trial.evidence > (best.evidence if best else fit.evidence + SUSPECTED):
            best = trial
    return best


def _prune(solver: Solver, fit: Fit, newest_gain: float) -> tuple[Fit, tuple[float, ...]]:
    """Drop lines that later ones have made needless."""
    known = [newest_gain]
    while fit.form.shapes:
        reduced = [solver.solve(_without_line(fit, i)) for i in range(len(fit.form.shapes) - len(known))]
        support = [fit.evidence - other.evidence for other in reduced] + known
        if min(support) > SUSPECTED:
            return fit, tuple(support)
        fit, known = reduced[int(np.argmin(support))], []
    return fit, ()


def _line_prior(solver: Solver, fit: Fit, center: Floats) -> Floats:
    """The prior's mean for lines at these centres: as high as the mean spectrum, and just resolved."""
    log_width = np.log(np.maximum(2 * solver.data.typical_resolution, center / 50))
    return np.stack([center, log_width, log_width + fit.mean[fit.form.node_slice.start]], axis=-1)


def _candidates(solver: Solver, fit: Fit) -> list[tuple[float, Floats]]:
    """Places where a box of extra noise would most improve the fit, once all else has adjusted to it."""
    cells = solver.data.cells
    inside = int(cells.edges.searchsorted(cells.top))
    spans = np.array([(low, low + size) for size in _BOX_CELLS for low in range(0, inside - size, size // 2)])
    low, high = cells.edges[spans.T]
    boxes = solver.along_boxes(fit, spans) / (high - low)
    shared = fit.jacobian.T @ boxes / fit.inflation
    information = (boxes**2).sum(axis=0) / fit.inflation
    information -= (shared * np.linalg.solve(fit.curvature, shared)).sum(axis=0)
    information = np.maximum(information, 1e-300)
    weight = np.maximum(fit.linear.residual @ boxes / fit.inflation / information, 1e-30)

    lines = np.stack([(low + high) / 2, np.log(0.8 * (high - low)), np.log(weight)], axis=-1)
    surprise = (lines - _line_prior(solver, fit, lines[:, 0]))[:, 1:] / (LOG_WIDTH_STD, LOG_WEIGHT_STD)
    scores = (weight**2 * information - (surprise**2).sum(axis=1)) / 2
    chosen = []
    while len(chosen) < _TRIALS and scores[best := int(np.argmax(scores))] > _WEAKEST_SCORE:
        chosen.append((float(scores[best]), lines[best]))
        margin = 2 * solver.data.typical_resolution
        scores[(high > low[best] - margin) & (low < high[best] + margin)] = -np.inf
    return chosen


def _with_line(solver: Solver, fit: Fit, line: Floats) -> Guess:
    form = replace(fit.form, shapes=(*fit.form.shapes, "gaussian"))
    mean = np.append(fit.mean, _line_prior(solver, fit, line[0]))
    return Guess(form, np.append(fit.values, line), mean, fit.smoothness)


def _without_line(fit: Fit, index: int) -> Guess:
    shapes, part = fit.form.shapes, fit.form.line_slice(index)
    form = replace(fit.form, shapes=shapes[:index] + shapes[index + 1 :])
    return Guess(form, np.delete(fit.values, part), np.delete(fit.mean, part), fit.smoothness)
