"""Priors on what a decay's reading depends on besides the noise: its two levels, and its fringes.

A curve runs from an initial level to an offset, and its contrast is their difference. Curves may differ in
either level not at all, a little, or freely. Each table below gives such sizes, as shares of the contrast,
with their probabilities. These only break ties: where the data tell, the evidence outweighs them.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.fitting.guesses.decay_shapes import CurveGuess, nyquist
from ccqns_lab.spectra.priors import NONE, Prior

_OWN_INITIALS = {NONE: 0.4, 0.05: 0.3, 1.0: 0.3}
_COMMON_OFFSETS = {NONE: 0.7, 0.05: 0.15, 1.0: 0.15}
_OWN_OFFSETS = {NONE: 0.7, 0.03: 0.15, 1.0: 0.15}
# A free offset lies this near to the guess's, or as near as the part of the decay that was not seen.
_FREE_OFFSET = 0.25
# A reading with a natural scale may have been normalised, and then starts at 1 within a percent.
_NORMALISED, _NEAR_ONE = 0.01, 0.25
# A loss that is over before a curve's first point cannot be told from pulse errors, and counts as lost
# contrast. So the initial level lies where the curve points, within this share of the contrast.
_HIDDEN_LOSS = 0.05


def level_priors(
    curves: Sequence[int],
    guesses: Sequence[CurveGuess],
    spans: Floats,
    least: float,
    *,
    natural: bool,
    free: bool,
) -> list[Prior]:
    """On the initial levels, and on the offsets, of curves that are read alike.

    Args:
        spans: Each curve's first and last time, shape (curves, 2).
        least: The smallest contrast that the priors are scaled to.
        natural: Whether the reading has a natural scale and zero, as coherences and counts do.
        free: Whether a fit starts with the offsets free.
    """
    contrasts, offsets = np.array([(guess.contrast, guess.offset) for guess in guesses]).T
    initials, scale, own = contrasts + offsets, max(np.abs(contrasts).max(), least), np.eye(len(curves))

    commons = [(float(np.median(initials)), scale)]
    if natural and abs(initials.max() - 1) < _NEAR_ONE * scale:
        commons.insert(0, (1.0, _NORMALISED * scale))
    members = list(product(commons, _OWN_INITIALS.items()))
    initial = Prior.mixture(
        [f"initial{curve}" for curve in curves],
        [[mean] for (mean, _), _ in members],
        [std**2 + (size * scale) ** 2 * own for (_, std), (size, _) in members],
        [chance / len(commons) for _, (_, chance) in members],
        step=scale / 2,
        first=len(members) - 1,
    )
    doubts = [guess.doubt(time) for guess, time in zip(guesses, spans[:, 0], strict=True)]
    initial = initial.near(initials, np.hypot(_HIDDEN_LOSS * np.maximum(np.abs(contrasts), least), doubts))

    # An offset that may be anything is centred on the guesses', as a population's can be many contrasts.
    sizes = list(product(_COMMON_OFFSETS.items() if natural else [(1.0, 1.0)], _OWN_OFFSETS.items()))
    if free and any(guess.scans for guess in guesses):
        # Until its dips are fitted, a scan would seem to need no offset, and lose its sign.
        sizes = [size for size in sizes if size[0][0] == 1]
    unseen = max(guess.left(time) for guess, time in zip(guesses, spans[:, 1], strict=True))
    widest = max(_FREE_OFFSET, free * unseen)
    usual = np.full(len(curves), np.median(offsets))
    offset = Prior.mixture(
        [f"offset{curve}" for curve in curves],
        [offsets if size == 1 else usual * (common == 1) for (common, _), (size, _) in sizes],
        [
            scale**2 * (min(common, widest) ** 2 + min(size, widest) ** 2 * own)
            for (common, _), (size, _) in sizes
        ],
        [one * other for (_, one), (_, other) in sizes],
        step=scale / 2,
        first=(len(sizes) - 1) * free,
    )
    return [initial, offset]


def fringe_priors(number: int, guess: CurveGuess, times: Floats) -> list[Prior]:
    """On the frequencies, phases and shares of one sweep's fringes. A steady part has only its share."""
    count, moving = len(guess.frequencies), guess.frequencies > 0
    frequency, phase, share = (
        [f"fringe{number}.{name}{index}" for index in range(count)]
        for name in ("frequency", "phase", "share")
    )
    turn = 1 / min(guess.time, times.max())
    # A frequency may lie anywhere below Nyquist's. The phase is near 0 unless the pulses add to the delay.
    variances = np.diag(np.where(moving, nyquist(times) ** 2 / (2 * np.pi), (NONE * turn) ** 2))
    phases = [np.diag(np.where(moving, size, NONE) ** 2) for size in (1.5, 0.1)]
    shares = 0.3**2 * (np.eye(count) - 1 / count) + NONE**2 * np.eye(count)
    return [
        Prior.mixture(frequency, guess.frequencies, variances, [1], step=turn),
        Prior.mixture(phase, 0, phases, [0.5, 0.5], step=0.7),
        Prior.mixture(share, 1 / count, shares, [1], step=0.3),
    ]
