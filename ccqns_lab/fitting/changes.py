"""Whether a series of values with errors changes: its spread, its jumps, and its wander between them."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.special import chdtrc, ndtri

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate

FALSE_ALARM = 0.005
"""About how often noise alone may show a change, in all the series of one qubit together."""

# Fewer differences say too little of the scatter.
_FEWEST_FOR_SCATTER = 12
# A random walk's variance for each step, over that of a value's error.
_WALKS = np.geomspace(1e-4, 30, 12)
# The work of weighing jumps against a walk grows as the cube of their number.
_JUMPS_AT_ONCE = 100
_WATCHED, _CONFIRMING = 256, 3


class Spread(NamedTuple):
    """The mean of values that differ, their standard deviation beyond their errors, and its p-value."""

    mean: Estimate
    excess: Estimate
    chance: float


class Jump(NamedTuple):
    """`first` is the index of the first value at the new level."""

    first: int
    before: Estimate
    after: Estimate


def weighted_mean(values: Floats, stderr: Floats) -> Estimate:
    """Its error is scaled up to suit the scatter."""
    weights = stderr**-2
    mean = float(weights @ values / weights.sum())
    scale = max(weights @ (values - mean) ** 2 / max(len(values) - 1, 1), 1.0)
    return Estimate(mean, float(np.sqrt(scale / weights.sum())))


def spread_of(values: Floats, stderr: Floats) -> Spread:
    """By the moments of DerSimonian and Laird. The errors take the values to be independent."""
    weights, freedom = stderr**-2, len(values) - 1
    if not freedom:
        return Spread(Estimate(float(values[0]), float(stderr[0])), Estimate(0.0, np.inf), 1.0)
    chi2 = weights @ (values - np.average(values, weights=weights)) ** 2
    variance = max((chi2 - freedom) / (weights.sum() - weights @ weights / weights.sum()), 0.0)
    total = 1 / (stderr**2 + variance)
    error = np.sqrt(variance + np.sqrt(2 / (total @ total))) - np.sqrt(variance)
    return Spread(
        Estimate(float(total @ values / total.sum()), float(total.sum() ** -0.5)),
        Estimate(float(np.sqrt(variance)), float(error)),
        float(chdtrc(freedom, chi2)),
    )


def scatter_scale(values: Floats, stderr: Floats) -> float:
    """The factor, from 1, by which neighbours differ more than their errors say. Jumps do not raise it."""
    if len(values) < _FEWEST_FOR_SCATTER:
        return 1.0
    steps = np.abs(np.diff(values)) / np.hypot(stderr[1:], stderr[:-1])
    return max(float(np.median(steps) / ndtri(0.75)), 1.0)


def jump_penalty(count: int, series: int = 1) -> float:
    """The χ² that a jump must gain. The best of all splits of noise gains more as ln ln(count) does."""
    return float(2 * np.log(series / FALSE_ALARM) + 3 * np.log(np.log(count + np.e)))


def find_jumps(
    at: Floats, values: Floats, stderr: Floats, penalty: float, common: Floats | None = None
) -> tuple[list[Jump], bool]:
    """The jumps, and whether the values also wander. A drift is not cut into a staircase of jumps.

    Args:
        common: The part of each error that comes from a calibration, which neighbours share.
    """
    stderr = stderr * scatter_scale(values, stderr)
    cuts, kept, wanders = best_cuts(values, stderr, penalty), list[int](), False
    if common is not None:
        cuts = _beyond_calibration(values, stderr, common, cuts, penalty)
    borders = [(cuts[k - 1] + cuts[k]) // 2 for k in range(_JUMPS_AT_ONCE, len(cuts), _JUMPS_AT_ONCE)]
    for first, last in pairwise([0, *borders, len(values) - 1]) if cuts else ():
        part, own = slice(first, last + 1), np.array([cut for cut in cuts if first < cut <= last])
        sudden, walks = _sudden(at[part], values[part], stderr[part], own - first, penalty)
        kept, wanders = [*kept, *(sudden + first).tolist()], wanders or walks
    # Where the values wander, a jump's levels are those next to it.
    edges = [0, *(cuts if wanders else kept), len(values)]
    levels = [weighted_mean(values[a:b], stderr[a:b]) for a, b in pairwise(edges)]
    return [Jump(cut, *levels[k : k + 2]) for k, cut in enumerate(edges[1:-1]) if cut in kept], wanders


def best_cuts(values: Floats, stderr: Floats, penalty: float) -> list[int]:
    """Into constant pieces with the least χ² + penalty·cuts, by the pruned search of arXiv:1101.1438."""
    weights = stderr**-2
    mass, moment = (np.append(0, np.cumsum(own)) for own in (weights, weights * (values - np.median(values))))
    cost, previous, starts = np.zeros(len(mass)), np.zeros(len(mass), dtype=int), np.zeros(1, dtype=int)
    for end in range(1, len(mass)):
        trials = cost[starts] - (moment[end] - moment[starts]) ** 2 / (mass[end] - mass[starts] + 1e-300)
        best = trials.argmin()
        cost[end], previous[end] = trials[best] + penalty, starts[best]
        starts = np.append(starts[trials <= cost[end]], end)
    cuts = [len(values)]
    while cuts[-1]:
        cuts.append(int(previous[cuts[-1]]))
    return cuts[-2:0:-1]


def _beyond_calibration(
    values: Floats, stderr: Floats, common: Floats, cuts: list[int], penalty: float
) -> list[int]:
    """The cuts that a new calibration cannot explain, as its error does not average away."""
    weights, edges = stderr**-2, np.array([0, *cuts, len(values)])
    sums = np.pad(np.cumsum([weights, weights * values, weights * common], axis=1), ((0, 0), (1, 0)))
    while len(edges) > 2:
        mass, moment, shared = np.diff(sums[:, edges])
        variance = 1 / mass + (shared / mass) ** 2
        gains = np.diff(moment / mass) ** 2 / (variance[1:] + variance[:-1])
        if gains.min() >= penalty:
            break
        edges = np.delete(edges, gains.argmin() + 1)
    return edges[1:-1].tolist()


def _sudden(
    at: Floats, values: Floats, stderr: Floats, cuts: np.ndarray, penalty: float
) -> tuple[np.ndarray, bool]:
    """The cuts that are still needed beside the best random walk, which costs as much as a jump.

    The differences of neighbours have a tridiagonal covariance, and a jump frees one of them.
    """
    unit = np.median(stderr)
    steps, variance = np.diff(values) / unit, (stderr / unit) ** 2
    lengths = np.diff(at) / (np.median(np.diff(at)) or 1)
    columns = np.column_stack([steps, np.arange(len(steps))[:, None] == cuts - 1])
    trials = []
    for walk in (0.0, *_WALKS):
        factor = cholesky_banded(np.array([-variance[:-1], variance[:-1] + variance[1:] + walk * lengths]))
        solved = cho_solve_banded((factor, False), columns)
        covariance, pulls, kept = np.linalg.inv(solved[cuts - 1, 1:]), solved[cuts - 1, 0], cuts
        while kept.size and (gains := (covariance @ pulls) ** 2 / np.diag(covariance)).min() < penalty:
            rest, column = np.arange(len(kept)) != gains.argmin(), covariance[gains.argmin()]
            covariance = (covariance - np.outer(column, column) / column[~rest])[rest][:, rest]
            pulls, kept = pulls[rest], kept[rest]
        misfit = 2 * np.log(factor[1]).sum() + steps @ solved[:, 0] - pulls @ covariance @ pulls
        trials.append((misfit + penalty * (len(kept) + bool(walk)), kept, bool(walk)))
    return min(trials, key=lambda trial: trial[0])[1:]


class Watch:
    """Finds jumps as the values come in, among the latest since the last jump."""

    def __init__(self, series: int) -> None:
        self._recent: deque[tuple[float, float, float, float]] = deque(maxlen=_WATCHED)
        self._series, self._seen = series, 0

    def add(self, at: float, value: float, stderr: float, common: float) -> tuple[float, Jump] | None:
        """A jump with its place, once a few values have confirmed it."""
        self._recent.append((at, value, stderr, common))
        self._seen += 1
        if len(self._recent) < 2 * _CONFIRMING:
            return None
        places, values, errors, shared = np.array(self._recent).T
        # Each new value is another chance for noise, so the bar rises with their number.
        penalty = 2 * np.log(self._series * max(self._seen, _WATCHED) / FALSE_ALARM)
        weights = errors**-2
        mass = np.cumsum(weights)[:-1]
        moment = np.cumsum(weights * (values - weights @ values / weights.sum()))[:-1]
        variance = 1 / mass + 1 / (weights.sum() - mass)
        if ((moment * variance) ** 2 / (variance + 2 * shared.min() ** 2)).max() < penalty:
            return None
        jumps = find_jumps(places, values, errors, penalty, shared)[0]
        ends = [jump.first for jump in jumps] + [len(values)]
        for jump, end in zip(jumps, ends[1:], strict=True):
            if min(jump.first, end - jump.first) >= _CONFIRMING:
                for _ in range(jump.first):
                    self._recent.popleft()
                return float(places[jump.first]), jump
        return None

    def forget(self, since: float) -> None:
        """Leave out the values from this place on."""
        while self._recent and self._recent[-1][0] >= since:
            self._recent.pop()
