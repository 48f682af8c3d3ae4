"""The parts of a record that are no measurement of the qubit: failed readings, and shots without a fringe."""

import numpy as np
from scipy.ndimage import binary_dilation, median_filter
from scipy.special import ndtri

from ccqns_lab.core.arrays import Floats

# Each reading is judged against the median of so many, which up to four failed ones in a row do not move.
_NEIGHBOURS = 9
# In standard deviations. Gaussian noise never reaches the first, and the square of it seldom the second.
_FAR, _ABSURD = 7.0, 30.0
# Outliers stand this factor clear of the largest deviation below them. A heavy tail has no such gap.
_GAP = 1.5
# So many lasting jumps of one size show a fluctuator, whose brief visits are then no outliers.
_FEWEST_JUMPS = 3
# Among so many distinct values, a run of equal ones is no coincidence of rounding.
_FEWEST_DISTINCT, _BY_CHANCE = 16, 1e-6
# The share of sound records in which some shots are taken for a stretch without a fringe.
_FALSE_STRETCHES = 0.01
# The neighbours lag behind a fast swing of the phase, which looks like a short loss. With this margin,
# noise of 0.85 rad and a memory of 20 shots, the worst case simulated, seldom passes for one.
_LAGGING = 1.6


def failed_readings(values: Floats) -> np.ndarray:
    """Placeholders, a stuck reading, stretches that scatter wildly, and lone outliers."""
    failed = np.zeros(len(values), dtype=bool)
    for test in (_placeholders, _stuck, _unlocked, _outliers, _outliers):
        if (kept := values[~failed]).size > _NEIGHBOURS and np.ptp(kept):
            failed[~failed] = test(kept)
    return failed


def lasting_jumps(values: Floats) -> Floats:
    """The sizes of the steps that are far above the noise, and after which the values stay."""
    level, reach = median_filter(values, _NEIGHBOURS, mode="mirror"), _NEIGHBOURS // 3
    steps = np.abs(level[reach:] - level[:-reach])
    starts = np.flatnonzero(np.diff(steps > _FAR * step_noise(values), prepend=False))[::2]
    return steps[np.minimum(starts + 1, len(steps) - 1)]


def step_noise(values: Floats) -> float:
    """The standard deviation from one value to the next, unmoved by outliers, and at least their rounding."""
    steps = np.abs(np.diff(values))
    return float(max(np.median(steps) / (np.sqrt(2) * ndtri(0.75)), np.diff(np.unique(values)).min()))


def lost_stretches(scores: Floats, amplitude: float) -> np.ndarray:
    """Shots among which the fringe is under half its amplitude, by Page's cumulative sum.

    A score is the outcome times the cosine that the neighbours predict. Its mean is half the amplitude, or 0
    without a fringe, and its variance about ½.
    """
    sums = np.append(0, np.cumsum(amplitude * (amplitude / 4 - scores)))
    excess = sums - np.minimum.accumulate(sums)
    starts, lost = np.flatnonzero(excess == 0), np.zeros(len(scores), dtype=bool)
    ends, peaks = np.append(starts[1:], len(excess)), np.maximum.reduceat(excess, starts)
    # The peaks are log odds. A stretch may begin at any shot, and each clear one makes others likelier.
    threshold = _LAGGING * np.log(len(scores) / _FALSE_STRETCHES)
    if clear := np.count_nonzero(peaks > threshold):
        threshold = np.log(len(scores) / clear)
    for start, end in zip(starts[peaks > threshold], ends[peaks > threshold], strict=True):
        lost[start : start + int(excess[start:end].argmax())] = True
    return lost


def long_runs(values: np.ndarray, longest: float) -> np.ndarray:
    """The values that are part of a run of more equal ones than this."""
    runs = np.append(0, np.cumsum(np.diff(values) != 0))
    return np.bincount(runs)[runs] > longest


def _placeholders(values: Floats) -> np.ndarray:
    """One exact value far from all others, such as the 0 of a failed fit, however often it occurs."""
    distinct = np.unique(values)
    if len(distinct) < _FEWEST_DISTINCT:
        return np.zeros(len(values), dtype=bool)
    low, high = np.quantile(distinct, [0.25, 0.75])
    far = (distinct < low - _ABSURD * (high - low)) | (distinct > high + _ABSURD * (high - low))
    # A level that the qubit has jumped to has noise of its own, and so many distinct values.
    return np.isin(values, distinct[far]) & (far.sum() < _NEIGHBOURS / 2)


def _stuck(values: Floats) -> np.ndarray:
    distinct, runs = len(np.unique(values)), np.append(0, np.cumsum(np.diff(values) != 0))
    # Counted by runs, so that a long one does not excuse itself.
    repeats = (np.count_nonzero(np.bincount(runs) > 1) + 1) / (runs[-1] + 2)
    if distinct < _FEWEST_DISTINCT or repeats > 0.1:
        return np.zeros(len(values), dtype=bool)
    return long_runs(values, 1 + np.log(_BY_CHANCE / len(values)) / np.log(repeats))


def _unlocked(values: Floats) -> np.ndarray:
    wild = median_filter(
        np.abs(np.gradient(values)), 2 * _NEIGHBOURS + 1, mode="mirror"
    ) > _ABSURD * step_noise(values)
    return binary_dilation(wild, iterations=_NEIGHBOURS // 2)


def _outliers(values: Floats) -> np.ndarray:
    noise, level = step_noise(values), median_filter(values, _NEIGHBOURS, mode="mirror")
    off = np.abs(values - level) / noise
    # A smooth record, and its ends above all, may lie further from its median than one step.
    off /= max(np.quantile(off, 0.6), 1)
    ranked = np.sort(off)
    clear = ranked[1:][(ranked[1:] > _FAR) & (ranked[1:] > _GAP * ranked[:-1])]
    far, jumps = off >= min([*clear, _ABSURD]), np.sort(lasting_jumps(values))
    sizes = np.abs(values - level)
    alike = jumps.searchsorted(sizes * _GAP) - jumps.searchsorted(sizes / _GAP)
    return far & (alike < _FEWEST_JUMPS)
