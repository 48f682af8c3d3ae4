"""Noticing that the digitiser missed a trigger of an AWG that loops until it is stopped.

The digitiser still fills its records, but books every later shot to the wrong circuit. So each pass ends with
guard shots of |1⟩, |1⟩ and |0⟩, which leave their places when the records slip. Two would not do: tomography
is full of neighbours that read 1 and 0.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ccqns_drivers.discriminator import Discriminator
from ccqns_lab.core.arrays import Complexes

GUARD_STATES = (1, 1, 0)
FEW_PASSES = 200
# Halfway between the trained contrast and the half of it that a state on the equator shows.
_LEAST_SHARE = 0.75
# Of a false alarm, from any one pass on. It only costs time.
_CHANCE = 1e-7
# Of triggers missed in a row. Some triple among hundreds of circuits nearly always reads like the guards.
_LONGEST_BURST = 8


def slipped(records: Complexes, discriminator: Discriminator) -> bool:
    """Whether the guards, the last columns of shape (passes, circuits), read wrong for some stretch."""
    shortfall = _LEAST_SHARE * discriminator.contrast - _contrasts(records, discriminator, [-1])[..., 0]
    deficit = np.cumsum(np.pad(shortfall, ((0, 0), (1, 0))), axis=1)
    return bool((deficit - np.minimum.accumulate(deficit, axis=1)).max() > _alarm(discriminator.contrast))


def ambiguous(records: Complexes, discriminator: Discriminator) -> bool:
    """Whether circuits near the guards read like them, and so could have slipped into their place."""
    last = records.shape[1] - 1
    near = [column for column in range(last) if min(column + 1, last - column) <= _LONGEST_BURST]
    halves = np.array_split(_contrasts(records, discriminator, near), 2, axis=1)
    return any(half.mean(axis=1).min(axis=0).max() > _LEAST_SHARE * discriminator.contrast for half in halves)


def spare_passes(discriminator: Discriminator) -> int:
    """The passes to add to an acquisition, so that a slip in its last wanted one still shows.

    This is twice what it takes on average to see the loss of all contrast.
    """
    return math.ceil(2 * _alarm(discriminator.contrast) / (_LEAST_SHARE * discriminator.contrast))


def is_worth_guarding(shots: int, spare: int, at_once: int) -> bool:
    """Interleaving is not worth more spare shots than wanted ones, unless they are few."""
    return at_once >= max(spare, 1) and spare <= max(shots, FEW_PASSES)


def _contrasts(records: Complexes, discriminator: Discriminator, columns: list[int]) -> NDArray[np.int8]:
    """Of the two shots before each column against its own, shape (2, passes, columns)."""
    ones = discriminator.classify(records).astype(np.int8)
    return np.stack([ones[:, np.subtract(columns, back)] - ones[:, columns] for back in (1, 2)])


def _alarm(contrast: float) -> float:
    """The CUSUM threshold h. By Hoeffding's bound, a margin m is overcome with a chance of e^(−4mh)."""
    return -math.log(_CHANCE) / (4 * (1 - _LEAST_SHARE) * contrast)
