"""Points that were never measured: empty ones, and the zeros that a broken-off sweep leaves in its arrays."""

from collections.abc import Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import crossed
from ccqns_lab.io.text import Place

# A fit needs so many points. With fewer among mostly empty ones, the wrong array is the likelier cause.
_FEWEST_FILLED = 5
# How often a sweep's last readings may be exactly 0 by chance, and be taken for unfilled.
_BY_CHANCE = 1e-3
# A reading within so many of its smallest steps from 0 may well be followed by zeros.
_NEAR_ZERO = 10
# A grid is looked for down to this fraction of the smallest gap between readings.
_FINEST = 20


def require_enough(complete: Sequence[bool] | np.ndarray, place: Place, word: str) -> None:
    """Warn of empty points, or refuse if hardly any is filled."""
    filled = int(np.count_nonzero(complete))
    missing = len(complete) - filled
    if filled < min(missing, _FEWEST_FILLED) or not filled:
        raise place.error(
            f"Most {word}s must hold a reading, but {missing} of {len(complete)} are empty or NaN."
        )
    if missing:
        place.warn(f"Empty or NaN {word}s are left out, {missing} of {len(complete)} in all.")


def warn_of_unfilled(unfilled: np.ndarray, place: Place) -> None:
    if unfilled.any():
        place.warn(
            f"{unfilled.sum()} of {len(unfilled)} points are exactly 0, as the unfilled rest of a sweep that "
            "was broken off is. They are left out."
        )


def blank_rows(times: Floats, readings: np.ndarray, sweeps: np.ndarray) -> np.ndarray:
    """Rows of time 0 and reading 0, where they repeat more than other times or end a rising sweep."""
    blank, timed = (times == 0) & (readings == 0), times != 0
    if not (blank.any() and timed.any()):
        return np.zeros(len(times), dtype=bool)
    usual = np.bincount(crossed(sweeps[timed], np.unique(times[timed], return_inverse=True)[1])).max()
    blank_in_sweep = np.bincount(sweeps, blank)
    is_unfilled = blank_in_sweep > np.where(np.bincount(sweeps, timed), usual, 1)
    # A sweep that went on from its last time to 0 has wrapped round into an unfilled row.
    if blank[-1] and len(times) > 2 and (np.diff(times[-5:-1]) > 0).all() and blank_in_sweep[sweeps[-1]] == 1:
        is_unfilled[sweeps[-1]] = True
    return blank & is_unfilled[sweeps]


def trailing_zeros(times: Floats, readings: np.ndarray, sweeps: Sequence[np.ndarray]) -> np.ndarray:
    """Readings that drop to exactly 0 for the rest of their sweep, further than noise could take them."""
    unfilled, zero = np.zeros(len(times), dtype=bool), readings == 0
    levels = np.unique(np.abs(readings)) if zero.any() else np.zeros(0)
    if len(levels) <= _FEWEST_FILLED:
        return unfilled
    step = _rounding(levels[: _FEWEST_FILLED + 2])
    for rows in (rows for rows in sweeps if zero[rows].any()):
        filled = rows[~zero[rows]]
        last = filled[times[filled].argmax()] if filled.size else None
        rest = rows if last is None else rows[times[rows] > times[last]]
        level = np.median(levels) if last is None else abs(readings[last])
        # Readings that are clipped at 0 have zeros among them too.
        is_clipped = np.count_nonzero(zero[rows] & (times[rows] > 0)) > len(rest)
        if level > _NEAR_ZERO * step and not is_clipped:
            unfilled[rest] = (step / level) ** len(rest) < _BY_CHANCE
    return unfilled


def _rounding(levels: Floats) -> float:
    """The step of the grid that these rising values lie on, such as one count, or a bound on it."""
    gaps = np.diff(levels)
    steps = gaps.min() / np.arange(1, _FINEST + 1)
    multiples = gaps / steps[:, None]
    on_grid = (np.abs(multiples - multiples.round()) < 0.15).all(axis=1)
    return float(steps[on_grid.argmax() if on_grid.any() else -1])
