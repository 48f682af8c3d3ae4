"""A start for decays that one strong line rules, with collapses, revivals and changes of sign.

A search that adds a weak line to a smooth fit cannot find such a line, as the fit has taken the first
collapse for the end of the signal. So every frequency, strength and shape is tried on a bare exponential.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Shape
from ccqns_lab.fitting.fit import Fit
from ccqns_lab.fitting.guesses.decay_shapes import CurveGuess
from ccqns_lab.forward.decays import line_factor
from ccqns_lab.likelihoods.curves import Curves
from ccqns_lab.likelihoods.decays import DecayLikelihood

_SHAPES: tuple[Shape, ...] = ("gaussian", "tone", "spin")
# The largest phase √(2χ) that the line gives any point. Neighbours differ by about a radian at most.
_PHASES = np.append([1.5, 2.2], np.arange(3.0, 13.0))
_DECAY_TIMES = np.array([0.15, 0.4, 1.0, 4.0])  # Of a sweep's length.
_MOST_ROWS, _MOST_CENTERS = 400, 1200
# A coherence that comes back by this much has revived. No falling spectrum lets it rise at all.
_REVIVAL = 0.1


class Revivals(NamedTuple):
    shape: Shape
    center: float
    weight: float
    guesses: list[CurveGuess | None]
    """None for a sweep that keeps its own guess."""


def revives(coherence: Floats) -> bool:
    """Whether the coherence of one sequence, at rising times, comes back after a fall."""
    return bool((coherence - np.minimum.accumulate(coherence)).max() > _REVIVAL)


def without_reviving_background(fit: Fit) -> Fit:
    """The fit, or one with a strongly smooth background if its own has bent into a peak that gives revivals.

    Revivals are the mark of a line. A background that mimics one must not make the line look needless.
    """
    if (part := fit.part(DecayLikelihood)) is None:
        return fit
    noise, curves = fit.noise, part.data.curves
    left = part.data.response.coherence(noise.without_lines())[0]
    of_time = (
        sweep.rows
        for sweep in curves.sweeps
        if len({(curves.points[row].flips, curves.points[row].rabi) for row in sweep.rows}) == 1
    )
    if not any(revives(left[rows]) for rows in of_time):
        return fit
    for background in noise.backgrounds:
        smooth = replace(background, is_strongly_smooth=True)
        noise = noise.with_component(smooth, noise.values_of(background), background)
    members = {name: member for name, member in fit.members.items() if name not in noise.names}
    return replace(fit.with_noise(noise), members=members).solve()


def strongest_line(data: DecayLikelihood) -> Revivals | None:
    """The line under which the sweeps of π pulses are most nearly plain exponentials, if there are any."""
    curves, response, top = data.curves, data.response, data.at(np.inf).bins.top
    sweeps = [sweep for sweep in curves.sweeps if sweep.kind not in ("ramsey", "t1", "spin_lock")]
    if not sweeps:
        return None
    stride = 1 + sum(len(sweep.rows) for sweep in sweeps) // _MOST_ROWS
    bins, rows = response.bins, [sweep.rows[::stride] for sweep in sweeps]
    columns = np.flatnonzero((bins.centres > bins.resolution) & (bins.centres < top))[:_MOST_CENTERS]
    overlaps = [response.kernel[np.ix_(row, columns)] / bins.widths[columns] for row in rows]
    peak = np.max([overlap.max(axis=0) for overlap in overlaps], axis=0) + 1e-300
    trials = []
    for shape, phase in product(_SHAPES, _PHASES):
        factors = (line_factor(shape, overlap * (phase**2 / 2 / peak)) for overlap in overlaps)
        squares = (
            _regress(curves, own, factor)[0].min(axis=0) for own, factor in zip(rows, factors, strict=True)
        )
        costs = np.sum(
            [len(own) * np.log(square + 1e-300) for own, square in zip(rows, squares, strict=True)], axis=0
        )
        best = int(costs.argmin())
        trials.append((costs[best], shape, columns[best], phase**2 / 2 / peak[best]))
    _, shape, column, weight = min(trials)

    def guess(own: np.ndarray) -> CurveGuess:
        factor = line_factor(shape, response.kernel[own, column, None] * weight / bins.widths[column])
        squares, contrasts, means = (each[:, 0] for each in _regress(curves, own, factor))
        best, times, values = int(squares.argmin()), curves.total[own], curves.value[own]
        time, offset = _DECAY_TIMES[best] * times.max(), values.mean() - contrasts[best] * means[best]
        residual = values - offset - contrasts[best] * factor[:, 0] * np.exp(-times / time)
        return CurveGuess(float(contrasts[best]), float(offset), float(time), 1.0, residual)

    guesses = [guess(sweep.rows) if sweep in sweeps else None for sweep in curves.sweeps]
    return Revivals(shape, float(bins.centres[column]), float(weight), guesses)


def _regress(curves: Curves, rows: np.ndarray, factors: Floats) -> tuple[Floats, Floats, Floats]:
    """The rows' values on a constant and each factor times each exponential.

    Returns the sums of squares that are left, the contrasts and the patterns' means, shape (times, factors).
    """
    times, values = curves.total[rows], curves.value[rows] - curves.value[rows].mean()
    envelopes = np.exp(-times / (times.max() + 1e-300) / _DECAY_TIMES[:, None])
    means = envelopes @ factors / len(rows)
    variation = envelopes**2 @ factors**2 - len(rows) * (means**2 - 1e-4)
    contrasts = (envelopes * values) @ factors / variation
    return values @ values - contrasts**2 * variation, contrasts, means
