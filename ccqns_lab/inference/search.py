"""Finding as many lines as the evidence supports."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.inference.likelihood import Data
from ccqns_lab.inference.solver import LOG_WEIGHT_STD, LOG_WIDTH_STD, Fit, Guess, Solver
from ccqns_lab.spectra.background import STIFF, Background

SUSPECTED, ESTABLISHED = 1.5, 4.0
"""Log Bayes factors from which a line is worth measuring, and worth reporting."""

_MOST_LINES, _MOST_FIRST_LINES = 12, 4
_CLEAR_EVIDENCE, _EXPLAINED = 8.0, 1.4
_LORENTZIAN_EVIDENCE, _SHAPE_SHOWS = 3.0, 20.0
_BOX_CELLS = (4, 12, 36, 108)
_LEAST_OCCAM_COST = 1.5
_TRIALS, _MOST_REFRESHES = 3, 4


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
            f"There may be a line near {self.fit.line(index)[0] / (2 * np.pi):.4g} Hz "
            f"(odds of {np.exp(support):.0f} to 1). The spectrum leaves it out."
            for index, support in enumerate(self.support)
            if support < ESTABLISHED
        )


def search(data: Data) -> Search:
    """Add lines one by one, keep those that the evidence supports, and settle their shapes."""
    background = Background.covering(data.cells)
    solver, fit = Solver(data, background), _first_fit(Solver(data, background, allowed=STIFF))
    fit, support = _prune(solver, solver.solve(fit))
    grown = _grow(solver, fit, SUSPECTED, _MOST_LINES)
    if grown is not fit:
        fit, support = _prune(solver, grown)
    # The wings may have stood in for a line that was found later, or been hidden by one.
    for index, shape in enumerate(fit.form.shapes):
        if support[index] > _SHAPE_SHOWS and (shape == "lorentzian" or index < len(support) - 1):
            fit = _best_shape(solver, fit, index)
    # What the data hold fixed depends on the fit in turn, so the two are brought to agree.
    for _ in range(_MOST_REFRESHES):
        before, fit = fit, solver.refreshed(fit)
        if (fit.values - before.values) @ fit.curvature @ (fit.values - before.values) < 0.5:
            break
    return Search(solver, fit, support)


def _first_fit(stiff: Solver) -> Fit:
    """The clear lines, from the first start that explains the data, or else from the best.

    A supple background would bend to take in a line and hide it, so this one is stiff.
    """
    fits = []
    for start in stiff.data.starts():
        flat = stiff.refreshed(stiff.solve(stiff.flat(*start), rounds=1))
        fits.append(_grow(stiff, flat, _CLEAR_EVIDENCE, _MOST_FIRST_LINES))
        if fits[-1].inflation < _EXPLAINED:
            return fits[-1]
    best = max(fits, key=lambda fit: fit.evidence)
    return best if best is fits[-1] else stiff.refreshed(best)


def _grow(solver: Solver, fit: Fit, least_gain: float, most_lines: int) -> Fit:
    most_lines = min(most_lines, solver.data.most_lines)
    while len(fit.form.shapes) < most_lines and (better := _best_addition(solver, fit, least_gain)):
        gain = better.evidence - fit.evidence
        fit = solver.refreshed(better)
        # Settled at once, or further Gaussians would be spent on a Lorentzian's wings.
        if gain > _SHAPE_SHOWS:
            fit = _best_shape(solver, fit, len(fit.form.shapes) - 1)
    return fit


def _best_shape(solver: Solver, fit: Fit, index: int) -> Fit:
    """A line is Gaussian unless the data clearly prefer a Lorentzian."""
    shapes = list(fit.form.shapes)
    shapes[index] = "lorentzian" if shapes[index] == "gaussian" else "gaussian"
    other = solver.solve(replace(fit, form=replace(fit.form, shapes=tuple(shapes))))
    handicap = _LORENTZIAN_EVIDENCE if shapes[index] == "lorentzian" else -_LORENTZIAN_EVIDENCE
    return other if other.evidence > fit.evidence + handicap else fit


def _best_addition(solver: Solver, fit: Fit, least_gain: float) -> Fit | None:
    best, gain = None, least_gain
    for score, guess in _candidates(solver, fit):
        if score < gain + _LEAST_OCCAM_COST:
            break
        trial = solver.solve(guess, rounds=2)
        if trial.evidence - fit.evidence > gain:
            best, gain = trial, trial.evidence - fit.evidence
    return best


def _prune(solver: Solver, fit: Fit) -> tuple[Fit, tuple[float, ...]]:
    """Drop lines that the background or other lines make needless."""
    while fit.form.shapes:
        reduced = [solver.solve(_without_line(fit, index), rounds=2) for index in range(len(fit.form.shapes))]
        support = [fit.evidence - other.evidence for other in reduced]
        if min(support) > SUSPECTED:
            return fit, tuple(support)
        fit = solver.solve(reduced[int(np.argmin(support))])
    return fit, ()


def _line_prior(solver: Solver, fit: Fit, center: Floats) -> Floats:
    """The prior's mean for lines at these centres: as high as the mean spectrum, and just resolved."""
    log_width = np.log(np.maximum(2 * solver.data.typical_resolution, center / 50))
    return np.stack([center, log_width, log_width + fit.mean[fit.form.node_slice.start]], axis=-1)


def _candidates(solver: Solver, fit: Fit) -> Iterator[tuple[float, Guess]]:
    """Places where a box of extra noise would most improve the fit, once all else has adjusted to it."""
    cells = solver.data.cells
    inside = int(cells.edges.searchsorted(cells.top))
    spans = np.array([(low, low + size) for size in _BOX_CELLS for low in range(0, inside - size, size // 2)])
    low, high = cells.edges[spans.T]
    boxes = solver.along_boxes(fit, spans) / (high - low)
    shared = fit.jacobian.T @ boxes / fit.inflation
    adjustment = np.linalg.solve(fit.curvature, shared)
    information = (boxes**2).sum(axis=0) / fit.inflation - (shared * adjustment).sum(axis=0)
    pull = fit.linear.residual @ boxes / fit.inflation
    # The background cannot give way by more than itself, whatever the linear model says.
    heaviest = 1 / np.maximum(adjustment[fit.form.node_slice].max(axis=0), 1e-300)
    weight = np.clip(pull / np.maximum(information, 1e-100), 1e-30, heaviest)

    lines = np.stack([(low + high) / 2, np.log(0.8 * (high - low)), np.log(weight)], axis=-1)
    priors = _line_prior(solver, fit, lines[:, 0])
    surprise = (lines - priors)[:, 1:] / (LOG_WIDTH_STD, LOG_WEIGHT_STD)
    scores = weight * pull - (weight**2 * information + (surprise**2).sum(axis=1)) / 2
    form = replace(fit.form, shapes=(*fit.form.shapes, "gaussian"))
    for _ in range(_TRIALS):
        best = int(np.argmax(scores))
        values, mean = np.append(fit.values, lines[best]), np.append(fit.mean, priors[best])
        yield float(scores[best]), Guess(form, values, mean, fit.smoothness)
        margin = 2 * solver.data.typical_resolution
        scores[(high > low[best] - margin) & (low < high[best] + margin)] = -np.inf


def _without_line(fit: Fit, index: int) -> Guess:
    shapes, part = fit.form.shapes, fit.form.line_slice(index)
    form = replace(fit.form, shapes=shapes[:index] + shapes[index + 1 :])
    return Guess(form, np.delete(fit.values, part), np.delete(fit.mean, part), fit.smoothness)
